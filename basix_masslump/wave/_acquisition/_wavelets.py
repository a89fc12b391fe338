"""Source time functions. Any other callable of the time is a wavelet too."""

import math

import numpy as np
import numpy.typing as npt
from scipy.interpolate import make_interp_spline

from basix_masslump._types import Array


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


class Sampled:
    """A wavelet from recorded samples: a quintic spline through them, and zero outside their span.

    A record that does not start and end at zero has a jump there, which no mesh resolves.

    Args:
        times: Increasing times, at least two. They need not be evenly spaced.
        values: The sample at each time.
    """

    def __init__(self, times: npt.ArrayLike, values: npt.ArrayLike):
        t, y = np.array(times, dtype=np.float64), np.array(values, dtype=np.float64)
        if t.ndim != 1 or t.shape != y.shape or len(t) < 2:
            raise ValueError(
                f"times and values must be two rows of equal length, at least 2; got the shapes "
                f"{t.shape} and {y.shape}."
            )
        if not (np.isfinite([t, y]).all() and (np.diff(t) > 0).all()):
            raise ValueError("The samples must be finite, and their times must increase.")
        self._span = (t[0], t[-1])
        self._spline = make_interp_spline(t, y, k=min(5, len(t) - 1))

    def __call__(self, t: npt.ArrayLike) -> Array:
        """Return the wavelet at one time or many."""
        within = np.clip(t, *self._span)
        return self._spline(within) * (within == t)


def _positive(name: str, value: float) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"The {name} must be positive and finite, not {value!r}.")
    return float(value)
