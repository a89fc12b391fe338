"""Explicit wave simulation: equations, materials, sources, receivers and time stepping.

Every equation is `M u'' + C u' + K u = f`. Every call that takes a mesh or a space is collective,
and so is every error.
"""

from basix_masslump.wave import _platform  # noqa: F401

# isort: split
from basix_masslump.wave._dablain import Dablain
from basix_masslump.wave._damping import sponge
from basix_masslump.wave._equations import acoustic, anisotropic, elastic, scalar
from basix_masslump.wave._from_forms import from_forms
from basix_masslump.wave._materials import by_tag
from basix_masslump.wave._moment import moment_tensor
from basix_masslump.wave._receivers import Receivers
from basix_masslump.wave._sources import Load, MomentSource, PointSource, Source
from basix_masslump.wave._spectrum import stable_step
from basix_masslump.wave._state import State
from basix_masslump.wave._survey import Survey, survey
from basix_masslump.wave._system import System
from basix_masslump.wave._traces import Traces
from basix_masslump.wave._wavelets import Gaussian, Ricker, Sampled

__all__ = [
    "Dablain",
    "Gaussian",
    "Load",
    "MomentSource",
    "PointSource",
    "Receivers",
    "Ricker",
    "Sampled",
    "Source",
    "State",
    "Survey",
    "System",
    "Traces",
    "acoustic",
    "anisotropic",
    "by_tag",
    "elastic",
    "from_forms",
    "moment_tensor",
    "scalar",
    "sponge",
    "stable_step",
    "survey",
]
