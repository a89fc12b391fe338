"""The generated back end: a kernel on the cells of a mesh, with its ghost exchange."""

import functools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from basix_masslump._cells import Geometry
from basix_masslump._parallel import Exchange, Halo, collective_errors, local_size
from basix_masslump._types import Array, Index
from basix_masslump.kernel import Batches, Library, Tables, build, curve_order, number_by_last_use


class KernelAction:
    """The product with K through a generated kernel. Creating and applying it are collective.

    Attributes:
        halo_range: The batches with cells that touch a shared node.
        interior_ranges: The other batches in two halves, one to hide each ghost exchange.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        geometry: Geometry,
        tables: Tables,
        dtype: np.dtype,
        moduli: Callable[[Index], Array],
    ):
        self.V, self.halo = V, Halo(V)
        self.library = _load(V.mesh.comm, tables.header, dtype)
        on_halo = self.halo.shared[V.dofmap.list[: geometry.owned]].any(axis=1)
        cells = curve_order(geometry.centres())
        cells = np.concatenate([cells[on_halo[cells]], cells[~on_halo[cells]]])
        self.batches = Batches(self.library, tables, cells, geometry.dim)
        with collective_errors(V.mesh.comm):
            for chunk, lanes in self.batches.chunks():
                self.batches.fill(chunk, geometry.vertices(lanes), moduli(lanes))
        edge, end = -(-int(on_halo.sum()) // self.library.batch), self.batches.count
        self.halo_range = (0, edge)
        self.interior_ranges = ((edge, (edge + end) // 2), ((edge + end) // 2, end))

    @functools.cached_property
    def sweep_numbering(self) -> tuple[Index, Index, Index]:
        """The result of `number_by_last_use`, and the batches' indices in that numbering."""
        dofmap, owned = self.V.dofmap.list, self.V.dofmap.index_map.size_local
        position, complete = number_by_last_use(self.batches, dofmap, self.halo.shared, owned)
        return position, complete, self.batches.index(dofmap, position)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = K x in the user's numbering, for PETSc."""
        source, target = x.array_r, y.array_w
        dtype, size = self.library.dtype, local_size(self.V)
        if size == len(source) and dtype == source.dtype:
            self._product(source, target)
            return
        scale = 1.0 if dtype == source.dtype else power_of_two(x.norm(PETSc.NormType.INFINITY))
        local_x, local_y = np.empty(size, dtype), np.empty(size, dtype)
        np.multiply(source, 1 / scale, out=local_x[: len(source)], casting="same_kind")
        self._product(local_x, local_y)
        np.multiply(local_y[: len(source)], scale, out=target, dtype=np.float64)

    multTranspose = mult

    @functools.cached_property
    def _user_numbering(self) -> tuple[Index, Any, Exchange]:
        index = self.batches.index(self.V.dofmap.list)
        return index, self.batches.struct(index), Exchange(self.halo, self.library.dtype)

    def _product(self, x: npt.NDArray, y: npt.NDArray) -> None:
        _, cells, exchange = self._user_numbering
        apply, vectors = self.library.c.apply, (self.library.pointer(x), self.library.pointer(y))
        exchange.start_forward(x)
        y[:] = 0
        apply(cells, *self.interior_ranges[0], *vectors)
        exchange.finish_forward(x)
        apply(cells, *self.halo_range, *vectors)
        exchange.start_reverse(y)
        apply(cells, *self.interior_ranges[1], *vectors)
        exchange.finish_reverse(y)


def power_of_two(value: float) -> float:
    """Return a power of two near `value`: a scale that brings it into float32's range exactly."""
    return float(np.ldexp(1.0, np.clip(np.frexp(value)[1], -1000, 1000)))


def _load(comm: MPI.Comm, header: str, dtype: np.dtype) -> Library:
    """Let one rank of each node compile for that node's CPU, then load on all ranks."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    try:
        with collective_errors(comm):
            path = build(header) if node.rank == 0 else None
        path = node.bcast(path)
    finally:
        node.Free()
    with collective_errors(comm):
        return Library(path, dtype)
