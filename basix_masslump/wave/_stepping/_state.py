"""The state of a run, and the one that it starts from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from basix_masslump._cells import Geometry
from basix_masslump._parallel import collective_errors, owned_size
from basix_masslump._types import Array
from basix_masslump.wave._acquisition import Traces
from basix_masslump.wave._systems import Part


@dataclass(frozen=True, eq=False)
class State:
    """All that a `Dablain` needs to go on from a step. It shares no memory with the stepper.

    Attributes:
        start: The time of step 0.
        dt: The time step.
        step: The number of steps taken.
        u: This rank's owned entries of the field.
        increment: `u` minus the field one step earlier.
        traces: What has been recorded so far, as `Dablain.traces` gives it.
        memory: The rest of the state by name, such as a fluid's pressure or what attenuation and a
            PML remember. Pass it on as it is.
        fitted: For each set of receivers, whether it was given the system.
    """

    start: float
    dt: float
    step: int
    u: Array
    increment: Array
    traces: Traces | list[Traces] | None = None
    memory: Mapping[str, Part] = field(default_factory=dict)
    fitted: tuple[bool, ...] = ()


def require_state(state: State, V: fem.FunctionSpace, memory: Mapping[str, Part]) -> None:
    """Refuse a state that cannot belong to a run on `V` with a `memory` like this. Collective."""
    with collective_errors(V.mesh.comm):
        if not isinstance(state, State):
            raise TypeError(f"Expected a State, such as stepper.state gives, not {state!r}.")
        if not (math.isfinite(state.start) and 0 < state.dt < math.inf and state.step >= 0):
            raise ValueError(
                f"The state has start = {state.start}, dt = {state.dt} and step = {state.step}."
            )
        for values in (state.u, state.increment):
            if np.shape(values) != (owned_size(V),):
                raise ValueError(
                    f"The state has {np.size(values)} entries on a rank that owns {owned_size(V)}: "
                    "it is from another space or partition. A checkpoint can change partition."
                )
            if not np.isfinite(values).all():
                raise ValueError("The state has values that are not finite.")
        if set(state.memory) != set(memory):
            raise ValueError(
                f"The state is from other physics: beside u it has {sorted(state.memory)}, and "
                f"this system needs {sorted(memory)}."
            )
        for name, ours in memory.items():
            part = state.memory[name]
            if part.values.shape != ours.values.shape or not np.array_equal(part.rows, ours.rows):
                raise ValueError(f"The state's {name} is for other cells, or of another size.")
            if not np.isfinite(part.values).all():
                raise ValueError(f"The state's {name} has values that are not finite.")


def initial_values(name: str, given: Any, fields: Mapping[str, fem.Function]) -> dict[str, Array]:
    """Return the owned entries of `u0` or `v0`, interpolated by way of the fields. Collective."""
    several = len(fields) > 1 and isinstance(given, tuple | list) and len(given) == len(fields)
    pairs = zip(fields.items(), given if several else [given])
    return {key: _owned(name, each, u) for (key, u), each in pairs if each is not None}


def _owned(name: str, given: Any, u: fem.Function) -> Array:
    V = u.function_space
    if isinstance(given, fem.Function) and given.function_space == V:
        u.x.array[:] = given.x.array
    elif isinstance(given, fem.Function | fem.Expression):
        u.interpolate(given)
    elif callable(given) and not hasattr(given, "ufl_shape"):
        # In chunks, since DOLFINx would hold the coordinates of every cell's nodes at once.
        chunks = Geometry(V.mesh).chunks(ghosts=True)
        with collective_errors(V.mesh.comm):
            for cells in chunks:
                try:
                    u.interpolate(given, cells)
                except RuntimeError as error:
                    shape = "(" + f"{V.value_size}, " * bool(V.value_shape) + "n)"
                    error.add_note(f"{name}(x) must return shape {shape} for x of shape (3, n).")
                    raise
    else:
        raise TypeError(f"{name} must be a callable of x, a Function or a fem.Expression.")
    values = u.x.array[: owned_size(V)].astype(np.float64)
    u.x.array[:] = 0
    with collective_errors(V.mesh.comm):
        if not np.isfinite(values).all():
            raise ValueError(f"{name} has values that are not finite.")
    return values
