"""Explicit wave simulation: equations, materials, sources, receivers and time stepping.

Every equation is `M u'' + C u' + K u = f`. Every call that takes a mesh or a space is collective,
and so is every error.
"""

from basix_masslump import _parallel  # noqa: F401

# isort: split
from basix_masslump.wave._acquisition import (
    Driven,
    Fibre,
    Gaussian,
    Load,
    MomentSource,
    PointSource,
    Probe,
    Receivers,
    Ricker,
    Sampled,
    Source,
    ToneBurst,
    Traces,
    moment_from_cmt,
    moment_tensor,
    on_surface,
)
from basix_masslump.wave._medium import PML, Attenuation, Grid, buried_facets, by_tag, sponge
from basix_masslump.wave._stepping import Dablain, State, stable_step
from basix_masslump.wave._survey import Survey, survey
from basix_masslump.wave._systems import (
    System,
    acoustic,
    anisotropic,
    elastic,
    elastoacoustic,
    from_forms,
    scalar,
)

__all__ = [
    "PML",
    "Attenuation",
    "Dablain",
    "Driven",
    "Fibre",
    "Gaussian",
    "Grid",
    "Load",
    "MomentSource",
    "PointSource",
    "Probe",
    "Receivers",
    "Ricker",
    "Sampled",
    "Source",
    "State",
    "Survey",
    "System",
    "ToneBurst",
    "Traces",
    "acoustic",
    "anisotropic",
    "buried_facets",
    "by_tag",
    "elastic",
    "elastoacoustic",
    "from_forms",
    "moment_from_cmt",
    "moment_tensor",
    "on_surface",
    "scalar",
    "sponge",
    "stable_step",
    "survey",
]
