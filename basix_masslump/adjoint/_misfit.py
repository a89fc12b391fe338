"""The least-squares misfit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.fft

from basix_masslump._cells import format_point
from basix_masslump._types import Array
from basix_masslump.wave._acquisition import Traces

#: The order of the Butterworth filter, which is the default of `Traces.bandpass`.
_ORDER = 4


def least_squares(
    observed: Traces | Sequence[Traces],
    *,
    weights: Any = None,
    band: tuple[float | None, float | None] | None = None,
) -> Callable[[Any], tuple[float, Any]]:
    """Return the misfit `1/2 integral of weights (traces - observed)^2 dt`, summed, for `gradient`.

    Args:
        observed: The data of the same receivers, in the same order; a list for a list of sets.
            They may have other times, but must cover the run's to within one of their samples.
        weights: Numbers that are not negative: one, `[receiver]`, `[receiver, component]`, or an
            array of three axes that broadcasts to `observed.values`. For a list, one such for each
            set. Data of weight zero may be NaN.
        band: The frequencies `(low, high)`, either of which may be None. The difference is first
            filtered with the gain of `Traces.bandpass`, as if it were zero outside the run's times.

    Returns:
        A callable of the traces, which gives the value and its derivative by `traces.values`.
    """
    corners = _checked_band(band)
    if not isinstance(observed, Sequence):
        return _Squares(observed, weights, corners)
    if weights is None or np.isscalar(weights):
        weights = [weights] * len(observed)
    if len(weights) != len(observed):
        raise ValueError(f"There are {len(weights)} weights for {len(observed)} sets of traces.")
    parts = [_Squares(*each, corners) for each in zip(observed, weights)]

    def misfit(traces: Sequence[Traces]) -> tuple[float, list[Array]]:
        if not isinstance(traces, Sequence) or len(traces) != len(parts):
            raise ValueError(f"The observed traces need a list of {len(parts)} sets of receivers.")
        values, derivatives = zip(*(part(each) for part, each in zip(parts, traces)))
        return sum(values), list(derivatives)

    return misfit


class _Squares:
    """The misfit of one set of receivers."""

    def __init__(self, observed: Traces, weights: Any, band: tuple[float, float]):
        if not isinstance(observed, Traces):
            raise TypeError(
                f"observed must be wave.Traces(times, points, values), not {type(observed)}."
            )
        if len(observed.times) < 2:
            raise ValueError(f"The observed record is too short: {len(observed.times)} sample(s).")
        self._weights, self._band = _checked_weights(weights, observed.values.shape), band
        missing = ~np.isfinite(observed.values)
        if (needed := missing & (self._weights > 0)).any():
            receiver, component, sample = np.argwhere(needed)[0]
            raise ValueError(
                f"The observed traces are not finite (NaN or inf), first at receiver {receiver}, "
                f"component {component}, t = {observed.times[sample]:g}. Mend them, or give them "
                "the weight zero."
            )
        self._observed = replace(observed, values=np.where(missing, 0, observed.values))
        self._missing = missing if missing.any() else None

    def __call__(self, traces: Traces) -> tuple[float, Array]:
        _require_alike(self._observed, traces)
        data, kept = self._at_times_of(traces)
        trapezoid = np.ones(len(traces.times))
        trapezoid[[0, -1]] = 0.5
        weights = _linear(self._weights, self._observed.times, traces.times) * kept
        weights = weights * (traces.dt * trapezoid)
        # The filter is an integral too, and symmetric.
        inner = kept if self._band == (0, math.inf) else kept * trapezoid
        residual = self._filtered(inner * (traces.values - data), traces.dt)
        weighted = weights * residual
        return float(np.vdot(weighted, residual)) / 2, inner * self._filtered(weighted, traces.dt)

    def _at_times_of(self, traces: Traces) -> tuple[Array, npt.NDArray[np.bool_]]:
        """Return the data at the times of the traces, and where there are any."""
        observed, times, dt = self._observed, traces.times, traces.dt
        own, slack = observed.times, 1e-6 * dt
        if times[0] <= 2 * own[0] - own[1] + slack or times[-1] >= 2 * own[-1] - own[-2] - slack:
            raise ValueError(
                f"The observed record is too short: it spans t = {own[0]:g} to {own[-1]:g}, and "
                f"the run {times[0]:g} to {times[-1]:g}. Shorten t_span, or pad the record and "
                "give the padding the weight zero."
            )
        if len(own) == len(times) and np.abs(own - times).max() <= slack:
            data, kept = observed.values, np.ones(len(times), dtype=bool)
        else:
            first = int(np.searchsorted(times, own[0] - slack))
            found = observed.resample(dt, start=max(times[first], own[0])).values
            span = slice(first, min(first + found.shape[2], len(times)))
            data, kept = np.zeros(traces.values.shape), np.zeros(len(times), dtype=bool)
            data[..., span], kept[span] = found[..., : span.stop - first], True
        if self._missing is not None:
            kept = kept & (_linear(self._missing, own, times) == 0)
        return data, kept

    def _filtered(self, values: Array, dt: float) -> Array:
        (low, high), count = self._band, values.shape[2]
        if (low, high) == (0, math.inf):
            return values
        if low >= 0.5 / dt:
            raise ValueError(f"The band begins above the Nyquist frequency, {0.5 / dt:g}.")
        size = scipy.fft.next_fast_len(3 * count, real=True)
        f = scipy.fft.rfftfreq(size, dt)
        with np.errstate(divide="ignore", over="ignore"):
            x = (f / high - low / f) / (1 - low / high) if low else f / high
            gain = 1 / (1 + x ** (2 * _ORDER))
        return scipy.fft.irfft(gain * scipy.fft.rfft(values, size), size)[..., :count]


def _linear(values: npt.NDArray, own: Array, times: Array) -> Array:
    """Interpolate along the last axis, which may have length one."""
    if values.shape[2] == 1:
        return values
    place = np.interp(times, own, np.arange(len(own))).round(6)
    index = np.minimum(place.astype(np.intp), len(own) - 2)
    return values[..., index] * (index + 1 - place) + values[..., index + 1] * (place - index)


def _checked_band(band: Any) -> tuple[float, float]:
    try:
        low, high = (None, None) if band is None else band
        low, high = float(low or 0), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 <= low < high:
        raise ValueError(f"band must be two frequencies (low, high) in order, not {band!r}.")
    return low, high


def _checked_weights(given: Any, shape: tuple[int, ...]) -> Array:
    weights = np.array(1 if given is None else given, dtype=np.float64)
    found = weights.shape + (1,) * (3 - weights.ndim)
    if len(found) > 3 or any(n not in (1, m) for n, m in zip(found, shape)):
        raise ValueError(
            f"weights of shape {weights.shape} do not suit observed values of shape {shape}: "
            "[receiver, component, time]. A window in time alone is window[None, None]."
        )
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("weights must be finite and not negative.")
    return weights.reshape(found)


def _require_alike(observed: Traces, traces: Traces) -> None:
    if not isinstance(traces, Traces):
        raise ValueError("A list of receiver sets needs a list of observed traces.")
    theirs, ours = observed.values.shape[:2], traces.values.shape[:2]
    if theirs != ours:
        raise ValueError(
            f"The observed traces are of other receivers: {theirs[0]} with {theirs[1]} "
            f"component(s), where the run has {ours[0]} with {ours[1]}."
        )
    # Files that do not name their quantity give "field".
    if observed.quantity not in ("field", traces.quantity) and traces.quantity != "field":
        raise ValueError(
            f"The observed quantity is {observed.quantity}, but the run's is {traces.quantity}."
        )
    if observed.derivative != traces.derivative:
        raise ValueError(
            "The observed traces are a time derivative of what the run records. Differentiate the "
            "wavelet instead, and pass dataclasses.replace(observed, derivative=0)."
        )
    if observed.points.size and observed.points.shape == traces.points.shape:
        # Files round positions, and the surfaces of two meshes differ a little.
        slack = 1e-3 * np.ptp(traces.points, axis=0).max() + 2e-7 * np.abs(traces.points).max()
        if len(apart := np.flatnonzero(abs(observed.points - traces.points).max(axis=1) > slack)):
            places = [format_point(each.points[apart[0]]) for each in (observed, traces)]
            raise ValueError(
                f"The observed traces are of other receivers: number {apart[0]} is at {places[0]} "
                f"there, and at {places[1]} in the run. Check their order. If that is meant, pass "
                "dataclasses.replace(observed, points=receivers.points)."
            )
    elif observed.names and traces.names and observed.names != traces.names:
        a, b = next(pair for pair in zip(observed.names, traces.names) if pair[0] != pair[1])
        raise ValueError(
            f"The observed traces are of other receivers: {a!r} stands where the run has {b!r}."
        )
