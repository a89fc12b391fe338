"""What goes in and what is recorded.

It offers wavelets, sources, receivers and traces.
"""

from basix_masslump.wave._acquisition._checks import Watch, check_reading, check_sources
from basix_masslump.wave._acquisition._driven import Driven
from basix_masslump.wave._acquisition._fibre import Fibre
from basix_masslump.wave._acquisition._moment import moment_from_cmt, moment_tensor
from basix_masslump.wave._acquisition._quantities import Stresses
from basix_masslump.wave._acquisition._reading import Reading
from basix_masslump.wave._acquisition._receivers import Probe, Receivers, reading_of
from basix_masslump.wave._acquisition._sources import (
    Load,
    MomentSource,
    PointSource,
    Source,
    signals_of,
)
from basix_masslump.wave._acquisition._surface import on_surface
from basix_masslump.wave._acquisition._traces import Traces
from basix_masslump.wave._acquisition._wavelets import Gaussian, Ricker, Sampled, ToneBurst

__all__ = [
    "Driven",
    "Fibre",
    "Gaussian",
    "Load",
    "MomentSource",
    "PointSource",
    "Probe",
    "Reading",
    "Receivers",
    "Ricker",
    "Sampled",
    "Source",
    "Stresses",
    "ToneBurst",
    "Traces",
    "Watch",
    "check_reading",
    "check_sources",
    "moment_from_cmt",
    "moment_tensor",
    "on_surface",
    "reading_of",
    "signals_of",
]
