"""What is checked and measured on the shares of a file's points and cells. All is collective."""

import collections
import decimal

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump._cells import edges, volume_factor
from basix_masslump._parallel import Route, collective_errors, scramble
from basix_masslump._types import Array
from basix_masslump.io._distribution._shares import Shares, before, pieces
from basix_masslump.io._meshes import Integers, require_room_for


def require_room(comm: MPI.Comm, cells: int, dim: int) -> None:
    """Refuse a mesh that the machines cannot hold, each for all its ranks."""
    host = MPI.Get_processor_name()
    neighbours = comm.allgather(host).count(host)
    with collective_errors(comm):
        require_room_for(cells, dim + 1, comm.size, neighbours)


def in_plane(comm: MPI.Comm, points: Array, dim: int) -> Array:
    """Drop the constant coordinate of a flat mesh."""
    with collective_errors(comm):
        if not np.isfinite(points).all():
            bad = points[~np.isfinite(points).all(axis=1)][0]
            raise ValueError(f"the point {bad.tolist()} is not finite.")
    if points.shape[1] == dim:
        return points
    if (dim, points.shape[1]) != (2, 3):
        raise ValueError(f"its {dim}D cells have points with {points.shape[1]} coordinates.")
    extent = _highest(comm, points) + _highest(comm, -points)
    flat = np.flatnonzero(extent <= 1e-10 * extent.max() + 1e-14 * _highest(comm, abs(points)))
    if not flat.size:
        raise ValueError(
            "it is a surface of triangles in space, with no tetrahedra. A 2D mesh must have one "
            "constant coordinate. (Gmsh saves only the physical groups, if there are any: put "
            "the volume in one.)"
        )
    return np.delete(points, flat[-1], axis=1)


def round_off(shares: Shares, points: Array) -> Array:
    """Return for each axis how far the file has rounded the coordinates, judged by their digits.

    Coordinates of fewer than six digits are taken to be exact.
    """
    comm, stride = shares.comm, shares.count // 500 + 1
    sample = points[-shares.rows.start % stride :: stride].ravel().tolist()
    written = [decimal.Decimal(repr(x)).normalize().as_tuple() for x in sample]
    digits = comm.allreduce(max((len(x.digits) for x in written), default=0), MPI.MAX)
    last = comm.allreduce(min((int(x.exponent) for x in written), default=0), MPI.MIN)
    largest = _highest(comm, abs(points))
    with np.errstate(over="ignore", divide="ignore"):
        if comm.allreduce(np.array_equal(points.astype(np.float32), points), MPI.LAND):
            return largest * np.finfo(np.float32).eps * (digits > 9)
        # Files have either a number of significant digits, or a number of decimals.
        place = np.maximum(np.floor(np.log10(largest)) + 1 - digits, last)
    return 0.5 * 10**place * (6 <= digits <= 15)


def check_volumes(shares: Shares, points: npt.NDArray, vertices: Integers, advice: str) -> None:
    """Refuse cells without volume."""
    comm, count, first = shares.comm, 0, []
    start = before(comm, len(vertices))
    for piece in pieces(comm, len(vertices)):
        x = shares.take(points, vertices[piece]).astype(np.float64, copy=False)
        sides = edges(x)
        length = abs(sides).max(axis=(1, 2))
        # The least height that can be told from zero, given the rounding of the coordinates.
        height = 1e-13 * length + 4 * np.spacing(abs(x[:, 0]).max(axis=1))
        flat = np.flatnonzero(volume_factor(sides) <= height * length ** (points.shape[1] - 1))
        if flat.size and not count:
            first = [(start + piece.start + flat[0], x[flat[0]].mean(axis=0).tolist())]
        count += flat.size
    if count := comm.allreduce(count):
        cell, centre = min(comm.allreduce(first))
        raise ValueError(
            f"it has cells of zero volume: {count} of {comm.allreduce(len(vertices))}, the first "
            f"being cell {cell} (from 0) at {centre}. {advice}"
        )


def check_overlap(shares: Shares, points: npt.NDArray, vertices: Integers) -> None:
    """Refuse a facet that more than two cells have."""

    def digests(cells: Integers) -> npt.NDArray:
        words = scramble(cells.astype(np.uint64))
        return words.sum(axis=1, keepdims=True) - words  # Of the facet opposite each vertex.

    comm, arrived = shares.comm, []
    for piece in pieces(comm, len(vertices)):
        words = digests(vertices[piece]).ravel()
        arrived.append(Route(comm, (words % np.uint64(comm.size)).astype(np.int32)).forward(words))
    words = np.concatenate(arrived)
    del arrived
    words.sort()
    # Among billions of facets a few have the same digest by chance, so the suspects are compared.
    if suspects := comm.allreduce(words[2:][words[2:] == words[:-2]][:20].tolist()):
        found = np.argwhere(np.isin(digests(vertices), np.array(suspects, dtype=np.uint64)))
        facets = [tuple(sorted(np.delete(vertices[cell], v).tolist())) for cell, v in found]
        if crowded := [f for f, n in collections.Counter(comm.allreduce(facets)).items() if n > 2]:
            centre = shares.take(points, np.array(min(crowded))).mean(axis=0)
            raise ValueError(f"cells overlap: more than two share the facet at {centre.tolist()}.")


def _highest(comm: MPI.Comm, points: Array) -> Array:
    highest = points.max(axis=0, initial=-np.inf)
    comm.Allreduce(MPI.IN_PLACE, highest, MPI.MAX)
    return highest
