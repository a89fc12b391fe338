"""From what a file lists to arrays that DOLFINx can take without aborting.

Each rank works on an equal share of the cells and of the points.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
import numpy.typing as npt

from basix_masslump._parallel import collective_errors
from basix_masslump._types import Array
from basix_masslump.io._distribution._faults import (
    check_overlap,
    check_volumes,
    in_plane,
    require_room,
    round_off,
)
from basix_masslump.io._distribution._shares import Shares, before, meet, spread
from basix_masslump.io._meshes import DIMENSIONS, UNTAGGED, Block, Integers, RawMesh


class CleanMesh(NamedTuple):
    """A rank's share of a mesh with one type of cell, each cell once, and no unused points.

    Attributes:
        shape: That of the cells.
        degree: That of their geometry.
        points: As many coordinates as the cells have dimensions.
        round_off: For each axis, how far the file may have rounded them.
        cells: In the file's order, with their nodes in DOLFINx's.
        tagged: By dimension, entities and a tag for each, or `UNTAGGED`. A cell is a row with its
            number, and another entity a row of vertices. A vertex that no cell has gets the number
            after the last point's.
        arrays: By name, a row of values for each of the cells in `tagged`.
    """

    shape: str
    degree: int
    points: npt.NDArray[np.floating]
    round_off: Array
    cells: Integers
    tagged: dict[int, tuple[Integers, Integers]]
    arrays: dict[str, Array]


def clean(comm: MPI.Comm, raw: RawMesh, dtype: np.dtype) -> CleanMesh:
    """Check a file's mesh, and reduce it to its cells and its tagged entities. Collective.

    It takes the points and blocks out of `raw`, so that their memory is freed early.
    """
    sizes = np.array([len(raw.points), *(len(block.nodes) for block in raw.blocks)])
    comm.Allreduce(MPI.IN_PLACE, sizes)
    listed_points = Shares(comm, int(sizes[0]))
    blocks = [block for block, size in zip(raw.blocks, sizes[1:]) if size]
    with collective_errors(comm):
        for block in blocks:
            _check_block(block, listed_points.count)
    shape, degree = _cell_shape(blocks, 3 if raw.gmsh_order else 10)
    dim = DIMENSIONS[shape]
    of_cells = [block for block in blocks if block.shape == shape]
    require_room(comm, max(n for b, n in zip(raw.blocks, sizes[1:]) if b.shape == shape), dim)

    points = spread(comm, [raw.points], np.float64)
    cells = spread(comm, [block.nodes for block in of_cells], np.int64)
    tags, arrays = _tags(comm, of_cells), dict(_arrays(comm, of_cells))
    lesser = dict(_lesser_entities(comm, blocks, dim))
    raw.points, raw.blocks = np.empty(0), []
    del blocks, of_cells, block
    cells, numbers = _distinct(comm, cells, dim)

    # 0: unused, 1: inside an edge, a face or a cell, 2: a vertex.
    roles = np.zeros(len(points), dtype=np.int8)
    listed_points.put(roles, cells[:, dim + 1 :], 1)
    listed_points.put(roles, cells[:, : dim + 1], 2)
    used = roles > 0
    count = comm.allreduce(int(used.sum()))
    renumber = np.where(used, before(comm, int(used.sum())) + np.cumsum(used) - 1, count)
    if count < listed_points.count:
        cells, points = listed_points.take(renumber, cells), spread(comm, [points[used]], float)
    tagged = {dim: (numbers[:, None], tags)}
    for d, (vertices, values) in lesser.items():
        keep = values != UNTAGGED
        if d == 0:  # Node sets also list the nodes inside edges, which are not entities.
            keep &= listed_points.take(roles, vertices[:, 0]) != 1
        tagged[d] = listed_points.take(renumber, vertices[keep]), values[keep]

    if degree > 1:
        permutation = dolfinx.cpp.io.perm_gmsh if raw.gmsh_order else dolfinx.cpp.io.perm_vtk
        cells = cells.take(permutation(dolfinx.mesh.CellType[shape], cells.shape[1]), axis=1)
    shares, vertices = Shares(comm, count), cells[:, : dim + 1]
    points = in_plane(comm, points, dim)
    rounded = round_off(shares, points)
    check_volumes(shares, points, vertices, "Repair or remesh the model.")
    if dtype != points.dtype:
        points = points.astype(dtype)
        advice = f"That comes from rounding the coordinates to {dtype}: pass dtype=np.float64."
        check_volumes(shares, points, vertices, advice)
    check_overlap(shares, points, vertices)
    return CleanMesh(shape, degree, points, rounded, cells, tagged, arrays)


def _check_block(block: Block, points: int) -> None:
    if block.nodes.size and (block.nodes.min() < 0 or block.nodes.max() >= points):
        raise ValueError(f"a {block.shape} has a node that is not among the file's points.")
    tags = np.asarray(block.tags, dtype=np.int64)
    if (largest := abs(tags[tags != UNTAGGED]).max(initial=0)) >= 2**31:
        raise ValueError(f"the tag {largest} does not fit in 32 bits.")


def _cell_shape(blocks: list[Block], highest: int) -> tuple[str, int]:
    """Return the shape and degree of the cells, if they are all one kind of simplex."""
    dim = max((DIMENSIONS[block.shape] for block in blocks), default=0)
    if dim < 2:
        raise ValueError(
            "it has no triangles or tetrahedra. (Gmsh saves only the physical groups, if there "
            "are any: put the domain in one.)"
        )
    cells = [block for block in blocks if DIMENSIONS[block.shape] == dim]
    shapes = sorted({block.shape for block in cells})
    if len(shapes) > 1 or shapes[0] not in ("triangle", "tetrahedron"):
        plural = " mixed with ".join(f"{s}s".replace("hedrons", "hedra") for s in shapes[::-1])
        raise ValueError(
            f"its cells are {plural}. Mass-lumped elements need a mesh of only triangles or "
            "only tetrahedra."
        )
    if any(b.shape in ("quadrilateral", "polygon") for b in blocks):
        raise ValueError("it has quadrilaterals or polygons, which are not faces of tetrahedra.")
    counts = [math.comb(degree + dim, dim) for degree in range(1, highest + 1)]
    sizes = sorted({block.nodes.shape[1] for block in cells})
    if len(sizes) > 1 or sizes[0] not in counts:
        raise ValueError(
            f"its cells have {' and '.join(map(str, sizes))} nodes. Every {shapes[0]} must have "
            f"the same number, one of {counts}."
        )
    return shapes[0], 1 + counts.index(sizes[0])


def _tags(comm: MPI.Comm, blocks: list[Block]) -> Integers:
    return spread(comm, [np.broadcast_to(b.tags, len(b.nodes)) for b in blocks], np.int64)


def _arrays(comm: MPI.Comm, blocks: list[Block]) -> Iterator[tuple[str, Array]]:
    """Yield each cell array, with NaN in the blocks that lack it."""
    shapes = {name: values.shape[1:] for block in blocks for name, values in block.arrays.items()}
    for name, shape in shapes.items():
        parts = [
            np.broadcast_to(b.arrays.get(name, np.nan), (len(b.nodes), *shape)) for b in blocks
        ]
        yield name, spread(comm, parts, np.float64)


def _lesser_entities(
    comm: MPI.Comm, blocks: list[Block], dim: int
) -> Iterator[tuple[int, tuple[Integers, Integers]]]:
    """Yield, for each dimension below the cells', the entities' vertices and their tags."""
    for d, simplex in enumerate(["point", "interval", "triangle"][:dim]):
        if parts := [block for block in blocks if block.shape == simplex]:
            # Their order does not matter, so thousands of small blocks can travel as one.
            vertices = np.vstack([block.nodes[:, : d + 1] for block in parts])
            tags = _tags(MPI.COMM_SELF, parts)
            yield d, (spread(comm, [vertices], np.int64), spread(comm, [tags], np.int64))


def _distinct(comm: MPI.Comm, listed: Integers, dim: int) -> tuple[Integers, Integers]:
    """Return the cells without their later copies, and the number of each listed one."""
    shares = Shares(comm, comm.allreduce(len(listed)))
    places = np.arange(shares.rows.start, shares.rows.stop)
    (route,), (sets,), count = meet(comm, listed[:, : dim + 1])
    if comm.allreduce(count) == shares.count:
        return listed, places
    first = np.full(count, shares.count)
    np.minimum.at(first, sets, route.forward(places))
    first = route.back(first[sets])
    kept = first == places
    numbers = before(comm, int(kept.sum())) + np.cumsum(kept) - 1
    return spread(comm, [listed[kept]], np.int64), shares.take(numbers, first)
