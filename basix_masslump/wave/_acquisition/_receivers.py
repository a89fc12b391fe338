"""Receivers, and the record that they keep during a run."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from basix_masslump._cells import locate
from basix_masslump._parallel import to_owners
from basix_masslump._types import Array
from basix_masslump.wave._acquisition._traces import Traces


class Receivers:
    """Points at which a field is read. Collective.

    A point on the surface to round-off is inside. Points outside are refused with their distance.

    Args:
        V: The space, or a sub-space of it.
        points: Shape `(receiver, dimension)`, the same on every rank.

    Attributes:
        function_space: The space.
        points: The points, in input order.
    """

    def __init__(self, V: fem.FunctionSpace, points: npt.ArrayLike):
        located = locate(V, points, "receiver")
        self.function_space: fem.FunctionSpace = V
        self.points: Array = located.points
        # Each rank weighs its owned unknowns and the ranks' shares add up, so no ghost is read.
        self._matrix = to_owners(V, located.basis(V)).T

    def __call__(self, u: fem.Function) -> Array:
        """Return `u` as `[receiver, component]`, on every rank. Collective."""
        if not isinstance(u, fem.Function) or not u.function_space.contains(self.function_space):
            raise ValueError("The receivers need a Function of the space that they were built on.")
        values = self._matrix @ u.x.array[: self._matrix.shape[1]]
        self.function_space.mesh.comm.Allreduce(MPI.IN_PLACE, values)
        return values.reshape(len(self.points), -1)


class Record:
    """Traces in the making. The ranks' shares are added only when someone may look at them."""

    def __init__(self, comm: MPI.Comm, points: Array, earlier: Traces | None = None):
        self._comm, self.points = comm, points
        self._times = [] if earlier is None else [np.array(earlier.times)]
        self._values = [] if earlier is None else [np.array(earlier.values)]
        self._pending: dict[float, Array] = {}

    def add(self, t: float, share: Array) -> None:
        """Note this rank's share of the values at one time."""
        self._pending[t] = share

    def flush(self) -> None:
        """Add up the shares. Collective."""
        if self._pending:
            values = np.array(list(self._pending.values()))
            self._comm.Allreduce(MPI.IN_PLACE, values)
            self._values.append(values.T.reshape(len(self.points), -1, len(values)))
            self._times.append(np.array(list(self._pending)))
            self._pending = {}

    def continues_with(self, receivers: Receivers) -> bool:
        """Return whether these receivers read what has been recorded."""
        same_size = self._values[0][..., 0].size == receivers._matrix.shape[0]
        return same_size and np.array_equal(self.points, receivers.points)

    def traces(self) -> Traces:
        """Return a copy of all that has been flushed."""
        values = np.concatenate(self._values, axis=2)
        return Traces(np.concatenate(self._times), np.array(self.points), values)
