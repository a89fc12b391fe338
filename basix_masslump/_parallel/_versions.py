"""The calls into DOLFINx that differ between its versions, or reach behind its Python classes."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode, Mesh, MeshTags, create_cell_partitioner

from basix_masslump._types import Index


def _unwrapped(value: Any) -> Any:
    """Return the C++ object. Attributes that give one in 0.11 give its Python wrapper later."""
    return getattr(value, "_cpp_object", value)


def constrains(bc: fem.DirichletBC, V: fem.FunctionSpace) -> bool:
    """Return whether a condition is on `V` or on a part of it."""
    return _unwrapped(V).contains(_unwrapped(bc.function_space))


def space_of(bc: fem.DirichletBC, like: fem.FunctionSpace) -> fem.FunctionSpace | None:
    """Return the space of a condition, if it is a whole one with the mesh and element of `like`."""
    theirs, ours = _unwrapped(bc.function_space), _unwrapped(like)
    alike = theirs.element == ours.element and theirs.dofmap.bs == ours.dofmap.bs
    if theirs.mesh is not ours.mesh or len(theirs.component()) or not alike:
        return None
    return fem.FunctionSpace(like.mesh, like.ufl_element(), theirs)


def tags_belong_to(tags: MeshTags, mesh: Mesh) -> bool:
    """Return whether the tags were made on this mesh."""
    return _unwrapped(tags.topology) is _unwrapped(mesh.topology)


def geometry_dofmap(mesh: Mesh) -> Index:
    """Return each cell's rows of `mesh.geometry.x`."""
    return mesh.geometry.dofmaps[0]


def coordinate_element(mesh: Mesh) -> fem.CoordinateElement:
    """Return the element that maps the reference cell to the mesh's cells."""
    return mesh.geometry.cmaps[0]


def graph_partitioner(mode: GhostMode) -> Any:
    """Return a partitioner for `create_mesh`: SCOTCH, if DOLFINx has it.

    Some builds prefer ParMETIS, which hangs if none of a rank's cells has a neighbour.
    """
    method = getattr(dolfinx.graph, "partitioner_scotch", dolfinx.graph.partitioner)
    return create_cell_partitioner(method(), mode, 2)


def create_partitioned(
    comm: MPI.Comm, cells: npt.NDArray[np.int64], element: Any, x: npt.NDArray, owners: Index | None
) -> Mesh:
    """Create a mesh without ghost cells, as `dolfinx.mesh.create_mesh` does. Collective.

    Args:
        comm: The communicator.
        cells: This rank's share of the cells.
        element: The UFL element of the coordinates.
        x: This rank's share of the points.
        owners: The rank that each cell goes to, or None to have `graph_partitioner` decide.
    """

    def given(*_: object) -> object:
        return _unwrapped(dolfinx.graph.adjacencylist(np.asarray(owners)[:, None]))

    partitioner = None
    if comm.size > 1:
        partitioner = graph_partitioner(GhostMode.none) if owners is None else given
    # Given a plain table, the binding first tries it as a list and makes an array of every cell.
    tables = [np.ascontiguousarray(cells, dtype=np.int64).ravel()]
    cmap = fem.coordinate_element(element.basix_element)
    x = np.ascontiguousarray(x, dtype=cmap.dtype)
    mesh = dolfinx.cpp.mesh.create_mesh(comm, tables, [_unwrapped(cmap)], x, partitioner, 2)
    return Mesh(mesh, ufl.Mesh(element))
