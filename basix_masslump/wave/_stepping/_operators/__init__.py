"""K and the inverse mass W of one field, on vectors of either back end.

It offers what the integrators and the search for the stable step are written in: the two products,
the sets of cells that take local steps, damping, and the energy.
"""

from basix_masslump.wave._stepping._operators._damping import Damping
from basix_masslump.wave._stepping._operators._lanczos import largest_eigenvalue, node_phases, noise
from basix_masslump.wave._stepping._operators._levels import (
    Levels,
    cell_eigenvalues,
    choose_levels,
    no_levels,
    work_of_cells,
)
from basix_masslump.wave._stepping._operators._plain import Operators, PlainOperators, Vector
from basix_masslump.wave._stepping._operators._products import (
    dot,
    inertia,
    times_inverse_mass,
    times_stiffness,
)
from basix_masslump.wave._stepping._operators._sweep import SweptOperators, SweptVector

__all__ = [
    "Damping",
    "Levels",
    "Operators",
    "PlainOperators",
    "SweptOperators",
    "SweptVector",
    "Vector",
    "cell_eigenvalues",
    "choose_levels",
    "dot",
    "inertia",
    "largest_eigenvalue",
    "no_levels",
    "node_phases",
    "noise",
    "times_inverse_mass",
    "times_stiffness",
    "work_of_cells",
]
