"""The generated back end: kernels on the cells of a mesh, with their ghost exchange."""

import functools
from collections.abc import Iterator, Sequence
from typing import Protocol

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from basix_masslump._cells import Geometry, edges
from basix_masslump._parallel import Exchange, collective_errors, halo_of, kept_with, local_size
from basix_masslump._types import Array, Index, Mask
from basix_masslump.kernel import Batches, Library, Tables, build, curve_order
from basix_masslump.wave._medium import Evaluate


class Pass(Protocol):
    """A part of K, for vectors in one numbering of the nodes."""

    def apply(self, x: npt.NDArray, y: npt.NDArray) -> None:
        """Add the product with x to y. Both have ghosts. Local."""


class Term(Protocol):
    """A part of K that is no cell kernel, such as the matrix of a facet term."""

    @property
    def nbytes(self) -> int:
        """The memory that the term takes."""

    def bind(self, position: Index | None) -> Pass:
        """Return the term for vectors that have node n at `position[n]`, or else at n."""


class CellPass:
    """The `Pass` of some batches, whose nodes are at `index`."""

    def __init__(self, batches: Batches, index: Index):
        self.batches, self.index, self.library = batches, index, batches.library
        self.cells = batches.struct(index)

    def apply(self, x: npt.NDArray, y: npt.NDArray, batches: range | None = None) -> None:
        """Add the product with x to y, for all batches or for some."""
        first, last = (0, self.batches.count) if batches is None else (batches.start, batches.stop)
        self.library.c.apply(self.cells, first, last, *map(self.library.pointer, (x, y)))


class KernelAction:
    """The `Stiffness` of generated kernels.

    Args:
        V: The space.
        name: "fast" or "exact".
        groups: The cells, in `sweep_order`, with one group for each kernel. Every rank has the
            same kernels. The first group is the main one, which the time update follows.
        terms: The rest of K.

    Attributes:
        halo_range: The main batches with cells that touch a shared node.
        interior_range: The other main batches, which hide the ghost exchanges.
    """

    def __init__(
        self, V: fem.FunctionSpace, name: str, groups: Sequence[Batches], terms: Sequence[Term] = ()
    ):
        self.V, self.name, self.groups, self.terms = V, name, groups, terms
        self.halo, self.library = halo_of(V), groups[0].library
        edge = -(-int(_on_halo(V)[groups[0].cells].sum()) // self.library.batch)
        self.halo_range, self.interior_range = range(edge), range(edge, groups[0].count)

    def __call__(self, x: Array) -> Array:
        """Return the owned entries of K x, from those of x."""
        y = np.empty_like(x)
        self._multiply(x, y)
        return y

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = K x, for PETSc."""
        self._multiply(x.array_r, y.array_w)

    multTranspose = mult

    def restricted(self, chosen: Mask) -> "KernelAction":
        """Return the stiffness of a compact copy of some of the owned cells."""
        groups = [group.subset(np.flatnonzero(chosen[group.cells])) for group in self.groups]
        return KernelAction(self.V, self.name, groups)

    def cell_eigenvalues(self, roots: Array, start: Array, iterations: int) -> Array:
        """Estimate each owned cell's largest eigenvalue, as `Stiffness` describes."""
        dtype, dofmap = self.library.dtype, self.V.dofmap.list
        eigenvalues, roots = np.zeros(len(_on_halo(self.V))), roots.astype(dtype)
        for group in self.groups:
            library, cells = group.library, CellPass(group, group.index(dofmap))
            first = start.reshape(dofmap.shape[1], -1)[group.tables.node_order].astype(dtype)
            found = np.empty(group.count * library.batch, dtype)
            vectors = map(library.pointer, (roots, first))
            library.c.cell_eigenvalues(cells.cells, *vectors, iterations, library.pointer(found))
            eigenvalues[group.cells] = found[: len(group.cells)]
        return eigenvalues

    def passes(self, position: Index | None, first: int = 0) -> list[Pass]:
        """Return the groups from `first` on, and the terms, in some numbering of the nodes."""
        dofmap = self.V.dofmap.list
        cells = [CellPass(group, group.index(dofmap, position)) for group in self.groups[first:]]
        return [*cells, *(term.bind(position) for term in self.terms)]

    @functools.cached_property
    def _user_numbering(self) -> tuple[CellPass, list[Pass], Exchange]:
        main = CellPass(self.groups[0], self.groups[0].index(self.V.dofmap.list))
        exchange = Exchange(self.halo, self.V.dofmap.index_map_bs, self.library.dtype)
        return main, self.passes(None, 1), exchange

    def _multiply(self, source: Array, target: Array) -> None:
        dtype, size, scale = self.library.dtype, local_size(self.V), 1.0
        if dtype != source.dtype:
            largest = max(source.max(initial=0), -source.min(initial=0))
            scale = power_of_two(self.halo.comm.allreduce(largest, MPI.MAX))
        elif size == len(source):
            self._product(source, target)
            return
        x, y = np.empty(size, dtype), np.empty(size, dtype)
        np.multiply(source, 1 / scale, out=x[: len(source)], casting="same_kind")
        self._product(x, y)
        np.multiply(y[: len(source)], scale, out=target, dtype=np.float64)

    def _product(self, x: npt.NDArray, y: npt.NDArray) -> None:
        main, others, exchange = self._user_numbering
        half = len(self.interior_range) // 2
        exchange.start_forward(x)
        y[:] = 0
        for batches in hiding(exchange, self.interior_range[:half]):
            main.apply(x, y, batches)
        exchange.finish_forward(x)
        main.apply(x, y, self.halo_range)
        for other in others:
            other.apply(x, y)
        exchange.start_reverse(y)
        for batches in hiding(exchange, self.interior_range[half:]):
            main.apply(x, y, batches)
        exchange.finish_reverse(y)


def hiding(exchange: Exchange, batches: range) -> Iterator[range]:
    """Yield the batches in pieces, between which MPI moves the messages that are under way."""
    piece = max(32, len(batches) // 16)
    while len(batches) > piece and not exchange.arrived():
        yield batches[:piece]
        batches = batches[piece:]
    yield batches


def sweep_order(V: fem.FunctionSpace, geometry: Geometry) -> Index:
    """Return the owned cells along a curve, with those at shared nodes first. Collective."""
    on_halo = _on_halo(V)

    def order() -> Index:
        cells = curve_order(geometry.centres())
        return np.concatenate([cells[on_halo[cells]], cells[~on_halo[cells]]])

    return kept_with(V, "sweep order", order)


def fill_batches(
    geometry: Geometry,
    cells: Index,
    tables: Tables,
    dtype: np.dtype,
    points: Array,
    moduli: Evaluate,
) -> Batches:
    """Compile a kernel, and give it the cells with their moduli at the `points`. Collective."""
    batches = Batches(load_library(geometry.mesh.comm, tables.header, dtype), tables, cells)
    with collective_errors(geometry.mesh.comm):
        for chunk, lanes in batches.chunks():
            if tables.curved:
                tangents = geometry.tangents(lanes, points)
            else:
                tangents = edges(geometry.vertices(lanes))[:, None]
            batches.fill(chunk, tangents, moduli(lanes))
    return batches


def power_of_two(value: float) -> float:
    """Return a power of two near `value`: a scale that brings it into float32's range exactly."""
    return float(np.ldexp(1.0, np.clip(np.frexp(value)[1], -1000, 1000)))


def load_library(comm: MPI.Comm, header: str, dtype: np.dtype, extension: str = "") -> Library:
    """Let one rank of each node compile for that node's CPU, then load on all ranks."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    try:
        with collective_errors(comm):
            path = build(header, extension) if node.rank == 0 else None
        path = node.bcast(path)
    finally:
        node.Free()
    with collective_errors(comm):
        return Library(path, dtype, extension)


def _on_halo(V: fem.FunctionSpace) -> Mask:
    """Return for each owned cell whether it touches a shared node. Collective."""
    halo, owned = halo_of(V), V.mesh.topology.index_map(V.mesh.topology.dim).size_local

    def find() -> Mask:
        if not (halo.ghosts or halo.lent):
            return np.zeros(owned, dtype=bool)
        return halo.shared()[V.dofmap.list[:owned]].any(axis=1)

    return kept_with(V, "cells on the halo", find)
