"""What `Scheme` asks of the fields that it advances, and what both loops share of the answer."""

from typing import NamedTuple, Protocol

import numpy as np
import numpy.typing as npt

from basix_masslump._types import Array
from basix_masslump.wave._stepping._forcing import Inputs
from basix_masslump.wave._stepping._operators import (
    Damping,
    Operators,
    Vector,
    dot,
    inertia,
    times_stiffness,
)
from basix_masslump.wave._systems import Memory

#: A field's name, distinct owned entries of its vectors, and forces there.
NodalForce = tuple[str, npt.NDArray, Array]


class Load(NamedTuple):
    """The F of a stage: the strengths of the sources' columns, or None, and further forces."""

    strengths: Array | None
    nodal: tuple[NodalForce, ...] = ()


class Stages(Protocol):
    """The operations of a step, on one field or on coupled ones. All are collective."""

    def vector(self) -> Vector:
        """Return a new vector of zeros."""

    def stage(self, z: Vector, x: Vector, c: float, load: Load, out: Vector) -> None:
        """Set `out`, which may be z or x, to x + c W (F - K z)."""

    def step(self, z: Vector, u: Vector, d: Vector, load: Load) -> None:
        """Add dt^2 W (F - force(z)) to d, with damping, and then d to u."""

    def drive(self, x: Vector, factors: Array) -> None:
        """Set the driven entries to their conditions' values times `factors`."""

    def share(self, x: Vector) -> None:
        """Bring the ghosts of x up to date, which a step does not do for d."""

    def drag(self, d: Vector) -> tuple[NodalForce, ...]:
        """Return C d for each field that is damped."""

    def energy(self, z: Vector, u: Vector, d: Vector) -> float:
        """Return the energy of a state, whose nest gave z."""


class FieldStages:
    """The `Stages` of one field. A subclass adds `stage` and `step`, in one of the two loops.

    Attributes:
        memory: The state of the force, if it has any.
    """

    memory: Memory | None

    def __init__(self, operators: Operators, inputs: Inputs, order: int, dt: float):
        self.operators, self.field, self.inputs = operators, operators.field, inputs
        self.order, self.dt = order, dt
        self.damping = None if self.field.damping is None else Damping(operators, order, dt)
        self.driven = inputs.driven[inputs.driven < inputs.pattern.shape[0]]
        self.prepare()

    def prepare(self) -> None:
        """Create what the loop needs."""
        raise NotImplementedError

    def stage(self, z: Vector, x: Vector, c: float, load: Load, out: Vector) -> None:
        """Set `out` to x + c W (F - K z)."""
        raise NotImplementedError

    def step(self, z: Vector, u: Vector, d: Vector, load: Load) -> None:
        """Advance u and d."""
        raise NotImplementedError

    def finite(self, u: Vector) -> bool:
        """Return whether this rank's part of the field is finite. Local."""
        raise NotImplementedError

    def vector(self) -> Vector:
        """Return a new vector of zeros."""
        return self.operators.vector()

    def drive(self, x: Vector, factors: Array) -> None:
        """Set the driven entries to their conditions' values times `factors`."""
        if len(self.driven):
            x.array[self.driven] = self.inputs.values[: len(self.driven)] @ factors

    def share(self, x: Vector) -> None:
        """Bring the ghosts of x up to date, if it has any."""

    def drag(self, d: Vector) -> tuple[NodalForce, ...]:
        """Return C d, if the field is damped."""
        if not self.damping:
            return ()
        force = self.damping.force(self.operators.take(d))
        entries = np.flatnonzero(force)
        return ((self.field.name, self.operators.entries(entries), force[entries]),)

    def add_nodal(self, load: Load, to: npt.NDArray, sign: int) -> None:
        """Add a load's further forces on this field to an array. Local."""
        for name, entries, forces in load.nodal:
            if name == self.field.name:
                to[entries] += sign * forces

    def energy(self, z: Vector, u: Vector, d: Vector) -> float:
        """Return (d . W^-1 d / dt^2 + u_previous . K z) / 2."""
        z, u, d = map(self.operators.take, (z, u, d))
        potential = dot(self.operators, u - d, times_stiffness(self.operators, z))
        return (self.kinetic(d) + potential) / 2

    def kinetic(self, d: Array) -> float:
        """Return twice the kinetic energy of the user's owned entries of d."""
        added = self.damping.added_mass(d) if self.damping else 0
        return (inertia(self.operators, d) + added) / self.dt**2
