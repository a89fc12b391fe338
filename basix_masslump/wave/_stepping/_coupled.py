"""Two fields with a block triangular mass, which are advanced one after the other.

    M_0 u'' + K_0 u + B p = f,    M_1 p'' + K_1 p - B^T u'' = g.

Each field keeps its own stages, and feels the other as a load. The operator is self-adjoint in the
inner product diag(K_0, W_1^-1), which gives the energy and the spectrum.
"""

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt
import scipy.sparse

from basix_masslump._parallel import halo_of, unroll
from basix_masslump._types import Array
from basix_masslump.wave._stepping._operators import (
    Operators,
    Vector,
    dot,
    times_inverse_mass,
    times_stiffness,
)
from basix_masslump.wave._stepping._stages import FieldStages, Load, NodalForce


class Pair(tuple):
    """A vector for each field, which act as one."""

    def axpby(self, a: float, b: float, x: "Pair") -> None:
        """Set the vector to a x + b times itself."""
        for mine, other in zip(self, x):
            mine.axpby(a, b, other)

    def axpy(self, a: float, x: "Pair") -> None:
        """Add a x."""
        self.axpby(a, 1, x)

    def scale(self, a: float) -> None:
        """Multiply by a."""
        for mine in self:
            mine.scale(a)

    def copy(self, to: "Pair") -> None:
        """Copy into another vector."""
        for mine, other in zip(self, to):
            mine.copy(other)

    def dot(self, x: "Pair") -> float:
        """Return the dot product. Collective."""
        return sum(mine.dot(other) for mine, other in zip(self, x))


class Interface:
    """B, between the owned entries of two fields at their common nodes. Collective.

    Attributes:
        user_entries: For each field, those entries in the user's numbering.
        entries: The same in the field's vectors.
    """

    def __init__(self, operators: Sequence[Operators], matrix: scipy.sparse.coo_array):
        self._blocks = [each.field.block for each in operators]
        self._halo, nodes = halo_of(operators[0].field.space).compact(matrix.row // self._blocks[0])
        local = [unroll(nodes, block).ravel() for block in self._blocks]
        rows, columns = map(np.searchsorted, local, (matrix.row, matrix.col))
        shape = len(local[0]), len(local[1])
        compact = scipy.sparse.csr_array((matrix.data, (rows, columns)), shape=shape)
        self._matrices = compact, compact.T.tocsr()
        self.user_entries = [e[: self._halo.owned * b] for e, b in zip(local, self._blocks)]
        self.entries = [each.entries(e) for each, e in zip(operators, self.user_entries)]

    def read(self, number: int, x: Vector) -> Array:
        """Return the entries of one field's vector. Local."""
        return x.array[self.entries[number]].astype(np.float64)

    def onto(self, number: int, other: npt.NDArray) -> Array:
        """Return B times the second field's entries, or for `number` 1, B^T times the first's."""
        local = self._halo.with_ghosts(other.reshape(-1, self._blocks[1 - number]))
        product = self._matrices[number] @ local.ravel()
        return self._halo.summed(product.reshape(-1, self._blocks[number])).ravel()


class CoupledStages:
    """The `Stages` of two fields."""

    def __init__(self, first: FieldStages, second: FieldStages, matrix: scipy.sparse.coo_array):
        self._first, self._second = self._both = first, second
        self._interface = Interface([first.operators, second.operators], matrix)

    def vector(self) -> Pair:
        """Return a new vector of zeros."""
        return Pair(each.vector() for each in self._both)

    def stage(self, z: Pair, x: Pair, c: float, load: Load, out: Pair) -> None:
        """Set `out` to x + c W (F - K z)."""
        before = self._interface.read(0, x[0])
        self._first.stage(
            z[0], x[0], c, self._loaded(0, load, -self._interface.read(1, z[1])), out[0]
        )
        acceleration = (self._interface.read(0, out[0]) - before) / c
        self._second.stage(z[1], x[1], c, self._loaded(1, load, acceleration), out[1])

    def step(self, z: Pair, u: Pair, d: Pair, load: Load) -> None:
        """Advance u and d. The second field feels the true acceleration, damping included."""
        before = self._interface.read(0, d[0])
        self._first.step(z[0], u[0], d[0], self._loaded(0, load, -self._interface.read(1, z[1])))
        acceleration = (self._interface.read(0, d[0]) - before) / self._first.dt**2
        self._second.step(z[1], u[1], d[1], self._loaded(1, load, acceleration))

    def drive(self, x: Pair, factors: Array) -> None:
        """Set the driven entries to their conditions' values times `factors`."""
        for each, part in zip(self._both, x):
            each.drive(part, factors)

    def share(self, x: Pair) -> None:
        """Bring the ghosts of x up to date."""
        for each, part in zip(self._both, x):
            each.share(part)

    def drag(self, d: Pair) -> tuple[NodalForce, ...]:
        """Return C d for each field that is damped."""
        return self._first.drag(d[0]) + self._second.drag(d[1])

    def energy(self, z: Pair, u: Pair, d: Pair) -> float:
        """Return the energy: the second field's own, and that of the first one's velocity."""
        first, second = self._first.operators, self._second.operators
        (z0, z1), (u0, u1), (d0, d1) = ((first.take(x[0]), second.take(x[1])) for x in (z, u, d))

        def force(x0: Array, x1: Array) -> Array:
            entries, total = self._interface.user_entries, times_stiffness(first, x0)
            total[entries[0]] += self._interface.onto(0, x1[entries[1]])
            return total

        strain = dot(first, d0, times_stiffness(first, d0)) / self._first.dt**2
        motion = dot(first, force(u0 - d0, u1 - d1), times_inverse_mass(first, force(z0, z1)))
        own = self._second.kinetic(d1) + dot(second, u1 - d1, times_stiffness(second, z1))
        return (strain + motion + own) / 2

    def _loaded(self, number: int, load: Load, other: Array) -> Load:
        name, interface = self._both[number].field.name, self._interface
        force = name, interface.entries[number], interface.onto(number, other)
        return Load(load.strengths, (*load.nodal, force))


class CoupledProducts:
    """Two symmetric matrices whose product has the eigenvalues of the coupled operator.

    They take the places of K and W in Lanczos's method:

        [[W_0, W_0 B], [B^T W_0, K_1 + B^T W_0 B]]    and    diag(K_0, W_1).
    """

    def __init__(self, operators: Sequence[Operators], matrix: scipy.sparse.coo_array):
        self._first, self._second = operators
        self._interface, self._work = Interface(operators, matrix), self._first.vector()

    def vector(self) -> Pair:
        """Return a new vector of zeros."""
        return Pair([self._first.vector(), self._second.vector()])

    def add_product(self, x: Pair, y: Pair) -> None:
        """Add the first matrix times x to y."""
        interface, work = self._interface, self._work
        x[0].copy(work)
        work.array[interface.entries[0]] += interface.onto(0, interface.read(1, x[1]))
        self._first.solve(work, work, 1)
        y[0].axpy(1, work)
        y[1].array[interface.entries[1]] += interface.onto(1, interface.read(0, work))
        self._second.add_product(x[1], y[1])

    def solve(self, r: Pair, out: Pair, gain: float) -> None:
        """Set `out` to `gain` times the second matrix times r."""
        r[0].copy(self._work)
        self._work.scale(gain)
        out[0].scale(0)
        self._first.add_product(self._work, out[0])
        self._second.solve(r[1], out[1], gain)
