"""How often the fields are sampled.

The forward field has the band of its sources, which ends at some f. What the adjoint source holds
above f adds nothing to the gradient, but samples would alias it, and a record that is cut off has
plenty. A filter that passes all up to f and nothing above 2 f makes 3 f samples per unit time
exact. Its taps reach beyond the last time, and so both runs are a little longer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from basix_masslump._types import Array
from basix_masslump.wave._acquisition import Driven, Source, signals_of

#: The share of the power of a wavelet's derivative that may lie above its band.
_TAIL = 1e-5
#: The filter's reach to either side, in samples, and Kaiser's parameter. Its ripple is 1e-4.
_REACH, _KAISER = 8, 7.9
#: The steps by which differences in time carry the adjoint source beyond the filter's reach.
_MARGIN = 8


@dataclass(frozen=True)
class Sampling:
    """A sample at every `stride`-th step, from the start of a record of `steps` steps."""

    steps: int
    stride: int

    @property
    def reach(self) -> int:
        """The number of the filter's taps on either side."""
        return _REACH * self.stride if self.stride > 1 else 0

    @property
    def count(self) -> int:
        """The number of samples."""
        return math.ceil((self.steps + self.reach + _MARGIN) / self.stride) + 1

    @property
    def last(self) -> int:
        """The step of the last sample."""
        return (self.count - 1) * self.stride

    def filtered(self, values: Array) -> Array:
        """Turn `[column, step]` over the record into the same up to `last`, without aliases."""
        offsets = np.arange(-self.reach, self.reach + 1)
        taps = np.sinc(offsets / self.stride) * np.kaiser(len(offsets), _KAISER)
        size = scipy.fft.next_fast_len(self.last + len(taps), real=True)
        spectrum = scipy.fft.rfft(values, size) * scipy.fft.rfft(taps / taps.sum(), size)
        return scipy.fft.irfft(spectrum, size)[:, self.reach : self.reach + self.last + 1]


def sampling_for(
    sources: Sequence[Source | Driven], start: float, dt: float, steps: int
) -> Sampling:
    """Return the fewest samples for a run from rest, which they lengthen by an eighth at most."""
    stride = steps // (8 * _REACH)
    if stride < 2:
        return Sampling(steps, 1)
    times = start + dt * np.arange(Sampling(steps, stride).last + stride + _MARGIN)
    # Where the wavelets are cut off here is no jump of theirs, but a jump at the start is.
    fading = np.clip((times[-1] - times) / (times[-1] - times[steps]), 0, 1)
    taper = np.sin(np.pi / 2 * np.sin(np.pi / 2 * fading) ** 2) ** 2
    for source in sources:
        try:
            slope = np.diff(_mixed_signal(source, times), prepend=0)
        except Exception:  # It ends with the record. The run reports any fault before that.
            return Sampling(steps, 1)
        if not np.isfinite(slope).all():
            return Sampling(steps, 1)
        if slope.any():
            power = np.abs(scipy.fft.rfft(taper * slope / np.abs(slope).max(), 2 * len(times))) ** 2
            top = np.searchsorted(np.cumsum(power), (1 - _TAIL) * power.sum()) + 1
            stride = min(stride, int(2 * len(times) / (3 * top)))
    return Sampling(steps, max(stride, 1))


def _mixed_signal(source: Source | Driven, times: Array) -> Array:
    """Return a sum of a source's signals, with weights of no pattern so that nothing cancels."""
    signals, mixed = signals_of(source), []
    for some in np.array_split(times, len(times) // 256 + 1):
        if signals is None:
            table = np.array([np.ravel(source.signal(t)) for t in some.tolist()], dtype=float).T
        else:
            table = signals.table(some)
        mixed.append(np.sin(np.arange(1.0, len(table) + 1) ** 2) @ table)
    return np.concatenate(mixed)
