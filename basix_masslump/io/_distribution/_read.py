"""Meshes from files: parsed, checked, and distributed with their tags."""

import os

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from basix_masslump._cells import Geometry, check_mesh
from basix_masslump._drafts import PathLike
from basix_masslump._parallel import create_partitioned, require_comm, warn
from basix_masslump.io._distribution._clean import CleanMesh, clean
from basix_masslump.io._distribution._data import (
    MeshData,
    Named,
    PhysicalGroup,
    cell_functions,
    deliver,
    lowest_tags,
    members,
)
from basix_masslump.io._meshes import UNTAGGED, Integers, RawMesh, choose_tags, parse
from basix_masslump.reference import real_type

_Names = dict[tuple[int, int], str]


def read_mesh(
    path: PathLike,
    comm: MPI.Comm,
    *,
    dtype: npt.DTypeLike | None = None,
    tag_array: str | None = None,
) -> MeshData:
    """Read a mesh of triangles or tetrahedra with its tags and cell arrays. Collective.

    The suffix gives the format: Gmsh (`.msh`), Exodus II (`.exo`), XDMF (`.xdmf`), SeisSol's PUML
    (`.h5`), VTK (`.vtu`, `.vtk`), Abaqus (`.inp`), MED, and the others that the manual lists. The
    mesh has no ghost cells, `mesh.topology.original_cell_index` counts the cells in the file's
    order, and curved cells stay curved. A flat mesh of triangles loses its constant coordinate.

    Args:
        path: The file. Only rank 0 must be able to open it.
        comm: The communicator.
        dtype: The float type of the coordinates; DOLFINx's default if not given.
        tag_array: The cell array that holds the tags, if a file without groups has several.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, or its mesh cannot be used. Every rank raises.
        MemoryError: If the mesh cannot fit.
    """
    require_comm(comm, "read_mesh(path, comm)")
    real = real_type(dtype, dolfinx.default_real_type)
    raw = parse(comm, path)
    try:
        choose_tags(comm, raw, tag_array)
        share = clean(comm, raw, real)
    except (ValueError, MemoryError) as error:
        kind = ValueError if isinstance(error, ValueError) else MemoryError
        raise kind(f"Cannot read a mesh from '{os.fspath(path)}': {error}") from error
    element = basix.ufl.element(
        "Lagrange",
        share.shape,
        share.degree,
        basix.LagrangeVariant.equispaced,
        shape=share.points.shape[1:],
        dtype=real,
    )
    mesh = create_partitioned(comm, share.cells, element, share.points, None)
    share = share._replace(cells=share.cells[:0].copy())
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    data = _with_tags(path, mesh, share, raw)
    geometry = Geometry(mesh)
    geometry.note_file(share.round_off)
    for note in raw.notes:
        warn(f"In '{os.fspath(path)}', {note}", comm)
    check_mesh(geometry)
    return data


def _with_tags(path: PathLike, mesh: Mesh, share: CleanMesh, raw: RawMesh) -> MeshData:
    comm, tdim = mesh.comm, mesh.topology.dim
    points = comm.allreduce(len(share.points)) + 1
    mesh_tags, groups = {}, Named("group")
    functions: dict = Named("cell array")
    for dim, (listed, given) in sorted(share.tagged.items(), reverse=True):
        arrays = share.arrays if dim == tdim else {}
        if not comm.allreduce(bool(arrays) or bool((given != UNTAGGED).any()), MPI.LOR):
            continue
        delivery, entities = deliver(mesh, dim, listed, points)
        if dim == tdim:
            functions = cell_functions(mesh, delivery, arrays)
        else:
            _report_loose(path, mesh, dim, given[delivery.lost()], raw.names)
        values = delivery.carry(given)
        del delivery
        entities, values = entities[values != UNTAGGED], values[values != UNTAGGED].astype(np.int32)
        tags = _on_any_rank(comm, values)
        for tag, part in zip(tags, members(entities, values, tags)):
            name = raw.names.get((dim, tag)) or str(tag)
            key = f"{name} (dim {dim}, tag {tag})" if name in groups else name
            (groups.unlisted if tag in raw.unlisted else groups)[key] = PhysicalGroup(
                dim, tag, part
            )
        if dim >= tdim - 1 and set(tags) - raw.unlisted:
            keep = ~np.isin(values, list(raw.unlisted))
            name = "cell_tags" if dim == tdim else "facet_tags"
            mesh_tags[dim] = lowest_tags(mesh, dim, entities[keep], values[keep], name)
    return MeshData(mesh, mesh_tags.get(tdim), mesh_tags.get(tdim - 1), groups, functions)


def _on_any_rank(comm: MPI.Comm, tags: npt.NDArray) -> list[int]:
    return sorted(set().union(*comm.allgather(np.unique(tags).tolist())))


def _report_loose(path: PathLike, mesh: Mesh, dim: int, tags: Integers, names: _Names) -> None:
    """Refuse tagged facets that no cell has. Lesser entities only get a warning."""
    comm, tdim = mesh.comm, mesh.topology.dim
    if not (count := comm.allreduce(len(tags))):
        return
    groups = " and ".join(
        f'group {tag}, "{names[dim, tag]}"' if (dim, tag) in names else f"group {tag}"
        for tag in _on_any_rank(comm, tags)
    )
    kind, part = [("points", "vertices"), ("lines", "edges"), ("triangles", "faces")][dim]
    fault = (
        f"{count} {kind} of {groups} are not {part} of the "
        f"{'volume' if tdim == 3 else 'surface'} mesh"
    )
    if dim == tdim - 1:
        raise ValueError(
            f"Cannot read a mesh from '{path}': {fault}. Embed them in it (in Gmsh: embed or "
            "fragment), or remove the group."
        )
    warn(f"In '{path}', {fault}, and are left out.", comm)
