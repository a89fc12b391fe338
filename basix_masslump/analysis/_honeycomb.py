"""The periodic mesh of the dispersion analysis, and an element's Bloch matrices on it."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import numpy.typing as npt
import scipy

from basix_masslump._types import Array
from basix_masslump.reference import Definition, Rule, barycentric, nodal_rule, tabulate

Complex = npt.NDArray[np.complex128]


def lattice(dim: int) -> Array:
    """Return the paper's T: its columns are unit vectors at equal angles, with cosine -1 / dim.

    It maps the simplices x_i <= x_j <= ... of the unit cube to equilateral triangles, or to the
    tetragonal disphenoids of the body-centred cubic lattice.
    """
    return np.linalg.cholesky((1 + 1 / dim) * np.eye(dim) - 1 / dim).T


def cell_size(dim: int) -> float:
    """Return the length in which N_E counts: a cell's volume to the power 1 / dim."""
    return float(np.linalg.det(lattice(dim)) / math.factorial(dim)) ** (1 / dim)


def wedges(dim: int, symmetric: bool) -> list[Array]:
    """Return simplices, with the origin first, that hold all wave vectors up to symmetry.

    One wedge of the Brillouin zone is enough, unless the rule breaks the lattice's symmetry.
    """
    corners: dict[int, list[tuple[float, ...]]] = {
        2: [(0, 0), (1 / 2, 0), (1 / 3, 1 / 3)],
        3: [(0, 0, 0), (1 / 2, 0, 0), (1 / 4, 1 / 4, 1 / 4), (1 / 2, 1 / 2, -1 / 2)],
    }
    # A symmetry permutes the phases along the dim + 1 shortest lattice vectors, which sum to zero.
    phases = 2 * np.pi * np.column_stack([corners[dim], -np.sum(corners[dim], axis=1)])
    orders = itertools.islice(itertools.permutations(range(dim + 1), dim), 1 if symmetric else None)
    return [phases[:, order] @ np.linalg.inv(lattice(dim)) for order in orders]


def maximise(f: Callable[[Array], float], simplices: Sequence[Array]) -> float:
    """Return the maximum of `f` on the simplices, from a grid and then a local search."""
    size, whole = len(simplices[0]), 128
    parts = 2 if len(simplices) > 1 else 8 if size < 3 else 4
    values: dict[tuple[float, ...], float] = {}

    def value(candidate: tuple[int, npt.NDArray[np.int_]]) -> float:
        point = candidate[1] @ simplices[candidate[0]] / whole
        key = tuple(point.round(12))
        if key not in values:
            values[key] = f(point)
        return values[key]

    unit = np.eye(size, dtype=int)
    grid = [
        unit[list(corners)].sum(axis=0) * (whole // parts)
        for corners in itertools.combinations_with_replacement(range(size), parts)
    ]
    which, best = max(itertools.product(range(len(simplices)), grid), key=value)
    step = whole // parts // 2
    while step:
        moves = (best + step * (a - b) for a, b in itertools.permutations(unit, 2))
        _, better = max(((which, x) for x in (best, *moves) if x.min() >= 0), key=value)
        if better is best:
            step //= 2
        best = better
    return float(value((which, best)))


class Bloch:
    """M^-1/2 K M^-1/2 on one period of the mesh, for density 1 and (shear) wave speed 1.

    It acts on the periodic part of a wave: a plane wave is `sqrt(mass)` times a constant.
    """

    def __init__(self, element: Definition, rule: Rule, vp_vs: float | None):
        dim, nodes = element.dimension, nodal_rule(element)
        paths = np.eye(dim)[list(itertools.permutations(range(dim)))]
        corners = np.pad(paths.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
        fractions = barycentric(nodes.points) @ corners
        flat = fractions.reshape(-1, dim)
        shifts = flat[:, None] - flat
        first = (np.abs(shifts - shifts.round()).max(axis=2) < 1e-9).argmax(axis=1)
        dofs = np.unique(first, return_inverse=True)[1].reshape(len(corners), -1)
        # All cells have one volume, which cancels between K and M.
        mass = np.bincount(dofs.ravel(), np.tile(nodes.weights, len(corners)))
        if mass.min() <= 0:
            raise ValueError(f"The mass of {element.name} is not positive. See analysis.check.")

        eye = np.eye(dim)
        if vp_vs is None:
            material = eye[None, :, None, :]
        else:
            material = (vp_vs**2 - 2) * np.einsum("ai,bj->aibj", eye, eye)
            material += np.einsum("ab,ij->aibj", eye, eye) + np.einsum("aj,bi->aibj", eye, eye)
        self.components = count = len(material)
        inverse = np.linalg.inv(corners[:, 1:] @ lattice(dim).T)
        gradients = np.einsum("eir,rqn->eiqn", inverse, tabulate(element, rule.points)[1:])
        gradients /= np.sqrt(mass)[dofs][:, None, None]
        products = np.einsum("q,eiqm,ejqn->eijmn", rule.weights, *[gradients] * 2, optimize=True)
        blocks = np.einsum("aibj,eijmn->emanb", material, products, optimize=True)

        self.plane_wave: Array = np.sqrt(mass)
        self._material, self._gradients, self._weights = material, gradients, rule.weights
        self._blocks = blocks.reshape(len(corners), count * len(nodes), -1)
        self._dofs = (count * dofs[..., None] + np.arange(count)).reshape(len(corners), -1)
        self._positions = np.repeat(fractions @ lattice(dim).T, count, axis=1)
        self._entries = (self._dofs[:, :, None] * count * len(mass) + self._dofs[:, None]).ravel()

    def matrix(self, wave_vector: Array) -> Complex:
        """Return the Hermitian matrix for one wave vector."""
        phase = np.exp(1j * (self._positions @ wave_vector))
        size = self.components * len(self.plane_wave)
        matrix = np.zeros(size**2, dtype=complex)
        np.add.at(
            matrix, self._entries, (phase.conj()[..., None] * phase[:, None] * self._blocks).ravel()
        )
        return matrix.reshape(size, size)

    def eigenvalues_near(
        self, wave_vector: Array, target: float, polarisations: Array
    ) -> Array | None:
        """Return the eigenvalues of the modes next to plane waves, or `None` if there are none.

        Inverse iteration finds the modes. Their energy is then summed from their gradients,
        which keeps the digits that the matrix loses to cancellation in a long wave.
        """
        matrix = self.matrix(wave_vector)
        shift = target * (1 + 1e-6)
        matrix[np.diag_indices_from(matrix)] -= shift
        factors = scipy.linalg.lu_factor(matrix, check_finite=False)
        modes = np.kron(self.plane_wave[:, None], polarisations.T).astype(complex)
        for _ in range(30):
            previous = modes
            modes = np.linalg.qr(scipy.linalg.lu_solve(factors, modes, check_finite=False))[0]
            if np.linalg.norm(previous - modes @ (modes.conj().T @ previous)) < 1e-5:
                break
        else:
            return None
        local = modes[self._dofs] * np.exp(1j * (self._positions @ wave_vector))[..., None]
        local = local.reshape(len(local), 1, -1, self.components * len(polarisations))
        slopes = self._gradients @ local
        slopes = slopes.reshape(*slopes.shape[:3], self.components, -1)
        flux = np.einsum("aibj,ejqbn->eiqan", self._material, slopes)
        return np.linalg.eigvalsh(
            np.einsum("q,eiqam,eiqan->mn", self._weights, slopes.conj(), flux)
        )
