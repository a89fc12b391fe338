"""Advancing a state.

It offers the stepper, its state and the stable step.
"""

from basix_masslump.wave._stepping._dablain import Dablain
from basix_masslump.wave._stepping._forcing import Forcing, Instant
from basix_masslump.wave._stepping._loop import Loop, Vectors
from basix_masslump.wave._stepping._operators import SweptOperators, SweptVector
from basix_masslump.wave._stepping._spectrum import (
    cell_work,
    default_step,
    local_gain,
    stable_step,
    stiffness_of_cells,
)
from basix_masslump.wave._stepping._state import State, initial_values

__all__ = [
    "Dablain",
    "Forcing",
    "Instant",
    "Loop",
    "State",
    "SweptOperators",
    "SweptVector",
    "Vectors",
    "cell_work",
    "default_step",
    "initial_values",
    "local_gain",
    "stable_step",
    "stiffness_of_cells",
]
