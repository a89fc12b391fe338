"""An element's nodes in dof order: by vertex, edge, face and cell, as Basix numbers them."""

import functools

import basix
import numpy as np

from basix_masslump._types import Array
from basix_masslump.reference._definition import Definition
from basix_masslump.reference._orbits import orbit_points
from basix_masslump.reference._rule import Rule


def nodes_by_entity(definition: Definition) -> list[list[Array]]:
    """Return `[dimension][entity]` tables with one row per node: coordinates, then the weight.

    Each entity lists its nodes in the same order relative to its own vertices. That is what
    lets Basix match them between two cells by a permutation.
    """
    cell_type = basix.CellType[definition.cell]
    corners = np.asarray(basix.geometry(cell_type))
    tables = []
    for dim, entities in enumerate(basix.topology(cell_type)):
        rows = [
            (*point[: dim + 1], orbit.weight)
            for orbit in definition.mass
            for point in orbit_points(orbit)
            if point[: dim + 1].all() and not point[dim + 1 :].any()
        ]
        local = np.array(rows).reshape(-1, dim + 2)
        tables.append(
            [
                np.column_stack([local[:, :-1] @ corners[entity], local[:, -1]])
                for entity in entities
            ]
        )
    return tables


@functools.cache
def nodal_rule(definition: Definition) -> Rule:
    """Return the mass rule, whose points are the nodes in dof order."""
    table = np.vstack([rows for entities in nodes_by_entity(definition) for rows in entities])
    return Rule(table[:, :-1], table[:, -1])
