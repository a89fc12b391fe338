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

    Attributes:
        count: The number of batches.
        geometry: `[batch, point or 1, entry, lane]`: what `c/flux.h` calls the geometry.
        material: `[batch, point or 1, modulus, lane]`.
    """

    def __init__(self, library: Library, tables: Tables, cells: Index):
        self.library, self.tables, self.cells = library, tables, cells
        self.count = -(-len(cells) // library.batch)
        points = len(tables.point_order) if tables.curved else 1
        self.geometry = self._zeros(points, library.c.geometry_size())
        self.material = self._zeros(1, library.c.modulus_count())

    def chunks(self) -> Iterator[tuple[slice, Index]]:
        """Yield ranges of batches with the cells in their lanes."""
        batch = self.library.batch
        for start in range(0, len(self.cells), CHUNK):
            cells = self.cells[start : start + CHUNK]
            if len(cells) % batch:
                cells = np.pad(cells, (0, -len(cells) % batch), mode="edge")
            yield slice(start // batch, (start + len(cells)) // batch), cells

    def fill(
        self, batches: slice, tangents: Array, moduli: Array, tensors: Array | None = None
    ) -> None:
        """Store a chunk's data.

        Args:
            batches: The range that `chunks` gave.
            tangents: The transposed Jacobians, shape `(cell, point or 1, dimension, axis)`.
            moduli: Shape `(cell, point or 1, modulus)`. Values that no cell varies are stored once
                per cell.
            tensors: For the scalar and the general flux, what the modulus multiplies in place of
                the identity: `[cell, point or 1, component, axis, component, axis]`. Only a kernel
                for curved cells takes one for each point.
        """
        order = self.tables.point_order
        geometry = self._geometry(tangents, tensors)
        geometry = geometry[:, order] if self.tables.curved else geometry
        geometry[len(self.cells) - batches.start * self.library.batch :] = 0
        self.geometry[batches] = self._interleave(geometry)
        if (moduli[:, 1:] == moduli[:, :1]).all():
            self.material[batches] = self._interleave(moduli[:, :1])
            return
        if self.material.shape[1] == 1:
            per_cell, self.material = self.material, self._zeros(*moduli.shape[1:])
            self.material[: batches.start] = per_cell[: batches.start]
        self.material[batches] = self._interleave(moduli[:, order])

    def subset(self, places: npt.NDArray[np.intp]) -> "Batches":
        """Return a compact copy of the cells at some places in `cells`."""
        part = Batches(self.library, self.tables, self.cells[places])
        part.material = part._zeros(*self.material.shape[1:3])
        for batches, _ in part.chunks():
            first, last = batches.start * self.library.batch, batches.stop * self.library.batch
            batch, lane = np.divmod(np.resize(places[first:last], last - first), self.library.batch)
            geometry = self.geometry[batch, ..., lane]
            geometry[len(places) - first :] = 0
            part.geometry[batches] = self._interleave(geometry)
            part.material[batches] = self._interleave(self.material[batch, ..., lane])
        return part

    def index(self, dofmap: Index, position: Index | None = None) -> Index:
        """Return where each lane's nodes start in a vector; `position` renumbers the nodes."""
        order = self.tables.node_order
        index = aligned_zeros((self.count, len(order), self.library.batch), np.int32)
        for batches, cells in self.chunks():
            nodes = self._interleave(np.take(dofmap, cells, axis=0))[:, order]
            nodes = nodes if position is None else np.take(position, nodes)
            np.multiply(nodes, self.library.c.component_count(), out=index[batches])
        return index

    def struct(self, index: Index) -> Any:
        """Return the `cells_t` for one numbering of the nodes. The caller keeps `index` alive."""
        return self.library.struct(
            "cells_t",
            index=index,
            geometry=self.geometry,
            material=self.material,
            count=self.count,
            per_point=int(self.material.shape[1] > 1),
        )

    @property
    def nbytes(self) -> int:
        """The memory that geometry and material take."""
        return self.geometry.nbytes + self.material.nbytes

    def _zeros(self, points: int, entries: int) -> npt.NDArray:
        return aligned_zeros((self.count, points, entries, self.library.batch), self.library.dtype)

    def _interleave(self, values: npt.NDArray) -> npt.NDArray:
        return np.moveaxis(values.reshape(-1, self.library.batch, *values.shape[1:]), 1, -1)

    def _geometry(self, tangents: Array, tensors: Array | None) -> Array:
        """Return the geometry, computed in float64."""
        dimension, frame = self.tables.dimension, tangents
        if tangents.shape[-1] > dimension:  # A triangle in space, turned into its own plane.
            frame = np.linalg.cholesky(tangents @ tangents.swapaxes(-1, -2))
        directions = DIRECTIONS[dimension][:, 1:]
        g, determinant = _adjugate(directions @ frame)
        volume = np.abs(determinant / np.linalg.det(directions))
        g *= (np.sqrt(volume) / determinant)[..., None, None]
        if tensors is not None:
            if frame is not tangents:
                g = np.linalg.solve(frame, tangents).swapaxes(-1, -2) @ g
            return _between_derivatives(tensors, g)
        if self.library.c.geometry_size() == dimension**2:
            return g.reshape(*g.shape[:2], -1)
        rows, columns = np.tril_indices(dimension)
        return (g[..., rows] * g[..., columns]).sum(axis=-2)


def _between_derivatives(tensors: Array, g: Array) -> Array:
    """Return the lower triangles of G^T C G."""
    block, (axes, dimension) = tensors.shape[2], g.shape[2:]
    half = tensors.reshape(*tensors.shape[:2], -1, axes) @ g
    half = half.reshape(*half.shape[:2], block * axes, block * dimension).swapaxes(2, 3)
    whole = half.reshape(*half.shape[:2], -1, axes) @ g
    rows, columns = np.tril_indices(block * dimension)
    return whole.reshape(*whole.shape[:2], -1)[..., rows * block * dimension + columns]


def _adjugate(e: Array) -> tuple[Array, Array]:
    """Return the adjugates and determinants of small matrices, which LAPACK takes one by one."""
    if e.shape[-1] == 2:
        adjugate = e[..., ::-1, ::-1].swapaxes(-1, -2) * [[1, -1], [-1, 1]]
    else:
        adjugate = np.cross(e[..., [1, 2, 0], :], e[..., [2, 0, 1], :]).swapaxes(-1, -2)
    return adjugate, np.einsum("...i,...i->...", e[..., 0, :], adjugate[..., 0])
