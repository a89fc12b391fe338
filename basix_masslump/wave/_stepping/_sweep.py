"""One pass over the mesh that applies K and updates each node as soon as it is complete."""

from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump._parallel import Exchange
from basix_masslump._types import Array
from basix_masslump.kernel import aligned_zeros
from basix_masslump.wave._systems import System, power_of_two


class Sweep:
    """A system's generated kernel in the numbering of `number_by_last_use`. Collective.

    Its vectors are NumPy arrays in the kernel's precision whose ghosts are always current.

    Attributes:
        y: The sums K x. It is zero between sweeps, except for loads that the caller puts in.
        owned: The number of owned nodes, with padding.
        inverse_mass: `mass_scale / M` at those nodes.
    """

    def __init__(self, system: System):
        assert system._kernel is not None
        self._kernel = kernel = system._kernel
        self.library, self.comm, self.block = kernel.library, kernel.halo.comm, kernel.halo.block
        self.position, self._complete, index = kernel.sweep_numbering
        self._cells = kernel.batches.struct(index)
        self._exchange = Exchange(kernel.halo, self.library.dtype, self.position)
        mass = system.mass.array_r[:: self.block]
        self._owned_position = self.position[: len(mass)]
        self.owned = int(self._complete[-1])
        self.mass_scale = power_of_two(self.comm.allreduce(mass.max(initial=0), MPI.MAX))
        self.inverse_mass = self.per_node(self.mass_scale / mass)
        self._held = np.sort(self.entries(system._held))
        self.y = self.vector()

    def vector(self) -> npt.NDArray:
        """Return a new vector of zeros."""
        ghosts = len(self.position) - len(self._owned_position)
        nodes = self.owned + ghosts + -ghosts % self.library.lanes
        return aligned_zeros((nodes * self.block,), self.library.dtype)

    def per_node(self, values: Array) -> npt.NDArray:
        """Renumber one value per owned node. The padding gets ones."""
        array = aligned_zeros((self.owned,), self.library.dtype)
        array[:] = 1
        array[self._owned_position] = values
        return array

    def entries(self, user_entries: npt.NDArray) -> npt.NDArray[np.int32]:
        """Return where entries of the user's vectors are found here."""
        nodes, components = np.divmod(user_entries, self.block)
        return (self.position[nodes] * self.block + components).astype(np.int32)

    def put(self, owned: Array, x: npt.NDArray, scale: float) -> None:
        """Set x to the user's owned entries over `scale`. Collective."""
        source, pointer = np.ascontiguousarray(owned, dtype=np.float64), self.library.pointer
        count = len(self._owned_position)
        self.library.c.permute(
            count, pointer(self.position), pointer(source), 1 / scale, pointer(x)
        )
        self._exchange.start_forward(x)
        self._exchange.finish_forward(x)

    def take(self, x: npt.NDArray, scale: float, out: Array) -> Array:
        """Fill `out` with `scale` times x in the user's numbering, with or without ghosts."""
        pointer, count = self.library.pointer, len(out) // self.block
        self.library.c.unpermute(count, pointer(self.position), pointer(x), scale, pointer(out))
        return out

    def update(self, **fields: npt.NDArray | float | None) -> Any:
        """Return an `update_t` of `c/api.h`. The caller keeps its arrays alive."""
        common = {"inverse_mass": self.inverse_mass, "y": self.y, "held": self._held}
        return self.library.struct("update_t", held_count=len(self._held), **common, **fields)

    def run(self, x: npt.NDArray, update: Any, out: npt.NDArray) -> bool:
        """Add K x to y and do the update, which writes `out`. Return whether it stayed finite.

        The cells at shared nodes go first, so that each of the two exchanges can hide behind half
        of the interior.
        """
        c, pointer = self.library.c, self.library.pointer
        rest = (pointer(x), update, pointer(self._complete))
        failed = c.sweep(self._cells, *self._kernel.halo_range, *rest)
        self._exchange.start_reverse(self.y)
        failed |= c.sweep(self._cells, *self._kernel.interior_ranges[0], *rest)
        self._exchange.finish_reverse(self.y)
        failed |= c.update(update, 0, self._complete[0])
        self._exchange.start_forward(out)
        failed |= c.sweep(self._cells, *self._kernel.interior_ranges[1], *rest)
        self._exchange.finish_forward(out)
        return not failed
