"""Dablain's scheme over PETSc vectors: the plain integrator, which serves every System.

The state is u and its last increment d = u - u_previous. A step of order 2K is

    d += a,  u += d,  where  a = 2 (dt^2/2! u'' + dt^4/4! u'''' + ... + dt^2K/(2K)! u^(2K)).

The equation turns each time derivative into a product with K, and Horner's rule nests them:

    z = u
    z = u + dt^2 / (n (n - 1)) M^-1 (F_n - K z)    for n = 2K, 2K - 2, ..., 4
    a = dt^2 M^-1 (F_2 - K z)

F_n holds f and its time derivatives. With dt u' in place of u and odd n, the same nest sums the odd
terms of the Taylor series. With G = dt/2 M^-1 C, damping turns `d += a` into

    (1 + G^2 / 3) (d_new - d) + G (d_new + d) = a.

Order 2 has no G^2. At higher orders the nest leaves the damping force out of z, which acts as a
negative mass dt^2/12 C M^-1 C, and G^2 / 3 gives that mass back. Without it an absorbing boundary
reflects about three times as much. Added mass cannot make the scheme unstable.
"""

import functools
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from basix_masslump._parallel import diagonal_matrix
from basix_masslump._types import Array
from basix_masslump.wave._systems import System


class Scheme:
    """The integrator. All its methods are collective, and `strengths` is from `Forcing`."""

    def __init__(self, system: System, order: int, dt: float, pattern: Any):
        self.system, self.order, self.dt, self.pattern = system, order, dt, pattern
        self.u, self.d, self._z, self._a = (system.mass.duplicate() for _ in range(4))

    def advance(self, strengths: Array) -> None:
        """Take one step."""
        self._next_increment(strengths).copy(self.d)
        self.u.axpy(1, self.d)

    def start(self, u0: Array, v0: Array, strengths: Array) -> None:
        """Set the state from which the first step follows the Taylor series at the start."""
        self.u.array_w[:] = u0
        self.d.array_w[:] = v0
        self.d.scale(self.dt)
        # The mean of the increments before and after is the odd part of the series.
        self._nest(self.d, self.order - 1, strengths).copy(self.d)
        if self.system.damping is not None:
            self.system.damping.mult(self.d, self._a)
            self.d.axpy(self.dt / 2, self._divide_by_mass(self._a))
        self.d.axpy(-0.5, self._even_terms(strengths))

    def velocity(self, strengths: Array) -> Array:
        """Return u', to the order of the scheme."""
        odd_terms = (self._next_increment(strengths).array_r + self.d.array_r) / 2
        v = self.u.duplicate()
        v.array_w[:] = odd_terms
        for _ in range(self.order // 2 - 1):  # Each correction gains two orders.
            v.array[:] += odd_terms - self._nest(v, self.order - 1, strengths).array_r
        velocity = v.array_r / self.dt
        v.destroy()
        return velocity

    def energy(self) -> float:
        """Return the energy that the scheme conserves, half a step back."""
        self.system.stiffness.mult(self._nest(self.u, self.order, None), self._a)
        potential = self._a.dot(self.u) - self._a.dot(self.d)
        self._a.pointwiseMult(self.system.mass, self.d)
        kinetic = self._a.dot(self.d) / self.dt**2
        if self.system.damping is not None and self.order > 2:
            self.system.damping.mult(self.d, self._a)
            kinetic += self._a.dot(self._divide_by_mass(self._a.copy(self._z))) / 12
        return (kinetic + potential) / 2

    def _acceleration(self, z: PETSc.Vec, n: int, strengths: Array | None) -> PETSc.Vec:
        """Return M^-1 (F_n - K z)."""
        self.system.stiffness.mult(z, self._a)
        self._a.scale(-1)
        if strengths is not None and strengths.size:
            self._a.array[:] += self.pattern @ strengths[n]
        return self._divide_by_mass(self._a)

    def _nest(self, x: PETSc.Vec, top: int, strengths: Array | None) -> PETSc.Vec:
        x.copy(self._z)
        for n in range(top, 2, -2):
            self._z.waxpy(self.dt**2 / (n * (n - 1)), self._acceleration(self._z, n, strengths), x)
        return self._z

    def _even_terms(self, strengths: Array) -> PETSc.Vec:
        a = self._acceleration(self._nest(self.u, self.order, strengths), 2, strengths)
        a.scale(self.dt**2)
        return a

    def _next_increment(self, strengths: Array) -> PETSc.Vec:
        a = self._even_terms(strengths)
        if self.system.damping is None:
            a.axpy(1, self.d)
            return a
        # M (1 + G + G^2 / 3) (d_new - d) = M a - dt C d
        self.system.damping.mult(self.d, self._z)
        a.pointwiseMult(a, self.system.mass)
        a.axpy(-self.dt, self._z)
        a.array[self.system._held] = 0
        self._solver.solve(a, self._z)
        if self._solver.getConvergedReason() < 0 and np.isfinite(a.norm()):
            raise RuntimeError("The solve for the damping failed. Is the damping negative?")
        self._z.axpy(1, self.d)
        return self._z

    def _divide_by_mass(self, f: PETSc.Vec) -> PETSc.Vec:
        f.pointwiseDivide(f, self.system.mass)
        f.array[self.system._held] = 0
        return f

    @functools.cached_property
    def _solver(self) -> PETSc.KSP:
        """Conjugate gradients, which end after one iteration if C does not couple nodes."""
        damping = self.system.damping
        assert damping is not None
        matrix = diagonal_matrix(self.system.function_space, self.system.mass.array_r)
        matrix.axpy(self.dt / 2, damping)
        if self.order > 2:
            rates, inverse_mass = damping.copy(), self.system.mass.duplicate()
            inverse_mass.set(1)
            rates.diagonalScale(self._divide_by_mass(inverse_mass))
            matrix.axpy(self.dt**2 / 12, damping @ rates)
        matrix.zeroRowsColumns(self.system._held + matrix.getOwnershipRange()[0])
        solver = PETSc.KSP().create(matrix.comm)
        solver.setOperators(matrix)
        solver.setType("cg")
        solver.getPC().setType("pbjacobi")
        solver.setTolerances(rtol=1e-14, atol=0)
        return solver

    def destroy(self) -> None:
        """Free the vectors now, which petsc4py would put off in parallel."""
        for vector in (self.u, self.d, self._z, self._a):
            vector.destroy()

    # What follows is how `Dablain` reaches the state, here as in the fused loop.

    def load(self, u: Array, increment: Array) -> None:
        """Set the state from owned entries."""
        self.u.array_w[:], self.d.array_w[:] = u, increment

    def unload(self) -> tuple[Array, Array]:
        """Return copies of the owned entries of the state. Local."""
        return self.u.array_r.copy(), self.d.array_r.copy()

    def copy_to(self, u: fem.Function) -> None:
        """Set a function, ghosts included, to the field."""
        u.x.array[: self.u.local_size] = self.u.array_r
        u.x.scatter_forward()

    def reader(self, matrix: Any) -> Callable[[], Array]:
        """Return a function that gives `matrix` times the owned entries of the field. Local."""
        return lambda: matrix @ self.u.array_r

    def finite(self) -> bool:
        """Return whether this rank's part of the field is finite. Local."""
        return bool(np.isfinite(self.u.array_r).all())
