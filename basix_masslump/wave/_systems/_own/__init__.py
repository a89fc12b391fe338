"""The user's own forms: what they are made of, and how that goes onto the generated kernel."""

from basix_masslump.wave._systems._own._fast import fast_action
from basix_masslump.wave._systems._own._integrals import Obstacle, space_of, with_subdomains
from basix_masslump.wave._systems._own._speeds import form_speeds
from basix_masslump.wave._systems._own._terms import DENSE, nodal_blocks

__all__ = [
    "DENSE",
    "Obstacle",
    "fast_action",
    "form_speeds",
    "nodal_blocks",
    "space_of",
    "with_subdomains",
]
