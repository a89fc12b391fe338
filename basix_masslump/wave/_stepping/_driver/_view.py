"""The fields as the user sees them, and the changes to them that the stepper would ignore."""

from collections.abc import Callable, Mapping

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from basix_masslump._parallel import constrains, release_zeros, warn
from basix_masslump.wave._systems import System, discretisation_of, held_entries


class View:
    """A `Function` for each field. Creating it and its methods are collective unless noted.

    Where filling them is local, they take neither time nor memory until the user asks for one.
    """

    def __init__(self, system: System):
        self._system, self._comm = system, system.function_space.mesh.comm
        self.functions = {
            name: fem.Function(V, name=name, dtype=V.mesh.geometry.x.dtype)
            for name, V in discretisation_of(system).spaces.items()
        }
        self._wanted = self._due = False
        self._sums: dict[str, int] = {}
        self._updates, self._said = 0, set[str]()

    def put_aside(self, local: bool) -> None:
        """Give back the memory of the functions, which are zero, if filling them is `local`."""
        self._wanted = not local
        for function in self.functions.values() if local else ():
            release_zeros(function.x.array)

    def get(self, name: str, fill: Callable[[Mapping[str, fem.Function]], None]) -> fem.Function:
        """Return a function, which is kept up to date from now on. Local."""
        if not self._wanted:
            self._wanted = True
            self._fill(fill)
        return self.functions[name]

    def update(self, fill: Callable[[Mapping[str, fem.Function]], None], last: bool) -> None:
        """Follow the fields. The `last` update of a run, and ever fewer others, are watched."""
        self._updates += 1
        self._due = last or self._updates.bit_count() == 1
        if self._wanted:
            self._fill(fill)

    def _fill(self, fill: Callable[[Mapping[str, fem.Function]], None]) -> None:
        fill(self.functions)
        self._sums = {name: _checksum(f) for name, f in self.functions.items() if self._due}

    def check(self) -> None:
        """Warn, once, of what the user has changed since the update."""
        if not self._due:
            return
        for name, function in self.functions.items():
            self._warn_if(
                name in self._sums and _checksum(function) != self._sums[name],
                f"stepper.{name} was changed, but it is only a copy, and the next step overwrites "
                "it. Start from u0= and v0=, or assign stepper.state.",
            )
        self._due, self._sums = False, {}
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
