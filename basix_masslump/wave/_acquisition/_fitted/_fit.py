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
    2: [(4.7, 16.0), (3.1, 6.0), (2.8, 3.1), (2.1, 2.1), (1.9, 1.4), (1.7, 1.0)],
    3: [(4.7, 20.0), (3.1, 5.5), (2.45, 3.2), (2.05, 2.2)],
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
    """Return weights `[node, axis or 1]` and their squared error, on the scale of `noise`.

    Args:
        design: The element's.
        patch: The nodes.
        size: The size of the cells.
        radius: That of the patch.
        span: None for the value. Otherwise the gradient, averaged from `-span` to `span`.
    """
    (nodes, dim), nothing = patch.x.shape, (np.zeros(0), math.inf)
    degrees = range(design.degree + 1, 2 * design.degree + 2)
    counts = [n for q in degrees if 1.5 * (n := math.comb(q + dim, dim)) <= nodes]
    if not counts or _roughness(patch, radius) > _ROUGH:
        return nothing
    roots, highest = np.sqrt(_tapered(patch.volumes, patch.x, radius)), degrees[len(counts) - 1]
    centre, axes = _frame(patch.x, roots**2)
    V = _basis((patch.x - centre) @ axes, highest, roots)
    lower = _factor(V)
    if not (counts := [n for n in counts if n <= len(lower)]):
        return nothing
    V, wanted = V[: len(lower)], _functionals(centre, axes, highest, span)[: len(lower)]

    def solve(functionals: Array, leading: Array | int) -> Array:
        """Return w / sqrt(W) for each column, from so many leading functions of the basis."""
        inner = lapack.dtrtrs(lower, functionals, lower=1)[0]
        inner[np.arange(len(V))[:, None] >= np.broadcast_to(leading, inner.shape)] = 0
        return (lapack.dtrtrs(lower, inner, lower=1, trans=1)[0].T @ V).T

    trials = solve(np.tile(wanted, len(counts)), np.repeat(counts, wanted.shape[1]))
    trials = trials.reshape(nodes, len(counts), -1)
    errors = _errors(design, patch, size, span, roots[:, None, None] * trials)
    found, count = trials[:, errors.argmin()], counts[errors.argmin()]
    # The normal equations lose digits, which one correction wins back.
    return roots[:, None] * (found + solve(wanted - V @ found, count)), float(errors.min())


def noise(rows: Array, volumes: Array) -> Array:
    """Return the variance of what rows `[node, ..., axis]` read from white noise."""
    return np.einsum("n...x,n...x,n->...", rows, rows, 1 / volumes)


def _errors(design: Design, patch: Patch, size: float, span: Array | None, rows: Array) -> Array:
    """Return for each trial of `[node, trial, axis]` its noise, plus its error on plane waves."""
    waves = 2 * np.pi / (design.wavelength * size) * _directions(patch.x.shape[1])
    exact = 1 if span is None else 1j * (waves * np.sinc(waves @ span / np.pi)[:, None])[:, None]
    phases = (waves @ patch.x.T).astype(np.float32)
    real, imaginary = np.tensordot(np.array([np.cos(phases), np.sin(phases)], float), rows, 1)
    missed = (np.abs(real + 1j * imaginary - exact) ** 2).sum(axis=2).mean(axis=0)
    volumes = np.where(patch.free, patch.volumes, np.inf)
    return noise(rows, volumes) + missed / (design.error**2 * patch.volumes.mean())


def _factor(V: Array) -> Array:
    """Return L, as far as the nodes can tell the polynomials apart: in a thin layer, not far."""
    gram = blas.dsyrk(1.0, V.T, trans=1, lower=1)
    lower, failed = lapack.dpotrf(gram, lower=1)
    sound = (np.diag(lower) ** 2 > 1e-10 * np.diag(gram))[: failed - 1 if failed else None]
    count = np.append(sound, False).argmin()
    return np.asfortranarray(lower[:count, :count])


def _functionals(centre: Array, axes: Array, degree: int, span: Array | None) -> Array:
    """Return the value or the mean gradient of the basis as `[function, axis or 1]`."""
    if span is None:
        return _basis(-centre[None] @ axes, degree)
    along, shares = _gauss(degree // 2 + 1)
    # A complex step differentiates a polynomial exactly.
    z = (np.outer(along, span) - centre) @ axes + 1e-40j * axes[:, None]
    steps = _basis(z.reshape(-1, len(axes)), degree).imag * 1e40
    return steps.reshape(-1, len(axes), len(along)) @ (shares / 2)


def _roughness(patch: Patch, radius: float) -> float:
    """Return the root mean square distance of the material from the best cubic."""
    if np.abs(texture := patch.texture - patch.texture[0]).max() < 1e-4:
        return 0.0
    weights = _tapered(patch.sample_volumes, patch.samples, radius)
    if np.count_nonzero(inside := weights > 0) < 2 * math.comb(3 + patch.x.shape[1], 3):
        return math.inf
    roots = np.sqrt(weights[inside] / weights.sum())
    V, texture = _basis(patch.samples[inside] / radius, 3, roots), roots * texture[inside].T
    coefficients = np.linalg.solve(V @ V.T + 1e-13 * np.eye(len(V)), V @ texture.T)
    return float(np.linalg.norm(coefficients.T @ V - texture, axis=1).max())


def _tapered(volumes: Array, x: Array, radius: float) -> Array:
    # The taper ends a little beyond the patch, where nodes would cost time and count for nothing.
    taper = np.maximum(1 - np.einsum("nx,nx->n", x, x) / (1.06 * radius) ** 2, 0)
    return volumes * taper * taper * taper


def _frame(x: Array, weights: Array) -> tuple[Array, Array]:
    """Return an origin and axes in which the weighted nodes are spread alike in all directions."""
    centre = weights @ x / weights.sum()
    variances, axes = np.linalg.eigh((x - centre).T * weights @ (x - centre) / weights.sum())
    return centre, axes / (2.5 * np.sqrt(variances.clip(1e-12 * variances[-1])))


def _basis(z: npt.NDArray, degree: int, scale: Array | float = 1) -> npt.NDArray:
    """Return `scale` times products of Chebyshev's U_n, by total degree: `[product, point]`.

    Those of a degree come in groups, by the first axis on which they depend. Each follows by
    `U_n = 2 z U_(n-1) - U_(n-2)` from the last products of the two degrees before.
    """
    dim, twice = z.shape[1], 2 * np.ascontiguousarray(z.T)
    V = np.empty((math.comb(degree + dim, dim), len(z)), dtype=z.dtype)
    V[0], row = scale, 1
    for q, axis in itertools.product(range(degree), range(dim)):
        end, count = math.comb(q + dim, dim), math.comb(q + dim - axis - 1, q)
        np.multiply(twice[axis], V[end - count : end], out=V[row : row + count])
        if q:
            end, fewer = math.comb(q - 1 + dim, dim), math.comb(q + dim - axis - 2, q - 1)
            V[row : row + fewer] -= V[end - fewer : end]
        row += count
    return V


_gauss = functools.cache(np.polynomial.legendre.leggauss)


@functools.cache
def _directions(dim: int) -> Array:
    """Return the directions of the axes and the diagonals, one of each pair."""
    directions = np.array(list(itertools.product((1.0, 0, -1), repeat=dim)))[: 3**dim // 2]
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)
