"""What the cells resolve, and shrinking the few that a mesher leaves too large."""

import math

import numpy as np

from basix_masslump._cells import barycentric_gradients, edges
from basix_masslump._types import CHUNK, Array
from basix_masslump.meshing._ground import Ground
from basix_masslump.meshing._layers import Part
from basix_masslump.reference import Definition, barycentric, nodal_rule

_SWEEPS = 30


def allowed_sizes(part: Part, ground: Ground, element: Definition, time: float) -> Array:
    """Return `time` times each cell's mean speed: that of an acoustic medium, which is lowest."""
    rule, dim = nodal_rule(element), element.dimension
    inside = (1 - 1e-6) * barycentric(rule.points) + 1e-6 / (dim + 1)
    means = []
    for cells in np.array_split(part.simplices, len(part.simplices) // CHUNK + 1):
        speeds = ground.speed((inside @ part.points[cells]).reshape(-1, dim))
        means.append(np.average(speeds.reshape(len(cells), -1) ** -2, 1, rule.weights) ** -0.5)
    return time * np.concatenate(means)


def signed_sizes(vertices: Array) -> Array:
    """Return (volume)^(1 / dim) of cells, with the sign of their orientation."""
    dim = vertices.shape[2]
    volumes = np.linalg.det(edges(vertices)) / math.factorial(dim)
    return np.sign(volumes) * abs(volumes) ** (1 / dim)


def shrink(part: Part, allowed: Array) -> None:
    """Draw the inner vertices of cells that exceed their allowed size towards those cells' centres.

    Gmsh's largest tetrahedra have twice the usual volume, and meshing again only moves them.
    No cell gets narrower for its allowed size than the worst was, so the time step does not suffer.
    """
    x, cells = part.points, part.simplices
    sizes = signed_sizes(x[cells])
    signs, sizes = np.sign(sizes), abs(sizes)
    narrowest = (_widths(x[cells]) / allowed).min()
    for _ in range(_SWEEPS):
        large = np.flatnonzero(sizes > 1.01 * allowed)
        vertices, moves = x[cells[large]], np.zeros_like(x)
        excess = np.minimum(1 - 0.98 * allowed[large] / sizes[large], 0.05)[:, None, None]
        np.add.at(moves, cells[large], excess * (vertices.mean(axis=1, keepdims=True) - vertices))
        moves[: part.fixed] = 0
        touched = np.flatnonzero(moves.any(axis=1)[cells].any(axis=1))
        doubtful = touched
        while doubtful.size:
            moved = x[cells[doubtful]] + moves[cells[doubtful]]
            spoilt = signs[doubtful] * signed_sizes(moved) <= 0
            spoilt |= _widths(moved) < 0.999 * narrowest * allowed[doubtful]
            held = np.zeros(len(x), dtype=bool)
            held[cells[doubtful[spoilt]]] = True
            held &= moves.any(axis=1)
            moves[held] = 0
            doubtful = touched[held[cells[touched]].any(axis=1)]
        if not moves.any():
            return
        x += moves
        sizes[touched] = abs(signed_sizes(x[cells[touched]]))


def _widths(vertices: Array) -> Array:
    """Return a length to which a cell's stable step is roughly proportional."""
    return 1 / np.linalg.norm(barycentric_gradients(edges(vertices)), axis=(1, 2))
