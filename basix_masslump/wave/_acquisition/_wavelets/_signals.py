"""The signals of a batch of sources."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from basix_masslump._types import Array
from basix_masslump.wave._acquisition._wavelets._shapes import is_built_in

Wavelet = Callable[[Any], Any]


class Signals:
    """The distinct pairs of wavelet and delay in a batch. Points that share one share a column.

    Attributes:
        column: The column of each point.
        groups: Each wavelet with its delays, in the order of the columns.
        built_in: Whether all wavelets are the package's, which may be called at any times.
    """

    def __init__(self, wavelet: Wavelet | Sequence[Wavelet], delays: Array):
        wavelets = list(wavelet) if isinstance(wavelet, Sequence) else [wavelet] * len(delays)
        if not all(callable(each) and not isinstance(each, type) for each in wavelets):
            raise TypeError(
                "A wavelet is a callable of the time, such as wave.Ricker(frequency) or "
                f"wave.Sampled(times, values), not {type(wavelet).__name__}."
            )
        if len(wavelets) != len(delays):
            raise ValueError(f"There are {len(wavelets)} wavelets for {len(delays)} points.")
        members: dict[int, list[int]] = {}
        for number, each in enumerate(wavelets):
            members.setdefault(id(each), []).append(number)
        self.column = np.empty(len(delays), dtype=np.intp)
        self.groups, first = [], 0
        for numbers in members.values():
            distinct, inverse = np.unique(delays[numbers], return_inverse=True)
            self.column[numbers] = first + inverse
            self.groups.append((wavelets[numbers[0]], distinct))
            first += len(distinct)
        self.built_in = all(is_built_in(wavelet) for wavelet, _ in self.groups)

    def __call__(self, t: float) -> Array:
        """Return each column at a time."""
        return np.concatenate([_evaluate(wavelet, t - delays) for wavelet, delays in self.groups])

    def table(self, times: Array) -> Array:
        """Return built-in wavelets as `[column, time]`, in one call each."""
        return np.vstack([wavelet(times - delays[:, None]) for wavelet, delays in self.groups])


def _evaluate(wavelet: Wavelet, times: Array) -> Array:
    """Return a wavelet at many times: in one call if it takes arrays, or else one by one."""
    if len(times) > 1:
        try:
            if np.shape(values := wavelet(times)) == times.shape:
                return values
        except (TypeError, ValueError):
            pass
    return np.array([wavelet(t) for t in times.tolist()], dtype=np.float64).ravel()
