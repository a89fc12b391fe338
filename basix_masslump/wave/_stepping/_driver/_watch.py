"""Noticing changes that a DOLFINx user expects to count, and that the stepper would ignore."""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from basix_masslump._parallel import constrains, warn
from basix_masslump.wave._systems import System, discretisation_of, held_entries


class Watch:
    """Looks at the user's functions and the boundary values, less and less often. Collective."""

    def __init__(self, system: System, functions: Mapping[str, fem.Function]):
        self._system, self._functions = system, functions
        self._comm = system.function_space.mesh.comm
        self._sums: dict[str, int] = {}
        self._publications, self._said = 0, set[str]()

    def published(self, *, last: bool) -> None:
        """Note that the functions have just been set, perhaps for the `last` time in a run."""
        self._publications += 1
        self._sums = {}
        if last or self._publications.bit_count() == 1:
            self._sums = {name: _checksum(f) for name, f in self._functions.items()}

    def check(self) -> None:
        """Warn, once, of what the user has changed since `published`."""
        if not self._sums:
            return
        for name, before in self._sums.items():
            self._warn_if(
                _checksum(self._functions[name]) != before,
                f"stepper.{name} was changed, but it is only a copy, and the next step overwrites "
                "it. Start from u0= and v0=, or assign stepper.state.",
            )
        self._sums = {}
        for field in discretisation_of(self._system).fields:
            bcs = tuple(bc for bc in self._system.bcs if constrains(bc, field.space))
            entries, values = held_entries(field.space, bcs)
            copied = np.isin(entries, field.held)
            built = field.held_values[np.searchsorted(field.held, entries[copied])]
            self._warn_if(
                not np.array_equal(values[copied], built),
                "A Dirichlet value was changed, but the system holds the one that it was built "
                "with. For a value that changes in time, put wave.Driven(bc, wavelet) in sources=.",
            )

    def _warn_if(self, changed: bool, message: str) -> None:
        if self._comm.allreduce(changed, MPI.LOR) and message not in self._said:
            self._said.add(message)
            warn(message, self._comm)


def _checksum(function: fem.Function) -> int:
    """Return the sum of the bits of the owned values. Ghosts may be refreshed without harm."""
    dofmap, values = function.function_space.dofmap, function.x.array
    owned = values[: dofmap.index_map.size_local * dofmap.index_map_bs]
    return int(owned.view(f"u{owned.itemsize}").sum(dtype=f"u{owned.itemsize}"))
