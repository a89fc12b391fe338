"""The cells and the points of the two lattices."""

import itertools
import math
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from basix_masslump._parallel import (
    create_partitioned,
)
from basix_masslump._types import Array
from basix_masslump.lattice._blocks import Integers, block_owners, share_of
from basix_masslump.lattice._checks import (
    ROUND_OFF,
    check_spacing,
    checked_arguments,
    comm_first,
    require_room,
)

# How far a rectangle's sides lie beyond the lattice, in edges. Without a margin, the halved
# triangles at the ends of the rows would cost two fifths of the time step.
_MARGIN = 0.4


@comm_first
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
    low, high, heights, real = checked_arguments(comm, 3, points, size, interfaces, dtype)
    layers = [_layers(low[i], high[i], size, heights if i == 2 else ()) for i in range(3)]
    counts = tuple(each.planes[-1] for each in layers)
    require_room(comm, 12 * math.prod(counts), 4, size)
    axes, planes = [each.levels() for each in layers], layers[2].planes
    check_spacing(comm, axes, real)
    grid = tuple(len(axis) for axis in axes)
    num_corners = math.prod(grid)

    # The cubes' corners are numbered first, then their centres.
    cubes = share_of(comm, math.prod(counts))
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

    nodes = share_of(comm, num_corners + math.prod(counts))
    corners = np.unravel_index(nodes[nodes < num_corners], grid)
    centres = np.unravel_index(nodes[nodes >= num_corners] - num_corners, counts)
    x = np.column_stack(
        [np.r_[line[i], (line[j] + line[j + 1]) / 2] for line, i, j in zip(axes, corners, centres)]
    )
    owners = np.repeat(block_owners(comm, comm.size, index, counts), 12) if comm.size > 1 else None
    element = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,), dtype=real)
    return create_partitioned(comm, cells.reshape(-1, 4), element, x, owners)


@comm_first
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
    Their edges reach 1.4 `size`, as those on the faces of `create_box` do. They also have 1.4 times
    the area, so they resolve a frequency that is 15 % lower, and `wave.survey` reports that one.

    Args:
        comm: The communicator.
        points: Two opposite corners.
        size: The largest edge of all other triangles. They shrink to fit the box and each layer.
        interfaces: Heights y that cell edges must follow.
        dtype: The float type of the coordinates; DOLFINx's default if not given.
    """
    low, high, heights, real = checked_arguments(comm, 2, points, size, interfaces, dtype)
    rows = _layers(low[1], high[1], size * math.sqrt(3) / 2, heights)
    width = (high[0] - low[0]) / size * (1 - ROUND_OFF)
    n = 1 if width <= 1 else max(2, math.ceil(width - 2 * _MARGIN))
    counts = (rows.planes[-1], 2 * n + 1)
    require_room(comm, math.prod(counts), 3, size)
    margin = (high[0] - low[0]) * _MARGIN / (n + 2 * _MARGIN)
    columns = np.linspace(low[0] + margin, high[0] - margin, 2 * n + 1)
    columns[[0, -1]] = low[0], high[0]
    y = rows.levels()
    check_spacing(comm, [columns, y], real)

    # Positions along a line count half edges. Even lines have points at 0, 2, ..., 2n; odd
    # lines at -1, 1, ..., 2n + 1, of which the outer two are moved onto the boundary.
    def number(line: Integers, position: Integers) -> Integers:
        return line * (n + 1) + line // 2 + (position + 1) // 2

    row, k = np.unravel_index(share_of(comm, math.prod(counts)), counts)
    apex, base = row + (row + k) % 2, row + (row + k + 1) % 2
    cells = np.column_stack([number(apex, k), number(base, k - 1), number(base, k + 1)])

    pair, rest = np.divmod(share_of(comm, len(y) * (n + 1) + len(y) // 2), 2 * n + 3)
    odd = rest > n
    position = np.clip(2 * rest - odd * (2 * n + 3), 0, 2 * n)
    x = np.column_stack([columns[position], y[2 * pair + odd]])
    owners = (
        block_owners(comm, comm.size, (row, k // 2), (counts[0], n + 1)) if comm.size > 1 else None
    )
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,), dtype=real)
    return create_partitioned(comm, cells, element, x, owners)


class _Layers(NamedTuple):
    """The ends of the layers along an axis: their coordinates, and their places in `levels`."""

    ends: list[float]
    planes: list[int]

    def levels(self) -> Array:
        """Return the coordinates that divide each layer evenly."""
        layers = zip(itertools.pairwise(self.ends), np.diff(self.planes))
        return np.concatenate([self.ends[:1], *(np.linspace(*z, n + 1)[1:] for z, n in layers)])


def _layers(low: float, high: float, size: float, interfaces: npt.ArrayLike) -> _Layers:
    heights, slack = np.sort(interfaces, axis=None), ROUND_OFF * (high - low)
    distinct = (np.diff(heights, prepend=low) > slack) & (heights < high - slack)
    ends = [low, *heights[distinct], high]
    counts = (math.ceil(thickness / size * (1 - ROUND_OFF)) for thickness in np.diff(ends))
    return _Layers(ends, [0, *itertools.accumulate(counts)])
