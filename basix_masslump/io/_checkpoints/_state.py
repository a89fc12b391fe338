"""From a stepper to a checkpoint, and back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from basix_masslump import wave
from basix_masslump._drafts import PathLike
from basix_masslump._parallel import HeldSignals, collective_errors
from basix_masslump.io._checkpoints._order import Order
from basix_masslump.io._checkpoints._problem import SAME_PHYSICS, compare, describe
from basix_masslump.io._checkpoints._reader import Reader
from basix_masslump.io._checkpoints._records import (
    pack_traces,
    quiet_state,
    true_state,
    unpack_traces,
)
from basix_masslump.io._checkpoints._writer import write_file


def write_checkpoint(path: PathLike, stepper: "wave.Dablain") -> None:
    """Save the state of a run, with its traces so far, in one file. Collective.

    Each rank writes an equal share. An earlier checkpoint is replaced only when the new one has
    been read back from the disk, so a kill or a full disk loses nothing. Missing folders are
    created.

    Raises:
        OSError: On every rank, if the file cannot be written.
        ValueError: On every rank, if the state is not finite, so that no run could go on from it.
    """
    V = space_of(stepper, "write_checkpoint")
    comm, block = V.mesh.comm, V.dofmap.index_map_bs
    with HeldSignals():
        state, order = true_state(stepper), Order(V, by_position=True)
        with collective_errors(comm):
            values = state.u, state.increment, *(part.values for part in state.memory.values())
            if not all(np.isfinite(each).all() for each in values):
                raise ValueError(f"The state is not finite, so '{path}' is left as it was.")
        header = describe(stepper, state.memory, by_position=True)
        header |= {"start": float(state.start), "dt": float(state.dt), "step": int(state.step)}
        header["traces"], arrays = pack_traces(comm, state)
        field = order.nodes.sort(np.column_stack(values[:2]).reshape(-1, 2 * block))
        arrays["field"], memory = field.reshape(-1, 2), dict(state.memory)
        del state, values  # Each array is let go as soon as it is sorted.
        for name in header["memory"]:
            rows = order.rows(memory[name])
            arrays[f"memory/{name}/numbers"] = rows.numbers
            arrays[f"memory/{name}/values"] = rows.sort(memory.pop(name).values)
        write_file(comm, path, header, arrays)


def read_checkpoint(path: PathLike, stepper: "wave.Dablain") -> None:
    """Restore a run into a stepper, on any number of ranks. Collective.

    The stepper must have the mesh, element, shape, time order and physics of the one that was
    saved. It adopts the stored state, time, time step and traces, and keeps its own system, sources
    and end time, so a later end time extends the run. After an error the stepper is as it was.

    Raises:
        OSError: On every rank, if the file cannot be opened.
        ValueError: On every rank, if it is damaged, of a newer format, or from another problem.
    """
    V = space_of(stepper, "read_checkpoint")
    comm, block = V.mesh.comm, V.dofmap.index_map_bs
    file, memory = Reader(comm, path), dict(_memory_of(stepper))
    header = file.header
    ours = describe(stepper, memory, header["by_position"])
    with file.errors():
        compare(header, ours)
    order = Order(V, header["by_position"])
    for name in header["memory"]:
        memory[name] = _read_part(file, order, name, memory[name])
    field = file.rows("field", block * order.nodes.start, block * order.nodes.count)
    u, increment = order.nodes.unsort(field.reshape(-1, 2 * block)).reshape(-1, 2).T.copy()
    del field
    traces, fitted = unpack_traces(comm, file)
    clock = header["start"], header["dt"], header["step"]
    try:
        stepper.state = wave.State(*clock, u, increment, traces, memory, fitted)
    except ValueError as error:
        raise ValueError(
            f"Cannot resume from '{path}': {_cause(error, stepper, header['dt'])}"
        ) from error


def space_of(stepper: "wave.Dablain", call: str) -> Any:
    """Return the space of a stepper, and refuse what is none."""
    if not hasattr(stepper, "system"):
        raise TypeError(
            f"Expected a wave.Dablain, not {stepper!r}. The call is {call}(path, stepper)."
        )
    return stepper.system.function_space


def _memory_of(stepper: "wave.Dablain") -> Mapping[str, Any]:
    """Return the arrays that a stepper has beside its field, for their rows. Collective."""
    try:
        memory = quiet_state(stepper)[0].memory
    except RuntimeError:  # A step was cut short, for which a checkpoint is the cure.
        options: dict[str, Any] = {"order": stepper.order, "dt": stepper.dt, "check_dt": False}
        memory = wave.Dablain(stepper.system, stepper.t_span, **options).state.memory
    return memory


def _read_part(file: Reader, order: Order, name: str, part: Any) -> Any:
    """Return one of the stepper's arrays with the file's values. Collective."""
    rows, (count, *shape) = order.rows(part), file.shape(f"memory/{name}/values")
    other = f"it is from other physics: its '{name}'"
    with file.errors():
        if tuple(shape) != part.values.shape[1:]:
            raise ValueError(
                f"{other} has the shape {tuple(shape)} for each {part.where}, but the stepper's "
                f"has {part.values.shape[1:]}. {SAME_PHYSICS}"
            )
        if count != rows.count:
            raise ValueError(
                f"{other} covers {count} {part.where}s, but the stepper's covers "
                f"{rows.count}. {SAME_PHYSICS}"
            )
    stretch = rows.start, len(rows.numbers)
    numbers = file.rows(f"memory/{name}/numbers", *stretch)
    with file.errors():
        if not np.array_equal(numbers, rows.numbers):
            raise ValueError(
                f"{other} covers other {part.where}s than the stepper's. {SAME_PHYSICS}"
            )
    return replace(part, values=rows.unsort(file.rows(f"memory/{name}/values", *stretch)))


def _cause(error: ValueError, stepper: "wave.Dablain", dt: float) -> str:
    """Return why a stepper has refused a state with this time step. Collective."""
    if "above the stable step" not in str(error):
        return str(error)
    if dt <= wave.stable_step(stepper.system, stepper.order, local_steps=True):
        return f"its time step, {dt:.6g}, needs a stepper with local_steps=True."
    return (
        f"its time step, {dt:.6g}, is above the stable step of this system. Build the system with "
        "the materials of the first run."
    )
