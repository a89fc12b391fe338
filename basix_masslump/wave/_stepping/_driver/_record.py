"""Traces in the making. A rank holds its own share of them, until someone may look."""

import zlib
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from basix_masslump._parallel import warn
from basix_masslump._types import Array
from basix_masslump.wave._acquisition import Reading, Traces

#: The number of values in one message, and up to which a second copy of the traces is no burden.
_PIECE = 2**18


class Record:
    """The traces of one set of receivers.

    Args:
        comm: The ranks.
        empty: The traces without any sample.
        fitted: As in `Reading`.
    """

    def __init__(self, comm: MPI.Comm, empty: Traces, fitted: bool):
        self._comm, self.empty, self.fitted = comm, empty, fitted
        self._size = empty.values.shape[0] * empty.values.shape[1]
        self._times: list[float] = []
        self._shares: list[tuple[np.ndarray | slice, Array]] = []
        # What has been gathered: blocks of `[value, time]`, for whom, and how many samples.
        self._blocks: list[Array] = []
        self._root: int | None = None
        self._done, self._gave = 0, False
        self._checksum: int | None = None

    @classmethod
    def of_reading(cls, comm: MPI.Comm, reading: Reading, source: Array | None) -> "Record":
        """Begin the traces of some receivers."""
        values = np.zeros((len(reading.points), reading.size // len(reading.points), 0))
        empty = Traces(np.zeros(0), reading.points, values, reading.names, reading.quantity, source)
        return cls(comm, empty, reading.fitted)

    @classmethod
    def of_traces(cls, comm: MPI.Comm, traces: Traces | None, root: int, fitted: bool) -> "Record":
        """Go on with the traces that rank `root` has. Collective."""
        head = None
        if traces is not None and comm.rank == root:
            head = replace(traces, times=np.zeros(0), values=traces.values[..., :0]), traces.times
        empty, times = comm.bcast(head, root)
        record = cls(comm, empty, fitted)
        record._times = times.tolist()
        record._shares = [(slice(0), np.zeros(0))] * len(times)
        if traces is not None and comm.rank == root:
            samples = traces.values.reshape(record._size, len(times)).T.copy()
            record._shares = [(slice(None), sample) for sample in samples]
        return record

    def continues_with(self, reading: Reading) -> bool:
        """Return whether these receivers read what has been recorded."""
        same = self._size == reading.size and self.empty.quantity == reading.quantity
        return same and np.array_equal(self.empty.points, reading.points)

    def add(self, t: float, rows: np.ndarray, share: Array) -> None:
        """Note this rank's share of some of the values at one time."""
        self._times.append(t)
        self._shares.append((rows, share))

    def gather(self, root: int | None) -> None:
        """Add up the shares, on one rank or else on all. Collective."""
        if self._comm.size > 1 and (root != self._root or self._gave):
            self._blocks, self._root, self._done = [], root, 0
            self._gave, self._checksum = False, None
        shares, here = self._shares[self._done :], root in (None, self._comm.rank)
        if not shares:
            return
        block = np.empty((self._size, len(shares) * here))
        width = max(1, _PIECE // self._size)
        for first in range(0, len(shares), width):
            piece = np.zeros((len(shares[first : first + width]), self._size))
            for sample, (rows, share) in zip(piece, shares[first : first + width]):
                sample[rows] = share
            if root is None:
                self._comm.Allreduce(MPI.IN_PLACE, piece)
            else:
                self._comm.Reduce(
                    MPI.IN_PLACE if here else piece, piece if here else None, root=root
                )
            if here:
                block[:, first : first + width] = piece.T
        self._blocks.append(block)
        self._done = len(self._shares)

    def traces(self, *, give: bool = False) -> Traces | None:
        """Return a copy of what has been gathered, or None if another rank has it. Local.

        With `give`, which all ranks must agree on, large traces are not copied. The next `gather`
        then starts from the shares again.
        """
        give = give and self._comm.size > 1 and self._size * self._done > 2 * _PIECE
        self._gave |= give
        if self._root not in (None, self._comm.rank):
            return None
        if self._checksum is not None and self._checksum != zlib.crc32(self._blocks[0].data):
            warn(
                "The large traces that run returned have been changed in place, and stepper.traces "
                "shares their memory until the next step. Change a copy instead."
            )
        if give and len(self._blocks) == 1:
            values, self._checksum = self._blocks[0], zlib.crc32(self._blocks[0].data)
        else:
            values = np.concatenate(self._blocks, axis=1)
        return replace(
            self.empty,
            times=np.array(self._times[: self._done]),
            points=self.empty.points.copy(),
            values=values.reshape(*self.empty.values.shape[:2], self._done),
        )
