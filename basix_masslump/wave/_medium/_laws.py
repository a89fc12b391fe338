"""The law of each equation: from its materials to the inertia and the moduli at a point."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from basix_masslump._types import Array
from basix_masslump.wave._medium._materials import Sites

#: `formula(sites, **materials)`. Its parameters name the materials, which it may check together.
Formula = Callable[..., Array]

_VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


@dataclass(frozen=True)
class Law:
    """The coefficients of `inertia u'' = div(flux) + f`.

    Attributes:
        physics: "scalar", "isotropic" or "anisotropic": see `flux_tensors`.
        inertia: Gives `[cell, point]`.
        moduli: Gives `[cell, point, modulus]`.
    """

    physics: str
    inertia: Formula
    moduli: Formula


def flux_tensors(physics: str, gdim: int) -> Array:
    """Return T such that `flux[a, i] = moduli[m] T[m, a, i, b, j] grad(u)[b, j]`.

    The moduli are those of `kernel/c/flux.h`: the scalar one, Lame's two, or the lower triangle
    of Voigt's matrix. With "prestressed " before the name of a solid, the lower triangle of an
    initial stress S follows, which adds `grad(u) S`.
    """
    eye = np.eye(gdim)
    if physics.startswith("prestressed "):
        lower = np.einsum("mi,mj,ab->maibj", *(eye[k] for k in np.tril_indices(gdim)), eye)
        initial = np.maximum(lower, lower.transpose(0, 3, 4, 1, 2))
        return np.concatenate([flux_tensors(physics.split()[1], gdim), initial])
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


def _stack(*moduli: Array) -> Array:
    return np.stack(np.broadcast_arrays(*moduli), axis=-1)


def _from_speeds(sites: Sites, density: Array, vp: Array, vs: Array) -> Array:
    ratio = np.sqrt(2 - 2 / sites.geometry.dim)
    message = f"vs is {{:g}}, too large for vp = {{:g}}: vp must exceed {ratio:.4g} vs."
    sites.require(vp > ratio * vs, message, vs, vp)
    mu = density * vs**2
    return _stack(density * vp**2 - 2 * mu, mu)


def _from_lame(sites: Sites, lam: Array, mu: Array) -> Array:
    message = "lambda is {:g} and mu is {:g}, which makes the bulk modulus negative or zero."
    sites.require(lam + 2 * mu / sites.geometry.dim > 0, message, lam, mu)
    return _stack(lam, mu)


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


def _density(sites: Sites, density: Array) -> Array:
    return density


SCALAR = Law("scalar", _density, lambda sites, modulus: _stack(modulus))
ACOUSTIC = Law(
    "scalar",
    lambda sites, density, speed: 1 / (density * speed**2),
    lambda sites, density: _stack(1 / density),
)
ELASTIC = Law("isotropic", _density, _from_speeds)
LAME = Law("isotropic", _density, _from_lame)
ANISOTROPIC = Law("anisotropic", _density, _from_voigt)
