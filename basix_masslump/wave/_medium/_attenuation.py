"""Attenuation: relaxation mechanisms that keep Q nearly constant over a band.

With R(omega) = sum of y_l w_l / (w_l + i omega), the modulus of a wave exp(i omega t) is

    unrelaxed - loss R(omega).

The rates w_l and weights y_l make -Im R nearly one over the band, and are the same everywhere. The
two moduli are set point by point, so that phase speed and Q are exact at the reference frequency.
"""

import functools
import itertools
import math
import numbers

import numpy as np
import numpy.typing as npt

from basix_masslump._types import Array, Index
from basix_masslump.wave._medium._materials import Material, Sites
from basix_masslump.wave._medium._media import Evaluate, Medium

#: How far -Im R may stray, within the band, from its value at any other frequency of the band.
_FLATNESS = 0.03


class Attenuation:
    """A quality factor Q that is nearly constant over a band, for `attenuation=`.

    Q is a material like any other, and `numpy.inf` means no loss. The equation's speeds or moduli
    become those of the phase speeds at the frequency `reference`.

    Args:
        band: The lowest and the highest frequency that matter, in cycles per unit time.
        reference: By default the band's geometric mean. If it lies outside the band, Q is constant
            as far as there.
        q: The Q of all waves.
        qp: The Q of P waves and of sound, in place of `q`.
        qs: The Q of S waves in an isotropic solid, which goes with `qp`.

    Attributes:
        band: The band.
        reference: The reference frequency.
        materials: Those of `q`, `qp` and `qs` that were given, by name.
        rates: The rate of each relaxation mechanism, in radians per unit time. A run keeps one more
            copy of the field for each.
        weights: The weight of each.
    """

    def __init__(
        self,
        band: tuple[float, float],
        *,
        reference: float | None = None,
        q: Material = None,
        qp: Material = None,
        qs: Material = None,
    ):
        try:
            low, high = map(float, band)
        except (TypeError, ValueError):
            low = high = math.nan
        if not 0 < low <= high < math.inf:
            raise ValueError(f"band must be two positive frequencies (low, high), not {band!r}.")
        reference = math.sqrt(low * high) if reference is None else reference
        if not (isinstance(reference, numbers.Real) and 0 < float(reference) < math.inf):
            raise ValueError(f"reference must be a positive frequency, not {reference!r}.")
        self.band: tuple[float, float] = low, high
        self.reference: float = float(reference)
        given = {"q": q, "qp": qp, "qs": qs}
        self.materials: dict[str, Material] = {n: m for n, m in given.items() if m is not None}
        if list(self.materials) not in (["q"], ["qp"], ["qp", "qs"]):
            raise ValueError("Give Attenuation either q, or qp and qs; a fluid needs only qp.")
        low, high = min(low, self.reference), max(high, self.reference)
        if high > 1e12 * low:
            raise ValueError(f"The band from {low:g} to {high:g} is wider than any mesh resolves.")
        rates, weights = _mechanisms(high / low)
        self.rates: Array = 2 * np.pi * math.sqrt(low * high) * rates
        self.weights: Array = weights.copy()
        self.weights /= -_response(self, self.reference).imag

    def modulus(self, frequencies: npt.ArrayLike, q: float | None = None) -> npt.NDArray:
        """Return the complex modulus of waves `exp(2 pi i frequency t)`, over the given modulus.

        Args:
            frequencies: Any frequencies, in cycles per unit time.
            q: The Q that was asked for. It may be left out if that is one number.
        """
        if q is None:
            q, *others = self.materials.values()
            if others or not isinstance(q, numbers.Real):
                raise ValueError("Q is not one number here, so say which is meant: q=...")
        if not q > (lowest := _lowest_quality(self)):
            raise ValueError(f"q is {q:g}, but over this band it must exceed {lowest:.3g}.")
        unrelaxed, loss = _factors(self, np.array(1 / q))
        return unrelaxed - loss * _response(self, frequencies)

    def quality(self, frequencies: npt.ArrayLike, q: float | None = None) -> Array:
        """Return the Q that waves really have. The arguments are those of `modulus`."""
        modulus = self.modulus(frequencies, q)
        with np.errstate(divide="ignore"):
            return modulus.real / np.abs(modulus.imag)

    def phase_speed(self, frequencies: npt.ArrayLike, q: float | None = None) -> Array:
        """Return the phase speed over the given speed. The arguments are those of `modulus`."""
        return 1 / (self.modulus(frequencies, q) ** -0.5).real


def check_attenuation(attenuation: Attenuation, physics: str) -> None:
    """Refuse what is no `Attenuation`, or has other quality factors than the physics."""
    if not isinstance(attenuation, Attenuation):
        raise TypeError(
            f"attenuation must be a wave.Attenuation(band, q=...), not {attenuation!r}."
        )
    given = attenuation.materials
    if physics == "scalar" and "qs" in given:
        raise ValueError("This equation has no S waves. Give Attenuation q alone.")
    if physics == "isotropic" and "qp" in given and "qs" not in given:
        raise ValueError("A solid has S waves too. Give Attenuation qp and qs, or q for both.")
    if physics == "anisotropic" and "q" not in given:
        raise ValueError("An anisotropic solid has one Q for all waves. Give Attenuation q alone.")


def split_moduli(
    attenuation: Attenuation, physics: str, moduli: Array, qp: Array, qs: Array
) -> tuple[Array, Array]:
    """Return the unrelaxed moduli and those of the loss, from the given `moduli[..., modulus]`.

    Only an isotropic solid reads `qs`. The result is linear in the moduli, and analytic in Q.
    """
    of_p = _factors(attenuation, 1 / qp[..., None])
    if physics != "isotropic":
        return moduli * of_p[0], moduli * of_p[1]
    lam, mu = moduli[..., :1], moduli[..., 1:]
    unrelaxed, loss = (
        np.concatenate(np.broadcast_arrays((lam + 2 * mu) * p - 2 * mu * s, mu * s), axis=-1)
        for p, s in zip(of_p, _factors(attenuation, 1 / qs[..., None]))
    )
    return unrelaxed, loss


def relaxing_moduli(
    attenuation: Attenuation, medium: Medium, points: Array
) -> tuple[Evaluate, Evaluate]:
    """Prepare to sample both results of `split_moduli`, and to refuse a bad Q then. Collective."""
    physics, given = medium.law.physics, medium.moduli(points)
    names = list(attenuation.materials)[: 1 + (physics == "isotropic")]
    formulas = {"q": lambda _, q: q, "qp": lambda _, qp: qp, "qs": lambda _, qs: qs}
    samplers = [medium.sample(formulas[name], points) for name in names]
    lowest = _lowest_quality(attenuation)

    def evaluate(which: int, cells: Index) -> Array:
        sites, qualities = Sites(medium.geometry, cells, points), [q(cells) for q in samplers]
        for name, q in zip(names, qualities):
            message = f"{name} is {{:g}}, but over this band it must exceed {lowest:.3g}."
            sites.require(q > lowest, f"{message} For no loss, give numpy.inf.", q)
        both = split_moduli(attenuation, physics, given(cells), qualities[0], qualities[-1])
        if len(names) == 2:
            _check_compression(sites, *both, attenuation.weights.sum(), qualities)
        return both[which]

    return functools.partial(evaluate, 0), functools.partial(evaluate, 1)


def _check_compression(
    sites: Sites, unrelaxed: Array, loss: Array, total: float, qualities: list[Array]
) -> None:
    """Refuse a bulk modulus that gains energy, or that relaxes to nothing."""
    bulk, start = np.array([1, 2 / sites.geometry.dim]), "qp is {:g} and qs is {:g}"
    # Users who want no loss in compression compute qp from the speeds, to first order in 1 / Q.
    slack = loss[..., 1] * (1e-6 + 2 / qualities[1] ** 2)
    limit = f"{sites.geometry.dim / (2 * sites.geometry.dim - 2):g} (vp / vs)^2 qs"
    message = f"{start}, which would create energy in compression. qp must not exceed {limit}."
    sites.require(loss @ bulk >= -slack, message, *qualities)
    loss[..., 0] -= np.minimum(loss @ bulk, 0)
    message = f"{start}, so the bulk modulus relaxes to nothing. Raise qp, or narrow the band."
    sites.require((unrelaxed - total * loss) @ bulk > 0, message, *qualities)


def _response(attenuation: Attenuation, frequencies: npt.ArrayLike) -> npt.NDArray:
    """Return R."""
    omega = 2 * np.pi * np.asarray(frequencies, dtype=np.float64)[..., None]
    return attenuation.rates / (attenuation.rates + 1j * omega) @ attenuation.weights


def _factors(attenuation: Attenuation, inverse_q: Array) -> tuple[Array, Array]:
    """Return the unrelaxed modulus and that of the loss, over density times phase speed squared."""
    # A modulus with the angle delta = atan(1 / Q) has the size density (speed cos(delta / 2))^2.
    cosine = 1 / np.sqrt(1 + inverse_q**2)
    real = cosine * (1 + cosine) / 2
    at_reference = _response(attenuation, attenuation.reference).real
    return real * (1 + inverse_q * at_reference), real * inverse_q


def _lowest_quality(attenuation: Attenuation) -> float:
    """Return the Q at which the modulus for a static load, `unrelaxed - loss R(0)`, is zero."""
    return float(attenuation.weights.sum() - _response(attenuation, attenuation.reference).real)


@functools.lru_cache(maxsize=64)
def _mechanisms(ratio: float) -> tuple[Array, Array]:
    """Return the fewest rates and weights for a band of some ratio, whose geometric mean is one.

    The rates are evenly spaced in their logarithm. How far they spread is found by trial.
    """
    half = math.log(ratio) / 2
    omega = np.exp(half * np.cos(np.linspace(0, np.pi, 201)))[:, None]
    for count in itertools.count(1):
        fits = []
        for reach in np.linspace(0.5 * half, half + 1, 41):
            rates = np.exp(np.linspace(-reach, reach, count) * (count > 1))
            columns = omega * rates / (omega**2 + rates**2)
            weights = np.linalg.lstsq(columns, np.ones(len(omega)))[0]
            if (weights > 0).all():
                fits.append((np.ptp(columns @ weights) / (columns @ weights).min(), rates, weights))
        if fits and (best := min(fits, key=lambda fit: fit[0]))[0] <= _FLATNESS:
            break
    return best[1:]
