"""The stiffness action on arrays of cells, as generated C.

It offers the generator, the compiled library, batches of cells and the orders of a sweep. It knows
nothing of DOLFINx or MPI.
"""

from basix_masslump.kernel._batches import Batches
from basix_masslump.kernel._compile import build
from basix_masslump.kernel._generate import Tables, generate
from basix_masslump.kernel._library import Library, aligned_zeros
from basix_masslump.kernel._ordering import curve_order, number_by_last_use

__all__ = [
    "Batches",
    "Library",
    "Tables",
    "aligned_zeros",
    "build",
    "curve_order",
    "generate",
    "number_by_last_use",
]
