"""PETSc objects that follow the layout of a function space.

In parallel petsc4py does not destroy a dropped object, but lists it with its communicator until
someone cleans up there. On a mesh's own communicator nobody would, once the mesh is dropped. So all
our objects live on one lasting communicator for each group of ranks, which is cleaned up whenever a
new object is made. Until then a matrix-free matrix would keep its whole system, and
so it lets go of that itself.
"""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
import scipy.sparse
from dolfinx import fem

from basix_masslump._parallel._vectors import first_owned, global_size, owned_size
from basix_masslump._types import Array

_lasting: list[MPI.Comm] = []


def petsc_comm(comm: MPI.Comm) -> MPI.Comm:
    """Return the communicator for PETSc objects on these ranks, cleaned up. Collective."""
    found = next((c for c in _lasting if c.Compare(comm) == MPI.CONGRUENT), None)
    if found is None:
        _lasting.append(found := comm.Dup())
    PETSc.garbage_cleanup(found)
    return found


def petsc_can_index(V: fem.FunctionSpace) -> bool:
    """Return whether PETSc's integers reach the last unknown of a space."""
    return global_size(V) <= np.iinfo(PETSc.IntType).max


def require_petsc_index(V: fem.FunctionSpace, what: str) -> None:
    """Refuse to make `what` on a space that PETSc cannot index."""
    if not petsc_can_index(V):
        raise OverflowError(
            f"{what} needs PETSc, whose indices have {8 * np.dtype(PETSc.IntType).itemsize} bits "
            f"here and cannot number {global_size(V):,} unknowns. Use a PETSc that is built "
            "--with-64-bit-indices, or a built-in equation on the fast kernel, which needs none."
        )


def ghosted_vector(V: fem.FunctionSpace, local: Array) -> PETSc.Vec:
    """Return a ghosted vector that uses the memory of `local`. Collective."""
    ghosts, block = V.dofmap.index_map.ghosts.astype(PETSc.IntType), V.dofmap.index_map_bs
    comm = petsc_comm(V.mesh.comm)
    return PETSc.Vec().createGhostWithArray(ghosts, local, _sizes(V), block, comm=comm)


def plain_vector(comm: MPI.Comm, size: int) -> PETSc.Vec:
    """Return a vector of zeros, with `size` entries on this rank. Collective."""
    return PETSc.Vec().createMPI((size, PETSc.DETERMINE), comm=petsc_comm(comm))


class _Product:
    """The context of a matrix-free matrix, which PETSc holds until it has cleaned up."""

    def __init__(self, action: Any):
        self.action = action

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.action.mult(matrix, x, y)


class _MatrixFree(PETSc.Mat):
    """A matrix that lets go of its action, and so of the mesh, as soon as nobody can use it."""

    product: _Product | None = None

    def __del__(self) -> None:
        if self.product and not PETSc.Sys.isFinalized() and self.getRefCount() == 1:
            self.product.action = None


def matrix_free(V: fem.FunctionSpace, action: Any) -> PETSc.Mat:
    """Return a symmetric matrix whose product is `action.mult`. Collective."""
    sizes, block = (_sizes(V), _sizes(V)), V.dofmap.index_map_bs
    matrix = _MatrixFree()
    matrix.product = _Product(action)
    matrix.createPython(sizes, matrix.product, comm=petsc_comm(V.mesh.comm))
    matrix.setBlockSize(block)
    matrix.setUp()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def sparse_matrix(
    V: fem.FunctionSpace, rows: npt.NDArray, columns: npt.NDArray, values: Array
) -> PETSc.Mat:
    """Return a matrix from entries in owned rows and global columns; repeats add. Collective."""
    require_petsc_index(V, "A sparse matrix, as for damping that couples nodes,")
    csr = scipy.sparse.csr_array((values, (rows, columns)), shape=_sizes(V), dtype=np.float64)
    csr.eliminate_zeros()
    arrays = (csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data)
    sizes, block = (_sizes(V), _sizes(V)), V.dofmap.index_map_bs
    return PETSc.Mat().createAIJ(sizes, block, csr=arrays, comm=petsc_comm(V.mesh.comm))


def diagonal_matrix(V: fem.FunctionSpace, owned: Array) -> PETSc.Mat:
    """Return a matrix with this diagonal. Collective."""
    rows = np.arange(len(owned))
    return sparse_matrix(V, rows, global_entries(V, rows), owned)


def global_entries(V: fem.FunctionSpace, owned: npt.NDArray[np.integer]) -> npt.NDArray:
    """Return the global numbers of owned entries, in PETSc's integers."""
    return (owned.astype(np.int64) + first_owned(V)).astype(PETSc.IntType)


def _sizes(V: fem.FunctionSpace) -> tuple[int, int]:
    return owned_size(V), global_size(V)
