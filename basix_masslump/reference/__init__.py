"""The reference cell: orbits, spaces, rules, elements and measures.

It offers the definitions and their tables, and needs neither DOLFINx nor a compiler.
"""

from basix_masslump.reference._cell import DIMENSIONS, barycentric, cell_name, real_type
from basix_masslump.reference._definition import Definition
from basix_masslump.reference._element import element, tabulate
from basix_masslump.reference._measures import ds_mass, dx_mass, dx_stiffness, facet_rule
from basix_masslump.reference._nodes import nodal_rule
from basix_masslump.reference._orbits import TOLERANCE, Orbit, expand, orbit_points
from basix_masslump.reference._rule import Rule, require_rule, require_volume
from basix_masslump.reference._space import (
    highest_degree,
    monomials,
    orthonormal_basis,
    tabulate_space,
)
from basix_masslump.reference._table import (
    Cell,
    chosen_rule,
    definition,
    definition_of,
    definitions,
    mass_rule,
    stiffness_rule,
)

__all__ = [
    "DIMENSIONS",
    "TOLERANCE",
    "Cell",
    "Definition",
    "Orbit",
    "Rule",
    "barycentric",
    "cell_name",
    "chosen_rule",
    "definition",
    "definition_of",
    "definitions",
    "ds_mass",
    "dx_mass",
    "dx_stiffness",
    "element",
    "expand",
    "facet_rule",
    "highest_degree",
    "mass_rule",
    "monomials",
    "nodal_rule",
    "orbit_points",
    "orthonormal_basis",
    "real_type",
    "require_rule",
    "require_volume",
    "stiffness_rule",
    "tabulate",
    "tabulate_space",
]
