"""From a rank's nodes and cells to the rows of the file's arrays, which no partition changes."""

import functools
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from basix_masslump._parallel import InputOrder, Route, halo_of, input_cells
from basix_masslump._types import Array


class Rows:
    """The rows that the ranks have for some nodes or cells, sorted by number. Collective.

    Args:
        V: The space.
        numbers: The number in the file of each of this rank's rows. Ghosts repeat their owners'.
        total: How many nodes or cells there are in all.
        owned: How many of the rows, which come first, are not ghosts.

    Attributes:
        numbers: The numbers of this rank's stretch of the file's rows.
        start: The place of that stretch.
        count: The number of rows in the file.
    """

    def __init__(self, V: fem.FunctionSpace, numbers: npt.NDArray, total: int, owned: int):
        comm, self._owned = V.mesh.comm, owned
        # Numbers by position are shuffled, so any region of the mesh is shared out evenly.
        self._route = Route(comm, numbers // -(-total // comm.size))
        arrived = self._route.forward(numbers)
        self.numbers, self._first, self._row = np.unique(
            arrived, return_index=True, return_inverse=True
        )
        self.start = comm.scan(len(self.numbers)) - len(self.numbers)
        self.count = comm.allreduce(len(self.numbers))

    def sort(self, values: npt.NDArray) -> Array:
        """Turn this rank's rows into its stretch. The rows of a node add up."""
        arrived = self._route.forward(values)
        stretch = arrived[self._first].astype(np.float64, copy=False)
        repeats = np.delete(np.arange(len(arrived)), self._first)
        np.add.at(stretch, self._row[repeats], arrived[repeats])
        return stretch

    def unsort(self, stretch: Array) -> Array:
        """Turn this rank's stretch into its rows, of which the ghosts' are zero."""
        values = self._route.back(stretch[self._row])
        values[self._owned :] = 0
        return values


class Order:
    """The numbers that a file gives to the nodes and the cells of a space. Collective.

    Attributes:
        nodes: The order of the field.
    """

    def __init__(self, V: fem.FunctionSpace, by_position: bool):
        self._V, self._by_position = V, by_position
        self.nodes = InputOrder(V, by_position=by_position)

    def rows(self, part: Any) -> Rows:
        """Return the order of one of the arrays of `State.memory`."""
        V, topology = self._V, self._V.mesh.topology
        if part.where == "cell":
            index_map, numbers = topology.index_map(topology.dim), self._of_cells
        else:
            index_map, numbers = V.dofmap.index_map, self._of_nodes
        owned = int(np.searchsorted(part.rows, index_map.size_local))
        return Rows(V, numbers[part.rows], index_map.size_global, owned)

    @functools.cached_property
    def _of_cells(self) -> npt.NDArray[np.int64]:
        return input_cells(self._V.mesh, by_position=self._by_position)

    @functools.cached_property
    def _of_nodes(self) -> npt.NDArray[np.int64]:
        stretch = self.nodes.start + np.arange(self.nodes.count, dtype=np.int64)
        return halo_of(self._V).with_ghosts(self.nodes.unsort(stretch))
