"""What the ground is made of, and how it ends.

It offers materials, the media that turn them into inertia and moduli, and damping.
"""

from basix_masslump.wave._medium._boundaries import buried_facets
from basix_masslump.wave._medium._damping import NodalDamping, impedance_blocks, sponge
from basix_masslump.wave._medium._grid import Grid
from basix_masslump.wave._medium._materials import Material, by_tag
from basix_masslump.wave._medium._media import (
    Medium,
    acoustic_medium,
    anisotropic_medium,
    as_given,
    christoffel,
    flux_tensors,
    isotropic_medium,
    scalar_medium,
)

__all__ = [
    "Grid",
    "Material",
    "Medium",
    "NodalDamping",
    "acoustic_medium",
    "anisotropic_medium",
    "as_given",
    "buried_facets",
    "by_tag",
    "christoffel",
    "flux_tensors",
    "impedance_blocks",
    "isotropic_medium",
    "scalar_medium",
    "sponge",
]
