"""What the ground is made of, and how it ends.

It offers materials, the media that turn them into inertia and moduli, and damping.
"""

from basix_masslump.wave._medium._attenuation import (
    Attenuation,
    check_attenuation,
    relaxing_moduli,
    split_moduli,
)
from basix_masslump.wave._medium._boundaries import buried_facets
from basix_masslump.wave._medium._damping import (
    NodalDamping,
    Sides,
    Sponge,
    exterior_sides,
    facet_nodes,
    impedance_blocks,
    sponge,
)
from basix_masslump.wave._medium._fluids import part_at_shore
from basix_masslump.wave._medium._grid import Grid
from basix_masslump.wave._medium._laws import (
    ACOUSTIC,
    ANISOTROPIC,
    ELASTIC,
    LAME,
    SCALAR,
    Formula,
    Law,
    christoffel,
    flux_tensors,
)
from basix_masslump.wave._medium._materials import Material, Sites, by_tag
from basix_masslump.wave._medium._media import Evaluate, Medium, check_materials
from basix_masslump.wave._medium._pml import PML, Layer
from basix_masslump.wave._medium._transposes import Transpose, transpose_of

__all__ = [
    "ACOUSTIC",
    "ANISOTROPIC",
    "ELASTIC",
    "LAME",
    "PML",
    "SCALAR",
    "Attenuation",
    "Evaluate",
    "Formula",
    "Grid",
    "Law",
    "Layer",
    "Material",
    "Medium",
    "NodalDamping",
    "Sides",
    "Sites",
    "Sponge",
    "Transpose",
    "buried_facets",
    "by_tag",
    "check_attenuation",
    "check_materials",
    "christoffel",
    "exterior_sides",
    "facet_nodes",
    "flux_tensors",
    "impedance_blocks",
    "part_at_shore",
    "relaxing_moduli",
    "split_moduli",
    "sponge",
    "transpose_of",
]
