"""Receivers at points."""

from mpi4py import MPI

import numpy.typing as npt
from dolfinx import fem

from basix_masslump._cells import locate
from basix_masslump._parallel import to_owners
from basix_masslump._types import Array
from basix_masslump.wave._acquisition._reading import Reading
from basix_masslump.wave._systems import System, discretisation_of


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


def reading_of(receivers: Receivers, system: System) -> Reading:
    """Return what a stepper of `system` needs of a set of receivers."""
    if not isinstance(receivers, Receivers):
        raise TypeError("receivers must be a wave.Receivers(V, points), or a list of such sets.")
    field = discretisation_of(system).field_on(receivers.function_space)
    if field is None:
        raise ValueError("The receivers belong to another function space than the system.")
    return Reading(receivers.points, None, "field", False, {field.name: receivers._matrix})
