"""Exact waves in a fluid above z = 0 on a solid below, with the time factor exp(-i omega t)."""

import numpy as np
from scipy.special import j0

FLUID, SOUND = 1.0, 1.5
SOLID, VP, VS = 2.2, 3.4, 1.9


def materials(scale=1.0):
    """The keywords of wave.elastoacoustic. With the scale 1000 they are in SI units."""
    pairs = {"density": (FLUID, SOLID), "vp": (SOUND, VP), "vs": (0, VS)}
    return lambda dim: {
        name: lambda x, pair=pair: scale * np.where(x[dim - 1] > 0, *pair)
        for name, pair in pairs.items()
    }


def vertical(k, omega):
    """The vertical wavenumbers of sound, P and S, on the branch that decays."""
    roots = (np.sqrt((omega / c) ** 2 - k**2 + 0j) for c in (SOUND, VP, VS))
    return [np.where(root.imag < 0, -root, root) for root in roots]


def conditions(k, omega):
    """Normal stress, shear stress and normal motion at z = 0, as a matrix on (R, A, B).

    The second result is what an incident pressure exp(-i gamma z) cos kx adds.
    R is the reflected pressure, and the solid has
    the potentials A exp(-i alpha z) cos kx and B exp(-i beta z) sin kx.
    """
    gamma, alpha, beta = vertical(k, omega)
    mu, one = SOLID * VS**2, np.ones_like(gamma)
    rows = [
        [one, 2 * mu * k**2 - SOLID * omega**2 * one, -2j * mu * beta * k],
        [0 * one, 2j * alpha * k, beta**2 - k**2],
        [-1j * gamma, -1j * alpha * FLUID * omega**2, k * FLUID * omega**2 * one],
    ]
    incident = np.array([one, 0 * one, 1j * gamma])
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1)), np.moveaxis(incident, 0, -1)


def scattered(k, omega):
    matrix, incident = conditions(k, omega)
    return np.moveaxis(np.linalg.solve(matrix, -incident[..., None])[..., 0], -1, 0)


def scholte(k):
    """The frequency and the amplitudes of the wave that runs along the interface."""
    from scipy.optimize import brentq

    def determinant(c):
        value = np.linalg.det(conditions(k, c * k)[0])
        return value.real + value.imag

    omega = k * brentq(determinant, 0.5 * SOUND, 0.99999 * SOUND, xtol=1e-15)
    return omega, np.linalg.svd(conditions(k, omega)[0])[2][-1].conj()


def standing(k, omega, incident, amplitudes, dim=2):
    """The complex displacement and pressure, as callables of x."""
    (gamma, alpha, beta), (r, a, b) = vertical(k, omega), amplitudes

    def displacement(x):
        z = np.minimum(x[dim - 1], 0)
        p, s = a * np.exp(-1j * alpha * z), b * np.exp(-1j * beta * z)
        along = (1j * beta * s - k * p) * np.sin(k * x[0])
        return np.array([along, *[0 * z] * (dim - 2), (k * s - 1j * alpha * p) * np.cos(k * x[0])])

    def pressure(x):
        z = np.maximum(x[dim - 1], 0)
        down = incident * np.exp(-1j * gamma * z) if incident else 0
        return (down + r * np.exp(1j * gamma * z)) * np.cos(k * x[0])

    return displacement, pressure


def point_source(dim, height, offset, z, wavelet, times):
    """The pressure at z > 0, or the vertical displacement at z < 0, by wavenumber integration.

    A complex frequency moves the poles off the path, and damps what wraps around in time.
    """
    period, count = 2 * times[-1], 256
    decay, t = 8 / period, np.arange(count) * period / count
    omega = 2 * np.pi * np.arange(count // 2)[:, None] / period + 1j * decay
    spectrum = np.exp(1j * omega * t) @ wavelet(t) / count
    dk = 2 * np.pi / (12 * VP * period)
    k = dk * (np.arange(int((omega.real.max() / 2 / SOUND + 12 / height) / dk)) + 0.5)
    keep = np.abs(spectrum) > 1e-5 * np.abs(spectrum).max()
    omega, spectrum = omega[keep], spectrum[keep] * np.where(omega[keep, 0].real > 0, 2, 1)
    (gamma, alpha, beta), (r, a, b) = vertical(k, omega), scattered(k, omega)
    if z > 0:
        kernel = np.exp(1j * gamma * abs(z - height)) + r * np.exp(1j * gamma * (z + height))
    else:
        motion = k * b * np.exp(-1j * beta * z) - 1j * alpha * a * np.exp(-1j * alpha * z)
        kernel = motion * np.exp(1j * gamma * height)
    weights = np.cos(k * offset) / np.pi if dim == 2 else k * j0(k * offset) / (2 * np.pi)
    response = FLUID * (0.5j / gamma * kernel) @ weights * dk
    return (np.exp(-1j * np.outer(times, omega)) @ (spectrum * response)).real
