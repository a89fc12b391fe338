"""Recorded seismograms, and the signal processing that they usually need."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpy.typing as npt

_Array = npt.NDArray[np.float64]

# SciPy's signal and interpolation modules are slow to load, so the methods import them.


@dataclass(frozen=True, eq=False)
class Traces:
    """What a set of receivers has recorded.

    No method is collective, and none changes the traces: each returns new ones.

    Attributes:
        times: The sample times, increasing, shape `(time,)`.
        points: The receivers' positions, shape `(receiver, dimension)`.
        values: The field, shape `(receiver, component, time)`.
        names: A name for each receiver, or None.
        quantity: What was recorded, as `Receivers` names it.
        source: The position of the run's one point source, or None.
    """

    times: _Array
    points: _Array
    values: _Array
    names: tuple[str, ...] | None = None
    quantity: str = "field"
    source: _Array | None = None

    def __post_init__(self) -> None:
        for name in ("times", "points", "values"):
            array = np.asarray(getattr(self, name))
            if array.dtype.kind not in "fiu":
                raise ValueError(f"The traces' {name} must be real numbers, not {array.dtype}.")
            object.__setattr__(self, name, array.astype(np.float64, copy=False))
        times, points, values = self.times, self.points, self.values
        ranks = (times.ndim, points.ndim, values.ndim)
        if ranks != (1, 2, 3) or values.shape[::2] != (len(points), len(times)):
            raise ValueError(
                "Traces need times[time], points[receiver, dimension] and values[receiver, "
                f"component, time]; got the shapes {times.shape}, {points.shape}, {values.shape}."
            )
        if not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
            raise ValueError("The traces' times must be finite and increasing.")
        if not np.isfinite(points).all():
            raise ValueError("The traces' points must be finite.")

    @property
    def dt(self) -> float:
        """The sample interval. It is an error if the samples are not evenly spaced."""
        self._require_signal(finite=False)
        if not self._is_even():
            raise ValueError("The samples are not evenly spaced. Call resample(dt) first.")
        return float(self.times[-1] - self.times[0]) / (len(self.times) - 1)

    def resample(self, dt: float, *, start: float | None = None) -> "Traces":
        """Return the traces at `start + k dt`, up to the last recorded time.

        If `dt` is longer than the present interval, frequencies above `0.5 / dt` are removed
        first, so that nothing aliases. Those below `0.4 / dt` are kept, with no shift in time.

        Args:
            dt: The new sample interval.
            start: The first new time; by default the first recorded one.
        """
        from scipy import signal

        _require_positive("dt", dt)
        self._require_signal()
        first, last = self.times[[0, -1]]
        start = first if start is None else start
        if not first <= start <= last:
            raise ValueError(f"start={start:g} is outside the record, {first:g} to {last:g}.")
        source = self
        if not self._is_even():
            fine = np.linspace(first, last, 4 * len(self.times))
            source = replace(self, times=fine, values=self._spline()(fine))
        if (ratio := source.dt / dt) < 1 - 1e-9 and source.values.size:
            count, beta = signal.kaiserord(120, 0.2 * ratio)
            half = min(count // 2, 100 * len(source.times))
            taps = signal.firwin(2 * half + 1, 0.9 * ratio, window=("kaiser", beta))
            # An odd reflection continues the value and the slope at each end.
            padding = [(0, 0), (0, 0), (half, half)]
            padded = np.pad(source.values, padding, "reflect", reflect_type="odd")
            smooth = signal.fftconvolve(padded, taps[None, None], "valid", axes=-1)
            source = replace(source, values=smooth)
        times = start + dt * np.arange(math.floor((last - start) / dt + 1e-6) + 1)
        return replace(self, times=times, values=source._spline()(times))

    def lowpass(self, frequency: float, *, order: int = 4) -> "Traces":
        """Return the traces without high frequencies, and with no shift in time.

        A Butterworth filter runs forwards and backwards, which makes the gain at `f` about
        `1 / (1 + (f / frequency)^(2 order))`.

        Args:
            frequency: The frequency whose amplitude is halved.
            order: The order of each pass.
        """
        from scipy import signal

        _require_positive("frequency", frequency)
        if not isinstance(order, numbers.Integral) or order < 1:
            raise ValueError(f"order must be a positive integer, not {order!r}.")
        self._require_signal()
        if frequency >= (nyquist := 0.5 / self.dt):
            raise ValueError(
                f"frequency={frequency:g} must be below the Nyquist frequency, {nyquist:g}."
            )
        sections = signal.butter(order, frequency / nyquist, output="sos")
        values = signal.sosfiltfilt(sections, self.values, padlen=len(self.times) - 1)
        return replace(self, values=values)

    def differentiate(self) -> "Traces":
        """Return the time derivative at the same times: velocity, for traces of displacement."""
        self._require_signal()
        return replace(self, values=self._spline()(self.times, 1))

    def plot(self, component: int | None = None, *, normalize: bool = False, ax: Any = None) -> Any:
        """Draw a gather with Matplotlib: receivers across, in their order, and time downwards.

        Up to 60 receivers are drawn as wiggles, and more as an image.

        Args:
            component: The component to draw. By default each gets a panel, on one scale.
            normalize: Whether to scale each receiver by its own peak.
            ax: Axes to draw in, one per panel. By default a new figure is made.

        Returns:
            The figure, to `savefig` or to show.
        """
        try:
            from matplotlib import pyplot as plt
        except ImportError as error:
            raise ImportError("Plotting needs Matplotlib: pip install matplotlib") from error

        self._require_signal()
        count, size, _ = self.values.shape
        if count * size == 0:
            raise ValueError("These traces have no receivers to plot.")
        if component is not None and component not in range(-size, size):
            raise ValueError(f"component must be between 0 and {size - 1}, not {component!r}.")
        components = list(range(size)) if component is None else [component % size]
        if ax is None:
            width = 2 + 4 * len(components)
            figure = plt.figure(figsize=(width, 6), layout="constrained")
            ax = figure.subplots(1, len(components), sharey=True)
        if len(axes := np.ravel(ax)) != len(components):
            raise ValueError(f"Pass {len(components)} axes, or choose one component.")
        values = self.values[:, components]
        peak = abs(values).max(axis=(1, 2) if normalize else None, keepdims=True)
        values = values / np.where(peak > 0, peak, 1)
        for axis, k, panel in zip(axes, components, values.swapaxes(0, 1)):
            if count <= 60:
                for i, trace in enumerate(panel):
                    axis.plot(i + trace, self.times, color="black", linewidth=0.6)
                    axis.fill_betweenx(self.times, i, i + trace.clip(0), color="black", lw=0)
            else:
                # Clipping the strongest arrivals lets the weaker ones show.
                limit = max(float(np.percentile(abs(values), 99)), 1e-3)
                colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "rasterized": True}
                axis.pcolormesh(np.arange(count), self.times, panel.T, **colours)
            axis.set(xlabel="receiver", ylim=self.times[[-1, 0]])
            axis.locator_params(axis="x", integer=True)
            if size > 1:
                axis.set_title("xyz"[k] if size == self.points.shape[1] <= 3 else f"component {k}")
        axes[0].set_ylabel("time")
        return axes[0].figure

    def _is_even(self) -> bool:
        even, step = np.linspace(self.times[0], self.times[-1], len(self.times), retstep=True)
        return bool(abs(self.times - even).max() <= 1e-4 * step)

    def _require_signal(self, finite: bool = True) -> None:
        if len(self.times) < 2:
            raise ValueError(f"This needs at least two samples; there are {len(self.times)}.")
        if finite and not np.isfinite(self.values).all():
            receiver, _, sample = np.argwhere(~np.isfinite(self.values))[0]
            raise ValueError(f"Receiver {receiver} is not finite at t = {self.times[sample]:g}.")

    def _spline(self) -> Any:
        """Return the interpolant, of a degree that keeps up with time stepping of order 8."""
        from scipy.interpolate import make_interp_spline

        degree = min(7, len(self.times) - 1)
        return make_interp_spline(self.times, self.values, degree, axis=2)


def _require_positive(name: str, value: float) -> None:
    if not (isinstance(value, numbers.Real) and 0 < value < math.inf):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
