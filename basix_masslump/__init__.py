"""Mass-lumped tetrahedra and triangles for FEniCSx.

The elements, rules and measures here need neither DOLFINx, MPI nor a compiler. The
sub-modules `analysis`, `wave`, `lattice` and `io` are imported by name.
"""

from basix_masslump.reference._definition import Definition
from basix_masslump.reference._element import element
from basix_masslump.reference._measures import ds_mass, dx_mass, dx_stiffness
from basix_masslump.reference._orbits import Orbit
from basix_masslump.reference._rule import Rule
from basix_masslump.reference._table import definition, definitions, mass_rule, stiffness_rule

__version__ = "0.1.0"

__all__ = [
    "Definition",
    "Orbit",
    "Rule",
    "definition",
    "definitions",
    "ds_mass",
    "dx_mass",
    "dx_stiffness",
    "element",
    "mass_rule",
    "stiffness_rule",
]
