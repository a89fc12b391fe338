"""What the adjoint loop's vectors give to multiply the forward field with.

Let v, a and j be the first three differences in time of the loop's field w. At order 2, w is the
adjoint field. Above it, differentiating the nest's last stage gives, up to terms of order dt^4,

    dJ = - a . dM u / dt^2 - (v - j / 12) . dC u / dt - (w + a / 12) . dK u.

At an absorbing node G = dt/2 M^-1 C is not small. With g = G / 6, that stage and the added mass of
`Damping` also give

    - 2 g j . dM u / dt^2 - (g a . dC u + a . dC g u) / dt - g v . dK u - v . dK g u.

Attenuation adds R w . dK_Q u. R is the filter that the loop's memory applies to z = w + a / 12.
"""

from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse

from basix_masslump._parallel import unroll
from basix_masslump._types import Array
from basix_masslump.adjoint._products import Products, attenuation_of
from basix_masslump.wave._medium import NodalDamping
from basix_masslump.wave._stepping import SweptOperators, SweptVector
from basix_masslump.wave._systems import shares


class AdjointField:
    """The terms of one field. Its methods are collective.

    Args:
        operators: The field's.
        w: The loop's field.
        d: Its increment.
        force: Its force with a memory, or None.
        share: 1/12, or 0 at order 2.
        dt: The time step.
    """

    def __init__(
        self,
        operators: SweptOperators,
        w: SweptVector,
        d: SweptVector,
        force: Any,
        share: float,
        dt: float,
    ):
        self._operators, self._w, self._d, self._share, self._dt = operators, w, d, share, dt
        self._damped, self._unit = operators.field.damping is not None, 1.0
        # Pages that are never written cost nothing.
        self._value, self._v, self._a, self._j = (operators.vector() for _ in range(4))
        self._earlier, self._before, self._g_u = (operators.vector() for _ in range(3))
        self._rim = _Rim(operators, share * dt)
        self._past: Any = None
        if attenuation := attenuation_of(operators.field):
            self._past, self._pasts = force.past, [operators.vector(), operators.vector()]
            self._instant = float(shares(attenuation, dt) @ attenuation.weights)

    def note(self, ahead: int) -> None:
        """Keep what is needed of the present step, when a sample is so many steps ahead."""
        if ahead <= self._damped:
            self._earlier, self._before = self._before, self._earlier
            self._increment(self._before)
        if ahead <= 1 and self._past is not None:
            self._pasts.reverse()
            self._memory(self._pasts[1])
        if not ahead:
            self._field(self._value)

    def follow(self) -> None:
        """Take note that the loop has advanced."""

    def multiply(self, u: npt.NDArray, weight: float, products: Products) -> None:
        """Add the terms of a sample, once the loop is a step beyond it."""
        value, v, a, j, rim = self._value, self._v, self._a, self._j, self._rim
        weight, dt = weight * self._unit, self._dt
        to_ghosts = self._operators.layout.exchange.forward
        if self._past is not None:
            self._memory(a)
            a.axpy(1, self._pasts[0])
            a.axpby(1 + 2 * self._share, -self._share, self._pasts[1])
            a.axpy(self._instant, value)
            to_ghosts(a.array)
            products.add_stiffness(-weight, a.array, u, part=1)
        self._increment(a)
        a.axpy(-1, self._before)
        value.axpy(self._share, a)
        if self._damped:
            self._before.copy(v)
            v.axpy(0.5, a)
            self._earlier.copy(j)
            j.axpy(-1, self._before)
            j.axpy(1, a)
        if rim.anywhere:
            g_u = self._g_u.array
            g_u[rim.entries] = rim.times(u)
            value.array[rim.entries] += rim.times(v.array)
            to_ghosts(g_u)
            to_ghosts(v.array)
            products.add_stiffness(weight, v.array, g_u, rim=True)
            products.add_damping(weight / dt, a.array, g_u)
            v.array[rim.entries] += rim.times(a.array)
            a.array[rim.entries] += 2 * rim.times(j.array)
        if self._damped:
            v.axpy(-self._share, j)
            products.add_damping(weight / dt, v.array, u)
        to_ghosts(value.array)
        products.add_stiffness(weight, value.array, u)
        products.add_mass(weight / dt**2, a.array, u)

    def multiply_start(
        self, u0: npt.NDArray, v0: Array | None, scale: float, weight: float, products: Products
    ) -> None:
        """Add what moving the time derivatives to w leaves of the initial field and velocity."""
        weight, dt = -weight * self._unit, self._dt
        self._increment(self._v)
        self._v.axpby(0.5, 0.5, self._before)
        products.add_mass(weight / dt**2, self._v.array, u0)
        products.add_damping(weight / dt, self._value.array, u0)
        if v0 is not None:
            self._operators.put(dt * v0, self._v, scale)
            products.add_mass(weight / dt**2, self._value.array, self._v.array)

    def _field(self, out: SweptVector) -> None:
        self._w.copy(out)

    def _increment(self, out: SweptVector) -> None:
        self._d.copy(out)

    def _memory(self, out: SweptVector) -> None:
        """Set `out` to the share of R z that the past gives."""
        out.array[:] = self._past()


class AdjointFluid(AdjointField):
    """The same where the loop holds q = -w''. Then w is -dt^2 (q summed twice + q / 12)."""

    def __init__(
        self,
        operators: SweptOperators,
        q: SweptVector,
        d: SweptVector,
        force: Any,
        share: float,
        dt: float,
    ):
        super().__init__(operators, q, d, force, share, dt)
        self._once, self._twice, self._unit = operators.vector(), operators.vector(), -(dt**2)
        self._past_once, self._past_twice = operators.vector(), operators.vector()

    def follow(self) -> None:
        """Add to the sums. The second one lags by a step, which centres it."""
        self._twice.axpy(1, self._once)
        self._once.axpy(1, self._w)
        if self._past is not None:
            self._past_twice.axpy(1, self._past_once)
            self._past_once.array += self._past()

    def _field(self, out: SweptVector) -> None:
        self._twice.copy(out)
        out.axpy(self._share, self._w)

    def _increment(self, out: SweptVector) -> None:
        self._once.copy(out)
        out.axpy(-1, self._w)
        out.axpy(self._share, self._d)

    def _memory(self, out: SweptVector) -> None:
        super()._memory(out)
        out.axpby(1, self._share, self._past_twice)


class _Rim:
    """`factor` M^-1 C at the absorbing nodes, but for those that local steps filter. Collective."""

    def __init__(self, operators: SweptOperators, factor: float):
        field, layout, damping = operators.field, operators.layout, operators.field.damping
        nodes, blocks = np.zeros(0, np.intp), np.zeros((0, field.block, field.block))
        if factor and isinstance(damping, NodalDamping):
            plain = layout.position[damping.nodes] >= operators.filtered
            nodes, blocks = damping.nodes[plain], damping.blocks[plain]
        entries = unroll(nodes, field.block).reshape(-1, field.block)
        self.anywhere = bool(layout.comm.allreduce(len(nodes)))
        self.entries = layout.entries(entries.ravel()).astype(np.intp)
        blocks, rows = (
            factor * field.inverse_mass(entries)[..., None] * blocks,
            np.arange(len(nodes) + 1),
        )
        self._matrix = scipy.sparse.bsr_array((blocks, rows[:-1], rows), shape=(entries.size,) * 2)

    def times(self, x: npt.NDArray) -> Array:
        """Return the `entries` of the product with x. Local."""
        return self._matrix @ x[self.entries]
