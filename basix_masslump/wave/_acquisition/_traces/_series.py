"""Recorded seismograms, and the signal processing that they usually need."""

import math
import numbers
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from basix_masslump._parallel import require_memory
from basix_masslump._types import Array
from basix_masslump.wave._acquisition._traces._components import QUANTITIES, geographic
from basix_masslump.wave._acquisition._traces._gather import plot_gather
from basix_masslump.wave._acquisition._traces._seismograms import from_stream, to_stream

# SciPy's signal and interpolation modules are slow to load, so the methods import them.


@dataclass(frozen=True, eq=False)
class Traces:
    """What a set of receivers has recorded.

    No method is collective, and none changes the traces: each returns new ones.

    Attributes:
        times: The sample times, increasing, shape `(time,)`.
        points: The receivers' positions, shape `(receiver, dimension)`. Where they are unknown,
            the dimension is 0.
        values: The field, shape `(receiver, component, time)`.
        names: A name for each receiver, or None.
        quantity: What was recorded, as `Receivers` names it, or "fibre" or "probe".
        source: The position of the run's one point source, or None.
        derivative: How often `differentiate` has been applied: 1 makes a displacement a velocity.
    """

    times: Array
    points: Array
    values: Array
    names: tuple[str, ...] | None = None
    quantity: str = "field"
    source: Array | None = None
    derivative: int = 0

    def __post_init__(self) -> None:
        for name in ["times", "points", "values"] + ["source"] * (self.source is not None):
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
        if self.source is not None and not (
            self.source.ndim == 1 and np.isfinite(self.source).all()
        ):
            raise ValueError(f"The traces' source must be one finite point, not {self.source}.")
        if not (isinstance(self.quantity, str) and self.quantity in QUANTITIES):
            raise ValueError(
                f"quantity must be one of {', '.join(QUANTITIES)}, not {self.quantity!r}."
            )
        if not isinstance(self.derivative, numbers.Integral) or self.derivative < 0:
            raise ValueError(f"derivative must be 0, 1, 2 or so on, not {self.derivative!r}.")
        object.__setattr__(self, "derivative", int(self.derivative))
        object.__setattr__(self, "names", receiver_names(self.names, len(points)))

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

        Raises:
            MemoryError: At once, if the result cannot fit.
        """
        from scipy import signal

        _require_positive("dt", dt)
        self._require_signal()
        first, last = self.times[[0, -1]]
        start = first if start is None else start
        if not first <= start <= last:
            raise ValueError(f"start={start:g} is outside the record, {first:g} to {last:g}.")
        samples = float(last - start) / float(dt) + 1
        require_memory(
            8 * samples * (3 + self.values[..., 0].size),
            f"Traces of {samples:.3g} samples, at dt = {dt:g},",
            "Choose a longer interval, in the unit of the traces' times.",
        )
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
        return self._filtered("lowpass", order, frequency=frequency)

    def bandpass(self, low: float, high: float, order: int = 4) -> "Traces":
        """Return the traces with only the frequencies from `low` to `high`, and no shift in time.

        A Butterworth filter runs forwards and backwards.

        Args:
            low: The lower frequency whose amplitude is halved.
            high: The higher one.
            order: The order of each pass, at each edge of the band.
        """
        return self._filtered("bandpass", order, low=low, high=high)

    def differentiate(self) -> "Traces":
        """Return the time derivative at the same times: velocity, for traces of displacement."""
        self._require_signal()
        return replace(self, values=self._spline()(self.times, 1), derivative=self.derivative + 1)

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
        self._require_signal()
        return plot_gather(self, component, normalize, ax)

    def to_geographic(self, *, up: int = 1, axes: str | None = None) -> "Traces":
        """Return the traces with points, vectors and tensors along east, north and up.

        Args:
            up: -1 if the last coordinate points down. x points east, and in 3D y north.
            axes: Where the mesh's axes point, if otherwise: "NED" is north, east and down.
        """
        return geographic(self, up, axes)[0]

    def to_obspy(
        self,
        *,
        origin_time: Any = None,
        network: str = "XX",
        location: str = "",
        channel: str | None = None,
        up: int = 1,
        axes: str | None = None,
    ) -> Any:
        """Return an ObsPy `Stream` with a trace for each receiver and component.

        Times are taken as seconds, and the axes are those of `to_geographic`. The names are the
        stations, `R0000` and so on by default; a name such as `IU.ANMO` or `IU.ANMO.00` brings its
        own network and location. Each `stats` also has `origin_time` and `position`, and with a
        source `source`, `distance` (horizontal), `azimuth` and `back_azimuth`.

        Args:
            origin_time: The date and time of t = 0, as `obspy.UTCDateTime` takes it. By default
                the start of 1970.
            network: The network code.
            location: The location code.
            channel: The first two letters of the channel codes. By default they follow from the
                sampling rate and the quantity.
            up: As for `to_geographic`.
            axes: As for `to_geographic`.
        """
        return to_stream(self, origin_time, network, location, channel, up, axes)

    @classmethod
    def from_obspy(cls, stream: Any, *, origin_time: Any = None) -> "Traces":
        """Return the traces of a `Stream` whose stations have the same channels and times.

        Components are in the order of their codes, which is east, north, up. The points are each
        `stats.position`, or have no coordinates.

        Args:
            stream: The stream.
            origin_time: The date and time that becomes t = 0. By default `stats.origin_time`, else
                the first sample, or the start of 1970 if that is within a year of it.
        """
        return cls(**from_stream(stream, origin_time))

    def _filtered(self, kind: str, order: int, **corners: float) -> "Traces":
        from scipy import signal

        for name, frequency in corners.items():
            _require_positive(name, frequency)
        if not isinstance(order, numbers.Integral) or order < 1:
            raise ValueError(f"order must be a positive integer, not {order!r}.")
        self._require_signal()
        band = np.array(list(corners.values()), dtype=float)
        if (np.diff(band) <= 0).any():
            raise ValueError(f"low={band[0]:g} must be below high={band[1]:g}.")
        if band[-1] >= (nyquist := 0.5 / self.dt):
            raise ValueError(
                f"{name}={band[-1]:g} must be below the Nyquist frequency, {nyquist:g}."
            )
        sections = signal.butter(order, band.squeeze() / nyquist, kind, output="sos")
        values = signal.sosfiltfilt(sections, self.values, padlen=len(self.times) - 1)
        return replace(self, values=values)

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


def receiver_names(names: Any, count: int) -> tuple[str, ...] | None:
    """Return `count` names as a tuple of plain strings; None stays None."""
    if names is None:
        return None
    if isinstance(names, str | bytes | Set | Mapping) or not isinstance(names, Iterable):
        raise TypeError(f"names must be a list with a name for each receiver, not {names!r}.")
    names = tuple(names)
    if len(names) != count:
        raise ValueError(f"There are {len(names)} names for {count} receivers.")
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"Each name must be a string, not {name!r}: use str(name).")
        if "\0" in name or name.encode(errors="replace").decode() != name:
            raise ValueError(f"The name {name!r} is not text that a file can hold.")
    return tuple(map(str, names))


def _require_positive(name: str, value: float) -> None:
    if not (isinstance(value, numbers.Real) and 0 < value < math.inf):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
