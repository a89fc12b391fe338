"""A strike-slip moment under a layer, by integration over wavenumbers and frequencies.

The axis z points down from a free surface. Waves go as exp(i k x - i omega t). A complex frequency
moves the poles off the path, and damps what wraps around in time (Bouchon, 1981).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import jv, jvp


@dataclass(frozen=True)
class _Solid:
    """One medium at one frequency, for many horizontal wavenumbers.

    Attributes:
        mu: The shear modulus.
        decay: The vertical rates of P and of S waves, `[wavenumber, 2]`.
        down: For those waves going down, two displacements and two tractions: `[wavenumber, 4, 2]`.
        up: The same for those going up.
    """

    mu: complex
    decay: np.ndarray
    down: np.ndarray
    up: np.ndarray

    @classmethod
    def of(
        cls, density: float, vp: complex, vs: complex, omega: complex, k: np.ndarray
    ) -> "_Solid":
        """Return the plane waves of a medium."""
        mu, decay = density * vs**2, np.sqrt(k[:, None] ** 2 - (omega / np.array([vp, vs])) ** 2)
        ik, bend = 1j * k, mu * (2 * k**2 - (omega / vs) ** 2)
        down, up = (
            np.array([[ik, -s], [p, ik], [2 * mu * ik * p, -bend], [bend, 2 * mu * ik * s]])
            for p, s in (-decay.T, decay.T)
        )
        return cls(mu, decay, np.moveaxis(down, -1, 0), np.moveaxis(up, -1, 0))


def strike_slip_under_a_layer(
    offset: np.ndarray,
    times: np.ndarray,
    wavelet: Callable[[np.ndarray], np.ndarray],
    *,
    thickness: float,
    depth: float,
    media: Mapping[str, Sequence[float]],
    reference: float = 1.0,
) -> np.ndarray:
    """Return the displacement `[axis, time]` on the surface, for M_xy = M_yx = wavelet(t).

    Args:
        offset: The receiver's x and y, from above the source.
        times: They start at zero, when the wavelet is still nothing.
        wavelet: A pulse that takes at least a hundredth of the record.
        thickness: That of the layer.
        depth: That of the source, which is in the half-space.
        media: "density", "vp" and "vs", and for a constant Q (Kjartansson, 1979) "qp" and "qs".
            Each is a pair: in the layer, and below.
        reference: The frequency at which the speeds are phase speeds.
    """
    period, count = 2.2 * times[-1], 1024
    t = period * np.arange(count) / count
    omegas = (2 * np.pi * np.arange(count // 2) + 6j) / period
    spectrum = np.exp(1j * np.outer(omegas, t)) @ wavelet(t) / count
    keep = np.abs(spectrum) > 1e-4 * np.abs(spectrum).max()
    omegas, spectrum = omegas[keep], spectrum[keep] * np.where(omegas[keep].real > 0, 2, 1)

    # Sums over k stand for rings of further sources, which are too far out to be heard.
    distance, azimuth = np.hypot(*offset), np.arctan2(offset[1], offset[0])
    dk = 2 * np.pi / (distance + max(media["vp"]) * period)
    k = np.arange(dk / 2, omegas.real.max() / media["vs"][1] + 14 / depth, dk)
    order_2, slope = (k**2 * dk / (2 * np.pi) * f(2, k * distance) for f in (jv, jvp))
    turning = 2 * order_2 / (k * distance)

    def response(omega: complex) -> list[complex]:
        speeds = []
        for wave in "ps":
            power = np.arctan(1 / np.array(media.get(f"q{wave}", np.inf))) / np.pi
            change = np.cos(np.pi * power / 2) * (-1j * omega / (2 * np.pi * reference)) ** power
            speeds.append(change * np.array(media[f"v{wave}"]))
        solids = zip(media["density"], *speeds)
        layer, below = (_Solid.of(density, vp, vs, omega, k) for density, vp, vs in solids)
        along, vertical, across = _surface_motion(layer, below, thickness, depth)
        return [
            np.sin(2 * azimuth) * (along @ slope + across @ turning),
            np.cos(2 * azimuth) * (along @ turning + across @ slope),
            np.sin(2 * azimuth) * 1j * (vertical @ order_2),
        ]

    spectra = spectrum[:, None] * [response(omega) for omega in omegas]
    radial, transverse, vertical = (np.exp(-1j * np.outer(times, omegas)) @ spectra).real.T
    horizontal = np.exp(1j * azimuth) * (radial + 1j * transverse)
    return np.array([horizontal.real, horizontal.imag, vertical])


def _surface_motion(
    layer: _Solid, below: _Solid, thickness: float, depth: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the motion along k and down from a force along k, and across k from one across.

    Each wave counts from where it starts, so that no exponential grows.
    """
    through, rising = np.exp(-thickness * layer.decay), np.exp((thickness - depth) * below.decay)
    at_source = np.concatenate([below.down, -below.up], axis=2)
    sent = np.linalg.solve(at_source, [0, 0, -1, 0])[:, 2:] * rising

    # The unknowns are the layer's waves, down and up, and those that go down from its base.
    top = np.concatenate([layer.down, layer.up * through[:, None], 0 * below.down], axis=2)
    base = np.concatenate([layer.down * through[:, None], layer.up, -below.down], axis=2)
    arriving = np.pad(below.up @ sent[..., None], [(0, 0), (2, 0), (0, 0)])
    waves = np.linalg.solve(np.concatenate([top[:, 2:], base], axis=1), arriving)
    along, vertical = (top[:, :2] @ waves)[..., 0].T

    echo, (soft, hard) = through[:, 1] ** 2, (each.mu * each.decay[:, 1] for each in (layer, below))
    across = 2 * rising[:, 1] * through[:, 1] / (hard * (1 + echo) + soft * (1 - echo))
    return along, vertical, across
