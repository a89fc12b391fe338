"""The weights that give a value or a gradient from the nodes of one patch.

The polynomial of degree q that fits nodal values u best, with the weights W, has the coefficients
G^-1 V^T W u, where V holds a basis at the nodes and G = V^T W V = L L^T. What a functional e of the
basis reads from it is w . u, with w = W V L^-T L^-1 e. In a basis that is ordered by degree, the
leading columns of V L^-T give the fits of all lower degrees too.

A higher degree follows a wave better, but passes more of the error of the nodal values, above all
at the edge of a patch. The degree is chosen for the least sum of the two.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
from scipy.linalg import blas, lapack

from basix_masslump._types import Array
from basix_masslump.wave._acquisition._fitted._patches import Patch


@dataclass(frozen=True)
class Design:
    """How the points of an element are fitted. Lengths are in roots of a cell's volume.

    Attributes:
        degree: The element's degree p. The fit's is from p + 1 to 2p + 1.
        radius: The radius of a full patch.
        wavelength: The shortest wave that the element is likely to be used for.
        error: About the relative error of the nodal values of that wave.
    """

    degree: int
    radius: float
    wavelength: float
    error: float


#: By dimension and degree, the radius and the wavelength, found by trial on elastic waves.
_DESIGNS = {
    2: [(5.0, 16.0), (3.25, 6.0), (3.0, 3.1), (2.25, 2.1), (2.25, 1.7), (2.0, 1.4)],
    3: [(5.0, 20.0), (3.25, 5.5), (2.6, 3.2), (2.2, 2.2)],
}
#: By what share the material may differ from a cubic.
_ROUGH = 0.004


def design_of(dim: int, degree: int) -> Design:
    """Return the design for elements of a degree."""
    radius, wavelength = _DESIGNS[dim][min(degree, len(_DESIGNS[dim])) - 1]
    return Design(degree, radius, wavelength, 0.01 if dim == 2 else 0.03)


def fit(
    design: Design, patch: Patch, size: float, radius: float, span: Array | None
) -> tuple[Array, float]:
    """Return weights `[node, axis or 1]` and their error, on the scale of `noise`.

    Args:
        design: The element's.
        patch: The nodes.
        size: The size of the cells.
        radius: That of the patch.
        span: None for the value. Otherwise the gradient, averaged from `-span` to `span`.
    """
    dim, nothing = patch.x.shape[1], (np.zeros(0), math.inf)
    degrees = range(design.degree + 1, 2 * design.degree + 2)
    counts = [n for q in degrees if 1.5 * (n := math.comb(q + dim, dim)) <= len(patch.x)]
    if not counts or _roughness(patch, radius) > _ROUGH:
        return nothing
    weights = _tapered(patch.volumes, patch.x, radius)
    centre, axes = _frame(patch.x, weights)
    highest = degrees[len(counts) - 1]
    V = _basis((patch.x - centre) @ axes, highest) * np.sqrt(weights)
    lower, failed = lapack.dpotrf(blas.dsyrk(1.0, V.T, trans=1, lower=1), lower=1, clean=1)
    # Where the nodes cannot tell polynomials apart, as across a thin layer, the factor ends.
    sound = np.diag(lower)[: failed - 1 if failed else None]
    sound = sound > 1e-5 * np.sqrt(np.einsum("kn,kn->k", V, V))[: len(sound)]
    if not (counts := [n for n in counts if n <= len(sound) and sound[:n].all()]):
        return nothing
    V, lower = V[: counts[-1]], lower[: counts[-1], : counts[-1]]

    waves = 2 * np.pi / (design.wavelength * size) * _directions(dim)
    if span is None:
        wanted, exact = _basis(-centre[None] @ axes, highest), np.ones((len(waves), 1), complex)
    else:
        along, shares = np.polynomial.legendre.leggauss(design.degree + 1)
        z = (np.outer(along, span) - centre) @ axes
        # A complex step differentiates a polynomial exactly.
        steps = _basis((z + 1e-30j * size * axes[:, None]).reshape(-1, dim), highest).imag * 1e30
        wanted = steps.reshape(-1, dim, len(along)) @ (shares / 2 / size)
        exact = 1j * waves * np.sinc(waves @ span / np.pi)[:, None]
    wanted = wanted[: len(V)]

    def solve(functionals: Array, leading: npt.NDArray[np.bool_]) -> Array:
        """Return w / sqrt(W), for each column with its own `leading` part of the basis."""
        inner = lapack.dtrtrs(lower, functionals, lower=1)[0] * leading
        return V.T @ lapack.dtrtrs(lower, inner, lower=1, trans=1)[0]

    leading = (np.arange(len(V))[:, None] < counts).repeat(wanted.shape[1], axis=1)
    trials = solve(np.tile(wanted, len(counts)), leading)
    rows = (np.sqrt(weights)[:, None] * trials).reshape(len(weights), len(counts), -1)
    phases = waves @ patch.x.T
    read = np.tensordot(np.cos(phases), rows, 1) + 1j * np.tensordot(np.sin(phases), rows, 1)
    missed = (np.abs(read - exact[:, None]) ** 2).sum(axis=2).mean(axis=0)
    volumes = np.where(patch.free, patch.volumes, np.inf)
    errors = noise(rows, volumes) + missed / (design.error**2 * patch.volumes.mean())
    best = int(errors.argmin())
    # The normal equations lose digits, which one correction wins back.
    found = trials.reshape(rows.shape)[:, best]
    found = found + solve(wanted - V @ found, np.arange(len(V))[:, None] < counts[best])
    return np.sqrt(weights)[:, None] * found, float(errors[best])


def noise(rows: Array, volumes: Array) -> Array:
    """Return the variance of what rows `[node, ..., axis]` read from white noise."""
    return np.einsum("n...x,n...x,n->...", rows, rows, 1 / volumes)


def _roughness(patch: Patch, radius: float) -> float:
    """Return the root mean square distance of the material from the best cubic."""
    if np.ptp(patch.texture, axis=0).max() < 1e-4:
        return 0.0
    weights = _tapered(patch.sample_volumes, patch.samples, radius)
    if np.count_nonzero(inside := weights > 0) < 2 * math.comb(3 + patch.x.shape[1], 3):
        return math.inf
    roots = np.sqrt(weights[inside, None] / weights.sum())
    V, texture = roots * _basis(patch.samples[inside] / radius, 3).T, roots * patch.texture[inside]
    coefficients = np.linalg.lstsq(V.T @ V, V.T @ texture, rcond=1e-12)[0]
    return float(np.linalg.norm(V @ coefficients - texture, axis=0).max())


def _tapered(volumes: Array, x: Array, radius: float) -> Array:
    return volumes * np.maximum(1 - np.einsum("nx,nx->n", x, x) / radius**2, 0) ** 3


def _frame(x: Array, weights: Array) -> tuple[Array, Array]:
    """Return an origin and axes in which the weighted nodes are spread alike in all directions."""
    centre = weights @ x / weights.sum()
    variances, axes = np.linalg.eigh((x - centre).T * weights @ (x - centre) / weights.sum())
    return centre, axes / (2.5 * np.sqrt(variances.clip(1e-12 * variances[-1])))


def _basis(z: npt.NDArray, degree: int) -> npt.NDArray:
    """Return products of Legendre's polynomials, ordered by total degree: `[product, point]`."""
    factors = np.polynomial.legendre.legvander(z.T, degree).transpose(0, 2, 1)
    return math.prod(f[k] for f, k in zip(factors, _exponents(z.shape[1], degree)))


@functools.cache
def _exponents(dim: int, degree: int) -> npt.NDArray[np.intp]:
    every = sorted(itertools.product(range(degree + 1), repeat=dim), key=sum)
    return np.array(every[: math.comb(degree + dim, dim)]).T


@functools.cache
def _directions(dim: int) -> Array:
    """Return the directions of the axes and the diagonals, one of each pair."""
    directions = np.array(list(itertools.product((1.0, 0, -1), repeat=dim)))[: 3**dim // 2]
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)
