"""Giving a run's samples back in reverse, within a budget of memory.

What fits is kept. Otherwise the run is cut at checkpoints, from which its parts are run again, and
cut again if need be. With r passes over each step and b bytes, that reverses

    L(r, b) = L(r - 1, b) + max(L(r, b - state), L(1, b)),    L(1, b) = b // sample

samples: Griewank's binomial schedule, for checkpoints and samples of different sizes.
"""

import itertools
from collections.abc import Iterator
from typing import Any, Protocol


class Run(Protocol):
    """A run that can be at any of its samples, which count from zero."""

    def advance_to(self, number: int) -> None:
        """Go on to a sample."""

    def sample(self) -> Any:
        """Return a copy of the present sample."""

    def checkpoint(self) -> Any:
        """Return a copy of the state."""

    def resume(self, checkpoint: Any) -> None:
        """Go back to a state."""


class Schedule:
    """The order of work for `count` samples.

    Args:
        count: The number of samples.
        memory: The bytes that samples and checkpoints may take together.
        sample: The bytes of a sample.
        state: The bytes of a checkpoint.

    Attributes:
        passes: How often a step is taken at most.
    """

    def __init__(self, count: int, memory: float, sample: int, state: int):
        self._count = count
        if memory < (least := min(count * sample, state + sample)):
            raise ValueError(
                f"memory is {memory:,.0f} bytes, but a checkpoint and a sample take {least:,}. "
                f"With {count * sample:,} nothing is computed twice."
            )
        # L as [passes - 1][checkpoints held], of which the first is the start.
        rooms = [count]
        if memory < count * sample:
            rooms = [left // sample for left in range(int(memory) - state, -1, -state)]
        self._reach = [[*rooms, 0]]
        while (fewer := self._reach[-1])[0] < count:
            more = [0] * len(fewer)
            for depth in reversed(range(len(rooms))):
                more[depth] = fewer[depth] + max(more[depth + 1], rooms[depth])
            self._reach.append(more)
        self.passes = len(self._reach)

    def reversed(self, run: Run) -> Iterator[Any]:
        """Yield the samples of a new run from the last to the first.

        When the first is yielded, the run has taken each step just once.
        """
        held, end = [(0, run.checkpoint() if self.passes > 1 else None)], self._count
        while True:
            first = held[-1][0]
            while end - first > (room := self._reach[0][depth := len(held) - 1]):
                pairs = itertools.pairwise(self._reach)
                fewer = next(a for a, b in pairs if b[depth] >= end - first)
                if end - first - room <= fewer[depth]:  # The tail needs no checkpoint.
                    first = end - room
                    break
                first = min(first + fewer[depth], end - fewer[depth + 1])
                run.advance_to(first)
                held.append((first, run.checkpoint()))
            samples = []
            for number in range(first, end):
                run.advance_to(number)
                samples.append(run.sample())
            if (end := first) == held[-1][0]:
                held.pop()
            while samples:
                yield samples.pop()
            if not held:
                return
            run.resume(held[-1][1])
