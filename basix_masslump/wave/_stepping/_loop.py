"""A run's vectors: the way into them from the user's arrays, and back."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem

from basix_masslump._parallel import owned_size
from basix_masslump._types import Array
from basix_masslump.wave._acquisition import Reading
from basix_masslump.wave._stepping._coupled import CoupledStages, Pair
from basix_masslump.wave._stepping._forcing import Forcing, Inputs, Instant
from basix_masslump.wave._stepping._fused import FusedStages
from basix_masslump.wave._stepping._operators import SweptOperators, Vector
from basix_masslump.wave._stepping._scheme import PlainStages, Scheme
from basix_masslump.wave._stepping._spectrum import operators_of
from basix_masslump.wave._systems import Discretisation, Field, Part, power_of_two

#: The owned entries of fields, by name.
Initial = Mapping[str, Array]


class Loop:
    """The scheme on a system's fields, in whichever loop suits each. Collective unless noted.

    In float32 the vectors hold the fields over a power of two that follows the sources upwards, so
    neither a moment of 1e18 nor a displacement of 1e-30 leaves the range.
    """

    def __init__(
        self, system: Discretisation, forcing: Forcing, order: int, dt: float, local_steps: bool
    ):
        self._fields = [
            (FusedStages if isinstance(each, SweptOperators) else PlainStages)(
                each, inputs, order, dt
            )
            for each, inputs in zip(operators_of(system, local_steps), forcing.inputs)
        ]
        first, last = self._fields[0], self._fields[-1]
        stages = first if system.coupling is None else CoupledStages(first, last, system.coupling)
        self._scheme, self._space = Scheme(stages, order, dt), system.spaces["u"]
        self._comm, self._fresh = self._space.mesh.comm, True
        self._scaled = first.operators.dtype == np.float32
        self._scale = 1.0
        self.publishes_locally = all(isinstance(each, FusedStages) for each in self._fields)
        # How far a unit of each column, and of each driven boundary, moves a node in one step.
        self._reach = np.max([_reach(each.field, each.inputs, dt) for each in self._fields], axis=0)
        self._comm.Allreduce(MPI.IN_PLACE, self._reach, MPI.MAX)

    def start(self, u0: Initial | None, v0: Initial | None, now: Instant) -> None:
        """Set the state from the fields and their velocities. What is left out is zero."""
        scheme, u0, v0 = self._scheme, u0 or {}, v0 or {}
        sizes = map(_largest, [*u0.values(), *(each.field.held_values for each in self._fields)])
        self._set_scale([*sizes, *(scheme.dt * _largest(v) for v in v0.values())])
        for each, u, d in zip(self._fields, _parts(scheme.u), _parts(scheme.d)):
            field, put = each.field, each.operators.put
            given = u0.get(field.name), v0.get(field.name)
            at_held: tuple[Any, Any] = field.held_values, 0
            for values, vector, fixed in zip(given, (u, d), at_held):
                if values is not None or self._comm.allreduce(np.any(fixed), MPI.LOR):
                    values = np.zeros(owned_size(field.space)) if values is None else values
                    values.reshape(len(field.mass), field.block)[field.mass[:, 0] == 0] = 0
                    values[field.held] = fixed
                    put(values, vector, self._scale)
        scheme.start(self._in_range(now))

    def start_at_rest(self, largest: Array) -> None:
        """Leave a new loop's fields zero, also where conditions hold them at other values.

        The scale will not move while no column of the forces is stronger than its `largest`.
        """
        self._set_scale([(largest * self._reach).max(initial=0)])

    def advance(self, now: Instant) -> None:
        """Take one step."""
        self._scheme.advance(self._in_range(now))
        self._fresh = False

    def velocity(self, now: Instant) -> Array:
        """Return the owned entries of u'."""
        now = self._in_range(now)
        memory = self._memory(1)
        v = self._scheme.velocity(now)
        self._remember(memory, 1)
        return self._of_u(v, self._scale / self._scheme.dt)

    def energy(self) -> float:
        """Return the discrete energy."""
        return self._scheme.energy() * self._scale * self._scale

    def finite(self) -> bool:
        """Return whether this rank's part of the fields is finite. Local."""
        fields = zip(self._fields, _parts(self._scheme.u))
        return self._fresh or all(each.finite(u) for each, u in fields)

    def unload(self) -> tuple[Array, Array, dict[str, Part]]:
        """Return copies of the owned entries of u and its increment, and of the rest. Local."""
        u, d = (self._of_u(x, self._scale) for x in (self._scheme.u, self._scheme.d))
        return u, d, self.rest()

    def rest(self) -> dict[str, Part]:
        """Return a copy of the state beside u and its increment. Local."""
        parts = self._memory(self._scale)
        for each, *vectors in zip(self._fields, _parts(self._scheme.u), _parts(self._scheme.d)):
            if (field := each.field).name != "u":
                rows = np.flatnonzero(field.mass[:, 0])
                both = [
                    each.operators.take(x, self._scale).reshape(-1, field.block) for x in vectors
                ]
                parts[field.name] = Part("node", rows, np.stack(both, axis=1)[rows])
        return parts

    def load(self, u: Array, increment: Array, rest: Mapping[str, Part]) -> None:
        """Set the state from what `unload` gave."""
        fields = [rest[each.field.name].values for each in self._fields if each.field.name != "u"]
        self._set_scale([_largest(x) for x in (u, increment, *fields)])
        for each, *vectors in zip(self._fields, _parts(self._scheme.u), _parts(self._scheme.d)):
            field, both = each.field, (u, increment)
            if field.name != "u":
                rows = np.zeros((2, len(field.mass), field.block))
                rows[:, rest[field.name].rows] = rest[field.name].values.swapaxes(0, 1)
                both = rows[0].ravel(), rows[1].ravel()
            for values, vector in zip(both, vectors):
                each.operators.put(values, vector, self._scale)
        self._remember(rest, self._scale)
        self._fresh = True

    @property
    def scale(self) -> float:
        """The factor from the `vectors` to the fields, which a step may raise. Local."""
        return self._scale

    def vectors(self) -> list["Vectors"]:
        """Return each field as the loop holds it. Local."""
        parts = map(_parts, (self._scheme.u, self._scheme.d, self._scheme.z))
        fields = zip(self._fields, *parts)
        return [Vectors(each.operators, u, d, z, each.memory) for each, u, d, z in fields]

    def checkpoint(self) -> "Checkpoint":
        """Return a copy of the state as the loop holds it: quicker than `unload`. Local."""
        arrays = [x.array.copy() for each in self.vectors() for x in (each.u, each.d)]
        return Checkpoint(self._scale, arrays, self._memory(1))

    def resume(self, checkpoint: "Checkpoint") -> None:
        """Go back to a `checkpoint`."""
        vectors = (x for each in self.vectors() for x in (each.u, each.d))
        for x, array in zip(vectors, checkpoint.arrays):
            x.array[:] = array
        self._remember(checkpoint.memory, 1)
        self._scale, self._fresh = checkpoint.scale, True

    def publish(self, functions: Mapping[str, fem.Function]) -> None:
        """Set the user's functions, ghosts included, to the fields of their names."""
        for each, u in zip(self._fields, _parts(self._scheme.u)):
            each.operators.publish(u, self._scale, functions[each.field.name].x.array)

    def reader(self, reading: Reading) -> tuple[np.ndarray, Callable[[], Array]]:
        """Return the values that this rank has a share in, and a function for the shares. Local."""
        matrices = {name: scipy.sparse.csr_array(m) for name, m in reading.weights.items()}
        rows = np.flatnonzero(sum(np.diff(matrix.indptr) for matrix in matrices.values()))
        terms = []
        for number, each in enumerate(self._fields):
            if each.field.name in matrices:
                matrix = matrices[each.field.name][rows]
                used, columns = np.unique(matrix.indices, return_inverse=True)
                shape = len(rows), len(used)
                matrix = scipy.sparse.csr_array((matrix.data, columns, matrix.indptr), shape=shape)
                terms.append((number, matrix, each.operators.entries(used)))

        def read() -> Array:
            u, total = _parts(self._scheme.u), np.zeros(len(rows))
            for number, matrix, entries in terms:
                total += matrix @ u[number].array[entries].astype(np.float64, copy=False)
            return self._scale * total

        return rows, read

    def _of_u(self, x: Vector, scale: float) -> Array:
        if self._fields[0].field.name == "u":
            return self._fields[0].operators.take(_parts(x)[0], scale)
        return np.zeros(owned_size(self._space))

    def _memory(self, scale: float) -> dict[str, Part]:
        saved = ((each.field.name, each.memory.save(scale)) for each in self._fields if each.memory)
        return {f"{field}: {name}": part for field, parts in saved for name, part in parts.items()}

    def _remember(self, parts: Mapping[str, Part], scale: float) -> None:
        for each in self._fields:
            if each.memory:
                prefix = f"{each.field.name}: "
                own = {n.removeprefix(prefix): p for n, p in parts.items() if n.startswith(prefix)}
                each.memory.restore(own, scale)

    def _set_scale(self, sizes: list[float]) -> None:
        if self._scaled:
            self._scale = power_of_two(self._comm.allreduce(max(sizes), MPI.MAX) or 1e-300)

    def _in_range(self, now: Instant) -> Instant:
        """Return the sources in the vectors' scale, which is raised first if they outgrow it."""
        if not self._scaled:
            return now
        strengths = np.hstack([now.forces, now.motions])
        largest = (np.abs(strengths) * self._reach).max(initial=0)
        if largest > 2**16 * self._scale:
            old, self._scale = self._scale, power_of_two(largest)
            self._scheme.u.scale(old / self._scale)
            self._scheme.d.scale(old / self._scale)
            self._remember(self._memory(old / self._scale), 1)
        return now.over(self._scale)


class Vectors(NamedTuple):
    """A field in a `Loop`. Above order 2, z is the last stage of the last step."""

    operators: Any
    u: Vector
    d: Vector
    z: Vector
    force: Any


class Checkpoint(NamedTuple):
    """The state of a `Loop`, in its own numbering, precision and scale."""

    scale: float
    arrays: list[np.ndarray]
    memory: dict[str, Part]

    @property
    def nbytes(self) -> int:
        """The memory that it takes."""
        return sum(x.nbytes for x in [*self.arrays, *(p.values for p in self.memory.values())])


def _parts(x: Vector) -> tuple[Vector, ...]:
    return x if isinstance(x, Pair) else (x,)


def _largest(x: Array) -> float:
    return float(max(x.max(initial=0), -x.min(initial=0)))


def _reach(field: Field, inputs: Inputs, dt: float) -> Array:
    pattern, reach = inputs.pattern, np.zeros(inputs.pattern.shape[1])
    column = np.repeat(np.arange(len(reach)), np.diff(pattern.indptr))
    np.maximum.at(reach, column, dt**2 * np.abs(pattern.data) * field.inverse_mass(pattern.indices))
    return np.append(reach, np.abs(inputs.values).max(axis=0, initial=0))
