"""A mesh with its tags, groups and cell arrays, and how those reach its entities."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from basix_masslump._parallel import geometry_dofmap
from basix_masslump._types import Index
from basix_masslump.io._distribution._shares import Delivery, Shares
from basix_masslump.io._meshes import Integers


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
        cell_data: The file's cell arrays by name, as piecewise constant functions, which can
            serve as materials. A cell for which the file gives no value has NaN.
    """

    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None
    physical_groups: dict[str, PhysicalGroup]
    cell_data: dict[str, fem.Function] = field(default_factory=dict)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.mesh, self.cell_tags, self.facet_tags))


class Named(dict[str, Any]):
    """A dictionary whose errors list its names. Entries in `unlisted` are found by name only."""

    def __init__(self, kind: str = "entry"):
        self.kind = kind
        self.unlisted: dict[str, Any] = {}

    def __missing__(self, name: str) -> Any:
        if name in self.unlisted:
            return self.unlisted[name]
        raise KeyError(f"The mesh has no {self.kind} {name!r}. Its {self.kind}s are {list(self)}.")


def entity_nodes(mesh: Mesh, dim: int, nodes: Integers, entities: Any = slice(None)) -> Integers:
    """Return the vertices of entities, by the numbers that `nodes` gives to the geometry's."""
    topology = mesh.topology
    corners = topology.connectivity(topology.dim, 0).array.reshape(-1, topology.dim + 1)
    node = np.zeros(corners.max(initial=-1) + 1, dtype=nodes.dtype)
    node[corners] = nodes[geometry_dofmap(mesh)[:, : topology.dim + 1]]
    topology.create_entities(dim)
    topology.create_connectivity(dim, 0)
    return node[topology.connectivity(dim, 0).array.reshape(-1, dim + 1)[entities]]


def deliver(mesh: Mesh, dim: int, listed: Integers, points: int) -> tuple[Delivery, Index]:
    """Prepare to take values from listed entities to a new mesh. Collective.

    Args:
        mesh: The mesh.
        dim: The entities' dimension.
        listed: A row for each entity: a cell's input number, or else its input vertices.
        points: A bound on the vertices' numbers.

    Returns:
        The delivery, and the local entity of each value that it brings.
    """
    if dim == mesh.topology.dim:
        delivery = Delivery(mesh.comm, listed, mesh.topology.original_cell_index[:, None])
        return delivery, delivery.places
    # Few entities have only vertices that are listed, and only those need to travel.
    nodes, shares = np.asarray(mesh.geometry.input_global_indices), Shares(mesh.comm, points)
    wanted = np.zeros(len(shares.rows), dtype=bool)
    shares.put(wanted, listed, True)
    near = np.flatnonzero(entity_nodes(mesh, dim, shares.take(wanted, nodes)).all(axis=1))
    delivery = Delivery(mesh.comm, listed, entity_nodes(mesh, dim, nodes, near))
    return delivery, near[delivery.places].astype(np.int32)


def lowest_tags(mesh: Mesh, dim: int, entities: Index, values: npt.NDArray, name: str) -> MeshTags:
    """Return the lowest of each entity's values as tags."""
    order = np.lexsort([values, entities])
    first = order[np.diff(entities[order], prepend=-1) != 0]
    tags = dolfinx.mesh.meshtags(mesh, dim, entities[first], values[first])
    tags.name = name
    return tags


def members(entities: Index, values: npt.NDArray, tags: npt.ArrayLike) -> list[Index]:
    """Return the distinct entities that have each of the tags among their values."""
    order = np.lexsort((entities, values))
    entities, values = entities[order], values[order]
    new = np.ones(len(order), dtype=bool)
    new[1:] = (entities[1:] != entities[:-1]) | (values[1:] != values[:-1])
    entities, values = entities[new], values[new]
    starts, ends = np.searchsorted(values, tags), np.searchsorted(values, tags, side="right")
    return [entities[start:end] for start, end in zip(starts, ends)]


def cell_functions(
    mesh: Mesh, delivery: Delivery, arrays: dict[str, npt.NDArray]
) -> dict[str, fem.Function]:
    """Return the arrays, which have a row for each listed cell, as functions. Collective."""
    functions, spaces = Named("cell array"), {}
    for name, listed in arrays.items():
        shape = listed.shape[1:]
        if shape not in spaces:
            spaces[shape] = fem.functionspace(mesh, ("DG", 0, shape or None))
        function = fem.Function(spaces[shape], name=name, dtype=mesh.geometry.x.dtype)
        rows = function.x.array.reshape(-1, int(np.prod(shape)))
        rows[:] = np.nan
        values = delivery.carry(listed).reshape(-1, rows.shape[1])
        np.fmax.at(rows, spaces[shape].dofmap.list[delivery.places, 0], values)
        functions[name] = function
    return functions
