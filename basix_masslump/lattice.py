"""Box meshes of near-regular cells, which allow a far larger time step than a mesher's.

Cells and points have numbers that do not depend on the number of ranks. Each rank generates
only its share of them, and the box is partitioned into blocks without a graph partitioner.
"""

import itertools
import math
import numbers
from collections.abc import Sequence

from basix_masslump import _parallel  # noqa: F401

# isort: split
from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from basix_masslump.reference import real_type

__all__ = ["create_box", "create_rectangle"]

_Floats = npt.NDArray[np.float64]
_Integers = npt.NDArray[np.int64]

# Lengths that differ by less than this fraction count as equal.
_ROUND_OFF = 1e-9

# How far a rectangle's sides lie beyond the lattice, in edges. Without a margin, the halved
# triangles at the ends of the rows would cost two fifths of the time step.
_MARGIN = 0.4


def create_box(
    comm: MPI.Comm,
    points: npt.ArrayLike,
    size: float,
    *,
    interfaces: npt.ArrayLike = (),
    dtype: npt.DTypeLike | None = None,
) -> Mesh:
    """Mesh a box with the tetrahedra of the body-centred cubic lattice. Collective.

    The centres of two neighbouring cubes are joined to each edge of the face between them. On
    the boundary and on both sides of an interface, the pyramid over a face is cut in two. That
    makes twelve cells of equal volume per cube.

    Args:
        comm: The communicator.
        points: Two opposite corners.
        size: The largest edge of the cubes. They are shortened to fit the box and each layer.
        interfaces: Heights z that cell faces must follow.
        dtype: The float type of the coordinates; DOLFINx's default if not given.
    """
    low, high = _corners(points, size, 3)
    z, planes = _levels(low[2], high[2], size, interfaces)
    axes = [_levels(low[0], high[0], size)[0], _levels(low[1], high[1], size)[0], z]
    counts = tuple(len(axis) - 1 for axis in axes)
    grid = tuple(len(axis) for axis in axes)
    num_corners = math.prod(grid)

    # The cubes' corners are numbered first, then their centres.
    cubes = _share(comm, math.prod(counts))
    index = np.unravel_index(cubes, counts)
    origin, centre = np.ravel_multi_index(index, grid), num_corners + cubes
    corner_step = [grid[1] * grid[2], grid[2], 1]
    centre_step = [counts[1] * counts[2], counts[2], 1]
    cells = np.empty((len(cubes), 3, 2, 2, 4), dtype=np.int64)
    for axis, side in np.ndindex(3, 2):
        walls = planes if axis == 2 else [0, counts[axis]]
        closed = np.isin(index[axis] + side, walls)
        u, v = corner_step[axis - 2], corner_step[axis - 1]
        face = (origin + side * corner_step[axis])[:, None] + [0, u, u + v, v]
        neighbour = centre + (2 * side - 1) * centre_step[axis]
        for half in range(2):
            # An open face has four cells, of which each of its two cubes numbers two.
            a, b = ((2 * half + side + k) % 4 for k in range(2))
            across = np.column_stack([centre, face[:, a], face[:, b], neighbour])
            a, b, c = ((2 * half + k) % 4 for k in range(3))
            pyramid = np.column_stack([centre, face[:, a], face[:, b], face[:, c]])
            cells[:, axis, side, half] = np.where(closed[:, None], pyramid, across)

    nodes = _share(comm, num_corners + math.prod(counts))
    corners = np.unravel_index(nodes[nodes < num_corners], grid)
    centres = np.unravel_index(nodes[nodes >= num_corners] - num_corners, counts)
    x = np.column_stack(
        [np.r_[line[i], (line[j] + line[j + 1]) / 2] for line, i, j in zip(axes, corners, centres)]
    )
    owners = np.repeat(_owners(comm.size, index, counts), 12)
    return _create_mesh(comm, "tetrahedron", cells.reshape(-1, 4), x, owners, dtype)


def create_rectangle(
    comm: MPI.Comm,
    points: npt.ArrayLike,
    size: float,
    *,
    interfaces: npt.ArrayLike = (),
    dtype: npt.DTypeLike | None = None,
) -> Mesh:
    """Mesh a rectangle with rows of near-equilateral triangles. Collective.

    The cells at the left and right sides are widened, so that they do not limit the time step.
    Their edges reach 1.4 `size`, as those on the faces of `create_box` do.

    Args:
        comm: The communicator.
        points: Two opposite corners.
        size: The largest edge of all other triangles. They shrink to fit the box and each layer.
        interfaces: Heights y that cell edges must follow.
        dtype: The float type of the coordinates; DOLFINx's default if not given.
    """
    low, high = _corners(points, size, 2)
    y, _ = _levels(low[1], high[1], size * math.sqrt(3) / 2, interfaces)
    width = (high[0] - low[0]) / size * (1 - _ROUND_OFF)
    n = 1 if width <= 1 else max(2, math.ceil(width - 2 * _MARGIN))
    margin = (high[0] - low[0]) * _MARGIN / (n + 2 * _MARGIN)
    columns = np.linspace(low[0] + margin, high[0] - margin, 2 * n + 1)
    columns[[0, -1]] = low[0], high[0]
    counts = (len(y) - 1, 2 * n + 1)

    # Positions along a line count half edges. Even lines have points at 0, 2, ..., 2n; odd
    # lines at -1, 1, ..., 2n + 1, of which the outer two are moved onto the boundary.
    def number(line: _Integers, position: _Integers) -> _Integers:
        return line * (n + 1) + line // 2 + (position + 1) // 2

    index = row, k = np.unravel_index(_share(comm, math.prod(counts)), counts)
    apex, base = row + (row + k) % 2, row + (row + k + 1) % 2
    cells = np.column_stack([number(apex, k), number(base, k - 1), number(base, k + 1)])

    pair, rest = np.divmod(_share(comm, len(y) * (n + 1) + len(y) // 2), 2 * n + 3)
    odd = rest > n
    position = np.clip(2 * rest - odd * (2 * n + 3), 0, 2 * n)
    x = np.column_stack([columns[position], y[2 * pair + odd]])
    return _create_mesh(comm, "triangle", cells, x, _owners(comm.size, index, counts), dtype)


def _corners(points: npt.ArrayLike, size: float, dimension: int) -> tuple[_Floats, _Floats]:
    """Check the arguments, and return the lowest and the highest corner."""
    if not (isinstance(size, numbers.Real) and 0 < size < math.inf):
        raise ValueError(f"size must be one positive length, the cells' edge, not {size!r}.")
    try:
        corners = np.array(points, dtype=np.float64)
    except (TypeError, ValueError):
        corners = np.empty(0)
    if corners.shape != (2, dimension) or not np.isfinite(corners).all():
        raise ValueError(
            f"points must be two corners of {dimension} finite coordinates each, not {points!r}."
        )
    low, high = np.sort(corners, axis=0)
    if (low == high).any():
        raise ValueError(f"The corners {corners.tolist()} must differ in every coordinate.")
    if np.log10((high - low) / size + 1).sum() > 13:
        raise ValueError(
            f"size={size:g} gives more than 1e13 cells in a box of {(high - low).tolist()}. "
            "Are both in the same unit?"
        )
    return low, high


def _levels(
    low: float, high: float, size: float, interfaces: npt.ArrayLike = ()
) -> tuple[_Floats, list[int]]:
    """Divide each layer evenly. Return the coordinates, and the indices of the layers' ends."""
    heights = np.sort(np.asarray(interfaces, dtype=np.float64), axis=None)
    slack = _ROUND_OFF * (high - low)
    outside = heights[~((heights >= low - slack) & (heights <= high + slack))]
    if outside.size:
        raise ValueError(
            f"The interfaces {outside.tolist()} lie outside the box, whose last coordinate runs "
            f"from {low:g} to {high:g}."
        )
    distinct = (np.diff(heights, prepend=low) > slack) & (heights < high - slack)
    ends = [low, *heights[distinct], high]
    levels, planes = [np.array([low])], [0]
    for bottom, top in itertools.pairwise(ends):
        count = math.ceil((top - bottom) / size * (1 - _ROUND_OFF))
        levels.append(np.linspace(bottom, top, count + 1)[1:])
        planes.append(planes[-1] + count)
    return np.concatenate(levels), planes


def _share(comm: MPI.Comm, count: int) -> _Integers:
    """Return this rank's stretch of `range(count)`."""
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def _owners(ranks: int, index: Sequence[_Integers], counts: Sequence[int]) -> _Integers:
    """Assign the entries of a grid to ranks, in compact blocks of nearly equal size."""
    parts = np.ones(len(counts), dtype=int)
    for factor in sorted(MPI.Compute_dims(ranks, 16), reverse=True):
        parts[np.argmax(counts / parts)] *= factor
    scale = parts / counts
    inside = [(i + 0.5) * blocks_per_entry % 1 for i, blocks_per_entry in zip(index, scale)]
    blocks = []
    for axis, part in enumerate(parts):
        # A cut steps from one plane to the next inside every block that it bounds, at the place
        # that gives each side its share.
        step = inside[axis - 1] + (inside[axis - 2] - 0.5) * scale[axis - 1]
        blocks.append(np.clip((index[axis] + step) * scale[axis], 0, part - 1).astype(int))
    return np.ravel_multi_index(blocks, tuple(parts))


def _create_mesh(
    comm: MPI.Comm,
    cell: str,
    cells: _Integers,
    x: _Floats,
    owners: _Integers,
    dtype: npt.DTypeLike | None,
) -> Mesh:
    real = real_type(dtype, dolfinx.default_real_type)
    element = basix.ufl.element("Lagrange", cell, 1, shape=x.shape[1:], dtype=real)

    def partitioner(*_: object) -> object:
        return dolfinx.graph.adjacencylist(owners.astype(np.int32)[:, None])._cpp_object

    return dolfinx.mesh.create_mesh(comm, cells, element, x, partitioner if comm.size > 1 else None)
