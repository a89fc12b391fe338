"""Warnings about sources and receivers that would give zeros or garbage."""

from collections.abc import Sequence

from mpi4py import MPI

from basix_masslump._parallel import warn
from basix_masslump.wave._acquisition._reading import Reading
from basix_masslump.wave._acquisition._sources import Source
from basix_masslump.wave._systems import System


def check_sources(
    system: System, sources: Sequence[Source], t_span: tuple[float, float], dt: float, order: int
) -> None:
    """Warn of a source that injects nothing. Collective."""
    comm = system.function_space.mesh.comm
    for number, source in enumerate(sources):
        if not comm.allreduce(bool(abs(source.pattern).sum()), MPI.LOR):
            warn(f"Source {number} injects nothing: its strength is zero everywhere.", comm)


def check_reading(system: System, reading: Reading) -> None:
    """Warn of receivers that can read nothing. Collective."""
    comm = system.function_space.mesh.comm
    if not comm.allreduce(any(m.count_nonzero() for m in reading.weights.values()), MPI.LOR):
        warn("These receivers can read nothing: all their weights are zero.", comm)
