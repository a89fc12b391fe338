"""Absorbing boundaries and sponge layers: a damping matrix with one block per node."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem, la
from dolfinx.mesh import Mesh, compute_midpoints, exterior_facet_indices

from basix_masslump._cells import Geometry, barycentric_gradients, format_point, volume_factor
from basix_masslump._parallel import collective_errors, first_owned, sparse_matrix, unroll, warn
from basix_masslump._types import CHUNK, Array, Index
from basix_masslump.reference import barycentric, definition_of, facet_rule, nodal_rule
from basix_masslump.wave._medium._media import christoffel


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
    low, high = np.sort(corners, axis=0)[:, :, None]

    def profile(x: Array) -> Array:
        outside = x[: len(low)] - np.clip(x[: len(low)], low, high)
        return rate * np.minimum((outside**2).sum(axis=0) / width**2, 1)

    return profile


@dataclass(frozen=True)
class NodalDamping:
    """C on the owned nodes: `diagonal` times the identity everywhere, plus `blocks` at `nodes`."""

    diagonal: Array | None
    nodes: npt.NDArray[np.intp]
    blocks: Array

    def matrix(self, V: fem.FunctionSpace) -> PETSc.Mat:
        """Return C as a PETSc matrix. Collective."""
        block = self.blocks.shape[1]
        entries = unroll(self.nodes, block)
        rows, columns = np.repeat(entries, block), np.tile(entries, block).ravel()
        values = self.blocks.ravel()
        if self.diagonal is not None:
            damped = np.flatnonzero(self.diagonal)
            entries = unroll(damped, block).ravel()
            rows, columns = np.append(rows, entries), np.append(columns, entries)
            values = np.append(values, np.repeat(self.diagonal[damped], block))
        return sparse_matrix(V, rows, columns + first_owned(V), values)


def impedance_blocks(
    V: fem.FunctionSpace,
    geometry: Geometry,
    facets: npt.ArrayLike,
    physics: str,
    inertia: Callable[[Index], Array],
    moduli: Callable[[Index], Array],
) -> tuple[npt.NDArray[np.intp], Array]:
    """Return the owned nodes on absorbing facets, and their blocks of C. Collective.

    A block is the square root of inertia times the Christoffel matrix along the normal, summed
    with the weights of `ds_mass`. For an isotropic solid that is Lysmer's condition.

    Args:
        V: The space.
        geometry: Its cells.
        facets: The user's `absorbing`.
        physics: As in `flux_tensors`.
        inertia: The inertia at the nodes of cells.
        moduli: The moduli there.
    """
    element, block = definition_of(V), V.dofmap.bs
    points, rule = nodal_rule(element).points, facet_rule(element)
    cell_type = basix.CellType[element.cell]
    all_cells, sides = _exterior(V.mesh, facets)
    total = la.vector(V.dofmap.index_map, block**2)
    blocks = total.array.reshape(-1, block, block)
    with collective_errors(V.mesh.comm):
        for side, vertices in enumerate(basix.topology(cell_type)[-2]):
            on_facet = barycentric(rule.points) @ np.asarray(basix.geometry(cell_type))[vertices]
            nodes = np.abs(on_facet[:, None] - points).sum(axis=2).argmin(axis=1)
            (opposite,) = set(range(geometry.dim + 1)) - set(vertices)
            of_side = all_cells[sides == side]
            for start in range(0, len(of_side), CHUNK):
                cells = of_side[start : start + CHUNK]
                tangents = geometry.tangents(cells, on_facet)
                normals = barycentric_gradients(tangents)[:, :, opposite]
                lengths = np.linalg.norm(normals, axis=-1)
                areas = rule.weights * volume_factor(tangents) * lengths
                product = inertia(cells)[..., None] * moduli(cells)
                product = np.broadcast_to(product, (len(cells), len(points), product.shape[2]))
                squared = christoffel(physics, product[:, nodes], normals / lengths[..., None])
                values, vectors = np.linalg.eigh(squared)
                scaled = vectors * (areas[..., None] * np.sqrt(values))[..., None, :]
                np.add.at(blocks, V.dofmap.list[cells][:, nodes], scaled @ vectors.swapaxes(2, 3))
    total.scatter_reverse(la.InsertMode.add)
    damped = np.flatnonzero(blocks[: V.dofmap.index_map.size_local, 0, 0])
    return damped, blocks[damped]


def _exterior(mesh: Mesh, facets: npt.ArrayLike) -> tuple[Index, npt.NDArray[np.intp]]:
    """Return the cell of each owned facet in `facets`, and which of its sides it is. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    index_map = topology.index_map(dim - 1)
    marks = la.vector(index_map)
    with collective_errors(mesh.comm):
        given = np.asarray(facets)
        if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
            raise TypeError(
                "absorbing must be an array of facet indices, such as facet_tags.find(tag), "
                f"not {facets!r}."
            )
        if given.size and not 0 <= given.min() <= given.max() < len(marks.array):
            raise ValueError(f"absorbing must lie in [0, {len(marks.array)}): this rank's facets.")
        marks.array[given.astype(np.intp)] = 1
    if not mesh.comm.allreduce(given.size, MPI.SUM):
        warn("absorbing holds no facet, so no boundary absorbs. Is its tag mistyped?")
    marks.scatter_reverse(la.InsertMode.add)
    owned = np.flatnonzero(marks.array[: index_map.size_local]).astype(np.int32)
    interior = np.setdiff1d(owned, exterior_facet_indices(topology))
    with collective_errors(mesh.comm):
        if interior.size:
            middle = compute_midpoints(mesh, dim - 1, interior[:1])[0, : mesh.geometry.dim]
            raise ValueError(
                f"absorbing holds an interior facet, at {format_point(middle)}. Only the outer "
                "boundary can absorb; inside the mesh, use damping=."
            )
    to_cells = topology.connectivity(dim - 1, dim)
    cells = to_cells.array[to_cells.offsets[owned]]
    of_cells = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[cells]
    return cells, (of_cells == owned[:, None]).argmax(axis=1)
