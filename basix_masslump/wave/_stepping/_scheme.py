"""Dablain's scheme, and its plain stages over PETSc vectors, which serve every System.

The state is u and its last increment d = u - u_previous. A step of order 2K is

    d += a,  u += d,  where  a = 2 (dt^2/2! u'' + dt^4/4! u'''' + ... + dt^2K/(2K)! u^(2K)).

The equation turns each time derivative into a product with K, and Horner's rule nests them:

    z = u
    z = u + dt^2 / (n (n - 1)) W (F_n - K z)    for n = 2K, 2K - 2, ..., 4    (a stage)
    a = dt^2 W (F_2 - force(z))                                                (the step)

F_n holds f and its time derivatives. With dt u' in place of u and odd n, the same nest sums the odd
terms of the Taylor series. Physics comes in at two places. W, the inverse mass, is M^-1 or the
filter of local steps. The force is K z, or a term with a memory: since the step is plain leapfrog
for z, with another symmetric mass, such a term acts on z, and the stages keep the plain K.
"""

import numpy as np

from basix_masslump._types import Array
from basix_masslump.wave._stepping._forcing import Instant
from basix_masslump.wave._stepping._operators import PlainOperators, Vector
from basix_masslump.wave._stepping._stages import FieldStages, Load, Stages


class Scheme:
    """The integrator, for stages of any kind. All its methods are collective."""

    def __init__(self, stages: Stages, order: int, dt: float):
        self.stages, self.order, self.dt = stages, order, dt
        self.u, self.d, self.z = (stages.vector() for _ in range(3))

    def advance(self, now: Instant) -> None:
        """Take one step."""
        self.stages.step(self._nest(self.u, self.order, now), self.u, self.d, Load(now.forces[2]))
        self.stages.drive(self.u, now.after)
        self.stages.drive(self.d, now.after - now.motions[self.order])

    def start(self, now: Instant) -> None:
        """Turn u and, in d, its velocity into the state whose next step follows their series."""
        stages, u, d = self.stages, self.u, self.d
        d.scale(self.dt)
        stages.drive(u, now.motions[self.order])
        stages.drive(d, now.motions[self.order - 1])
        # The mean of the increments before and after is the odd part of the series.
        if (odd_terms := self._nest(d, self.order - 1, now)) is not d:
            odd_terms.copy(d)
        if drag := stages.drag(d):
            self.z.scale(0)
            stages.stage(self.z, d, self.dt / 2, Load(None, drag), d)
        stages.stage(self._nest(u, self.order, now), d, -(self.dt**2) / 2, Load(now.forces[2]), d)
        stages.drive(d, now.motions[self.order] - now.before)

    def velocity(self, now: Instant) -> Vector:
        """Return dt u', to the order of the scheme. The forces' memory ends up a step ahead."""
        v, odd_terms, state = self.stages.vector(), self.stages.vector(), (self.u, self.d)
        self.u.copy(v)
        self.d.copy(odd_terms)
        try:
            self.u, self.d = v, odd_terms
            self.advance(now)
        finally:
            self.u, self.d = state
        odd_terms.axpby(0.5, 0.5, self.d)
        self.stages.share(odd_terms)
        odd_terms.copy(v)
        self.stages.drive(v, now.motions[self.order - 1])
        for _ in range(self.order // 2 - 1):  # Each correction gains two orders.
            v.axpy(-1, self._nest(v, self.order - 1, now))
            v.axpy(1, odd_terms)
        return v

    def energy(self) -> float:
        """Return the energy that the scheme conserves, half a step back."""
        return self.stages.energy(self._nest(self.u, self.order, None), self.u, self.d)

    def _nest(self, x: Vector, top: int, now: Instant | None) -> Vector:
        z = x
        for n in range(top, 2, -2):
            load = Load(now.forces[n] if now else None)
            self.stages.stage(z, x, self.dt**2 / (n * (n - 1)), load, self.z)
            z = self.z
            if now:
                self.stages.drive(z, now.motions[n - 2])
        return z


class PlainStages(FieldStages):
    """The stages of one field, as the formulas above have them."""

    operators: PlainOperators

    def prepare(self) -> None:
        """Create the force."""
        law = self.field.force
        self.force = self.memory = law.plain(self.field, self.dt) if law else None

    def stage(self, z: Vector, x: Vector, c: float, load: Load, out: Vector) -> None:
        """Set `out` to x + c W (F - K z)."""
        residual = self._loads(load) - self.field.stiffness(z.array_r)
        out.array[:] = x.array_r + c * self.operators.inverse_mass(residual)

    def step(self, z: Vector, u: Vector, d: Vector, load: Load) -> None:
        """Advance u and d."""
        W, force = self.operators.inverse_mass, self.force or self.field.stiffness
        a = self.dt**2 * W(self._loads(load) - force(z.array_r))
        if self.damping:
            a += W(self.field.diagonal() * (self.damping.change(a, d.array_r) - a))
        d.array[:] += a
        u.axpy(1, d)

    def finite(self, u: Vector) -> bool:
        """Return whether this rank's part of the field is finite. Local."""
        return bool(np.isfinite(u.array_r).all())

    def _loads(self, load: Load) -> Array:
        pattern = self.inputs.pattern
        loads = np.zeros(pattern.shape[0])
        if load.strengths is not None and load.strengths.size:
            loads += pattern @ load.strengths
        self.add_nodal(load, loads, 1)
        return loads
