"""Advancing a state.

It offers the stepper, its state and the stable step.
"""

from basix_masslump.wave._stepping._dablain import Dablain
from basix_masslump.wave._stepping._spectrum import (
    cell_work,
    default_step,
    local_gain,
    stable_step,
    stiffness_of_cells,
)
from basix_masslump.wave._stepping._state import State

__all__ = [
    "Dablain",
    "State",
    "cell_work",
    "default_step",
    "local_gain",
    "stable_step",
    "stiffness_of_cells",
]
