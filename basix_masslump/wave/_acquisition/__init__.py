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

__all__ = [
    "Driven",
    "Fibre",
    "Load",
    "MomentSource",
    "PointSource",
    "Probe",
    "Reading",
    "Receivers",
    "Source",
    "Stresses",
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
