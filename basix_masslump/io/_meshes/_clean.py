"""From what a file lists to arrays that DOLFINx can take without aborting."""

import itertools
from typing import NamedTuple

import dolfinx
import numpy as np
import numpy.typing as npt

from basix_masslump.io._meshes._raw import DIMENSIONS, UNTAGGED, Block, Integers, RawMesh, row_keys

# The degree of the geometry for each shape and node count.
DEGREES = {"triangle": {3: 1, 6: 2, 10: 3}, "tetrahedron": {4: 1, 10: 2, 20: 3}}


class CleanMesh(NamedTuple):
    """A mesh with one type of cell, each cell once, and no unused points.

    Attributes:
        points: As many coordinates as the cells have dimensions.
        cells: In the file's order, with their nodes in DOLFINx's.
        cell_tags: Rows of a cell and one of its tags.
        entity_tags: By dimension, rows of an entity's vertices and one of its tags. A vertex
            that no cell has is numbered `len(points)`.
    """

    points: npt.NDArray[np.floating]
    cells: Integers
    cell_tags: Integers
    entity_tags: dict[int, Integers]


def clean(raw: RawMesh, dtype: np.dtype) -> CleanMesh:
    """Check a file's mesh, and reduce it to its cells and its tagged entities."""
    blocks = [block for block in raw.blocks if len(block.nodes)]
    for block in blocks:
        if block.nodes.min() < 0 or block.nodes.max() >= len(raw.points):
            raise ValueError(f"a {block.shape} has a node that is not among the file's points.")
    shape = _cell_shape(blocks)
    dim = DIMENSIONS[shape]
    listed = np.concatenate([block.nodes for block in blocks if block.shape == shape])
    _, first, copy_of = np.unique(
        row_keys(listed[:, : dim + 1]), return_index=True, return_inverse=True
    )
    position = np.argsort(np.argsort(first))
    cells = listed[np.sort(first)]
    cell_tags = _tagged(position[copy_of], [block for block in blocks if block.shape == shape])

    used = np.zeros(len(raw.points), dtype=bool)
    used[cells] = True
    renumber = np.where(used, np.cumsum(used) - 1, used.sum())
    permutation = dolfinx.cpp.io.perm_gmsh if raw.gmsh_order else dolfinx.cpp.io.perm_vtk
    cells = renumber[cells][:, permutation(dolfinx.mesh.CellType[shape], cells.shape[1])]
    points = _coordinates(np.asarray(raw.points[used], dtype=np.float64), dim)
    _check_volumes(points, cells[:, : dim + 1], "Repair or remesh the model.")
    if dtype != points.dtype:
        points = points.astype(dtype)
        advice = f"That comes from rounding the coordinates to {dtype}: pass dtype=np.float64."
        _check_volumes(points.astype(np.float64), cells[:, : dim + 1], advice)
    _check_overlap(points, cells[:, : dim + 1])

    entity_tags = {}
    for d, simplex in enumerate(["point", "interval", "triangle"][:dim]):
        if parts := [block for block in blocks if block.shape == simplex]:
            rows = _tagged(renumber[np.vstack([b.nodes[:, : d + 1] for b in parts])], parts)
            if d == 0:  # Node sets also list the nodes inside edges, which are not entities.
                rows = rows[~np.isin(rows[:, 0], cells[:, dim + 1 :])]
            if len(rows):
                entity_tags[d] = rows
    return CleanMesh(points, cells, cell_tags, entity_tags)


def _cell_shape(blocks: list[Block]) -> str:
    """Return the shape of the cells, if they are all one kind of simplex."""
    dim = max((DIMENSIONS[block.shape] for block in blocks), default=0)
    if dim < 2:
        raise ValueError(
            "it has no triangles or tetrahedra. (Gmsh saves only the physical groups, if there "
            "are any: put the domain in one.)"
        )
    cells = [block for block in blocks if DIMENSIONS[block.shape] == dim]
    shapes = sorted({block.shape for block in cells})
    if len(shapes) > 1 or shapes[0] not in DEGREES:
        plural = " mixed with ".join(f"{s}s".replace("hedrons", "hedra") for s in shapes[::-1])
        raise ValueError(
            f"its cells are {plural}. Mass-lumped elements need a mesh of only triangles or "
            "only tetrahedra."
        )
    if any(b.shape in ("quadrilateral", "polygon") for b in blocks):
        raise ValueError("it has quadrilaterals or polygons, which are not faces of tetrahedra.")
    sizes = sorted({block.nodes.shape[1] for block in cells})
    if len(sizes) > 1 or sizes[0] not in DEGREES[shapes[0]]:
        raise ValueError(
            f"its cells have {' and '.join(map(str, sizes))} nodes. Every {shapes[0]} must have "
            f"the same number, one of {list(DEGREES[shapes[0]])}."
        )
    return shapes[0]


def _tagged(entities: Integers, blocks: list[Block]) -> Integers:
    """Append the blocks' tags to their entities, and drop the entities that have none."""
    tags = np.concatenate([np.broadcast_to(block.tags, len(block.nodes)) for block in blocks])
    rows = np.column_stack([entities, tags])[tags != UNTAGGED]
    if (abs(rows[:, -1]) >= 2**31).any():
        raise ValueError(f"the tag {abs(rows[:, -1]).max()} does not fit in 32 bits.")
    return rows


def _coordinates(points: npt.NDArray[np.float64], dim: int) -> npt.NDArray[np.float64]:
    """Drop the constant coordinate of a flat mesh."""
    if not np.isfinite(points).all():
        bad = points[~np.isfinite(points).all(axis=1)][0]
        raise ValueError(f"the point {bad.tolist()} is not finite.")
    if points.shape[1] == dim:
        return points
    if (dim, points.shape[1]) != (2, 3):
        raise ValueError(f"its {dim}D cells have points with {points.shape[1]} coordinates.")
    extent = np.ptp(points, axis=0)
    flat = np.flatnonzero(extent <= 1e-10 * extent.max() + 1e-14 * abs(points).max(axis=0))
    if not flat.size:
        raise ValueError(
            "it is a surface of triangles in space, with no tetrahedra. A 2D mesh must have one "
            "constant coordinate. (Gmsh saves only the physical groups, if there are any: put "
            "the volume in one.)"
        )
    return np.delete(points, flat[-1], axis=1)


def _check_volumes(points: npt.NDArray[np.floating], vertices: Integers, advice: str) -> None:
    edges = points[vertices[:, 1:]] - points[vertices[:, :1]]
    length = abs(edges).max(axis=(1, 2))
    # The least height that can be told from zero, given the rounding of the coordinates.
    height = 1e-13 * length + 4 * np.spacing(abs(points).max(axis=1))[vertices[:, 0]]
    flat = np.flatnonzero(abs(np.linalg.det(edges)) <= height * length ** (points.shape[1] - 1))
    if flat.size:
        raise ValueError(
            f"it has cells of zero volume: {flat.size} of {len(vertices)}, the first being cell "
            f"{flat[0]} (from 0) at {points[vertices[flat[0]]].mean(axis=0).tolist()}. {advice}"
        )


def _check_overlap(points: npt.NDArray[np.floating], vertices: Integers) -> None:
    size = vertices.shape[1]
    facets = vertices[:, list(itertools.combinations(range(size), size - 1))].reshape(-1, size - 1)
    keys = row_keys(facets)
    ordered = np.sort(keys)
    crowded = ordered[2:][ordered[2:] == ordered[:-2]]
    if crowded.size:
        centre = points[facets[np.argmax(keys == crowded[0])]].mean(axis=0)
        raise ValueError(f"cells overlap: more than two share the facet at {centre.tolist()}.")
