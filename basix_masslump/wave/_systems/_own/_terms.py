"""The parts of a form that are no cell kernel: blocks at the nodes, and facet terms."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices, meshtags

from basix_masslump._parallel import compile_form, local_size, owned_size, unroll
from basix_masslump._types import Array, Index
from basix_masslump.kernel import Library
from basix_masslump.wave._systems._field import Stiffness
from basix_masslump.wave._systems._forms import FormAction, tagged
from basix_masslump.wave._systems._kernel import Term, load_library

#: The share of the entries above which a whole diagonal is cheaper than a list of them.
DENSE = 0.25
#: The entries of a facet matrix that are assembled at once, unless a vector has more.
_ENTRIES = 2**23


def nodal_blocks(action: Stiffness, V: fem.FunctionSpace) -> Array:
    """Return `[owned node, a, b]` of a matrix that couples no two nodes. Collective."""
    block, nodes = V.dofmap.index_map_bs, V.dofmap.index_map.size_local
    columns = [action(np.tile(unit, nodes)).reshape(nodes, block) for unit in np.eye(block)]
    return np.stack(columns, axis=2)


def terms_of(
    V: fem.FunctionSpace,
    nodal: Sequence[ufl.Integral],
    coupling: Sequence[ufl.Integral],
    dtype: np.dtype,
) -> list[Term]:
    """Return the terms of integrals that couple no nodes, and of facets that do. Collective."""
    if not (nodal or coupling):
        return []
    real = "float" if dtype == np.float32 else "double"
    header = f"typedef {real} real;\n#define REAL_BYTES {dtype.itemsize}\n"
    library, block = load_library(V.mesh.comm, header, dtype, "terms"), V.dofmap.bs
    terms: list[Term] = []
    matrix = scipy.sparse.csr_array((local_size(V),) * 2)
    if nodal:
        blocks = nodal_blocks(FormAction(ufl.Form(nodal), V), V)
        diagonal = np.einsum("naa->na", blocks)
        if np.count_nonzero(diagonal) > DENSE * owned_size(V):
            terms.append(_Diagonal(library, diagonal.astype(dtype)))
            diagonal[:] = 0
        nodes, a, b = np.nonzero(blocks)
        entries = blocks[nodes, a, b], (nodes * block + a, nodes * block + b)
        matrix += scipy.sparse.csr_array(entries, shape=matrix.shape)
    for integral in coupling:
        if (integral.integral_type(), integral.subdomain_id()) == ("interior_facet", "everywhere"):
            # Its matrix would be several times as large as the assembled stiffness.
            terms.append(_Assembled(ufl.Form([integral]), V))
        else:
            matrix = sum((_local_matrix(piece, V) for piece in _pieces(integral, V)), matrix)
    return [*terms, _Sparse(library, matrix.astype(dtype).tocoo(), block)] if matrix.nnz else terms


def _pieces(integral: ufl.Integral, V: fem.FunctionSpace) -> list[ufl.Form]:
    """Cut a large boundary term up: DOLFINx stores whole cells, with mostly zeros. Collective."""
    mesh, dim, data = V.mesh, V.mesh.topology.dim, integral.subdomain_data()
    if integral.integral_type() != "exterior_facet" or isinstance(data, list):
        return [ufl.Form([integral])]
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = exterior_facet_indices(mesh.topology)
    if named := tagged(integral):
        facets = np.intersect1d(facets, np.concatenate([*named.values()]))
    entries = len(facets) * V.element.space_dimension**2
    count = mesh.comm.allreduce(1 + entries // max(_ENTRIES, 2 * local_size(V)), MPI.MAX)
    return [
        ufl.Form(
            [integral.reconstruct(subdomain_id=1, subdomain_data=meshtags(mesh, dim - 1, some, 1))]
        )
        for some in np.array_split(facets, count)
    ]


def _local_matrix(form: ufl.Form, V: fem.FunctionSpace) -> scipy.sparse.csr_array:
    """Return this rank's share of a matrix, over its local entries. Collective."""
    assembled = fem.assemble_matrix(compile_form(form, V))
    matrix, size = assembled.to_scipy(ghosted=True).tocsr(copy=True), local_size(V)
    # Further columns stand for other ranks' shares, which have not been added.
    matrix.eliminate_zeros()
    return scipy.sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(size, size))


class _Call:
    """The `Pass` of a function of `c/terms/api.h`."""

    def __init__(self, library: Library, function: Any, count: int, *arrays: npt.NDArray):
        self._function, self._pointer = function, library.pointer
        self._arguments = count, *map(library.pointer, arrays)

    def apply(self, x: npt.NDArray, y: npt.NDArray) -> None:
        self._function(*self._arguments, self._pointer(x), self._pointer(y))


class _Diagonal:
    """A diagonal, as `[owned node, component]`."""

    def __init__(self, library: Library, values: npt.NDArray):
        self._library, self._values, self.nbytes = library, values, 2 * values.nbytes

    def bind(self, position: Index | None) -> _Call:
        values = self._values
        if position is not None:
            rows = position[: len(values)]
            values = np.zeros((rows.max() + 1, values.shape[1]), values.dtype)
            values[rows] = self._values
        return _Call(self._library, self._library.c.add_diagonal, values.size, values)


class _Sparse:
    """A matrix over the local entries, most of whose rows are empty."""

    def __init__(self, library: Library, matrix: scipy.sparse.coo_array, block: int):
        self._library, self._matrix, self._block = library, matrix, block
        self.nbytes = 2 * matrix.data.nbytes + 12 * matrix.nnz

    def bind(self, position: Index | None) -> _Call:
        rows, columns = self._matrix.row, self._matrix.col
        if position is not None:
            entries = unroll(position, self._block).ravel()
            rows, columns = entries[rows], entries[columns]
        order = np.argsort(rows, kind="stable")
        listed, starts = np.unique(rows[order], return_index=True)
        return _Call(
            self._library,
            self._library.c.add_rows,
            len(listed),
            listed.astype(np.int32),
            np.append(starts, len(rows)).astype(np.int64),
            columns[order].astype(np.int32),
            self._matrix.data[order],
        )


class _Assembled:
    """A form whose action DOLFINx assembles in every product."""

    def __init__(self, form: ufl.Form, V: fem.FunctionSpace):
        self._u, self._block = fem.Function(V, dtype=V.mesh.geometry.x.dtype), V.dofmap.bs
        self._form = compile_form(ufl.action(form, self._u), V)
        self.nbytes = 3 * self._u.x.array.nbytes

    def bind(self, position: Index | None) -> "_AssembledPass":
        entries = slice(None) if position is None else unroll(position, self._block).ravel()
        return _AssembledPass(self._form, self._u.x.array, entries)


class _AssembledPass:
    def __init__(self, form: fem.Form, u: npt.NDArray, entries: slice | Index):
        self._form, self._u, self._entries = form, u, entries

    def apply(self, x: npt.NDArray, y: npt.NDArray) -> None:
        self._u[:] = x[self._entries]
        y[self._entries] += fem.assemble_vector(np.zeros_like(self._u), self._form)
