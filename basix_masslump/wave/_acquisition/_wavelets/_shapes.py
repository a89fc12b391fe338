"""Source time functions. Any other callable of the time is a wavelet too."""

import math

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import BSpline, PchipInterpolator, make_interp_spline

from basix_masslump._parallel import warn
from basix_masslump._types import Array, Mask

#: The share of its peak by which a record may end away from zero.
_JUMP = 0.02


class Ricker:
    """The wavelet `(1 - 2a) exp(-a)`, with `a = (pi frequency (t - delay))^2`.

    Args:
        frequency: The peak frequency. The spectrum reaches to about 2.5 times that.
        delay: The time of the peak; `1.5 / frequency` by default.
    """

    def __init__(self, frequency: float, *, delay: float | None = None):
        self.frequency = _positive("frequency", frequency)
        self.delay = 1.5 / self.frequency if delay is None else float(delay)

    def __call__(self, t: npt.ArrayLike) -> Array:
        """Return the wavelet at one time or many."""
        a = (np.pi * self.frequency * (np.asarray(t) - self.delay)) ** 2
        return (1 - 2 * a) * np.exp(-a)


class Gaussian:
    """A Gaussian pulse of unit area.

    Args:
        width: The standard deviation.
        delay: The time of the peak; `6 width` by default.
    """

    def __init__(self, width: float, *, delay: float | None = None):
        self.width = _positive("width", width)
        self.delay = 6 * self.width if delay is None else float(delay)

    def __call__(self, t: npt.ArrayLike) -> Array:
        """Return the wavelet at one time or many."""
        z = (np.asarray(t) - self.delay) / self.width
        return np.exp(-(z**2) / 2) / (self.width * math.sqrt(2 * math.pi))


class ToneBurst:
    """A sine under a Hann window, from t = 0 to `cycles / frequency`, and zero outside.

    Args:
        frequency: That of the sine. The spectrum reaches to about `1 + 2 / cycles` times that.
        cycles: The number of periods under the window.
    """

    def __init__(self, frequency: float, cycles: float):
        self.frequency = _positive("frequency", frequency)
        self.cycles = _positive("number of cycles", cycles)

    def __call__(self, t: npt.ArrayLike) -> Array:
        """Return the wavelet at one time or many."""
        periods = self.frequency * np.asarray(t)
        window = np.sin(np.pi * periods / self.cycles) ** 2
        return np.sin(2 * np.pi * periods) * window * ((periods > 0) & (periods < self.cycles))


class Sampled:
    """A wavelet from recorded samples: a quintic spline through them, and zero outside their span.

    Where uneven times would make the spline ring, a monotone cubic takes its place. A record that
    does not start and end at zero has a jump there, which no mesh resolves; that draws a warning.

    Args:
        times: Increasing times, at least two. They need not be evenly spaced.
        values: The sample at each time.
        hold: Keep the last value after the last time, as the moment of an earthquake does.
    """

    def __init__(self, times: npt.ArrayLike, values: npt.ArrayLike, *, hold: bool = False):
        t, y = np.array(times, dtype=np.float64), np.array(values, dtype=np.float64)
        if t.ndim != 1 or t.shape != y.shape or len(t) < 2:
            raise ValueError(
                f"times and values must be two rows of equal length, at least 2; got the shapes "
                f"{t.shape} and {y.shape}."
            )
        if not (np.isfinite([t, y]).all() and (np.diff(t) > 0).all()):
            raise ValueError("The samples must be finite, and their times must increase.")
        self._span, self._end = (t[0], t[-1]), math.inf if hold else t[-1]
        self._spline = make_interp_spline(t, y, k=min(5, len(t) - 1))
        loud = np.flatnonzero(np.abs(y) >= 1e-6 * np.abs(y).max())
        part = t[max(loud[0] - 1, 0) : loud[-1] + 2]
        self._extent = (part[0], part[-1], float(np.median(np.diff(part))) / 2)
        self._monotone = None
        if np.diff(t).max() > 1.5 * np.diff(t).min():
            self._monotone = PchipInterpolator(t, y)
            self._rings = _rings(self._spline, self._monotone, t, y)
        first, last = np.abs(y[[0, -1]]) > _JUMP * np.abs(y).max()
        # The text has no value in it, so that Python shows it once for a whole gather.
        jumps = [f"from zero at t = {t[0]:g}"] * int(first)
        jumps += [f"to zero after t = {t[-1]:g}"] * int(last and not hold)
        if jumps:
            warn(
                f"The sampled wavelet jumps {' and '.join(jumps)}, which no mesh resolves. Taper "
                f"the record{', or keep its last value with hold=True' * int(last and not hold)}.",
                MPI.COMM_WORLD,
            )

    def __call__(self, t: npt.ArrayLike) -> Array:
        """Return the wavelet at one time or many."""
        t = np.asarray(t, dtype=np.float64)
        within = t.clip(*self._span)
        values = self._spline(within)
        if self._monotone is not None:
            rings = self._rings[np.searchsorted(self._monotone.x[1:-1], within)]
            values = np.where(rings, self._monotone(within), values)
        return values * ((t >= self._span[0]) & (t <= self._end))


def is_built_in(wavelet: object) -> bool:
    """Return whether a wavelet is known to take arrays, and to do nothing but return its values."""
    return type(wavelet) in (Ricker, Gaussian, ToneBurst, Sampled)


def extent(wavelet: object) -> tuple[float, float, float]:
    """Return when a built-in wavelet begins and ends to change, and a step that resolves it."""
    if isinstance(wavelet, Sampled):
        return wavelet._extent
    if isinstance(wavelet, ToneBurst):
        return (
            0.0,
            wavelet.cycles / wavelet.frequency,
            min(wavelet.cycles, 1) / wavelet.frequency / 16,
        )
    assert isinstance(wavelet, Ricker | Gaussian)
    reach = 1.5 / wavelet.frequency if isinstance(wavelet, Ricker) else 6 * wavelet.width
    return wavelet.delay - reach, wavelet.delay + reach, reach / 24


def _rings(spline: BSpline, monotone: PchipInterpolator, t: Array, y: Array) -> Mask:
    """Return in which intervals the spline overshoots in a way that the samples do not support."""
    inside = t[:-1] + np.diff(t) * np.linspace(0.1, 0.9, 5)[:, None]
    values, cubic = spline(inside), make_interp_spline(t, y, k=min(3, len(t) - 2))(inside)
    overshoot = np.abs(values - (y[1:] + y[:-1]) / 2).max(axis=0) - np.abs(np.diff(y)) / 2
    nearby = np.ptp(sliding_window_view(np.pad(y, 2, mode="edge"), 6), axis=1)
    # On a true peak between two samples, splines of any degree agree.
    doubt, excess = (np.abs(values - other).max(axis=0) for other in (cubic, monotone(inside)))
    return (overshoot > nearby / 4) | ((overshoot > 0) & (doubt > excess / 8))


def _positive(name: str, value: float) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"The {name} must be positive and finite, not {value!r}.")
    return float(value)
