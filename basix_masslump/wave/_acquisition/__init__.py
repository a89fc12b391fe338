"""What goes in and what is recorded.

It offers wavelets, sources, receivers and traces.
"""

from basix_masslump.wave._acquisition._moment import moment_from_cmt, moment_tensor
from basix_masslump.wave._acquisition._receivers import Receivers, Record
from basix_masslump.wave._acquisition._sources import Load, MomentSource, PointSource, Source
from basix_masslump.wave._acquisition._surface import on_surface
from basix_masslump.wave._acquisition._traces import Traces
from basix_masslump.wave._acquisition._wavelets import Gaussian, Ricker, Sampled, ToneBurst

__all__ = [
    "Gaussian",
    "Load",
    "MomentSource",
    "PointSource",
    "Receivers",
    "Record",
    "Ricker",
    "Sampled",
    "Source",
    "ToneBurst",
    "Traces",
    "moment_from_cmt",
    "moment_tensor",
    "on_surface",
]
