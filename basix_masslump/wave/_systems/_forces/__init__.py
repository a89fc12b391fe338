"""Forces with a memory: attenuation and the perfectly matched layer.

It offers their `ForceLaw`. The mathematics is in `_plain.py`, and `_swept.py` does the same in C.
"""

from basix_masslump.wave._systems._forces._law import Dissipation
from basix_masslump.wave._systems._forces._recursions import shares

__all__ = ["Dissipation", "shares"]
