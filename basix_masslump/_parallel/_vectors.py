"""The layout of a function space's unknowns, and PETSc objects that follow it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
import scipy.sparse
from dolfinx import fem

from basix_masslump._types import Array, Index


def owned_size(V: fem.FunctionSpace) -> int:
    """Return the number of scalar unknowns that this rank owns."""
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def local_size(V: fem.FunctionSpace) -> int:
    """Return the number of scalar unknowns on this rank, ghosts included."""
    return owned_size(V) + V.dofmap.index_map.num_ghosts * V.dofmap.index_map_bs


def unroll(nodes: npt.NDArray[np.integer], block: int) -> npt.NDArray:
    """Return the entries of nodes that have `block` components, along a new last axis."""
    return nodes[..., None] * block + np.arange(block, dtype=nodes.dtype)


@dataclass(frozen=True)
class Part:
    """A scalar or blocked part of a function space."""

    element: Any
    dofmap: Index
    block: int

    def entries(self, cells: Index) -> Index:
        """Return the indices into the whole space's vector, shape `(cell, node, component)`."""
        return unroll(self.dofmap[cells], self.block)


def parts(V: fem.FunctionSpace) -> Iterator[Part]:
    """Yield the parts of a space, which may be mixed or a sub-space, in component order."""
    element = V.ufl_element()
    if element.num_sub_elements in (0, V.dofmap.bs) and not element.is_mixed:
        yield Part((element.sub_elements or [element])[0], V.dofmap.list, V.dofmap.bs)
    else:
        for i in range(element.num_sub_elements):
            yield from parts(V.sub(i))


def to_owners(V: fem.FunctionSpace, matrix: Any) -> scipy.sparse.csc_array:
    """Add the ghost rows of a sparse matrix to their owners' and return those. Collective."""
    index_map, block, owned = V.dofmap.index_map, V.dofmap.index_map_bs, owned_size(V)
    coo = scipy.sparse.coo_array(matrix, dtype=np.float64)
    rows, columns, values = coo.row.astype(np.int64), coo.col, coo.data
    away = rows >= owned
    ghost, component = np.divmod(rows[away] - owned, block)
    leaving = (index_map.ghosts[ghost] * block + component, columns[away], values[away])
    owners, comm = index_map.owners[ghost], V.mesh.comm
    post = {rank: [a[owners == rank] for a in leaving] for rank in np.unique(owners).tolist()}
    first = first_owned(V)
    arrived = filter(None, comm.alltoall([post.get(rank) for rank in range(comm.size)]))
    pieces = [(rows[~away], columns[~away], values[~away])]
    pieces += [(r - first, c, v) for r, c, v in arrived]
    rows, columns, values = map(np.concatenate, zip(*pieces))
    return scipy.sparse.csc_array((values, (rows, columns)), shape=(owned, coo.shape[1]))


def petsc_vector(V: fem.FunctionSpace, owned: Array) -> PETSc.Vec:
    """Return a ghosted vector with these owned entries. Collective."""
    ghosts = V.dofmap.index_map.ghosts.astype(PETSc.IntType)
    vector = PETSc.Vec().createGhost(ghosts, _sizes(V), V.dofmap.index_map_bs, comm=V.mesh.comm)
    vector.array_w[:] = owned
    vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
    return vector


def matrix_free(V: fem.FunctionSpace, action: Any) -> PETSc.Mat:
    """Return a symmetric matrix whose product is `action.mult`. Collective."""
    sizes, block = (_sizes(V), _sizes(V)), V.dofmap.index_map_bs
    matrix = PETSc.Mat().createPython(sizes, action, comm=V.mesh.comm)
    matrix.setBlockSize(block)
    matrix.setUp()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def sparse_matrix(
    V: fem.FunctionSpace, rows: npt.NDArray, columns: npt.NDArray, values: Array
) -> PETSc.Mat:
    """Return a matrix from entries in owned rows and global columns; repeats add. Collective."""
    csr = scipy.sparse.csr_array((values, (rows, columns)), shape=_sizes(V), dtype=np.float64)
    csr.eliminate_zeros()
    arrays = (csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data)
    sizes, block = (_sizes(V), _sizes(V)), V.dofmap.index_map_bs
    return PETSc.Mat().createAIJ(sizes, block, csr=arrays, comm=V.mesh.comm)


def diagonal_matrix(V: fem.FunctionSpace, owned: Array) -> PETSc.Mat:
    """Return a matrix with this diagonal. Collective."""
    rows = np.arange(len(owned))
    return sparse_matrix(V, rows, rows + first_owned(V), owned)


def first_owned(V: fem.FunctionSpace) -> int:
    """Return the global number of this rank's first unknown."""
    return V.dofmap.index_map.local_range[0] * V.dofmap.index_map_bs


def _sizes(V: fem.FunctionSpace) -> tuple[int, int]:
    return owned_size(V), V.dofmap.index_map.size_global * V.dofmap.index_map_bs
