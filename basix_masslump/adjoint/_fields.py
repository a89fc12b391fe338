"""What the adjoint loop's vectors give to multiply the forward field with.

Let v, a and j be the first three differences in time of the loop's field w, and let y and z be the
last stages of the adjoint nest and of the forward one, on which all forces act. Then

    dJ = - a . dM z / dt^2 - v . dC z / dt - y . dK z + R (y - a / 12) . dK_Q z,

where R is the filter of attenuation. That is exact at order 2, where y = w and z = u, and above it
to order 4. At an absorbing node G = dt/2 M^-1 C is not small, so z is no smooth stand-in for u.
With g = G / 6, the last stage and the added mass of `Damping` give there

    - g j . dM u / dt^2 - ((v + g a) . dC u + a . dC g u) / dt + g a . dK g u.
"""

from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse

from basix_masslump._parallel import unroll
from basix_masslump._types import Array
from basix_masslump.adjoint._products import Products, attenuation_of
from basix_masslump.wave._medium import NodalDamping
from basix_masslump.wave._stepping import SweptOperators, SweptVector, Vectors
from basix_masslump.wave._systems import shares


class Rim:
    """The absorbing nodes of a field. Creating it is collective.

    Attributes:
        entries: Their owned entries in the loop's vectors.
        g: A matrix between those: `factor` M^-1 C, but zero at the nodes that local steps filter.
        anywhere: Whether any rank has such nodes.
    """

    def __init__(self, operators: SweptOperators, factor: float = 0):
        field, layout, damping = operators.field, operators.layout, operators.field.damping
        nodes, blocks = np.zeros(0, np.intp), np.zeros((0, field.block, field.block))
        if isinstance(damping, NodalDamping):
            nodes, blocks = damping.nodes, damping.blocks
        entries = unroll(nodes, field.block).reshape(-1, field.block)
        rates = field.inverse_mass(entries) * (layout.position[nodes, None] >= operators.filtered)
        rows, shape = np.arange(len(nodes) + 1), (entries.size, entries.size)
        self.entries = layout.entries(entries.ravel()).astype(np.intp)
        self.g = scipy.sparse.bsr_array(
            (factor * rates[..., None] * blocks, rows[:-1], rows), shape
        )
        self.anywhere = bool(layout.comm.allreduce(len(nodes)))


class AdjointField:
    """The terms of one field. Its methods are collective.

    Args:
        loop: The field in the adjoint loop.
        share: 1/12, or 0 at order 2.
        dt: The time step.
    """

    def __init__(self, loop: Vectors, share: float, dt: float):
        self._loop, self._share, self._dt, self._unit = loop, share, dt, 1.0
        operators, self._damping = loop.operators, loop.operators.field.damping
        self._to_ghosts, self._rim = operators.layout.exchange.forward, Rim(operators, share * dt)
        # Pages that are never written cost nothing.
        self._y, self._a, self._before, self._earlier = (operators.vector() for _ in range(4))
        self._on_rim = operators.vector().array, operators.vector().array
        self._past: Any = None
        if attenuation := attenuation_of(operators.field):
            self._past, self._pasts = loop.force.past, [operators.vector(), operators.vector()]
            self._instant = float(shares(attenuation, dt) @ attenuation.weights)

    def note(self, ahead: int) -> None:
        """Keep what is needed of the present step, when a sample is so many steps ahead."""
        if ahead <= self._rim.anywhere:
            self._earlier, self._before = self._before, self._earlier
            self._increment(self._before)
        if ahead <= 1 and self._past:
            self._pasts.reverse()
            self._memory(self._pasts[1])
        if not (ahead or self._share):  # The step will overwrite its only stage.
            self._loop.u.copy(self._y)

    def follow(self) -> None:
        """Take note that the loop has advanced."""

    def multiply(self, z: npt.NDArray, u: Array, weight: float, products: Products) -> None:
        """Add the terms of a sample, with u on the `Rim`, once the loop is a step beyond it."""
        weight, a, y = weight * self._unit, self._a, self._stage()
        self._increment(a)
        a.axpy(-1, self._before)
        products.add_stiffness(weight, y.array, z)
        products.add_mass(weight / self._dt**2, a.array, z)
        if self._rim.anywhere:
            self._multiply_rim(u, weight, products)
        if self._past:
            relaxed, share = self._pasts[0], self._share
            relaxed.axpby(1 + 2 * share, -share, self._pasts[1])
            relaxed.axpy(self._instant, y)
            relaxed.axpy(-self._instant * share, a)
            self._memory(self._earlier)
            relaxed.axpy(-share, self._earlier)
            self._to_ghosts(relaxed.array)
            products.add_stiffness(-weight, relaxed.array, z, part=1)
        if isinstance(self._damping, NodalDamping) and self._damping.diagonal is not None:
            a.axpby(1, 0.5, self._before)
            products.add_diagonal(weight / self._dt, a.array, z)

    def multiply_start(
        self, u0: npt.NDArray, v0: Array | None, scale: float, weight: float, products: Products
    ) -> None:
        """Add what moving the time derivatives to w leaves of the initial field and velocity."""
        weight, dt, v, rim = -weight * self._unit, self._dt, self._a, self._rim.entries
        y = self._stage().array
        self._increment(v)
        v.axpby(0.5, 0.5, self._before)
        products.add_mass(weight / dt**2, v.array, u0)
        products.add_diagonal(weight / dt, y, u0)
        products.add_blocks(weight / dt, y[rim], u0[rim])
        if v0 is not None:
            self._loop.operators.put(dt * v0, v, scale)
            products.add_mass(weight / dt**2, y, v.array)

    def _multiply_rim(self, u: Array, weight: float, products: Products) -> None:
        g, entries, dt = self._rim.g, self._rim.entries, self._dt
        a, before, earlier = (x.array[entries] for x in (self._a, self._before, self._earlier))
        g_a, g_u = g @ a, g @ u
        products.add_blocks(weight / dt, before + a / 2 + g_a, u)
        if self._share:
            products.add_blocks(weight / dt, a, g_u)
            products.add_rim_mass(weight / dt**2, a - (before - earlier), g_u)
            for vector, values in zip(self._on_rim, (g_a, g_u)):
                vector[entries] = values
                self._to_ghosts(vector)
            products.add_stiffness(-weight, *self._on_rim, rim=True)

    def _stage(self) -> SweptVector:
        """Return y of the last step."""
        return self._loop.z if self._share else self._y

    def _increment(self, out: SweptVector) -> None:
        self._loop.d.copy(out)

    def _memory(self, out: SweptVector) -> None:
        """Set `out` to the share of R y that the past gives."""
        out.array[:] = self._past()


class AdjointFluid(AdjointField):
    """The same where the loop holds q = -w''. Over -dt^2, w is q summed twice, plus q / 12."""

    def __init__(self, loop: Vectors, share: float, dt: float):
        super().__init__(loop, share, dt)
        self._unit = -(dt**2)
        self._q, self._z, self._pasts_of_q = (_Sums(loop.operators) for _ in range(3))

    def note(self, ahead: int) -> None:
        """Keep what is needed of the present step."""
        super().note(ahead)
        if ahead and not self._share:
            self._loop.u.copy(self._y)

    def follow(self) -> None:
        """Add to the sums."""
        self._q.add(self._loop.u.array)
        self._z.add((self._loop.z if self._share else self._y).array)
        if self._past:
            self._pasts_of_q.add(self._past())

    def _stage(self) -> SweptVector:
        if self._share:
            self._loop.z.copy(self._y)
        self._y.axpby(1, self._share, self._z.twice)
        return self._y

    def _increment(self, out: SweptVector) -> None:
        self._q.once.copy(out)
        out.axpy(-1, self._loop.u)
        out.axpy(self._share, self._loop.d)

    def _memory(self, out: SweptVector) -> None:
        super()._memory(out)
        out.axpby(1, self._share, self._pasts_of_q.twice)


class _Sums:
    """A series of vectors summed up to the last, and those sums summed up to the one before."""

    def __init__(self, operators: SweptOperators):
        self.once, self.twice = operators.vector(), operators.vector()

    def add(self, x: npt.NDArray) -> None:
        self.twice.axpy(1, self.once)
        self.once.array += x
