"""Media: from the user's materials to the inertia and the moduli of an equation."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from basix_masslump._cells import Geometry
from basix_masslump._types import Array, Index
from basix_masslump.wave._medium._materials import Material, Sites, sampler

_POSITIVE = ("density", "modulus", "speed", "vp", "vs", "mu")
_VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


@dataclass(frozen=True)
class Quantity:
    """A formula of some materials: `formula(sites, *values)`, which also checks them."""

    formula: Callable[..., Array]
    materials: dict[str, Material]

    def prepare(self, geometry: Geometry, points: Array) -> Callable[[Index], Array]:
        """Return a map from cells to `[cell, point or 1, ...]`. Collective, unlike the result."""
        size = len(_VOIGT[geometry.dim])
        samplers = {
            name: sampler(name, material, geometry, points, (size, size) * (name == "voigt"))
            for name, material in self.materials.items()
        }

        def evaluate(cells: Index) -> Array:
            sites = Sites(geometry, cells, points)
            values = [_checked(name, sample(sites), sites) for name, sample in samplers.items()]
            result = self.formula(sites, *values)
            return np.broadcast_to(result, (len(cells), *result.shape[1:]))

        return evaluate


@dataclass(frozen=True)
class Medium:
    """The coefficients of `inertia u'' = div(flux) + f`.

    Attributes:
        physics: "scalar", "isotropic" or "anisotropic": see `flux_tensors`.
        inertia: Gives `[cell, point]`.
        moduli: Gives `[cell, point, modulus]`.
    """

    physics: str
    inertia: Quantity
    moduli: Quantity


def flux_tensors(physics: str, gdim: int) -> Array:
    """Return T such that `flux[a, i] = moduli[m] T[m, a, i, b, j] grad(u)[b, j]`.

    The moduli are those of `kernel/c/flux.h`: the scalar one, Lame's two, or the lower triangle
    of Voigt's matrix.
    """
    eye = np.eye(gdim)
    if physics == "scalar":
        return eye[None, None, :, None, :]
    if physics == "isotropic":
        shear = np.einsum("ab,ij->aibj", eye, eye) + np.einsum("aj,ib->aibj", eye, eye)
        return np.array([np.einsum("ai,bj->aibj", eye, eye), shear])
    strains = np.zeros((len(_VOIGT[gdim]), gdim, gdim))
    for strain, (i, j) in zip(strains, _VOIGT[gdim]):
        strain[i, j] = strain[j, i] = 1
    rows, columns = np.tril_indices(len(strains))
    lower = np.einsum("mai,mbj->maibj", strains[rows], strains[columns])
    return np.maximum(lower, lower.transpose(0, 3, 4, 1, 2))


def christoffel(physics: str, moduli: Array, normals: Array) -> Array:
    """Return `G[..., a, b]`, whose eigenvalues are inertia times speed squared along `normals`."""
    tensors = flux_tensors(physics, normals.shape[-1])
    return np.einsum(
        "...m,maibj,...i,...j->...ab", moduli, tensors, normals, normals, optimize=True
    )


def as_given(name: str, material: Material) -> Quantity:
    """Return a scalar material as a quantity."""
    return Quantity(lambda sites, values: values, {name: material})


def scalar_medium(density: Material, modulus: Material) -> Medium:
    """Return the medium of `wave.scalar`."""
    moduli = Quantity(lambda sites, k: _stack([k]), {"modulus": modulus})
    return Medium("scalar", as_given("density", density), moduli)


def acoustic_medium(density: Material, speed: Material) -> Medium:
    """Return the medium of `wave.acoustic`."""
    inertia = Quantity(lambda sites, rho, c: 1 / (rho * c**2), {"density": density, "speed": speed})
    moduli = Quantity(lambda sites, rho: _stack([1 / rho]), {"density": density})
    return Medium("scalar", inertia, moduli)


def isotropic_medium(density: Material, vp: Material, vs: Material, lame: Material) -> Medium:
    """Return the medium of `wave.elastic`."""
    if lame is None and vp is not None and vs is not None:
        moduli = Quantity(_from_speeds, {"density": density, "vp": vp, "vs": vs})
    elif isinstance(lame, tuple | list) and len(lame) == 2 and vp is None and vs is None:
        moduli = Quantity(_from_lame, {"lambda": lame[0], "mu": lame[1]})
    else:
        raise ValueError("Give either both vp and vs, or lame=(lam, mu).")
    return Medium("isotropic", as_given("density", density), moduli)


def anisotropic_medium(density: Material, voigt: Material) -> Medium:
    """Return the medium of `wave.anisotropic`."""
    moduli = Quantity(_from_voigt, {"voigt": voigt})
    return Medium("anisotropic", as_given("density", density), moduli)


def _checked(name: str, values: Array, sites: Sites) -> Array:
    if not np.isfinite(values).all():
        finite = np.isfinite(values).reshape(*values.shape[:2], -1).all(axis=2)
        sites.require(finite, f"{name} is {{}}, but it must be finite.", values)
    if name in ("vs", "mu"):
        sites.require(values != 0, f"{name} is 0, which is a fluid. Model it with wave.acoustic.")
    if name in _POSITIVE:
        sites.require(values > 0, f"{name} is {{:g}}, but it must be positive.", values)
    if name == "damping":
        sites.require(values >= 0, "damping is {:g}, but it must not be negative.", values)
    return values


def _stack(moduli: Iterable[Array]) -> Array:
    return np.stack(np.broadcast_arrays(*moduli), axis=-1)


def _from_speeds(sites: Sites, density: Array, vp: Array, vs: Array) -> Array:
    ratio = np.sqrt(2 - 2 / sites.geometry.dim)
    message = f"vs is {{:g}}, too large for vp = {{:g}}: vp must exceed {ratio:.4g} vs."
    sites.require(vp > ratio * vs, message, vs, vp)
    mu = density * vs**2
    return _stack([density * vp**2 - 2 * mu, mu])


def _from_lame(sites: Sites, lam: Array, mu: Array) -> Array:
    message = "lambda is {:g} and mu is {:g}, which makes the bulk modulus negative or zero."
    sites.require(lam + 2 * mu / sites.geometry.dim > 0, message, lam, mu)
    return _stack([lam, mu])


def _from_voigt(sites: Sites, voigt: Array) -> Array:
    rows, columns = np.tril_indices(voigt.shape[-1])
    lower, upper = voigt[..., rows, columns], voigt[..., columns, rows]
    symmetric = np.abs(lower - upper).max(axis=-1) <= 1e-6 * np.abs(lower).max(axis=-1)
    sites.require(symmetric, "voigt is not symmetric:\n{}", voigt)
    try:
        np.linalg.cholesky(voigt)
    except np.linalg.LinAlgError:
        lowest = np.linalg.eigvalsh(voigt)[..., 0]
        message = "voigt is not positive definite: its lowest eigenvalue is {:g}."
        sites.require(lowest > max(lowest.min(), 0), message, lowest)
    return (lower + upper) / 2
