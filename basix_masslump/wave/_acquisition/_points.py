"""Points in a space or in a system's field, and the weights that read or drive it there."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
from dolfinx import fem

from basix_masslump._cells import Located, format_point, locate
from basix_masslump._parallel import to_owners
from basix_masslump._types import Array, Mask
from basix_masslump.wave._acquisition._fitted import among, fitted_weights
from basix_masslump.wave._systems import Field, System, discretisation_of


@dataclass(frozen=True)
class Points:
    """Points with their cells. The methods are collective.

    Attributes:
        space: What they read or drive.
        field: Its equation if the points are to be fitted, or else None.
        located: Their cells.
    """

    space: fem.FunctionSpace
    field: Field | None
    located: Located

    def weights(self, *, gradient: bool = False) -> scipy.sparse.csc_array:
        """Return a matrix with a row for each owned entry, and the columns of `Located.basis`."""
        plain = to_owners(self.space, self.located.basis(self.space, gradient=gradient))
        if self.field is None:
            return plain
        spans = np.zeros_like(self.located.points) if gradient else None
        fitted, done = fitted_weights(self.field, self.located, spans)
        # Each column from one or the other. A sum would take arrays as long as a field.
        both = scipy.sparse.hstack([plain, fitted], format="csc")
        return both[:, np.arange(len(done)) + len(done) * done]

    def inside(self) -> Mask:
        """Return which points lie in the field's cells."""
        inside = np.zeros(len(self.located.points), dtype=bool)
        inside[self.located.mine] = self.field is None or among(
            self.located.cells, self.field.cells
        )
        self.space.mesh.comm.Allreduce(MPI.IN_PLACE, inside, MPI.LOR)
        return inside

    def only(self, chosen: Mask) -> "Points":
        """Return some of the points."""
        old, kept = self.located, chosen[self.located.mine]
        mine = (np.cumsum(chosen) - 1)[old.mine[kept]]
        arrays = old.cells[kept], old.reference[kept], old.gradients[kept]
        return replace(self, located=Located(old.points[chosen], mine, *arrays))


def mesh_comm(where: fem.FunctionSpace | System) -> MPI.Comm:
    """Return the communicator of a space or a system, and refuse what is neither."""
    if not isinstance(where, fem.FunctionSpace | System):
        raise TypeError(f"Expected a DOLFINx function space or a System, not {where!r}.")
    return (where.function_space if isinstance(where, System) else where).mesh.comm


def in_field(field: Field, given: npt.ArrayLike, what: str) -> Points:
    """Find points, which on the edge of the field's cells count as inside them. Collective."""
    topology = field.space.mesh.topology
    everywhere = len(field.cells) == topology.index_map(topology.dim).size_local
    partial = not field.space.mesh.comm.allreduce(everywhere, MPI.LAND)
    located = locate(field.space, given, what, prefer=field.cells if partial else None)
    return Points(field.space, field, located)


def place(
    where: fem.FunctionSpace | System, given: npt.ArrayLike, what: str, cure: str, name: str = "u"
) -> Points:
    """Find points in a space, or in the field of a system that has this name. Collective.

    Args:
        where: What the user gave.
        given: The points.
        what: What they are, for messages.
        cure: What to do about points that are in a system's other medium.
        name: The field.
    """
    mesh_comm(where)
    if not isinstance(where, System):
        return Points(where, None, locate(where, given, what))
    fields = discretisation_of(where).fields
    found = in_field(next((f for f in fields if f.name == name), fields[0]), given, what)
    assert found.field is not None
    outside = np.flatnonzero(~found.inside() | (found.field.name != name))
    if len(outside):
        points: Array = found.located.points
        raise ValueError(
            f"{len(outside)} of {len(points)} {what} points lie in the "
            f"{'fluid' if name == 'u' else 'solid'}; the first is number {outside[0]} at "
            f"{format_point(points[outside[0]])}. {cure}"
        )
    return found
