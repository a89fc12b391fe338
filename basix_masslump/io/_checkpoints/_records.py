"""The traces of a run, on their way into a checkpoint and out of it."""

import math
import warnings
from typing import Any

from mpi4py import MPI

import numpy as np

from basix_masslump import wave
from basix_masslump._parallel import collective_errors
from basix_masslump._types import Array
from basix_masslump.io._checkpoints._reader import Reader

_ARRAYS = "times", "points", "values"


def quiet_state(stepper: "wave.Dablain") -> tuple["wave.State", bool]:
    """Return the state, and whether the user has changed its traces in place. Collective."""
    comm = stepper.system.function_space.mesh.comm
    # The large traces that `run` gave share their memory with the stepper, which then warns.
    with collective_errors(comm), warnings.catch_warnings(record=True, action="always") as changed:
        state = stepper.state
    return state, comm.allreduce(bool(changed), MPI.LOR)


def true_state(stepper: "wave.Dablain") -> "wave.State":
    """Return the state, with the traces as they were recorded. Collective."""
    state, changed = quiet_state(stepper)
    if not changed:
        return state
    del state
    idle(stepper)
    return stepper.state


def idle(stepper: "wave.Dablain") -> None:
    """Run for no step, which gathers the traces anew and raises a waiting interrupt. Collective."""
    with warnings.catch_warnings(action="ignore"):
        rank = _only_rank(stepper.system.function_space.mesh.comm, stepper.traces)
    stepper.run(until=-math.inf, progress=False, gather=rank)


def pack_traces(comm: MPI.Comm, state: "wave.State") -> tuple[Any, dict[str, Array]]:
    """Return the header's entry for the traces, and this rank's rows of them. Collective."""
    rank, traces = _only_rank(comm, state.traces), state.traces
    entry = None
    arrays: dict[str, Array] = {}
    if comm.rank == (rank or 0) and traces is not None:
        sets = traces if isinstance(traces, list) else [traces]
        entry = {
            "sets": [_labels(each) for each in sets],
            "list": isinstance(traces, list),
            "rank": rank,
            "fitted": [bool(each) for each in state.fitted],
        }
        for n, each in enumerate(sets):
            arrays |= {f"traces/{n}/{name}": getattr(each, name) for name in _ARRAYS}
    entry, empty = comm.bcast((entry, {name: x[:0] for name, x in arrays.items()}), rank or 0)
    return entry, empty | arrays


def unpack_traces(comm: MPI.Comm, file: Reader) -> tuple[Any, tuple[bool, ...]]:
    """Return `State.traces` and `State.fitted`. One rank gets them if one had them. Collective."""
    if (entry := file.header["traces"]) is None:
        return None, ()
    rank, sets = entry["rank"], []
    rank = rank if rank is None or rank < comm.size else 0
    for n, labels in enumerate(entry["sets"]):
        times, points, values = (file.whole(f"traces/{n}/{name}", rank) for name in _ARRAYS)
        with file.errors():
            here = rank in (None, comm.rank)
            sets.append(wave.Traces(times, points, values, **labels) if here else None)
    traces = sets if entry["list"] else sets[0]
    return traces if rank in (None, comm.rank) else None, tuple(entry["fitted"])


def _only_rank(comm: MPI.Comm, traces: Any) -> int | None:
    """Return the rank that has the traces, or None if all or none have them."""
    has = comm.allgather(traces is not None)
    return has.index(True) if any(has) and not all(has) else None


def _labels(traces: "wave.Traces") -> dict[str, Any]:
    return {
        "names": traces.names,
        "quantity": traces.quantity,
        "source": None if traces.source is None else np.asarray(traces.source).tolist(),
    }
