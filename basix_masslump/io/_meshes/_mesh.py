"""Meshes from files: read and checked on one rank, then distributed with their tags."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh, MeshTags

from basix_masslump._drafts import PathLike, as_path
from basix_masslump._parallel import collective_errors
from basix_masslump.io._files import reading
from basix_masslump.io._meshes._abaqus import read_abaqus
from basix_masslump.io._meshes._clean import DEGREES, clean
from basix_masslump.io._meshes._exodus import read_exodus
from basix_masslump.io._meshes._gmsh import read_gmsh
from basix_masslump.io._meshes._medit import read_medit
from basix_masslump.io._meshes._meshio import read_binary_medit, read_vtk, read_vtu
from basix_masslump.io._meshes._puml import read_puml
from basix_masslump.io._meshes._raw import Integers, RawMesh, row_keys
from basix_masslump.io._meshes._xdmf import read_xdmf
from basix_masslump.reference import real_type

_WITH_GROUPS: dict[str, Callable[[Path], RawMesh]] = {
    **dict.fromkeys([".msh", ".msh2", ".msh4"], read_gmsh),
    **dict.fromkeys([".exo", ".e", ".ex2", ".g", ".gen"], read_exodus),
    ".h5": read_puml,
    ".inp": read_abaqus,
    ".mesh": read_medit,
    ".meshb": read_binary_medit,
}
_WITH_ARRAYS = {".xdmf": read_xdmf, ".xmf": read_xdmf, ".vtu": read_vtu, ".vtk": read_vtk}

_Names = dict[tuple[int, int], str]


@dataclass(frozen=True, eq=False)
class PhysicalGroup:
    """A set of entities that a mesh file defines.

    Attributes:
        dim: The entities' dimension.
        tag: The group's number.
        entities: The local indices of all its entities on this rank, ghosts included, sorted.
    """

    dim: int
    tag: int
    entities: npt.NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class MeshData:
    """A mesh and its tags. It unpacks to `mesh, cell_tags, facet_tags`.

    Attributes:
        mesh: The mesh.
        cell_tags: The lowest tag of each tagged cell, or `None` if the file tags no cell.
        facet_tags: The same for facets.
        physical_groups: The groups of all dimensions by name. A group without a name goes by
            its tag, as a string. Where groups share a name, that of the highest dimension has
            it, and the others are called like `"fault (dim 1, tag 20)"`.
    """

    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None
    physical_groups: dict[str, PhysicalGroup]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.mesh, self.cell_tags, self.facet_tags))


class _Groups(dict[str, PhysicalGroup]):
    def __missing__(self, name: str) -> PhysicalGroup:
        raise KeyError(f"The mesh has no group {name!r}. Its groups are {list(self)}.")


def read_mesh(
    path: PathLike,
    comm: MPI.Comm,
    *,
    dtype: npt.DTypeLike | None = None,
    tag_array: str | None = None,
) -> MeshData:
    """Read a mesh of triangles or tetrahedra with its tags. Collective.

    The suffix gives the format: Gmsh (`.msh`), Exodus II (`.exo`, `.e`, `.g`), XDMF (`.xdmf`),
    VTK (`.vtu`, `.vtk`), Medit (`.mesh`, `.meshb`) or Abaqus (`.inp`). The mesh has no ghost
    cells, `mesh.topology.original_cell_index` counts the cells in the file's order, and curved
    cells stay curved. A flat mesh of triangles loses its constant coordinate.

    Args:
        path: The file. Only rank 0 opens it.
        comm: The communicator.
        dtype: The float type of the coordinates; DOLFINx's default if not given.
        tag_array: The cell array that holds the tags, if a VTK or XDMF file has several.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, or its mesh cannot be used. Every rank raises.
    """
    real = real_type(dtype, dolfinx.default_real_type)
    shared: Any = None
    cells = points = cell_rows = None
    with collective_errors(comm):
        if comm.rank == 0:
            with reading(path, "a mesh"):
                raw = _parse(as_path(path), tag_array)
                all_points, all_cells, cell_rows, entity_rows = clean(raw, real)
            shared = raw.names, entity_rows, np.unique(cell_rows[:, 1])
            cells, points = (np.array_split(a, comm.size) for a in (all_cells, all_points))
            del raw
    names, entity_rows, cell_values = comm.bcast(shared)
    mesh = _create_mesh(comm, comm.scatter(cells), comm.scatter(points))
    tdim = mesh.topology.dim
    mesh.topology.create_connectivity(tdim - 1, tdim)

    # For each dimension: rows of a local entity and one of its tags, and the tags on any rank.
    tagged = {tdim: (_local_cells(mesh, cell_rows), cell_values)} if cell_values.size else {}
    for dim, rows in sorted(entity_rows.items(), reverse=True):
        entities = _local_entities(mesh, dim, rows[:, :-1])
        found = entities >= 0
        comm.Allreduce(MPI.IN_PLACE, found, MPI.LOR)
        if not found.all():
            _report_loose(path, dim, tdim, rows[~found, -1], names)
        local = np.column_stack([entities, rows[:, -1]])[entities >= 0]
        tagged[dim] = local, np.unique(rows[found, -1])
    cell_tags, facet_tags = (
        _lowest_tags(mesh, dim, tagged[dim][0], name) if dim in tagged else None
        for dim, name in [(tdim, "cell_tags"), (tdim - 1, "facet_tags")]
    )
    return MeshData(mesh, cell_tags, facet_tags, _groups(tagged, names))


def _parse(path: Path, tag_array: str | None) -> RawMesh:
    suffix = path.suffix.lower()
    if suffix in _WITH_ARRAYS:
        return _WITH_ARRAYS[suffix](path, tag_array)
    if suffix not in _WITH_GROUPS:
        known = ", ".join([*_WITH_GROUPS, *_WITH_ARRAYS])
        raise ValueError(f"the suffix {suffix!r} is not that of a mesh format: {known}.")
    if tag_array is not None:
        raise ValueError(f"tag_array is for VTK and XDMF; a {suffix} file has its own tags.")
    return _WITH_GROUPS[suffix](path)


def _create_mesh(comm: MPI.Comm, cells: Integers, points: npt.NDArray[np.floating]) -> Mesh:
    shape = "triangle" if points.shape[1] == 2 else "tetrahedron"
    element = basix.ufl.element(
        "Lagrange",
        shape,
        DEGREES[shape][cells.shape[1]],
        basix.LagrangeVariant.equispaced,
        shape=points.shape[1:],
        dtype=points.dtype,
    )
    return dolfinx.mesh.create_mesh(comm, cells, element, points)


def _local_cells(mesh: Mesh, rows: Integers | None) -> Integers:
    """Send rank 0's rows of a cell and a tag to the cells' ranks, in local numbering."""
    originals = mesh.comm.gather(np.array(mesh.topology.original_cell_index))
    parts = None
    if rows is not None:
        starts = np.cumsum([0, *map(len, originals)])
        place = np.argsort(np.concatenate(originals))[rows[:, 0]]
        order = np.argsort(place)
        rows = np.column_stack([place, rows[:, 1]])[order]
        pieces = np.split(rows, np.searchsorted(rows[:, 0], starts[1:-1]))
        parts = [piece - [start, 0] for piece, start in zip(pieces, starts)]
    return mesh.comm.scatter(parts)


def _local_entities(mesh: Mesh, dim: int, wanted: Integers) -> Integers:
    """Return the local index of each entity, given by its input vertices, or else -1."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(dim, 0)
    corners = topology.connectivity(topology.dim, 0).array.reshape(-1, topology.dim + 1)
    node = np.zeros(corners.max(initial=-1) + 1, dtype=np.int64)
    node[corners] = mesh.geometry.input_global_indices[
        mesh.geometry.dofmaps[0][:, : topology.dim + 1]
    ]
    vertices = topology.connectivity(dim, 0).array.reshape(-1, dim + 1)
    candidates = np.flatnonzero(np.isin(node, wanted)[vertices].all(axis=1))
    keys = row_keys(np.vstack([node[vertices[candidates]], wanted]))
    distinct, index = np.unique(keys, return_inverse=True)
    entity = np.full(len(distinct), -1)
    entity[index[: len(candidates)]] = candidates
    return entity[index[len(candidates) :]]


def _report_loose(path: PathLike, dim: int, tdim: int, tags: Integers, names: _Names) -> None:
    """Refuse tagged facets that no cell has. Lesser entities only get a warning."""
    groups = " and ".join(
        f'group {tag}, "{names[dim, tag]}"' if (dim, tag) in names else f"group {tag}"
        for tag in np.unique(tags).tolist()
    )
    kind, part = [("points", "vertices"), ("lines", "edges"), ("triangles", "faces")][dim]
    fault = (
        f"{len(tags)} {kind} of {groups} are not {part} of the "
        f"{'volume' if tdim == 3 else 'surface'} mesh"
    )
    if dim == tdim - 1:
        raise ValueError(
            f"Cannot read a mesh from '{path}': {fault}. Embed them in it (in Gmsh: embed or "
            "fragment), or remove the group."
        )
    warnings.warn(f"In '{path}', {fault}, and are left out.", stacklevel=3)


def _lowest_tags(mesh: Mesh, dim: int, rows: Integers, name: str) -> MeshTags:
    rows = rows[np.argsort(rows[:, 1], kind="stable")].astype(np.int32)
    entities, first = np.unique(rows[:, 0], return_index=True)
    tags = dolfinx.mesh.meshtags(mesh, dim, entities, rows[first, 1])
    tags.name = name
    return tags


def _groups(tagged: dict[int, tuple[Integers, Integers]], names: _Names) -> _Groups:
    groups = _Groups()
    for dim, (rows, tags) in tagged.items():
        rows = rows[np.argsort(rows[:, 1], kind="stable")]
        parts = np.split(rows[:, 0], np.searchsorted(rows[:, 1], tags[1:]))
        for tag, entities in zip(tags.tolist(), parts):
            name = names.get((dim, tag)) or str(tag)
            key = f"{name} (dim {dim}, tag {tag})" if name in groups else name
            groups[key] = PhysicalGroup(dim, tag, np.unique(entities).astype(np.int32))
    return groups
