"""Look-up of the built-in elements and their rules."""

from typing import Any, TypeAlias

import basix
import basix.ufl
import numpy as np
import ufl

from basix_masslump.reference._cell import cell_name
from basix_masslump.reference._definition import Definition
from basix_masslump.reference._nodes import nodal_rule
from basix_masslump.reference._orbits import expand
from basix_masslump.reference._rule import Rule, require_rule, require_volume
from basix_masslump.reference._tetrahedra import TETRAHEDRA
from basix_masslump.reference._triangles import TRIANGLES

Cell: TypeAlias = str | basix.CellType | ufl.Cell | Definition

# Basix compares custom elements by nodes and space alone, so the definition, with its stiffness
# rule, has to travel on the element object itself.
ATTRIBUTE = "_masslump_definition"


def definitions(cell: str | basix.CellType | None = None) -> tuple[Definition, ...]:
    """Return the built-in elements of one cell, or all of them, by degree and node count."""
    return tuple(d for d in TRIANGLES + TETRAHEDRA if cell is None or d.cell == cell_name(cell))


def definition(cell: Cell, degree: int | None = None, *, nodes: int | None = None) -> Definition:
    """Return a built-in element as data.

    Args:
        cell: "triangle", "tetrahedron", or a cell of Basix, UFL or DOLFINx. A `Definition` is
            returned as it is, and a mass-lumped element or function space gives its own.
        degree: 1-4 for tetrahedra, 1-6 for triangles.
        nodes: The node count, where a degree has several elements. The default is the largest.
    """
    for key, value in ("degree", degree), ("nodes", nodes):
        if isinstance(value, Rule) or np.ndim(value):  # type: ignore[arg-type]
            hint = " Pass a rule as rule=." if isinstance(value, Rule) else ""
            raise ValueError(f"{key} must be one integer, not {value!r}.{hint}")
    if isinstance(cell, ufl.FunctionSpace | ufl.AbstractFiniteElement):
        cell = definition_of(cell)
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


def definition_of(space: Any) -> Definition:
    """Return the definition behind a function space or a UFL element."""
    ufl_element = space.ufl_element() if hasattr(space, "ufl_element") else space
    if not isinstance(ufl_element, basix.ufl._ElementBase):
        raise TypeError(f"Expected a function space, not {space!r}.")
    if ufl_element.sub_elements:
        found = {definition_of(sub) for sub in ufl_element.sub_elements}
        if len(found) > 1:
            raise ValueError(
                "The parts of this mixed space have different elements, each with its own "
                "rules. Pass the part that you mean: W.sub(i)."
            )
        return found.pop()
    if hasattr(ufl_element, ATTRIBUTE):
        return getattr(ufl_element, ATTRIBUTE)
    family, degree = ufl_element.family_name, ufl_element.degree
    if family == "P" and degree == 1 and not ufl_element.discontinuous:
        return definition(ufl_element.cell_type, 1)
    name = "discontinuous " * ufl_element.discontinuous + ("Lagrange" if family == "P" else family)
    raise ValueError(
        f"The {name} element of degree {degree} has no rule that lumps its mass. Build the "
        "space from basix_masslump.element(cell, degree) instead."
    )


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
    """Return the user's `rule=`, or else the element's own stiffness rule, checked for use."""
    chosen = stiffness_rule(element) if rule is None else require_rule(rule, element.dimension)
    return require_volume(chosen, "stiffness")
