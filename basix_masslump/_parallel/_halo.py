"""The ghost exchange, split into a start and a finish so that cells can be computed between."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from basix_masslump._parallel._vectors import unroll
from basix_masslump._types import Index

_TAG = 4721


class Halo:
    """The nodes that this rank shares with others. Creating it is collective.

    Attributes:
        ghosts: For each neighbour, its nodes that are ghosts here.
        lent: For each neighbour, the owned nodes that are ghosts there, in its order.
        shared: For each local node, whether it is in either.
    """

    def __init__(self, V: fem.FunctionSpace):
        index_map = V.dofmap.index_map
        self.comm, self.block = V.mesh.comm, V.dofmap.index_map_bs
        owned, owners = index_map.size_local, index_map.owners
        mine = {rank: np.flatnonzero(owners == rank) for rank in np.unique(owners).tolist()}
        wanted = self.comm.alltoall(
            [index_map.ghosts[mine[r]] if r in mine else None for r in range(self.comm.size)]
        )
        first = index_map.local_range[0]
        self.ghosts = {rank: owned + nodes for rank, nodes in mine.items()}
        self.lent = {rank: nodes - first for rank, nodes in enumerate(wanted) if nodes is not None}
        self.shared = np.zeros(owned + index_map.num_ghosts, dtype=bool)
        for nodes in (*self.ghosts.values(), *self.lent.values()):
            self.shared[nodes] = True


class Exchange:
    """A ghost exchange for vectors of one type and numbering. One is under way at a time."""

    def __init__(self, halo: Halo, dtype: np.dtype, position: Index | None = None):
        def side(nodes: dict[int, npt.NDArray]) -> list[tuple[int, npt.NDArray, npt.NDArray]]:
            entries = {
                rank: unroll(n if position is None else position[n], halo.block).ravel()
                for rank, n in nodes.items()
            }
            return [
                (rank, i.astype(np.intp), np.empty(len(i), dtype)) for rank, i in entries.items()
            ]

        self._comm = halo.comm
        self._ghosts, self._lent = side(halo.ghosts), side(halo.lent)
        self._requests: list[MPI.Request] = []

    def start_forward(self, x: npt.NDArray) -> None:
        """Send owned values to the ranks that ghost them."""
        self._start(x, self._lent, self._ghosts)

    def finish_forward(self, x: npt.NDArray) -> None:
        """Wait for the ghosts' values and store them."""
        MPI.Request.Waitall(self._requests)
        for _, entries, buffer in self._ghosts:
            x[entries] = buffer

    def start_reverse(self, y: npt.NDArray) -> None:
        """Send the sums in the ghosts to their owners, and clear them."""
        self._start(y, self._ghosts, self._lent)
        for _, entries, _ in self._ghosts:
            y[entries] = 0

    def finish_reverse(self, y: npt.NDArray) -> None:
        """Wait for other ranks' sums and add them."""
        MPI.Request.Waitall(self._requests)
        for _, entries, buffer in self._lent:
            np.add.at(y, entries, buffer)

    def _start(self, x: npt.NDArray, outgoing: list, incoming: list) -> None:
        self._requests = [self._comm.Irecv(buffer, rank, _TAG) for rank, _, buffer in incoming]
        for rank, entries, buffer in outgoing:
            np.take(x, entries, out=buffer, mode="clip")
            self._requests.append(self._comm.Isend(buffer, rank, _TAG))
