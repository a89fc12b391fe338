"""The largest eigenvalue of W K, by Lanczos's method in the form that needs only the products."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import numpy.typing as npt
import scipy.linalg

from basix_masslump._cells import Geometry
from basix_masslump._parallel import global_size, local_size, owned_size, parts
from basix_masslump._types import Array
from basix_masslump.wave._stepping._operators._plain import Vector
from basix_masslump.wave._systems import Field


def largest_eigenvalue(
    add_product: Callable[[Vector, Vector], None],
    solve: Callable[[Vector, Vector, float], None],
    vectors: tuple[Vector, Vector, Vector],
    rtol: float,
) -> float:
    """Return the largest Ritz value plus its residual, once that is small enough. Collective.

    Ritz values approach from below and can stall on the way, so a small change proves nothing.

    Args:
        add_product: As in `Operators`.
        solve: As in `Operators`.
        vectors: The force from which to start, and two vectors of zeros.
        rtol: A bound on the relative error.
    """
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    for alpha, beta in _recurrence(add_product, solve, *vectors):
        if not math.isfinite(alpha + beta):
            raise FloatingPointError("The stiffness gives values that are not finite.")
        diagonal.append(alpha)
        off_diagonal.append(beta)
        unit, top = abs(diagonal[0]) or 1.0, len(diagonal) - 1
        value, vector = scipy.linalg.eigh_tridiagonal(
            np.divide(diagonal, unit),
            np.divide(off_diagonal[:-1], unit),
            select="i",
            select_range=(top, top),
        )
        ritz, residual = unit * float(value[0]), abs(beta * float(vector[-1, 0]))
        # An early estimate can settle before a mode in a few small cells has grown into view.
        if residual <= rtol * abs(ritz) and (top >= 20 or beta <= 1e-10 * abs(ritz)):
            return ritz + residual
        if top == 10_000:
            raise RuntimeError(
                f"The largest eigenvalue did not converge to {rtol:g}; ask for less."
            )
    return 0.0


def _recurrence(
    add_product: Callable, solve: Callable, r: Vector, q: Vector, y: Vector
) -> Iterator[tuple[float, float]]:
    """Yield the diagonal and off-diagonal entries of the tridiagonal matrix, a pair at a time.

    The forces r are orthogonal under W, and q = W r. The next one grows in y, on the last but one.
    They keep their lengths, which saves passes over memory, and each is scaled to stay in range.
    """
    solve(r, q, 1.0)
    if (square := r.dot(q)) <= 0:  # Nothing can move.
        return
    length = math.sqrt(square)
    while True:
        add_product(q, y)
        alpha = q.dot(y) / length**2
        unit = abs(alpha) or 1.0
        y.axpby(-alpha / (unit * length), 1 / (unit * length), r)
        solve(y, q, 1.0)
        previous, length = length, math.sqrt(abs(y.dot(q)))
        yield alpha, unit * length
        r.scale(-unit * length**2 / previous)
        r, y = y, r


def node_phases(field: Field) -> Array:
    """Return a phase for each owned node that looks random, and depends on position alone."""
    V, comm = field.space, field.space.mesh.comm
    geometry, coordinates = Geometry(V.mesh), V.mesh.geometry.x
    low = np.min(comm.allgather(coordinates.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(comm.allgather(coordinates.max(axis=0, initial=-np.inf)), axis=0)
    extent = float((high - low).max())
    # Hundreds of radians between neighbouring nodes, yet round-off in a position barely shows.
    wavenumber = 200 * global_size(V) ** (1 / geometry.dim) / extent
    slopes = wavenumber * np.array([1.0, 0.7548776662, 0.5698402910])
    phases = np.zeros(local_size(V) // field.block)
    for number, part in enumerate(parts(V)):
        points = np.asarray(part.element.basix_element.points, dtype=np.float64)
        for cells in geometry.chunks(ghosts=True):
            x = geometry.positions(cells, points).reshape(3, -1)
            x -= low[:, None]
            values = slopes @ x + (slopes / extent) @ np.square(x, out=x) + (number + 1)
            values = values.reshape(len(cells), -1)
            if values.shape[1] != part.dofmap.shape[1]:
                values = np.resize(values.T, part.dofmap.shape[1:] + cells.shape).T
            phases[part.dofmap[cells]] = values
    return phases[: owned_size(V) // field.block]


def noise(field: Field, phases: Array, nodes: npt.NDArray | slice = slice(None)) -> Array:
    """Return owned entries that are noise at some nodes, times the root of the mass.

    As a force, that gives the modes of small cells, the highest, their full share.
    """
    rows = np.multiply.outer(phases[nodes], np.sqrt(1 + np.arange(field.block)))
    np.sin(rows, out=rows)
    rows *= np.sqrt(field.mass[nodes])
    if not isinstance(nodes, slice):
        rows, some = np.zeros((len(phases), field.block)), rows
        rows[nodes] = some
    rows.ravel()[field.held] = 0
    return rows.ravel()
