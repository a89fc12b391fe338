"""The checks of a lattice's arguments, made before anything large is allocated."""

import functools
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import ParamSpec

from mpi4py import MPI

import dolfinx
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from basix_masslump._parallel import (
    collective_errors,
    require_comm,
    require_memory,
    warn,
)
from basix_masslump._types import Array
from basix_masslump.reference import real_type

_P = ParamSpec("_P")

#: Lengths that differ by less than this fraction count as equal.
ROUND_OFF = 1e-9

# The bytes per cell that DOLFINx needs at least while it builds a mesh.
_BYTES_PER_CELL = 280


def comm_first(create: Callable[_P, Mesh]) -> Callable[_P, Mesh]:
    """Name a forgotten communicator, where Python would complain of a missing `size`."""

    @functools.wraps(create)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> Mesh:
        comm = args[0] if args else kwargs.get("comm")
        require_comm(comm, f"lattice.{create.__name__}(comm, points, size)")
        return create(*args, **kwargs)

    return checked


def checked_arguments(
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
    same = len(given) == len(first) and np.allclose(given, first, rtol=ROUND_OFF)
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
    slack = ROUND_OFF * (high - low)
    outside = heights[~((heights >= low - slack) & (heights <= high + slack))]
    if outside.size:
        raise ValueError(
            f"The interfaces {outside.tolist()} lie outside the box, whose last coordinate runs "
            f"from {low:g} to {high:g}."
        )
    return heights


def require_room(comm: MPI.Comm, cells: int, vertices: int, size: float) -> None:
    """Refuse a number of cells that the ranks cannot hold. Collective."""
    what = f"A lattice of {cells:,} cells (size={float(size):g})"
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


def check_spacing(comm: MPI.Comm, axes: Sequence[Array], real: np.dtype) -> None:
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
