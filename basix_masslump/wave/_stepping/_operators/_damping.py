"""Damping, which turns the change `a` of the increment d into `R (a - 2 G d)`.

With G = dt/2 M^-1 C, R is the inverse of 1 + G + G^2 / 3, which makes the step

    (1 + G^2 / 3) (d_new - d) + G (d_new + d) = a.

Order 2 has no G^2. At higher orders the nest leaves the damping force out of z, which acts as a
negative mass dt^2/12 C M^-1 C, and G^2 / 3 gives that mass back. Without it an absorbing boundary
reflects about three times as much. Added mass cannot make the scheme unstable.

Under local steps the damping's share of the change passes through the filter, like any force. That
lowers the energy for every W <= M^-1, but only without G^2, which the filter's nodes leave out.
"""

import functools

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt

from basix_masslump._parallel import diagonal_matrix, global_entries, owned_size
from basix_masslump._types import Array
from basix_masslump.wave._medium import NodalDamping
from basix_masslump.wave._stepping._operators._plain import Operators


class Damping:
    """The damping of a field, in the user's numbering. Its methods are collective."""

    def __init__(self, operators: Operators, order: int, dt: float):
        self._field, self._levels = operators.field, operators.levels
        self._order, self._dt = order, dt

    def force(self, d: Array) -> Array:
        """Return C d."""
        damping = self._field.damping
        if isinstance(damping, NodalDamping):
            return np.atleast_1d(damping.sparse(len(d)) @ d)
        x, y = self._vectors
        x.array_w[:] = d
        self._matrix.mult(x, y)
        return y.array_r.copy()

    def added_mass(self, d: Array) -> float:
        """Return the product of d with itself under the mass M G^2 / 3."""
        force = self.force(d)
        local = 3 * force @ (self._squares() * self._field.inverse_mass() * force)
        return self._dt**2 / 12 * self._field.space.mesh.comm.allreduce(local, MPI.SUM)

    def change(self, a: Array, d: Array) -> Array:
        """Return R (a - 2 G d)."""
        right, change = self._vectors
        change.array_w[:] = d
        self._matrix.mult(change, right)
        right.array[:] = self._field.diagonal() * a - self._dt * right.array
        right.array[self._field.held] = 0
        self._solver.solve(right, change)
        if self._solver.getConvergedReason() < 0 and np.isfinite(right.norm()):
            raise RuntimeError("The solve for the damping failed. Is the damping negative?")
        return change.array_r.copy()

    def nodal(self, nodes: npt.NDArray[np.intp]) -> tuple[Array, Array]:
        """Return the matrices R and -2 R G of some owned nodes, in increasing order. Local.

        The damping must be nodal, and the nodes must include all that have a block.
        """
        field, damping = self._field, self._field.damping
        assert isinstance(damping, NodalDamping)
        identity, rates = np.eye(field.block), np.zeros((len(nodes), field.block, field.block))
        rates[np.searchsorted(nodes, damping.nodes)] = damping.blocks
        if damping.diagonal is not None:
            rates += damping.diagonal[nodes, None, None] * identity
        entries = nodes[:, None] * field.block + np.arange(field.block)
        rates *= self._dt / 2 * field.inverse_mass(entries)[..., None]
        square = (
            self._square * (self._levels.nodes[nodes] == 0) if self._levels.count else self._square
        )
        inverse = np.linalg.inv(identity + rates + np.reshape(square, (-1, 1, 1)) * rates @ rates)
        return inverse, -2 * inverse @ rates

    @property
    def _square(self) -> float:
        return 1 / 3 if self._order > 2 else 0

    def _squares(self) -> Array:
        """Return the factor of G^2 at each owned entry."""
        field, levels = self._field, self._levels
        if not levels.count:
            return np.full(owned_size(field.space), self._square)
        # Damping that couples nodes would carry G^2 into the filter's.
        outside = (levels.nodes[: len(field.mass)] == 0) & isinstance(field.damping, NodalDamping)
        return np.repeat(self._square * outside, field.block)

    @functools.cached_property
    def _matrix(self) -> PETSc.Mat:
        damping = self._field.damping
        return damping.matrix(self._field.space) if isinstance(damping, NodalDamping) else damping

    @functools.cached_property
    def _vectors(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self._matrix.createVecs()

    @functools.cached_property
    def _solver(self) -> PETSc.KSP:
        """Conjugate gradients, which end after one iteration if C does not couple nodes."""
        field, damping, inverse_mass = self._field, self._matrix, self._field.inverse_mass()
        matrix = diagonal_matrix(field.space, field.diagonal() + (inverse_mass == 0))
        matrix.axpy(self._dt / 2, damping)
        if self._order > 2:
            rates, weights = damping.copy(), damping.createVecLeft()
            weights.array_w[:] = self._squares() * inverse_mass
            rates.diagonalScale(weights)
            matrix.axpy(self._dt**2 / 4, damping @ rates)
        matrix.zeroRowsColumns(global_entries(field.space, np.flatnonzero(inverse_mass == 0)))
        solver = PETSc.KSP().create(matrix.comm)
        solver.setOperators(matrix)
        solver.setType("cg")
        solver.getPC().setType("pbjacobi")
        solver.setTolerances(rtol=1e-14, atol=0)
        return solver
