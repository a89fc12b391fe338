"""All sources of a run, with the time derivatives that keep the scheme's order."""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
from numpy.polynomial import Polynomial

from basix_masslump._parallel import (
    collective_errors,
    constrains,
    halo_of,
    local_size,
    to_owners,
    warn,
)
from basix_masslump._types import Array
from basix_masslump.wave._acquisition import Driven, Source, Watch, signals_of
from basix_masslump.wave._systems import Field, System, discretisation_of, held_entries

#: About how many values of built-in wavelets are tabulated at a time.
_TABLE = 2**20


@dataclass(frozen=True)
class Inputs:
    """Where the sources act on one field.

    Attributes:
        pattern: The sources' columns, with a row for each owned entry.
        driven: The local entries that are moved as prescribed, increasing, ghosts included.
        values: For each of those, its value in each `Driven`.
    """

    pattern: scipy.sparse.csc_array
    driven: npt.NDArray[np.intp]
    values: Array


@dataclass(frozen=True)
class Instant:
    """The sources at one step.

    Attributes:
        forces: In row n, the strength of each column in the load F_n of `Scheme`.
        motions: The same sums of the wavelet of each `Driven`. Row n is what the nest's stage n + 2
            must give, and so the last two rows hold dt times its derivative, and its value.
        before: Those wavelets a step earlier.
        after: Those wavelets a step later.
    """

    forces: Array
    motions: Array
    before: Array
    after: Array

    def over(self, scale: float) -> "Instant":
        """Return all divided by a scale."""
        return Instant(*(x / scale for x in (self.forces, self.motions, self.before, self.after)))


class Forcing:
    """The right-hand side, and the motion of driven boundaries. Creating it is collective.

    Unless `watch` is False, it warns of users' signals that the mesh or the step cannot carry.

    Attributes:
        sources: The sources that are forces.
        driven: The others.
        inputs: For each field, where they act.
    """

    def __init__(
        self,
        system: System,
        sources: Iterable[Source | Driven] | None,
        order: int,
        *,
        watch: bool = True,
    ):
        one = isinstance(sources, Source | Driven) or callable(sources)
        given: list[Any] = [sources] if one else list(sources or ())
        self.driven = [source for source in given if isinstance(source, Driven)]
        self.sources = [source for source in given if not isinstance(source, Driven)]
        with collective_errors(system.function_space.mesh.comm):
            placed = [_placed(system, source) for source in self.sources]
            if any(all(each.bc is not bc for bc in system.bcs) for each in self.driven):
                raise ValueError("The condition of a Driven must be one of the system's bcs.")
        self.inputs = [
            Inputs(_pattern_on(field, placed), *_driven_entries(system, field, self.driven))
            for field in discretisation_of(system).fields
        ]
        counts = [pattern.shape[1] for _, pattern in placed]
        self._order = order
        self._forces = _Samples("source", self.sources, counts, order // 2 - 1)
        self._motions = _Samples("Driven", self.driven, [1] * len(self.driven), order // 2)
        called = self._forces.called if watch else []
        own = {n: self.sources[n] for n in called}
        self._watch = Watch(system, own, [counts[n] for n in called], order)

    def instant(self, start: float, dt: float, step: int) -> Instant:
        """Return the sources at a step. Local."""
        forces, motions = (each.around(start, dt, step) for each in (self._forces, self._motions))
        self._watch.note(step, dt, forces[len(forces) // 2, self._forces.others])
        loads, moves = (
            _stencils(self._order, len(samples) // 2) @ samples for samples in (forces, motions)
        )
        return Instant(loads, moves, motions[self._order // 2 - 1], motions[self._order // 2 + 1])


class _Samples:
    """The signals of some sources at the steps within `reach` of one.

    Built-in wavelets are tabulated many steps ahead. Any other is called once for each step, when
    that step is needed.

    Attributes:
        called: The numbers of the sources of the second kind.
        others: Which columns are theirs.
    """

    def __init__(
        self, kind: str, sources: Sequence[Source | Driven], counts: list[int], reach: int
    ):
        self._kind, self._sources, self._counts, self._reach = kind, sources, counts, reach
        built_in = [signals_of(source) for source in sources]
        self._tabulated = {n: signals for n, signals in enumerate(built_in) if signals is not None}
        self.called = [n for n, signals in enumerate(built_in) if signals is None]
        self._ends = np.cumsum([0, *counts])
        self.others = np.repeat(np.array([s is None for s in built_in], dtype=bool), counts)
        self._known: dict[float, Array] = {}
        self._table, self._clock, self._first = np.zeros((0, sum(counts))), (0.0, 0.0), 0

    def around(self, start: float, dt: float, step: int) -> Array:
        """Return a row for each time."""
        first, end = step - self._reach, step + self._reach + 1
        covered = self._first <= first and end <= self._first + len(self._table)
        if not (covered and self._clock == (start, dt)):
            self._tabulate(start, dt, first)
        rows = self._table[first - self._first : end - self._first].copy()
        if self.called:
            times, known = [start + k * dt for k in range(first, end)], self._known
            self._known = {t: known[t] if t in known else self._signals(t) for t in times}
            rows[:, self.others] = [self._known[t] for t in times]
        return rows

    def _tabulate(self, start: float, dt: float, first: int) -> None:
        steps = np.clip(_TABLE // max(self._ends[-1], 1), 32, 1024)
        times, table = start + (first + np.arange(steps)) * dt, np.zeros((self._ends[-1], steps))
        for number, signals in self._tabulated.items():
            table[self._ends[number] : self._ends[number + 1]] = signals.table(times)
        if not np.isfinite(table).all():
            column, step = np.argwhere(~np.isfinite(table))[0]
            number = int(np.searchsorted(self._ends, column, side="right")) - 1
            self._signal(number, times[step])
        self._table, self._clock, self._first = table.T.copy(), (start, dt), first

    def _signals(self, t: float) -> Array:
        return np.concatenate([self._signal(number, t) for number in self.called])

    def _signal(self, number: int, t: float) -> Array:
        count, name = self._counts[number], f"{self._kind} {number} at t = {t:g}"
        try:
            signal = np.asarray(self._sources[number].signal(t), dtype=np.float64).ravel()
        except Exception as error:
            error.add_note(
                f"This came from the wavelet of {name}. A wavelet is also called up to "
                f"{self._reach} step(s) outside the time span, where wave.Sampled is zero."
            )
            raise
        if len(signal) != count or not np.isfinite(signal).all():
            raise ValueError(
                f"The signal of {name} is {signal}, where {count} finite value(s) are needed. A "
                "wavelet must be defined slightly beyond the time span."
            )
        return signal


def _placed(system: System, source: Source) -> tuple[Field, scipy.sparse.coo_array]:
    """Return the field that a source acts on, and its pattern."""
    if not isinstance(source, Source):
        raise TypeError(f"{source!r} is no source: it needs function_space, pattern and signal(t).")
    field = discretisation_of(system).field_on(source.function_space)
    if field is None:
        raise ValueError("A source belongs to another function space than the system.")
    V = field.space
    pattern = scipy.sparse.coo_array(source.pattern, dtype=np.float64)
    if pattern.ndim != 2 or pattern.shape[0] != local_size(V):
        raise ValueError(
            f"A source's pattern has shape {pattern.shape}, but needs {local_size(V)} rows: one "
            "for each local unknown, ghosts included."
        )
    if not np.isfinite(pattern.data).all():
        raise ValueError("A source's pattern has values that are not finite.")
    return field, pattern


def _pattern_on(
    field: Field, placed: list[tuple[Field, scipy.sparse.coo_array]]
) -> scipy.sparse.csc_array:
    """Return the columns of all sources, of which those on other fields are empty. Collective."""
    rows = local_size(field.space)
    empty = scipy.sparse.coo_array
    columns = [p if on is field else empty((rows, p.shape[1])) for on, p in placed]
    pattern = to_owners(field.space, scipy.sparse.hstack([empty((rows, 0)), *columns]))
    pattern.data[field.mass[pattern.indices // field.block, 0] == 0] = 0
    return pattern


def _driven_entries(
    system: System, field: Field, driven: list[Driven]
) -> tuple[npt.NDArray[np.intp], Array]:
    """Return `Inputs.driven` and `Inputs.values`. Collective."""
    V, halo, found = field.space, halo_of(field.space), []
    for number, each in enumerate(driven):
        entries, values = np.zeros(0, np.intp), np.zeros(0)
        if constrains(each.bc, V):
            owned = np.full((halo.owned, field.block), np.nan)
            entries, values = held_entries(V, (each.bc,))
            owned.ravel()[entries] = values
            owned[field.mass[:, 0] == 0] = np.nan
            local = halo.with_ghosts(owned).ravel()
            values = local[entries := np.flatnonzero(~np.isnan(local))]
            if not halo.comm.allreduce(values.any(), MPI.LOR):
                warn(
                    f"Driven {number} moves nothing: its condition has no dofs, or only the value "
                    "zero, which is what multiplies the wavelet.",
                    halo.comm,
                )
        found.append((entries, values))
    union = np.unique(np.concatenate([np.zeros(0, np.intp), *(e for e, _ in found)]))
    table = np.zeros((len(union), len(driven)))
    for number, (entries, values) in enumerate(found):
        table[np.searchsorted(union, entries), number] = values
    discretisation = discretisation_of(system)
    if discretisation.coupling is not None and field is discretisation.fields[0]:
        coupling, moving = discretisation.coupling, union[table.any(axis=1)]
        if halo.comm.allreduce(np.isin(coupling.row[coupling.data != 0], moving).any(), MPI.LOR):
            raise ValueError(
                "Driven cannot move nodes of a solid that touch a fluid. Push them with a "
                "wave.Load, or drive the fluid's pressure."
            )
    return union, table


@functools.cache
def _stencils(order: int, reach: int) -> Array:
    """Return weights, row n, that give F_n from the samples of f within `reach` of a step.

    F_n = sum over j of n! / (n + 2j)! (dt d/dt)^(2j + n % 2) f, for n + 2j <= order. The
    derivatives are those of the polynomial through the samples: central differences.
    """
    offsets = np.arange(-reach, reach + 1)
    weights = np.zeros((order + 1, len(offsets)))
    for i, offset in enumerate(offsets):
        lagrange = math.prod(
            (Polynomial([-k, 1]) / (offset - k) for k in offsets if k != offset),
            start=Polynomial([1.0]),
        )
        for n in range(1, order + 1):
            weights[n, i] = sum(
                lagrange.deriv(extra + n % 2)(0) / math.perm(n + extra, extra)
                for extra in range(0, order - n + 1, 2)
            )
    return weights
