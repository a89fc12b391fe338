"""From a medium and a space to M, C and K, on either back end.

It offers the equations, and the interface through which a system is stepped.
"""

from basix_masslump.wave._systems._equations import acoustic, anisotropic, elastic, scalar
from basix_masslump.wave._systems._from_forms import from_forms
from basix_masslump.wave._systems._kernel import power_of_two
from basix_masslump.wave._systems._system import Physics, System, require_system

__all__ = [
    "Physics",
    "System",
    "acoustic",
    "anisotropic",
    "elastic",
    "from_forms",
    "power_of_two",
    "require_system",
    "scalar",
]
