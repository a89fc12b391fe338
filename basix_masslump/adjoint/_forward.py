"""The forward run, which records its traces and can go back to a checkpoint."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump._parallel import HeldSignals, collective_errors
from basix_masslump._types import Array
from basix_masslump.adjoint._fields import Rim
from basix_masslump.adjoint._sampling import Sampling
from basix_masslump.wave._acquisition import Reading
from basix_masslump.wave._stepping import Forcing, Instant, Loop

#: The most steps between two looks at the signals and at whether the field is finite.
_BLOCK = 16
#: The scale of the loop's vectors, and for each field z, and u on its `Rim`.
Sample = tuple[float, list[tuple[npt.NDArray, Array]]]


class Forward:
    """The `Run` of a shot. All methods are collective.

    Args:
        comm: The ranks.
        loop: The fields, at the start.
        forcing: Their sources.
        clock: The first time, and the time step.
        staged: Whether the order is above 2.
        sampling: When samples are due.
        readings: What to record.
        signals: Those that wait for the next sample.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        loop: Loop,
        forcing: Forcing,
        clock: tuple[float, float],
        staged: bool,
        sampling: Sampling,
        readings: Sequence[Reading],
        signals: HeldSignals,
    ):
        self._comm, self._loop, self._forcing, self._clock = comm, loop, forcing, clock
        self._sampling, self._readings, self._signals = sampling, readings, signals
        self._readers = [loop.reader(reading) for reading in readings]
        self._shares = [np.empty((sampling.steps + 1, len(rows))) for rows, _ in self._readers]
        self._staged, self._fields = staged, [(x, Rim(x.operators).entries) for x in loop.vectors()]
        self._step = self._recorded = 0
        self._record()

    def advance_to(self, number: int) -> None:
        """Go on to a sample."""
        while due := range(self._step, number * self._sampling.stride)[:_BLOCK]:
            with collective_errors(self._comm):
                self._signals.deliver()
                self._require_finite()
                instants = [*map(self._instant, due)]
            for now in instants:
                self._advance(now)

    def sample(self) -> Sample:
        """Return a copy of the fields. Above order 2, their last stage takes a step to find."""
        scale, on_rim = self._loop.scale, [x.u.array[rim].astype(float) for x, rim in self._fields]
        if self._staged:
            with collective_errors(self._comm):
                self._signals.deliver()
                self._require_finite()
                now = self._instant(self._step)
            self._advance(now)
        stages = [(x.z if self._staged else x.u).array.copy() for x, _ in self._fields]
        return self._loop.scale, [(z, scale / self._loop.scale * u) for z, u in zip(stages, on_rim)]

    def checkpoint(self) -> Any:
        """Return a copy of the state."""
        return self._step, self._loop.checkpoint()

    def resume(self, checkpoint: Any) -> None:
        """Go back to a state."""
        self._step, state = checkpoint
        self._loop.resume(state)

    def sizes(self) -> tuple[int, int]:
        """Return the most bytes that a sample and a checkpoint take on any rank."""
        sample = sum(x.u.array.nbytes + 8 * len(rim) for x, rim in self._fields)
        sizes = np.array([sample, self._loop.checkpoint().nbytes])
        self._comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return int(sizes[0]), int(sizes[1])

    def recorded(self) -> list[Array]:
        """Return each reading's values as `[value, time]`, on every rank, and forget them."""
        with collective_errors(self._comm):
            self._require_finite()
        found = []
        for reading, (rows, _) in zip(self._readings, self._readers):
            found.append(np.zeros((reading.size, self._recorded)))
            found[-1][rows] = self._shares.pop(0).T
            self._comm.Allreduce(MPI.IN_PLACE, found[-1])
        return found

    def _instant(self, step: int) -> Instant:
        # Nothing after the record counts, but sparse samples need the wavelets to go on smoothly.
        last = step if self._sampling.stride > 1 else self._sampling.steps - 1
        return self._forcing.instant(*self._clock, min(step, last))

    def _advance(self, now: Instant) -> None:
        self._loop.advance(now)
        self._step += 1
        if self._recorded == self._step <= self._sampling.steps:
            self._record()

    def _record(self) -> None:
        for share, (_, read) in zip(self._shares, self._readers):
            share[self._recorded] = read()
        self._recorded += 1

    def _require_finite(self) -> None:
        if not self._loop.finite():
            raise FloatingPointError(
                f"The field is not finite at step {self._step}. Check dt = {self._clock[1]:g} "
                "against wave.stable_step for this model."
            )
