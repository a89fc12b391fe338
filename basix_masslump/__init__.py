"""Mass-lumped tetrahedra and triangles for FEniCSx.

The elements, rules and measures here need neither DOLFINx, MPI nor a compiler. The
sub-modules `analysis`, `wave`, `lattice`, `meshing`, `io` and `adjoint` are imported by name.
"""

from basix_masslump import _installation  # noqa: F401

# isort: split
from basix_masslump.reference import (
    Definition,
    Orbit,
    Rule,
    definition,
    definitions,
    ds_mass,
    dx_mass,
    dx_stiffness,
    element,
    mass_rule,
    stiffness_rule,
)

__version__ = "0.2.0"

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
