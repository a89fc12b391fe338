"""Advancing a state.

It offers the stepper, its state and the stable step.
"""

from basix_masslump.wave._stepping._dablain import Dablain
from basix_masslump.wave._stepping._spectrum import default_step, stable_step
from basix_masslump.wave._stepping._state import State

__all__ = ["Dablain", "State", "default_step", "stable_step"]
