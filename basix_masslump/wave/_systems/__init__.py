"""From a medium and a space to M, C and K, on either back end.

It offers the equations, and the interface through which a system is stepped.
"""

from basix_masslump.wave._systems._elastoacoustic import elastoacoustic
from basix_masslump.wave._systems._equations import acoustic, anisotropic, elastic, scalar
from basix_masslump.wave._systems._field import Discretisation, Field, Memory, Part
from basix_masslump.wave._systems._forces import Dissipation, shares
from basix_masslump.wave._systems._from_forms import from_forms
from basix_masslump.wave._systems._kernel import (
    CellPass,
    KernelAction,
    Pass,
    hiding,
    load_library,
    power_of_two,
)
from basix_masslump.wave._systems._layout import Layout
from basix_masslump.wave._systems._resolution import cell_frequencies, cell_speeds
from basix_masslump.wave._systems._system import System, discretisation_of, held_entries

__all__ = [
    "CellPass",
    "Discretisation",
    "Dissipation",
    "Field",
    "KernelAction",
    "Layout",
    "Memory",
    "Part",
    "Pass",
    "System",
    "acoustic",
    "anisotropic",
    "cell_frequencies",
    "cell_speeds",
    "discretisation_of",
    "elastic",
    "elastoacoustic",
    "from_forms",
    "held_entries",
    "hiding",
    "load_library",
    "power_of_two",
    "scalar",
    "shares",
]
