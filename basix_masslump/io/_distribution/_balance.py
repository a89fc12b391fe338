"""A partition in which every rank has the same work, when cells differ in cost."""

import dataclasses
from typing import TypeVar

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from basix_masslump._cells import Geometry, format_point
from basix_masslump._parallel import (
    collective_errors,
    create_partitioned,
    geometry_dofmap,
    input_cells,
)
from basix_masslump._types import Array, Index
from basix_masslump.io._distribution._bisection import bisect
from basix_masslump.io._distribution._data import (
    MeshData,
    Named,
    cell_functions,
    deliver,
    entity_nodes,
    lowest_tags,
    members,
)
from basix_masslump.io._distribution._shares import Delivery, Shares

_Given = TypeVar("_Given", Mesh, MeshData)


def balance(mesh: _Given, weights: fem.Function | npt.ArrayLike) -> _Given:
    """Return a copy of a mesh, partitioned so that all ranks have the same weight. Collective.

    As far as plane cuts allow, they get the same number of cells as well. Local steps need both,
    since ranks wait for each other after the sweep over all cells and again after the filter.

    The cells keep their input numbers and the order of their nodes, so checkpoints and the cells
    of points stay the same. The copy has no ghost cells. Build spaces and systems anew on it.

    Args:
        mesh: A mesh, or what `read_mesh` returns, whose tags, groups and cell arrays move too.
        weights: The cost of each cell: a piecewise constant function on the mesh, or an array
            with a value for each cell that this rank owns.

    Raises:
        ValueError: On every rank, if the weights do not fit the mesh, are negative or not finite.
    """
    old = mesh.mesh if isinstance(mesh, MeshData) else mesh
    if not isinstance(old, Mesh):
        raise TypeError(f"Expected a DOLFINx mesh or what read_mesh returns, not {mesh!r}.")
    geometry = Geometry(old)
    owners = bisect(old.comm, geometry.centres(), _checked(geometry, weights))
    copy = _Copy(geometry, owners)
    if not isinstance(mesh, MeshData):
        return copy.mesh
    arrays = {
        name: _cell_values(f, geometry.owned).reshape(geometry.owned, *f.ufl_shape)
        for name, f in mesh.cell_data.items()
    }
    delivery, _ = copy.deliver(geometry.dim, np.arange(geometry.owned, dtype=np.int32))
    groups = Named("group")
    groups.update(copy.groups(mesh.physical_groups))
    return dataclasses.replace(
        mesh,
        mesh=copy.mesh,
        cell_tags=copy.tags(mesh.cell_tags),
        facet_tags=copy.tags(mesh.facet_tags),
        physical_groups=groups,
        cell_data=cell_functions(copy.mesh, delivery, arrays),
    )


def _cell_values(function: fem.Function, count: int) -> npt.NDArray:
    dofmap = function.function_space.dofmap
    return function.x.array.reshape(-1, dofmap.bs)[dofmap.list[:count, 0]]


def _checked(geometry: Geometry, weights: fem.Function | npt.ArrayLike) -> Array:
    with collective_errors(geometry.mesh.comm):
        if isinstance(weights, fem.Function):
            V = weights.function_space
            if V.mesh is not geometry.mesh or V.dofmap.list.shape[1] * V.dofmap.bs != 1:
                raise ValueError('weights must be a scalar function in ("DG", 0) on this mesh.')
            weights = _cell_values(weights, geometry.owned).ravel()
        values = np.asarray(weights, dtype=np.float64)
        if values.shape not in ((geometry.owned,), (len(geometry_dofmap(geometry.mesh)),)):
            raise ValueError(
                f"weights must have a value for each of the {geometry.owned} cells that rank "
                f"{geometry.mesh.comm.rank} owns, not the shape {values.shape}."
            )
        values = values[: geometry.owned]
        if (bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
            raise ValueError(
                f"weights must be finite and not negative, but the cell at "
                f"{format_point(geometry.centres()[bad[0]])} has {values[bad[0]]}."
            )
    if not geometry.mesh.comm.allreduce(bool(values.any()), MPI.LOR):
        raise ValueError("The weights are all zero. Give each cell its cost.")
    return values


class _Copy:
    """A mesh with new owners for its cells, and the way there for what is on its entities."""

    def __init__(self, geometry: Geometry, owners: Index):
        old = self._old = geometry.mesh
        comm, self._numbers = old.comm, input_cells(old)
        self._nodes = np.asarray(old.geometry.input_global_indices)
        self._points = comm.allreduce(int(self._nodes.max(initial=-1)), MPI.MAX) + 1
        shares = Shares(comm, self._points)
        x = np.zeros((len(shares.rows), geometry.gdim), dtype=old.geometry.x.dtype)
        shares.put(x, self._nodes, geometry.coordinates())
        # DOLFINx numbers the cells in the order in which the ranks give them.
        rows = np.column_stack([self._nodes[geometry_dofmap(old)[: geometry.owned]], owners])
        shares = Shares(comm, comm.allreduce(geometry.owned))
        cells = np.empty((len(shares.rows), rows.shape[1]), dtype=np.int64)
        shares.put(cells, self._numbers, rows)
        element = old.ufl_domain().ufl_coordinate_element()
        self.mesh = create_partitioned(comm, cells[:, :-1], element, x, cells[:, -1].astype("i4"))
        self.mesh.name = old.name
        self.mesh.topology.create_connectivity(geometry.dim - 1, geometry.dim)
        if geometry.from_file:
            Geometry(self.mesh).note_file(geometry.tolerance)

    def deliver(self, dim: int, entities: Index) -> tuple[Delivery, Index]:
        """Prepare to take values from old entities, which are not ghost cells, to the new ones."""
        if dim == self._old.topology.dim:
            listed = self._numbers[entities, None]
        else:
            listed = entity_nodes(self._old, dim, self._nodes, entities)
        return deliver(self.mesh, dim, listed, self._points)

    def tags(self, tags: MeshTags | None) -> MeshTags | None:
        """Return tags on the new mesh."""
        if tags is None:
            return None
        return lowest_tags(
            self.mesh, tags.dim, *self._move(tags.dim, tags.indices, tags.values), tags.name
        )

    def groups(self, groups: dict) -> dict:
        """Return groups on the new mesh."""
        moved = dict(groups)
        for dim in sorted({group.dim for group in groups.values()}):
            names = [name for name, group in groups.items() if group.dim == dim]
            parts, numbers = [groups[name].entities for name in names], np.arange(len(names))
            arrived = self._move(dim, np.concatenate(parts), numbers.repeat(list(map(len, parts))))
            for name, entities in zip(names, members(*arrived, numbers)):
                moved[name] = dataclasses.replace(groups[name], entities=entities)
        return moved

    def _move(self, dim: int, entities: Index, values: npt.NDArray) -> tuple[Index, npt.NDArray]:
        keep = (entities < len(self._numbers)) | (dim < self._old.topology.dim)
        delivery, arrived = self.deliver(dim, entities[keep])
        return arrived, delivery.carry(values[keep])
