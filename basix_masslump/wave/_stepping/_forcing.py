"""All sources of a run, with the time derivatives that keep the scheme's order."""

import functools
import math
from collections.abc import Iterable

import numpy as np
import scipy.sparse
from dolfinx import fem
from numpy.polynomial import Polynomial

from basix_masslump._parallel import collective_errors, local_size, to_owners
from basix_masslump._types import Array
from basix_masslump.wave._acquisition import Source


class Forcing:
    """The right-hand side `f(t) = pattern @ signals(t)`. Creating it is collective.

    Attributes:
        pattern: The sources' columns, with a row for each owned unknown.
    """

    def __init__(self, V: fem.FunctionSpace, sources: Iterable[Source] | Source | None, order: int):
        self._sources = [sources] if isinstance(sources, Source) else list(sources or ())
        self._order = order
        self._samples: dict[float, Array] = {}
        with collective_errors(V.mesh.comm):
            patterns = [_pattern(V, source) for source in self._sources]
        self._counts = [pattern.shape[1] for pattern in patterns]
        nothing = scipy.sparse.coo_array((local_size(V), 0))
        self.pattern = to_owners(V, scipy.sparse.hstack([nothing, *patterns]))

    def strengths(self, start: float, dt: float, step: int) -> Array:
        """Return the columns' strengths in the loads F_n of `Scheme`, as row n, at one step."""
        reach = self._order // 2 - 1
        times = [start + k * dt for k in range(step - reach, step + reach + 1)]
        known = self._samples
        self._samples = {t: known[t] if t in known else self._signals(t) for t in times}
        return _stencils(self._order) @ np.array([self._samples[t] for t in times])

    def _signals(self, t: float) -> Array:
        signals = [np.zeros(0)]
        for number, (source, count) in enumerate(zip(self._sources, self._counts)):
            signal = np.asarray(source.signal(t), dtype=np.float64).ravel()
            if len(signal) != count or not np.isfinite(signal).all():
                raise ValueError(
                    f"The signal of source {number} at t = {t:g} is {signal}, where {count} finite "
                    "value(s) are needed. A wavelet must be defined slightly beyond the time span."
                )
            signals.append(signal)
        return np.concatenate(signals)


def _pattern(V: fem.FunctionSpace, source: Source) -> scipy.sparse.coo_array:
    if not isinstance(source, Source):
        raise TypeError(f"{source!r} is no source: it needs function_space, pattern and signal(t).")
    if not V.contains(source.function_space):
        raise ValueError("A source belongs to another function space than the system.")
    pattern = scipy.sparse.coo_array(source.pattern, dtype=np.float64)
    if pattern.ndim != 2 or pattern.shape[0] != local_size(V):
        raise ValueError(
            f"A source's pattern has shape {pattern.shape}, but needs {local_size(V)} rows: one "
            "for each local unknown, ghosts included."
        )
    if not np.isfinite(pattern.data).all():
        raise ValueError("A source's pattern has values that are not finite.")
    return pattern


@functools.cache
def _stencils(order: int) -> Array:
    """Return weights, row n, that give F_n from the samples of f around a step.

    F_n = sum over j of n! / (n + 2j)! (dt d/dt)^(2j + n % 2) f, for n + 2j <= order. The
    derivatives are those of the polynomial through the samples: central differences.
    """
    offsets = np.arange(1 - order // 2, order // 2)
    weights = np.zeros((order + 1, len(offsets)))
    for i, offset in enumerate(offsets):
        lagrange = math.prod(
            (Polynomial([-k, 1]) / (offset - k) for k in offsets if k != offset),
            start=Polynomial([1.0]),
        )
        for n in range(2, order + 1):
            weights[n, i] = sum(
                lagrange.deriv(extra + n % 2)(0) / math.perm(n + extra, extra)
                for extra in range(0, order - n + 1, 2)
            )
    return weights
