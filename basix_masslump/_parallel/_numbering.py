"""An order of the unknowns, and digests, that do not depend on the partition.

A node's key is `cell * nodes_per_cell + position`, for the first cell of the input mesh that has
it. DOLFINx keeps each cell's vertices in input order, and permutes the dofmap so that a position
always means the same point of the reference cell, whichever way the edges and faces point.

A submesh has no input numbers, and those of a refined mesh follow the partition of its parent.
Their cells can be numbered `by_position` instead.
"""

import contextlib

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from basix_masslump._parallel._versions import geometry_dofmap

_Words = npt.NDArray[np.uint64]


class Route:
    """Carries rows to the ranks that they are addressed to, and back. Collective."""

    def __init__(self, comm: MPI.Comm, destinations: npt.NDArray[np.integer]):
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def forward(self, rows: npt.NDArray) -> npt.NDArray:
        """Return the rows that are addressed to this rank."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def back(self, rows: npt.NDArray) -> npt.NDArray:
        """Answer each row that `forward` gives, and return the answers to this rank's rows."""
        answers = self._exchange(rows, self._received, self._sent)
        return _unsorted(answers, self._order)

    def _exchange(self, rows: npt.NDArray, sent: npt.NDArray, received: npt.NDArray) -> npt.NDArray:
        result = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        width = int(np.prod(rows.shape[1:]))
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
        return result


class InputOrder:
    """The nodes of a space sorted by key, of which each rank holds one stretch. Collective.

    Attributes:
        start: The place of this rank's stretch among all nodes.
        count: Its length.
    """

    def __init__(self, V: fem.FunctionSpace, *, by_position: bool = False):
        comm, nodes = V.mesh.comm, V.dofmap.index_map
        if V.element.needs_dof_transformations:
            raise ValueError("Checkpoints need an element whose unknowns are values at points.")
        cells, size = input_cells(V.mesh, by_position=by_position), V.dofmap.list.shape[1]
        keys = np.full(nodes.size_local + nodes.num_ghosts, np.iinfo(np.int64).max)
        for position in range(size):
            np.minimum.at(keys, V.dofmap.list[: len(cells), position], cells * size + position)
        ghosts = np.column_stack([nodes.ghosts, keys[nodes.size_local :]])
        index, candidates = Route(comm, nodes.owners).forward(ghosts).T
        keys = keys[: nodes.size_local]
        np.minimum.at(keys, index - nodes.local_range[0], candidates)

        self._route = Route(comm, np.searchsorted(_splitters(comm, keys), keys))
        self._order = np.argsort(self._route.forward(keys))
        self.count = len(self._order)
        self.start = comm.scan(self.count) - self.count

    def sort(self, owned: npt.NDArray) -> npt.NDArray:
        """Turn a row per owned node into this rank's stretch."""
        return self._route.forward(owned)[self._order]

    def unsort(self, stretch: npt.NDArray) -> npt.NDArray:
        """Turn this rank's stretch into a row per owned node."""
        return self._route.back(_unsorted(stretch, self._order))


def mesh_digest(mesh: Mesh, *, by_position: bool = False) -> int:
    """Return a digest of every input cell's number and coordinates. Collective."""
    cells = input_cells(mesh, by_position=by_position)
    # Adding zero turns -0.0 into 0.0.
    x = (mesh.geometry.x[:, : mesh.geometry.dim].astype(np.float64) + 0.0).view(np.uint64)
    words = scramble(cells.astype(np.uint64))
    for nodes in geometry_dofmap(mesh)[: len(cells)].T:
        for coordinate in x.T:
            words = scramble(words ^ coordinate[nodes])
    return _total(mesh.comm, words)


def values_digest(comm: MPI.Comm, values: npt.NDArray[np.float64], start: int) -> int:
    """Return a digest of an array, of which this rank has the part from `start` on. Collective."""
    places = np.arange(start, start + values.size, dtype=np.uint64)
    return _total(comm, scramble(scramble(places) ^ values.ravel().view(np.uint64)))


def input_cells(mesh: Mesh, *, by_position: bool = False) -> npt.NDArray[np.int64]:
    """Return the owned cells' numbers, from 0, in the input of the mesh. Collective.

    With `by_position`, or if the mesh has no such numbers, they follow from the coordinates alone.
    """
    comm, dim = mesh.comm, mesh.topology.dim
    owned = mesh.topology.index_map(dim).size_local
    if not by_position:
        with contextlib.suppress(RuntimeError):  # A submesh raises, on every rank.
            return np.asarray(mesh.topology.original_cell_index[:owned], dtype=np.int64)
    vertices = geometry_dofmap(mesh)[:owned, : dim + 1]
    words = np.zeros(len(mesh.geometry.x), dtype=np.uint64)
    for coordinate in (mesh.geometry.x.astype(np.float64) + 0.0).view(np.uint64).T:
        words = scramble(words ^ coordinate)
    # Two digests of the set of vertices: one could be the same for two of a billion cells.
    keys = np.column_stack([w[vertices].sum(axis=1) for w in (words, scramble(words))])
    route = Route(comm, ((keys[:, 0] >> 32) * comm.size >> 32).astype(np.int64))
    order = np.lexsort(route.forward(keys).T[::-1])
    end = comm.scan(len(order))
    return route.back(_unsorted(np.arange(end - len(order), end), order))


def _splitters(comm: MPI.Comm, keys: npt.NDArray[np.int64]) -> npt.NDArray[np.int64]:
    """Return the keys that cut all ranks' distinct keys into equal stretches, by bisection."""
    ordered = np.sort(keys)
    wanted = comm.allreduce(len(keys)) * np.arange(1, comm.size) // comm.size
    low = np.zeros_like(wanted)
    high = np.full_like(wanted, comm.allreduce(int(keys.max(initial=0)), MPI.MAX))
    while (low < high).any():
        middle = (low + high) // 2
        counts = np.searchsorted(ordered, middle, side="right")
        comm.Allreduce(MPI.IN_PLACE, counts)
        low, high = np.where(counts < wanted, (middle + 1, high), (low, middle))
    return high


def _unsorted(rows: npt.NDArray, order: npt.NDArray[np.intp]) -> npt.NDArray:
    result = np.empty_like(rows)
    result[order] = rows
    return result


def scramble(words: _Words) -> _Words:
    """Scramble 64-bit words with one step of SplitMix64 (Steele, Lea and Flood, 2014)."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    return words ^ (words >> np.uint64(31))


def _total(comm: MPI.Comm, words: _Words) -> int:
    return comm.allreduce(int(words.sum(dtype=np.uint64))) % 2**64
