"""The forward run, which records its traces and can go back to a checkpoint."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump._parallel import HeldSignals, collective_errors
from basix_masslump._types import Array
from basix_masslump.adjoint._sampling import Sampling
from basix_masslump.wave._acquisition import Reading
from basix_masslump.wave._stepping import Forcing, Loop

#: The scale of the loop's vectors, and a copy of each field's.
Sample = tuple[float, list[npt.NDArray]]


class Forward:
    """The `Run` of a shot. All methods are collective.

    Args:
        comm: The ranks.
        loop: The fields, at the start.
        forcing: Their sources.
        clock: The first time, and the time step.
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
        sampling: Sampling,
        readings: Sequence[Reading],
        signals: HeldSignals,
    ):
        self._comm, self._loop, self._forcing, self._clock = comm, loop, forcing, clock
        self._sampling, self._readings, self._signals = sampling, readings, signals
        self._readers = [loop.reader(reading) for reading in readings]
        self._shares = [np.empty((sampling.steps + 1, len(rows))) for rows, _ in self._readers]
        self._step = self._recorded = 0
        self._record()

    def advance_to(self, number: int) -> None:
        """Go on to a sample."""
        steps, stride = self._sampling.steps, self._sampling.stride
        # Nothing after the record counts, but sparse samples need the wavelets to go on smoothly.
        last = self._sampling.last if stride > 1 else steps - 1
        for first in range(self._step, number * stride, stride):
            with collective_errors(self._comm):
                self._signals.deliver()
                self._require_finite()
                due = [min(step, last) for step in range(first, first + stride)]
                instants = [self._forcing.instant(*self._clock, step) for step in due]
            for now in instants:
                self._loop.advance(now)
                self._step += 1
                if self._recorded == self._step <= steps:
                    self._record()

    def sample(self) -> Sample:
        """Return a copy of the fields."""
        return self._loop.scale, [u.array.copy() for _, u, _ in self._loop.vectors()]

    def checkpoint(self) -> Any:
        """Return a copy of the state."""
        return self._step, self._loop.checkpoint()

    def resume(self, checkpoint: Any) -> None:
        """Go back to a state."""
        self._step, state = checkpoint
        self._loop.resume(state)

    def sizes(self) -> tuple[int, int]:
        """Return the most bytes that a sample and a checkpoint take on any rank."""
        sample = sum(u.array.nbytes for _, u, _ in self._loop.vectors())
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
