"""Absorbing boundaries and sponge layers: a damping matrix with one block per node."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
import numpy.typing as npt
import scipy.sparse
from dolfinx import fem, la
from dolfinx.mesh import Mesh, compute_midpoints, exterior_facet_indices

from basix_masslump._cells import Geometry, barycentric_gradients, format_point, volume_factor
from basix_masslump._parallel import (
    collective_errors,
    global_entries,
    halo_of,
    owned_size,
    sparse_matrix,
    unroll,
    warn,
)
from basix_masslump._types import Array, Index, chunks
from basix_masslump.reference import barycentric, definition_of, facet_rule, nodal_rule
from basix_masslump.wave._medium._laws import christoffel
from basix_masslump.wave._medium._media import Medium


@dataclass(frozen=True)
class Sponge:
    """The damping rate that `sponge` returns: a callable of x."""

    corners: Array
    width: float
    rate: float

    def __call__(self, x: Array) -> Array:
        """Return the rate at points of shape `(3, n)`."""
        low, high = np.sort(self.corners, axis=0)[:, :, None]
        outside = x[: len(low)] - np.clip(x[: len(low)], low, high)
        return self.rate * np.minimum((outside**2).sum(axis=0) / self.width**2, 1)

    def check(self, geometry: Geometry) -> None:
        """Warn if the box was not meant for this mesh. Collective."""
        comm, x, count = geometry.mesh.comm, geometry.mesh.geometry.x, self.corners.shape[1]
        low, high = np.sort(self.corners, axis=0)
        first = np.min(comm.allgather(x[:, :count].min(axis=0, initial=np.inf)), axis=0)
        last = np.max(comm.allgather(x[:, :count].max(axis=0, initial=-np.inf)), axis=0)
        # Three coordinates suit a plane mesh if the third is left out of it, as in DOLFINx.
        if count != geometry.gdim and self.corners[:, 2:].any() == (count > geometry.gdim):
            fault = f"has {count} coordinates, but the mesh has {geometry.gdim}"
        elif (low > last).any() or (high < first).any():
            fault = "lies outside the mesh, so all of it is damped"
        elif (low <= first).all() and (high >= last).all():
            fault = "holds the whole mesh, so nothing is damped"
        else:
            return
        span = f"{format_point(first[: geometry.gdim])} to {format_point(last[: geometry.gdim])}"
        warn(
            f"The sponge's box {fault}. Give two corners of the region without damping; the mesh "
            f"spans {span}.",
            comm,
        )


def sponge(box: npt.ArrayLike, width: float, rate: float) -> Callable[[Array], Array]:
    """Return a damping rate for `damping=` that is zero in a box and grows outside it.

    It grows with the square of the distance, which keeps the layer's own reflection small. A wave
    of speed c that crosses the layer and comes back is weakened by `exp(-rate width / (3 c))`.

    Args:
        box: Two opposite corners of the region without damping.
        width: The distance from the box at which the rate reaches `rate`. It stays there beyond.
        rate: The largest rate, in 1 / time.
    """
    corners = np.array(box, dtype=np.float64)
    if corners.shape not in ((2, 2), (2, 3)) or not (width > 0 and rate >= 0):
        raise ValueError(
            "A sponge needs two corners, a positive width and a rate that is not negative; "
            f"got {box!r}, {width!r} and {rate!r}."
        )
    return Sponge(corners, width, rate)


#: Exterior facets, as the owned cell of each and which of its sides it is.
Sides = tuple[Index, npt.NDArray[np.intp]]


@dataclass(frozen=True)
class NodalDamping:
    """C on the owned nodes: `diagonal` times the identity everywhere, plus `blocks` at `nodes`.

    The blocks are those of the absorbing `facets`.
    """

    diagonal: Array | None
    nodes: npt.NDArray[np.intp]
    blocks: Array
    facets: Sides | None = None

    def sparse(self, owned: int) -> scipy.sparse.coo_array:
        """Return C on this rank's `owned` entries."""
        block = self.blocks.shape[1]
        entries = unroll(self.nodes, block)
        rows, columns = np.repeat(entries, block), np.tile(entries, block).ravel()
        values = self.blocks.ravel()
        if self.diagonal is not None:
            damped = np.flatnonzero(self.diagonal)
            entries = unroll(damped, block).ravel()
            rows, columns = np.append(rows, entries), np.append(columns, entries)
            values = np.append(values, np.repeat(self.diagonal[damped], block))
        return scipy.sparse.coo_array((values, (rows, columns)), shape=(owned, owned))

    def matrix(self, V: fem.FunctionSpace) -> PETSc.Mat:
        """Return C as a PETSc matrix. Collective."""
        entries = self.sparse(owned_size(V))
        return sparse_matrix(V, entries.row, global_entries(V, entries.col), entries.data)


def impedance_blocks(
    V: fem.FunctionSpace, medium: Medium, facets: Sides, sampled: Array
) -> tuple[npt.NDArray[np.intp], Array, Sides]:
    """Return the owned nodes on absorbing facets, their blocks of C, and the facets. Collective.

    A block is the square root of inertia times the Christoffel matrix along the normal, summed
    with the weights of `ds_mass`. For an isotropic solid that is Lysmer's condition. The medium is
    `sampled` at the cells' nodes, or at one point.
    """
    block, dofmap = V.dofmap.bs, V.dofmap.list
    inertia, moduli = medium.inertia(sampled), medium.moduli(sampled)
    # Only the nodes of these cells get a row, here or on the ranks that share them.
    halo, local = halo_of(V).compact(dofmap[facets[0]])
    blocks = np.zeros((len(local), block, block))
    with collective_errors(V.mesh.comm):
        for cells, nodes, normals, areas in facet_nodes(V, medium.geometry, facets):
            product = inertia(cells)[..., None] * moduli(cells)
            product = np.broadcast_to(product, (len(cells), dofmap.shape[1], product.shape[2]))
            squared = christoffel(medium.law.physics, product[:, nodes], normals)
            values, vectors = np.linalg.eigh(squared)
            scaled = vectors * (areas[..., None] * np.sqrt(values))[..., None, :]
            rows = np.searchsorted(local, dofmap[cells][:, nodes])
            np.add.at(blocks, rows, scaled @ vectors.swapaxes(2, 3))
    damped = np.flatnonzero(halo.summed(blocks)[:, 0, 0])
    return local[damped], blocks[damped], facets


def facet_nodes(
    V: fem.FunctionSpace, geometry: Geometry, facets: Sides
) -> Iterator[tuple[Index, npt.NDArray[np.intp], Array, Array]]:
    """Yield some cells, which of their nodes are on the facet, and inward normals and areas."""
    element, (all_cells, sides) = definition_of(V), facets
    points, rule = nodal_rule(element).points, facet_rule(element)
    cell_type = basix.CellType[element.cell]
    for side, vertices in enumerate(basix.topology(cell_type)[-2]):
        on_facet = barycentric(rule.points) @ np.asarray(basix.geometry(cell_type))[vertices]
        nodes = np.abs(on_facet[:, None] - points).sum(axis=2).argmin(axis=1)
        (opposite,) = set(range(geometry.dim + 1)) - set(vertices)
        for cells in chunks(all_cells[sides == side]):
            tangents = geometry.tangents(cells, on_facet)
            normals = barycentric_gradients(tangents)[:, :, opposite]
            lengths = np.linalg.norm(normals, axis=-1)
            areas = rule.weights * volume_factor(tangents) * lengths
            yield cells, nodes, normals / lengths[..., None], areas


def exterior_sides(mesh: Mesh, facets: npt.ArrayLike, name: str) -> Sides:
    """Check the facets that the user gave as `name`, and return those owned here. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    index_map = topology.index_map(dim - 1)
    marks = la.vector(index_map)
    with collective_errors(mesh.comm):
        given = np.asarray(facets)
        if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
            raise TypeError(
                f"{name} must be an array of facet indices, such as facet_tags.find(tag), "
                f"not {facets!r}."
            )
        if given.size and not 0 <= given.min() <= given.max() < len(marks.array):
            raise ValueError(f"{name} must lie in [0, {len(marks.array)}): this rank's facets.")
        marks.array[given.astype(np.intp)] = 1
    if not mesh.comm.allreduce(given.size, MPI.SUM):
        warn(f"{name} holds no facet, so no boundary is {name}. Is its tag mistyped?", mesh.comm)
    # A search gives facets as an array. A short list that is the same on all ranks was typed.
    typed = isinstance(facets, list | tuple | range) and 0 < given.size <= 8
    lists = mesh.comm.allgather(given.tolist() if typed else None)
    hint = ""
    if typed and all(other == lists[0] for other in lists):
        hint = f"If {lists[0]} are tags, pass their facets instead: facet_tags.find(tag)."
    marks.scatter_reverse(la.InsertMode.add)
    owned = np.flatnonzero(marks.array[: index_map.size_local]).astype(np.int32)
    interior = np.setdiff1d(owned, exterior_facet_indices(topology))
    with collective_errors(mesh.comm):
        if interior.size:
            middle = compute_midpoints(mesh, dim - 1, interior[:1])[0, : mesh.geometry.dim]
            raise ValueError(
                f"{name} holds an interior facet, at {format_point(middle)}. Only the outer "
                f"boundary can be {name}"
                + "; inside the mesh, use damping=" * (name != "rigid")
                + f". {hint}"
            )
    if hint:
        warn(f"{name} is taken as the numbers of {given.size} single facet(s). {hint}", mesh.comm)
    to_cells = topology.connectivity(dim - 1, dim)
    cells = to_cells.array[to_cells.offsets[owned]]
    of_cells = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[cells]
    return cells, (of_cells == owned[:, None]).argmax(axis=1)
