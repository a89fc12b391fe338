"""The layout of a function space's unknowns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import numpy.typing as npt
import scipy.sparse
from dolfinx import fem

from basix_masslump._types import Index

_T = TypeVar("_T")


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


def first_owned(V: fem.FunctionSpace) -> int:
    """Return the global number of this rank's first unknown."""
    return V.dofmap.index_map.local_range[0] * V.dofmap.index_map_bs


def global_size(V: fem.FunctionSpace) -> int:
    """Return the number of scalar unknowns of all ranks."""
    return V.dofmap.index_map.size_global * V.dofmap.index_map_bs


def kept_with(V: fem.FunctionSpace, name: str, make: Callable[[], _T], key: object = None) -> _T:
    """Return what `make` gave for this space and `name` before, unless `key` has changed.

    It lives as long as the space, and must not refer to it. If `make` is collective, all ranks must
    give the same `key`.
    """
    kept = vars(V).setdefault("masslump_kept", {})
    if name not in kept or kept[name][0] != key:
        kept.pop(name, None)
        kept[name] = key, make()
    return kept[name][1]
