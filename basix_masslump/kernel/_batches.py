"""Cells in batches: indices, geometry and material, with one cell in each vector lane."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import numpy.typing as npt

from basix_masslump._types import CHUNK, Array, Index
from basix_masslump.kernel._generate import Tables
from basix_masslump.kernel._library import Library, aligned_zeros
from basix_masslump.kernel._symmetry import DIRECTIONS


class Batches:
    """The cells of a kernel, in the order in which it visits them.

    Lanes beyond the last cell repeat that cell with zero geometry, so they add nothing.

    Args:
        library: The compiled kernel.
        tables: The tables from which it was compiled.
        cells: The caller's numbers of the cells.
        dimension: The dimension of the cells.
    """

    def __init__(self, library: Library, tables: Tables, cells: Index, dimension: int):
        self.library, self.cells = library, cells
        self.count = -(-len(cells) // library.batch)
        self._tables, self._dimension = tables, dimension
        self._geometry = aligned_zeros(
            (self.count, library.c.geometry_size(), library.batch), library.dtype
        )
        self._material = self._new_material(1)

    def chunks(self) -> Iterator[tuple[slice, Index]]:
        """Yield ranges of batches with the cells in their lanes."""
        batch = self.library.batch
        for start in range(0, len(self.cells), CHUNK):
            cells = self.cells[start : start + CHUNK]
            cells = np.pad(cells, (0, -len(cells) % batch), mode="edge")
            yield slice(start // batch, (start + len(cells)) // batch), cells

    def fill(self, batches: slice, vertices: Array, moduli: Array) -> None:
        """Store a chunk's data.

        Args:
            batches: The range that `chunks` gave.
            vertices: Shape `(cell, vertex, dimension)`.
            moduli: Shape `(cell, point, modulus)`. Values that no cell varies are stored once
                per cell.
        """
        geometry = self._gradient_map(vertices)
        geometry[len(self.cells) - batches.start * self.library.batch :] = 0
        self._geometry[batches] = self._interleave(geometry)
        if (moduli == moduli[:, :1]).all():
            self._material[batches] = self._interleave(moduli[:, :1])
            return
        if self._material.shape[1] == 1:
            per_cell, self._material = self._material, self._new_material(moduli.shape[1])
            self._material[: batches.start] = per_cell[: batches.start]
        self._material[batches] = self._interleave(moduli[:, self._tables.point_order])

    def index(self, dofmap: Index, position: Index | None = None) -> Index:
        """Return where each lane's nodes start in a vector; `position` renumbers the nodes."""
        order = self._tables.node_order
        index = aligned_zeros((self.count, len(order), self.library.batch), np.int32)
        for batches, cells in self.chunks():
            nodes = dofmap[cells][:, order]
            index[batches] = self._interleave(nodes if position is None else position[nodes])
        index *= self.library.c.component_count()
        return index

    def struct(self, index: Index) -> Any:
        """Return the `cells_t` for one numbering of the nodes. The caller keeps `index` alive."""
        return self.library.struct(
            "cells_t",
            index=index,
            geometry=self._geometry,
            material=self._material,
            count=self.count,
            per_point=int(self._material.shape[1] > 1),
        )

    @property
    def nbytes(self) -> int:
        """The memory that geometry and material take."""
        return self._geometry.nbytes + self._material.nbytes

    def _new_material(self, points: int) -> npt.NDArray:
        shape = (self.count, points, self.library.c.modulus_count(), self.library.batch)
        return aligned_zeros(shape, self.library.dtype)

    def _interleave(self, values: npt.NDArray) -> npt.NDArray:
        return np.moveaxis(values.reshape(-1, self.library.batch, *values.shape[1:]), 1, -1)

    def _gradient_map(self, vertices: Array) -> Array:
        """Return what `c/flux.h` calls the geometry, computed in float64 from edge vectors."""
        directions = DIRECTIONS[self._dimension][:, 1:]
        edges = vertices[:, 1:] - vertices[:, :1]
        root_volume = np.sqrt(np.abs(np.linalg.det(edges)))
        g = np.linalg.inv(directions @ edges) * root_volume[:, None, None]
        if self.library.c.component_count() > 1:
            return g.reshape(len(g), -1)
        rows, columns = np.tril_indices(self._dimension)
        return (g[:, :, rows] * g[:, :, columns]).sum(axis=1)
