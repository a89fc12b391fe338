"""Look-up of the built-in elements and their rules."""

import basix

from basix_masslump.reference._cell import cell_name
from basix_masslump.reference._definition import Definition
from basix_masslump.reference._nodes import nodal_rule
from basix_masslump.reference._orbits import expand
from basix_masslump.reference._rule import Rule, require_rule
from basix_masslump.reference._tetrahedra import TETRAHEDRA
from basix_masslump.reference._triangles import TRIANGLES

Cell = str | basix.CellType | Definition


def definitions(cell: str | basix.CellType | None = None) -> tuple[Definition, ...]:
    """Return the built-in elements of one cell, or all of them, by degree and node count."""
    return tuple(d for d in TRIANGLES + TETRAHEDRA if cell is None or d.cell == cell_name(cell))


def definition(cell: Cell, degree: int | None = None, *, nodes: int | None = None) -> Definition:
    """Return a built-in element as data.

    Args:
        cell: "triangle", "tetrahedron" or a `basix.CellType`. A `Definition` is returned as it is.
        degree: 1-4 for tetrahedra, 1-6 for triangles.
        nodes: The node count, where a degree has several elements. The default is the largest.
    """
    if isinstance(cell, Definition):
        if degree not in (None, cell.degree) or nodes not in (None, cell.nodes):
            raise ValueError(
                f"The definition is the element {cell.name}, which contradicts degree={degree}, "
                f"nodes={nodes}. Leave those out."
            )
        return cell
    name = cell_name(cell)
    known = definitions(name)
    of_degree = {d.nodes: d for d in known if d.degree == degree}
    if not of_degree:
        raise ValueError(
            f"There is no mass-lumped {name} of degree {degree!r}; "
            f"the degrees are 1 to {known[-1].degree}."
        )
    if nodes is not None and nodes not in of_degree:
        raise ValueError(
            f"There is no {name} of degree {degree} with {nodes!r} nodes; "
            f"choose nodes from {list(of_degree)}."
        )
    return of_degree[max(of_degree) if nodes is None else nodes]


def mass_rule(cell: Cell, degree: int | None = None, *, nodes: int | None = None) -> Rule:
    """Return the rule that lumps the mass. Its points are the nodes, in dof order."""
    return nodal_rule(definition(cell, degree, nodes=nodes))


def stiffness_rule(cell: Cell, degree: int | None = None, *, nodes: int | None = None) -> Rule:
    """Return the element's rule for the stiffness."""
    found = definition(cell, degree, nodes=nodes)
    if not found.stiffness:
        raise ValueError(
            f"The element {found.name} has no stiffness rule. Find one with "
            "analysis.search_rules, and put it into the Definition or pass it as rule=."
        )
    return expand(found.stiffness)


def chosen_rule(element: Definition, rule: Rule | None) -> Rule:
    """Return the user's `rule=`, checked, or else the element's own stiffness rule."""
    return stiffness_rule(element) if rule is None else require_rule(rule, element.dimension)
