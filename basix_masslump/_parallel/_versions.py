"""The calls into DOLFINx that differ between its versions, or reach behind its Python classes."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from basix_masslump._types import Index


def _unwrapped(value: Any) -> Any:
    """Return the C++ object. Attributes that give one in 0.11 give its Python wrapper later."""
    return getattr(value, "_cpp_object", value)


def constrains(bc: fem.DirichletBC, V: fem.FunctionSpace) -> bool:
    """Return whether a condition is on `V` or on a part of it."""
    return _unwrapped(V).contains(_unwrapped(bc.function_space))


def tags_belong_to(tags: MeshTags, mesh: Mesh) -> bool:
    """Return whether the tags were made on this mesh."""
    return _unwrapped(tags.topology) is _unwrapped(mesh.topology)


def geometry_dofmap(mesh: Mesh) -> Index:
    """Return each cell's rows of `mesh.geometry.x`."""
    return mesh.geometry.dofmaps[0]


def coordinate_element(mesh: Mesh) -> fem.CoordinateElement:
    """Return the element that maps the reference cell to the mesh's cells."""
    return mesh.geometry.cmaps[0]


def create_partitioned(
    comm: MPI.Comm, cells: npt.NDArray[np.int64], element: Any, x: npt.NDArray, owners: Index | None
) -> Mesh:
    """Create a mesh without ghost cells, whose cells go to the ranks `owners`. Collective.

    On one rank `owners` can be None.
    """

    def partitioner(*_: object) -> object:
        return _unwrapped(dolfinx.graph.adjacencylist(np.reshape(owners, (-1, 1))))  # type: ignore[arg-type]

    return dolfinx.mesh.create_mesh(comm, cells, element, x, partitioner if comm.size > 1 else None)
