"""Arrays whose rows are shared out among the ranks, and ways to move rows between ranks.

Everything here is collective, and sends buffers. No rank needs more memory than its share takes.
"""

from collections.abc import Iterator, Sequence

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump._parallel import Route, scramble
from basix_masslump.io._meshes import PIECE, Integers


def pieces(comm: MPI.Comm, count: int) -> Iterator[slice]:
    """Cut this rank's `count` rows into pieces, as many on every rank."""
    for start in range(0, comm.allreduce(count, MPI.MAX), PIECE):
        yield slice(start, start + PIECE)


def before(comm: MPI.Comm, count: int) -> int:
    """Return the sum of the counts of the lower ranks."""
    return sum(comm.allgather(count)[: comm.rank])


class Shares:
    """Equal stretches of `count` rows, one for each rank in order. This rank's is `rows`."""

    def __init__(self, comm: MPI.Comm, count: int):
        self.comm, self.count = comm, count
        self._ends = count * np.arange(1, comm.size + 1) // comm.size
        self.rows = range(count * comm.rank // comm.size, int(self._ends[comm.rank]))

    def put(self, share: npt.NDArray, rows: Integers, values: npt.ArrayLike) -> None:
        """Do `whole[rows] = values`, where `share` is this rank's stretch of `whole`."""
        values = np.broadcast_to(values, rows.shape + share.shape[1:])
        for piece in pieces(self.comm, len(rows)):
            route, local = self.visit(rows[piece].ravel())
            given = values[piece].astype(share.dtype, copy=False)
            share[local] = route.forward(given.reshape(rows[piece].size, *share.shape[1:]))

    def take(self, share: npt.NDArray, rows: Integers) -> npt.NDArray:
        """Return `whole[rows]`."""
        if self.comm.size == 1:
            return np.take(share, rows, axis=0)
        values = np.empty(rows.shape + share.shape[1:], dtype=share.dtype)
        for piece in pieces(self.comm, len(rows)):
            route, local = self.visit(rows[piece].ravel())
            values[piece] = route.back(share[local]).reshape(values[piece].shape)
        return values

    def visit(self, rows: Integers) -> tuple[Route, Integers]:
        """Return the route to the ranks with these rows, and what is asked of this rank's share."""
        route = Route(self.comm, np.searchsorted(self._ends, rows, side="right"))
        return route, route.forward(rows) - self.rows.start


def spread(comm: MPI.Comm, parts: Sequence[npt.NDArray], dtype: npt.DTypeLike) -> npt.NDArray:
    """Join tables, each of which the ranks hold in order, and return this rank's equal share."""
    if comm.size == 1:
        return np.concatenate(parts, dtype=dtype)
    sizes = np.array(comm.allgather([len(part) for part in parts]))
    totals = sizes.sum(axis=0)
    shares = Shares(comm, int(totals.sum()))
    share = np.empty((len(shares.rows), *parts[0].shape[1:]), dtype=dtype)
    for part, start in zip(parts, np.cumsum(totals) - totals + sizes[: comm.rank].sum(axis=0)):
        shares.put(share, np.arange(start, start + len(part)), part)
    return share


def set_digests(rows: Integers) -> npt.NDArray[np.uint64]:
    """Return 128 bits for each row, which are the same for the same numbers in any order."""
    digests = np.zeros((len(rows), 2), dtype=np.uint64)
    for start in range(0, len(rows), PIECE):
        for column in rows[start : start + PIECE].T:
            words = scramble(column.astype(np.uint64))
            digests[start : start + PIECE, 0] += words
            digests[start : start + PIECE, 1] += scramble(words)
    return digests


def meet(comm: MPI.Comm, *tables: Integers) -> tuple[list[Route], list[Integers], int]:
    """Bring the rows that hold the same set of numbers to one rank.

    Returns:
        For each table its route, and a number for the set of each row that arrives here; and a
        bound on those numbers, which for rows of several is the count of the sets.
    """
    if tables[0].shape[1] == 1:  # Single numbers can go to their place in a share.
        shares = Shares(comm, comm.allreduce(max(t.max(initial=0) for t in tables), MPI.MAX) + 1)
        visits = [shares.visit(table[:, 0]) for table in tables]
        return [route for route, _ in visits], [rows for _, rows in visits], len(shares.rows)
    routes, arrived = [], []
    for digests in map(set_digests, tables):
        routes.append(Route(comm, (digests[:, 0] % np.uint64(comm.size)).astype(np.int32)))
        arrived.append(routes[-1].forward(digests))
    ends, digests = np.cumsum(list(map(len, arrived))), np.concatenate(arrived)
    del arrived
    order = np.argsort(digests[:, 0])
    first, second = (np.diff(column[order]) != 0 for column in digests.T)
    if (second & ~first).any():  # Two sets agree in their first 64 bits.
        order = np.lexsort(digests.T[::-1])
        second = np.diff(digests[order, 1]) != 0
    del digests
    sets = np.zeros(len(order), dtype=np.int64)
    sets[order[1:]] = np.cumsum(first | second)
    return routes, np.split(sets, ends[:-1]), int(sets.max(initial=-1)) + 1


class Delivery:
    """Takes values from the entities that a rank lists to all ranks that hold those entities.

    Attributes:
        places: For each value that arrives here, the row of `held` that it belongs to.
    """

    def __init__(self, comm: MPI.Comm, listed: Integers, held: Integers):
        (self._out, holders), (sets, held_sets), count = meet(comm, listed, held)
        counts = np.bincount(held_sets, minlength=count)
        self._copies = counts[sets].astype(np.int32)
        # A listed entity goes to each of its holders, which are next to each other when sorted.
        to = np.repeat(np.cumsum(counts)[sets] - np.cumsum(self._copies), self._copies)
        del counts, sets
        to += np.arange(len(to))
        to = np.argsort(held_sets)[to]
        del held_sets
        self._on = Route(comm, holders.forward(np.full(len(held), comm.rank, dtype=np.int32))[to])
        self.places = self._on.forward(holders.forward(np.arange(len(held), dtype=np.int32))[to])

    def carry(self, values: npt.NDArray) -> npt.NDArray:
        """Turn a value for each listed entity into one for each of `places`."""
        return self._on.forward(np.repeat(self._out.forward(values), self._copies, axis=0))

    def lost(self) -> npt.NDArray[np.bool_]:
        """Return for each listed entity whether no rank holds it."""
        return self._out.back(self._copies == 0)
