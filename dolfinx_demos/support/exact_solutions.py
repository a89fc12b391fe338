"""Exact waves from point sources, in a full space and on a half-space.

Each function returns values in the layout of `Traces`: `[receiver, component, time]`. Offsets run
from the source to the receivers. A wavelet takes arrays, and is smooth and zero in the far past.
"""

from collections.abc import Callable

import numpy as np
import numpy.typing as npt

Wavelet = Callable[[np.ndarray], np.ndarray]


def scalar_point_source(
    offsets: np.ndarray, times: np.ndarray, wavelet: Wavelet, *, density: float, modulus: float
) -> np.ndarray:
    """Solve `density u'' = div(modulus grad u) + wavelet(t) delta(x)` in 2D or 3D."""
    r = np.linalg.norm(offsets, axis=1)[:, None, None]
    travel = r * np.sqrt(density / modulus)
    if offsets.shape[1] == 3:
        return wavelet(times - travel) / (4 * np.pi * modulus * r)
    # The delay `travel cosh(s)` removes the singularity of 1 / sqrt(delay^2 - travel^2).
    # Delays up to twice the record are summed.
    reach = np.arccosh(1 + 2 * np.ptp(times) / travel.min())
    total = sum(w * wavelet(times - travel * np.cosh(s)) for s, w in zip(*_gauss(0, reach, 400)))
    return np.divide(total, 2 * np.pi * modulus)


def point_force(
    offsets: np.ndarray,
    times: np.ndarray,
    wavelet: Wavelet,
    force: npt.ArrayLike,
    *,
    density: float,
    vp: float,
    vs: float,
) -> np.ndarray:
    """Return Stokes's displacement for `force wavelet(t) delta(x)` in an elastic full space."""
    r = np.linalg.norm(offsets, axis=1)[:, None, None]
    direction, f = offsets[:, :, None] / r, np.asarray(force, dtype=np.float64)[:, None]
    radial = direction * (direction * f).sum(axis=1, keepdims=True)
    # The near field sums all slownesses between those of the P and the S wave.
    near = sum(w * s * wavelet(times - r * s) for s, w in zip(*_gauss(1 / vp, 1 / vs, 64)))
    p_wave, s_wave = wavelet(times - r / vp) / vp**2, wavelet(times - r / vs) / vs**2
    total = (3 * radial - f) * near + radial * p_wave + (f - radial) * s_wave
    return total / (4 * np.pi * density * r)


def point_moment(
    offsets: np.ndarray, times: np.ndarray, wavelet: Wavelet, moment: np.ndarray, **medium: float
) -> np.ndarray:
    """Return the displacement for `-wavelet(t) moment . grad delta(x)` in an elastic full space.

    Column j of the moment is a pair of opposite forces, a short way apart along axis j.
    """
    h, total = 1e-5 * np.linalg.norm(offsets, axis=1).min(), np.zeros(1)
    for arm, force in zip(h * np.eye(3), moment.T / (2 * h)):
        total = total + point_force(offsets - arm, times, wavelet, force, **medium)
        total = total - point_force(offsets + arm, times, wavelet, force, **medium)
    return total


def lamb(
    distances: np.ndarray, times: np.ndarray, wavelet: Wavelet, *, density: float, vs: float
) -> np.ndarray:
    """Return the surface's displacement along a normal point force `wavelet(t)` on a half-space.

    This is Pekeris's closed form (1955) for a step in the force and vp = sqrt(3) vs, convolved
    with the wavelet's derivative. Its time tau is in units of the S wave's travel time.
    """
    root, r = np.sqrt(3), distances[:, None, None]
    rayleigh = np.sqrt(3 + root) / 2

    def step_response(tau: float) -> float:
        pole = np.sqrt((3 * root + 5) / (rayleigh**2 - tau**2))
        if tau > 1:
            return (6 - pole) / 16
        leaky = np.sqrt((3 * root - 5) / (tau**2 - (3 - root) / 4)) - root / np.sqrt(tau**2 - 0.25)
        return (6 - pole + leaky) / 32

    def pulse(tau: float) -> np.ndarray:
        return wavelet(times - tau * r / vs)

    # After the Rayleigh wave the step response is Boussinesq's static displacement.
    total, h = 3 / 8 * pulse(rayleigh), 1e-6
    for arrivals in ((1 / root, 1), (1, rayleigh)):
        # With tau = rayleigh sin(angle), the Rayleigh wave's singularity drops out.
        first, last = np.arcsin(np.divide(arrivals, rayleigh))
        for angle, weight in zip(*_gauss(first, last, 64)):
            tau, dtau = rayleigh * np.sin(angle), rayleigh * np.cos(angle) * weight
            total += step_response(tau) * (pulse(tau - h) - pulse(tau + h)) / (2 * h) * dtau
    return total / (np.pi * density * vs**2 * r)


def _gauss(start: float, end: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = np.polynomial.legendre.leggauss(count)
    return start + (end - start) * (points + 1) / 2, weights * (end - start) / 2
