"""The ghost exchange, split into a start and a finish so that cells can be computed between."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from basix_masslump._parallel._vectors import kept_with, unroll
from basix_masslump._types import Index, Mask

_TAG = 4721


@dataclass(frozen=True, eq=False)
class Halo:
    """The nodes that this rank shares with others. Get it from `halo_of`.

    Attributes:
        comm: The mesh's communicator.
        owned: The number of owned nodes, which precede the ghosts.
        count: The number of local nodes.
        ghosts: For each neighbour, its nodes that are ghosts here.
        lent: For each neighbour, the owned nodes that are ghosts there, in its order.
    """

    comm: MPI.Comm
    owned: int
    count: int
    ghosts: dict[int, npt.NDArray]
    lent: dict[int, npt.NDArray]

    def shared(self) -> Mask:
        """Return for each local node whether another rank has it too."""
        shared = np.zeros(self.count, dtype=bool)
        for nodes in (*self.ghosts.values(), *self.lent.values()):
            shared[nodes] = True
        return shared

    def among(self, chosen: Mask) -> "Halo":
        """Return the halo of some nodes, on which all ranks that have them must agree."""
        ghosts, lent = (
            {rank: nodes[chosen[nodes]] for rank, nodes in side.items() if chosen[nodes].any()}
            for side in (self.ghosts, self.lent)
        )
        return Halo(self.comm, self.owned, self.count, ghosts, lent)

    def compact(self, nodes: npt.NDArray[np.integer]) -> tuple["Halo", npt.NDArray[np.intp]]:
        """Number anew the nodes that any rank names. Collective.

        Returns:
            Their halo in the new numbers, and their old numbers, in increasing order.
        """
        chosen = self.touched(nodes)
        among, old = self.among(chosen), np.flatnonzero(chosen)
        ghosts, lent = (
            {rank: np.searchsorted(old, shared) for rank, shared in side.items()}
            for side in (among.ghosts, among.lent)
        )
        return Halo(self.comm, int(np.searchsorted(old, self.owned)), len(old), ghosts, lent), old

    def with_ghosts(self, owned: npt.NDArray) -> npt.NDArray:
        """Turn a row for each owned node into a row for each local one. Collective."""
        rows = np.empty((self.count, *owned.shape[1:]), owned.dtype)
        rows[: self.owned] = owned
        self._exchange(rows).forward(rows.reshape(-1))
        return rows

    def summed(self, rows: npt.NDArray) -> npt.NDArray:
        """Add the ghosts' rows to their owners', in place, and return the owned. Collective."""
        self._exchange(rows).reverse(rows.reshape(-1))
        return rows[: self.owned]

    def touched(self, nodes: npt.NDArray[np.integer]) -> Mask:
        """Return for each local node whether any rank has it among `nodes`. Collective."""
        marks = np.zeros(self.count, dtype=np.int16)
        marks[nodes] = 1
        return self.with_ghosts(self.summed(marks)) > 0

    def _exchange(self, rows: npt.NDArray) -> "Exchange":
        return Exchange(self, int(np.prod(rows.shape[1:])), rows.dtype)


def halo_of(V: fem.FunctionSpace) -> Halo:
    """Return the halo of a space's nodes. Collective."""

    def find() -> Halo:
        index_map, comm = V.dofmap.index_map, V.mesh.comm
        owned, owners = index_map.size_local, index_map.owners
        mine = {rank: np.flatnonzero(owners == rank) for rank in np.unique(owners).tolist()}
        wanted = comm.alltoall(
            [index_map.ghosts[mine[r]] if r in mine else None for r in range(comm.size)]
        )
        first = index_map.local_range[0]
        ghosts = {rank: owned + nodes for rank, nodes in mine.items()}
        lent = {rank: nodes - first for rank, nodes in enumerate(wanted) if nodes is not None}
        return Halo(comm, owned, owned + index_map.num_ghosts, ghosts, lent)

    return kept_with(V, "halo", find)


class Exchange:
    """A ghost exchange for vectors of one type and numbering. One is under way at a time.

    Args:
        halo: The nodes to exchange.
        block: The number of entries of a node.
        dtype: Their type.
        position: Where each node is in the vectors, if not in DOLFINx's order.
    """

    def __init__(self, halo: Halo, block: int, dtype: np.dtype, position: Index | None = None):
        def side(nodes: dict[int, npt.NDArray]) -> list[tuple[int, npt.NDArray, npt.NDArray]]:
            entries = {
                rank: unroll(n if position is None else position[n], block).ravel()
                for rank, n in nodes.items()
            }
            return [
                (rank, i.astype(np.intp), np.empty(len(i), dtype)) for rank, i in entries.items()
            ]

        self._comm = halo.comm
        self._ghosts, self._lent = side(halo.ghosts), side(halo.lent)
        self._requests: list[MPI.Request] = []

    def forward(self, x: npt.NDArray) -> None:
        """Give the ghosts their owners' values."""
        self.start_forward(x)
        self.finish_forward(x)

    def reverse(self, y: npt.NDArray) -> None:
        """Move the sums in the ghosts to their owners."""
        self.start_reverse(y)
        self.finish_reverse(y)

    def start_forward(self, x: npt.NDArray) -> None:
        """Send owned values to the ranks that ghost them."""
        self._start(x, self._lent, self._ghosts)

    def finish_forward(self, x: npt.NDArray) -> None:
        """Wait for the ghosts' values and store them."""
        self._wait()
        for _, entries, buffer in self._ghosts:
            x[entries] = buffer

    def start_reverse(self, y: npt.NDArray) -> None:
        """Send the sums in the ghosts to their owners, and clear them."""
        self._start(y, self._ghosts, self._lent)
        for _, entries, _ in self._ghosts:
            y[entries] = 0

    def finish_reverse(self, y: npt.NDArray) -> None:
        """Wait for other ranks' sums and add them."""
        self._wait()
        for _, entries, buffer in self._lent:
            np.add.at(y, entries, buffer)

    def arrived(self) -> bool:
        """Return whether the messages are through. MPI moves large ones only while it is asked."""
        return not self._requests or MPI.Request.Testall(self._requests)

    def _start(self, x: npt.NDArray, outgoing: list, incoming: list) -> None:
        self._requests = [self._comm.Irecv(buffer, rank, _TAG) for rank, _, buffer in incoming]
        for rank, entries, buffer in outgoing:
            np.take(x, entries, out=buffer, mode="clip")
            self._requests.append(self._comm.Isend(buffer, rank, _TAG))

    def _wait(self) -> None:
        if self._requests:
            MPI.Request.Waitall(self._requests)
            self._requests = []
