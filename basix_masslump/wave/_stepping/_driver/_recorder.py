"""All sets of receivers of a run."""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from basix_masslump._parallel import collective_errors, require_memory, warn
from basix_masslump._types import Array
from basix_masslump.wave._acquisition import (
    Reading,
    Receivers,
    Traces,
    check_reading,
    reading_of,
)
from basix_masslump.wave._stepping._driver._record import Record
from basix_masslump.wave._systems import System

#: What `Loop.reader` gives.
Reader = tuple[np.ndarray, Callable[[], Array]]


class Recorder:
    """The records of a run, and the receivers that add to them. Collective unless noted.

    Args:
        system: The system.
        source: As in `Traces`.

    Attributes:
        root: The rank that gets the traces, or None for all.
    """

    def __init__(self, system: System, source: Array | None):
        self._system, self._source = system, source
        self._comm: MPI.Comm = system.function_space.mesh.comm
        self._records: list[Record] = []
        self._readings: list[Reading] = []
        self._readers: list[Reader] = []
        self._several = False
        self.root: int | None = None

    def attach(self, receivers: Any, reader: Callable[[Reading], Reader], t: float) -> None:
        """Let a set of receivers, or a list of sets, record from the present time `t` on."""
        several = isinstance(receivers, Sequence)
        with collective_errors(self._comm):
            readings = [
                reading_of(each, self._system) for each in (receivers if several else [receivers])
            ]
        earlier, records = list(self._records), []
        self._readers = [reader(reading) for reading in readings]
        for reading, (rows, read) in zip(readings, self._readers):
            record = next((r for r in earlier if r.continues_with(reading)), None)
            if record:
                earlier.remove(record)
                record.fitted = reading.fitted
            else:
                check_reading(self._system, reading)
                record = Record.of_reading(self._comm, reading, self._source)
                record.add(t, rows, read())
            records.append(record)
        self._records, self._readings, self._several = records, readings, several
        if earlier:
            message = (
                "These receivers differ from those that have recorded so far: new traces begin."
            )
            warn(message, self._comm)

    def prepare(self, reader: Callable[[Reading], Reader], t: float, steps: int) -> None:
        """Make sure that so many more steps can be recorded."""
        if (
            self._records and not self._readers
        ):  # The traces came with a state, and must stay whole.
            self._resume(reader, t)
        if steps > 1 and self._readings:
            size = 8 * steps * sum(reading.size for reading in self._readings)
            with collective_errors(self._comm):
                require_memory(size, f"Traces of {steps:,} steps", "Record fewer receivers.")

    def add(self, t: float) -> None:
        """Record the present values. Local."""
        for record, (rows, read) in zip(self._records, self._readers):
            record.add(t, rows, read())

    def gather(self) -> None:
        """Bring `traces` up to date."""
        for record in self._records:
            record.gather(self.root)

    def traces(self, *, give: bool = False) -> Any:
        """Return the traces in the shape in which the receivers were given, or None. Local."""
        found = [record.traces(give=give) for record in self._records]
        if any(traces is None for traces in found):
            return None
        return found if self._several else next(iter(found), None)

    def fitted(self) -> tuple[bool, ...]:
        """Return `State.fitted`. Local."""
        return tuple(record.fitted for record in self._records)

    def load(self, traces: Traces | list[Traces] | None, fitted: tuple[bool, ...]) -> None:
        """Go on from the traces of a state, which need only be on one rank."""
        comm, self._readers, self._records = self._comm, [], []
        has = comm.allgather(traces is not None)
        if not any(has):
            return
        root = has.index(True)
        self.root = None if all(has) else root
        sets = traces if isinstance(traces, list) else [traces]
        self._several, count, fitted = comm.bcast(
            (isinstance(traces, list), len(sets), fitted), root
        )
        for n in range(count):
            own = sets[n] if comm.rank == root else None
            self._records.append(Record.of_traces(comm, own, root, n < len(fitted) and fitted[n]))
        self.gather()

    def _resume(self, reader: Callable[[Reading], Reader], t: float) -> None:
        pairs = list(zip(self._records, self._readings))
        if len(pairs) == len(self._records) and all(r.continues_with(x) for r, x in pairs):
            self._readers = [reader(reading) for _, reading in pairs]
            return
        sets = []
        for record in self._records:
            empty = record.empty
            if empty.quantity in ("fibre", "probe"):
                raise ValueError(
                    f"The state has the traces of a {empty.quantity}, which it cannot rebuild. "
                    "Give run the receivers of the first run again."
                )
            where = self._system if record.fitted else self._system.function_space
            quantity: Any = empty.quantity
            sets.append(Receivers(where, empty.points, quantity=quantity, names=empty.names))
        self.attach(sets if self._several else sets[0], reader, t)
