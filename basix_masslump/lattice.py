"""Box meshes of near-regular cells, which allow a far larger time step than a mesher's.

Cells and points have numbers that do not depend on the number of ranks. Each rank generates
only its share of them, and the box is partitioned into blocks without a graph partitioner.
"""

import functools
import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, ParamSpec

from basix_masslump import _parallel  # noqa: F401

# isort: split
from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from basix_masslump._parallel import (
    collective_errors,
    create_partitioned,
    require_comm,
    require_memory,
    warn,
)
from basix_masslump._types import Array, Index
from basix_masslump.reference import real_type

__all__ = ["create_box", "create_rectangle"]

_P = ParamSpec("_P")
_Integers = npt.NDArray[np.int64]

# Lengths that differ by less than this fraction count as equal.
_ROUND_OFF = 1e-9

# How far a rectangle's sides lie beyond the lattice, in edges. Without a margin, the halved
# triangles at the ends of the rows would cost two fifths of the time step.
_MARGIN = 0.4

# The bytes per cell that DOLFINx needs at least while it builds a mesh.
_BYTES_PER_CELL = 280


def _comm_first(create: Callable[_P, Mesh]) -> Callable[_P, Mesh]:
    """Name a forgotten communicator, where Python would complain of a missing `size`."""

    @functools.wraps(create)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> Mesh:
        comm = args[0] if args else kwargs.get("comm")
        require_comm(comm, f"lattice.{create.__name__}(comm, points, size)")
        return create(*args, **kwargs)

    return checked


@_comm_first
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
    low, high, heights, real = _arguments(comm, 3, points, size, interfaces, dtype)
    layers = [_layers(low[i], high[i], size, heights if i == 2 else ()) for i in range(3)]
    counts = tuple(each.planes[-1] for each in layers)
    _require_room(comm, 12 * math.prod(counts), 4, size)
    axes, planes = [each.levels() for each in layers], layers[2].planes
    _check_spacing(comm, axes, real)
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
    owners = np.repeat(_owners(comm, comm.size, index, counts), 12) if comm.size > 1 else None
    element = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,), dtype=real)
    return create_partitioned(comm, cells.reshape(-1, 4), element, x, owners)


@_comm_first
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
    low, high, heights, real = _arguments(comm, 2, points, size, interfaces, dtype)
    rows = _layers(low[1], high[1], size * math.sqrt(3) / 2, heights)
    width = (high[0] - low[0]) / size * (1 - _ROUND_OFF)
    n = 1 if width <= 1 else max(2, math.ceil(width - 2 * _MARGIN))
    counts = (rows.planes[-1], 2 * n + 1)
    _require_room(comm, math.prod(counts), 3, size)
    margin = (high[0] - low[0]) * _MARGIN / (n + 2 * _MARGIN)
    columns = np.linspace(low[0] + margin, high[0] - margin, 2 * n + 1)
    columns[[0, -1]] = low[0], high[0]
    y = rows.levels()
    _check_spacing(comm, [columns, y], real)

    # Positions along a line count half edges. Even lines have points at 0, 2, ..., 2n; odd
    # lines at -1, 1, ..., 2n + 1, of which the outer two are moved onto the boundary.
    def number(line: _Integers, position: _Integers) -> _Integers:
        return line * (n + 1) + line // 2 + (position + 1) // 2

    row, k = np.unravel_index(_share(comm, math.prod(counts)), counts)
    apex, base = row + (row + k) % 2, row + (row + k + 1) % 2
    cells = np.column_stack([number(apex, k), number(base, k - 1), number(base, k + 1)])

    pair, rest = np.divmod(_share(comm, len(y) * (n + 1) + len(y) // 2), 2 * n + 3)
    odd = rest > n
    position = np.clip(2 * rest - odd * (2 * n + 3), 0, 2 * n)
    x = np.column_stack([columns[position], y[2 * pair + odd]])
    owners = _owners(comm, comm.size, (row, k // 2), (counts[0], n + 1)) if comm.size > 1 else None
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,), dtype=real)
    return create_partitioned(comm, cells, element, x, owners)


def _arguments(
    comm: MPI.Comm,
    dimension: int,
    points: npt.ArrayLike,
    size: float,
    interfaces: npt.ArrayLike,
    dtype: npt.DTypeLike | None,
) -> tuple[Array, Array, Array, np.dtype]:
    """Return the lowest and the highest corner, the interfaces and the float type. Collective."""
    with collective_errors(comm):
        low, high = _corners(points, size, dimension)
        heights = _heights(interfaces, low[-1], high[-1])
        real = real_type(dtype, dolfinx.default_real_type)
    given = np.r_[low, high, float(size), np.sort(heights, axis=None)]
    first = comm.bcast(given)
    same = len(given) == len(first) and np.allclose(given, first, rtol=_ROUND_OFF)
    if not comm.allreduce(same, MPI.LAND):
        raise ValueError("Every rank must give the same points, size and interfaces.")
    if isinstance(size, numbers.Integral) and size >= 2 * (high - low).max():
        warn(
            f"size={size} exceeds the whole box, {(high - low).tolist()}. It is the length of the "
            "cells' edges, not their number.",
            comm,
        )
    if sum(length > 1 for length in heights.shape) > 1:
        warn("interfaces takes heights, not points: each of its numbers became an interface.", comm)
    return low, high, heights, real


def _corners(points: npt.ArrayLike, size: float, dimension: int) -> tuple[Array, Array]:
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


def _heights(interfaces: npt.ArrayLike | None, low: float, high: float) -> Array:
    try:
        listed = isinstance(interfaces, Iterable) and not isinstance(interfaces, str | np.ndarray)
        given = () if interfaces is None else list(interfaces) if listed else interfaces  # type: ignore[arg-type]
        heights = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            f"interfaces must be the heights of flat layers, not {interfaces!r}. For other shapes, "
            "move the mesh's points afterwards."
        ) from None
    slack = _ROUND_OFF * (high - low)
    outside = heights[~((heights >= low - slack) & (heights <= high + slack))]
    if outside.size:
        raise ValueError(
            f"The interfaces {outside.tolist()} lie outside the box, whose last coordinate runs "
            f"from {low:g} to {high:g}."
        )
    return heights


class _Layers(NamedTuple):
    """The ends of the layers along an axis: their coordinates, and their places in `levels`."""

    ends: list[float]
    planes: list[int]

    def levels(self) -> Array:
        """Return the coordinates that divide each layer evenly."""
        layers = zip(itertools.pairwise(self.ends), np.diff(self.planes))
        return np.concatenate([self.ends[:1], *(np.linspace(*z, n + 1)[1:] for z, n in layers)])


def _layers(low: float, high: float, size: float, interfaces: npt.ArrayLike) -> _Layers:
    heights, slack = np.sort(interfaces, axis=None), _ROUND_OFF * (high - low)
    distinct = (np.diff(heights, prepend=low) > slack) & (heights < high - slack)
    ends = [low, *heights[distinct], high]
    counts = (math.ceil(thickness / size * (1 - _ROUND_OFF)) for thickness in np.diff(ends))
    return _Layers(ends, [0, *itertools.accumulate(counts)])


def _require_room(comm: MPI.Comm, cells: int, vertices: int, size: float) -> None:
    """Refuse a number of cells that the ranks cannot hold. Collective."""
    what = f"A lattice of {cells:,} cells (size={size:g})"
    share, most = -(-cells // comm.size), np.iinfo(np.int32).max // vertices
    machines = comm.allgather(MPI.Get_processor_name())
    with collective_errors(comm):
        require_memory(
            _BYTES_PER_CELL * share * machines.count(machines[comm.rank]),
            what,
            "Check the unit of size, raise it, or spread the ranks over more machines.",
        )
    if share > most:
        raise ValueError(
            f"{what} is too large for DOLFINx's 32-bit indices, which number at most {most:,} "
            f"cells on a rank. Raise size, or use at least {-(-cells // most)} ranks."
        )


def _check_spacing(comm: MPI.Comm, axes: Sequence[Array], real: np.dtype) -> None:
    """Refuse cells that rounding would flatten, and warn of those that are nearly flat."""
    longest = max(np.diff(axis).max() for axis in axes)
    for name, axis in zip("xyz", axes):
        gaps = np.diff(axis)
        points = np.c_[axis[:-1], axis[:-1] + gaps / 2, axis[1:]] if len(axes) == 3 else axis
        if (np.diff(points.astype(real)) <= 0).any():
            raise ValueError(
                f"{real} cannot tell apart points {gaps.min():.3g} from each other at {name} = "
                f"{axis[gaps.argmin()]:g}. Move the origin nearer, or keep the mesh in float64."
            )
        if gaps.min() < 1e-3 * longest:
            warn(
                f"The cells at {name} = {axis[gaps.argmin()]:g} are only {gaps.min():.3g} thick, "
                f"against {longest:.3g}, and will set the time step. Check points and interfaces.",
                comm,
            )


def _share(comm: MPI.Comm, count: int) -> _Integers:
    """Return this rank's stretch of `range(count)`."""
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def _owners(comm: MPI.Comm, ranks: int, index: Sequence[_Integers], shape: Sequence[int]) -> Index:
    """Assign entries of a grid to `ranks` compact blocks of equal size. Collective.

    The grid is cut into slabs, each slab into columns and each column into blocks. A piece is as
    large as its number of ranks asks for, so that number need have no factors.
    """
    piece, first_ranks = np.zeros(len(index[0]), dtype=np.int64), [0, ranks]
    axes = np.argsort(shape)
    for done, axis in enumerate(axes):
        # Each entry's place, were all ranks' entries sorted by their piece and then along the axis.
        plane = piece * shape[axis] + index[axis]
        here = np.bincount(plane, minlength=(len(first_ranks) - 1) * shape[axis])
        up_to_here, everywhere = np.empty_like(here), np.empty_like(here)
        comm.Scan(here, up_to_here)
        comm.Allreduce(here, everywhere)
        place = (everywhere.cumsum() - everywhere + up_to_here - here.cumsum())[plane]
        place[np.argsort(plane, kind="stable")] += np.arange(len(plane))

        uncut, cuts = [shape[i] for i in axes[done:]], [0]
        for first, last in itertools.pairwise(first_ranks):
            edge = (math.prod(uncut) / (last - first)) ** (1 / len(uncut))
            parts = min(max(1, round(shape[axis] / edge)), last - first)
            cuts += [first + (last - first) * (k + 1) // parts for k in range(parts)]
        first_ranks, total = cuts, int(everywhere.sum())
        piece = np.searchsorted([total * rank // ranks for rank in cuts[1:]], place, side="right")
    return piece.astype(np.int32)
