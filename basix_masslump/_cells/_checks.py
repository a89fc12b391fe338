"""Faults of a mesh that would give a wrong wave without an error."""

from mpi4py import MPI

import basix
import numpy as np
import numpy.typing as npt
import scipy.sparse
from dolfinx import la
from scipy.sparse.csgraph import connected_components

from basix_masslump._cells._geometry import (
    Geometry,
    barycentric_gradients,
    determinant,
    edges,
    format_point,
)
from basix_masslump._cells._points import candidates, pull_back
from basix_masslump._parallel import Route, warn
from basix_masslump._types import CHUNK, Array, Index


def check_mesh(geometry: Geometry) -> float:
    """Refuse cells without volume, and warn of folds and of pieces that are not joined. Collective.

    The work is done, and each warning given, once for a mesh, unless its nodes are moved.

    Returns:
        `geometry.worst_blur()`.
    """
    blur = geometry.worst_blur()
    if geometry.gdim == geometry.dim:
        geometry.kept(_check)
    return blur


def _check(geometry: Geometry) -> None:
    comm, topology, dim = geometry.mesh.comm, geometry.mesh.topology, geometry.dim
    count, place = _found(comm, _folded_curved_cells(geometry))
    if count:
        warn(
            f"{count} curved cells fold over, one of them at {place}: their Jacobian changes sign, "
            "so the wave is wrong there. Refine the mesh there, or untangle it (in Gmsh: "
            "Mesh.HighOrderOptimize = 2).",
            comm,
        )

    topology.create_entities(dim - 1)
    topology.create_connectivity(dim, dim - 1)
    corners = basix.topology(geometry.mesh.basix_cell())[dim - 1]
    opposite = [sum(range(dim + 1)) - sum(vertices) for vertices in corners]
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[: geometry.owned]
    facets = facets[:, np.argsort(opposite)]  # Facet i now faces vertex i.
    neighbours = _sums(geometry, facets, 1).astype(np.int8)
    folded = (neighbours > 1) & (_sums(geometry, facets, _sides(geometry)) != 0)
    count, place = _found(comm, geometry.centres()[folded[facets].any(axis=1)])
    if count:
        warn(
            f"The mesh folds over at {count} cells, one of them at {place}: each lies on the same "
            "side of a facet as its neighbour, so the wave is wrong there. Move the nodes less "
            "far, or remesh.",
            comm,
        )

    pieces, number = _pieces(geometry, facets, neighbours)
    if number > 1:
        count, place = _found(comm, _contacts(geometry, pieces, (neighbours == 1)[facets]))
        if count:
            warn(
                f"The mesh is in {number} pieces, which touch or overlap without sharing nodes, as "
                f"at {place}. No wave passes from one to another. Join them (in Gmsh: fragment, or "
                "Coherence), unless they are meant to be apart.",
                comm,
            )


def _found(comm: MPI.Comm, places: Array) -> tuple[int, str]:
    """Return the number of places on all ranks, and one that does not depend on the partition."""
    lowest = comm.allreduce(places[np.lexsort(places.T[::-1])[:1]].tolist())
    return comm.allreduce(len(places)), format_point(min(lowest)) if lowest else ""


def _folded_curved_cells(geometry: Geometry) -> Array:
    """Return the centres of the cells in which det J takes both signs, on a fine lattice."""
    folded = geometry.curved_cells.copy()
    if not folded.any():
        return geometry.centres()[:0]
    divisions = min(2 * geometry.dim * (geometry.degree - 1), 12)
    cell, kind = geometry.mesh.basix_cell(), basix.LatticeType.equispaced
    derivatives = geometry.basis(np.asarray(basix.create_lattice(cell, divisions, kind, True)))[1:]
    for cells in geometry.chunks():
        cells = cells[folded[cells]]
        nodes = geometry.nodes(cells)
        tangents = np.tensordot(nodes - nodes[:, :1], derivatives, (1, 2))
        jacobians = determinant(tangents.transpose(0, 3, 2, 1))
        low, high = jacobians.min(axis=1), jacobians.max(axis=1)
        # At the tip of a quarter-point cell it is zero on purpose.
        folded[cells] = np.minimum(-low, high) > 1e-4 * (high - low)
    return geometry.centres()[folded]


def _sides(geometry: Geometry) -> npt.NDArray[np.int8]:
    """Return on which side, 1 or -1, of each of its facets each cell lies.

    That is the cell's orientation with the facet's vertices in their global order, and the
    opposite vertex before them.
    """
    topology, dim = geometry.mesh.topology, geometry.dim
    vertices = topology.index_map(0)
    numbers = np.concatenate([np.arange(*vertices.local_range), vertices.ghosts])
    corners = topology.connectivity(dim, 0).array.reshape(-1, dim + 1)
    sides = np.empty((geometry.owned, dim + 1), dtype=np.int8)
    for cells in geometry.chunks():
        if geometry.degree == 1:
            tangents = edges(geometry.vertices(cells))
        else:
            tangents = geometry.tangents(cells, geometry.centre)[:, 0]
        own = numbers[corners[cells].T]
        above = own[:, None] > own
        swaps = above[np.triu_indices(dim + 1, 1)].sum(axis=0) + (determinant(tangents) < 0)
        sides[cells] = 1 - 2 * ((swaps + above.sum(axis=1)) & 1).T
    return sides


def _sums(geometry: Geometry, facets: Index, values: npt.ArrayLike) -> Array:
    """Return for each facet the sum of what its cells, on all ranks, give to it."""
    total = la.vector(geometry.mesh.topology.index_map(geometry.dim - 1))
    for column, given in zip(facets.T, np.broadcast_to(values, facets.shape).T):
        total.array[:] += np.bincount(column, given, len(total.array))
    total.scatter_reverse(la.InsertMode.add)
    total.scatter_forward()
    return total.array


def _pieces(geometry: Geometry, facets: Index, neighbours: npt.NDArray) -> tuple[npt.NDArray, int]:
    """Return for each cell its piece, within which cells are joined by facets, and their number."""
    comm = geometry.mesh.comm
    count, labels = connected_components(_links(facets, len(neighbours)))
    if comm.size == 1:
        return labels, count
    counts = comm.allgather(count)
    labels = labels + sum(counts[: comm.rank])
    here = np.bincount(facets.ravel(), minlength=len(neighbours))
    cells, sides = np.nonzero(((neighbours == 2) & (here == 1))[facets])
    beyond = _sums(geometry, facets, labels[:, None])[facets[cells, sides]] - labels[cells]
    pairs = np.unique(np.column_stack([labels[cells], beyond.astype(np.int64)]), axis=0)
    pairs = np.vstack(comm.allgather(pairs))
    graph = scipy.sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(sum(counts),) * 2)
    count, joined = connected_components(graph)
    return joined[labels], count


def _links(facets: Index, count: int) -> scipy.sparse.csr_array:
    """Return a graph with a link from one cell to the other for each facet between two."""
    cells, one_cell = np.arange(len(facets), dtype=np.int32)[:, None], np.empty(count, np.int32)
    one_cell[facets] = cells
    others = one_cell[facets]
    linked, starts = others != cells, np.zeros(len(facets) + 1, dtype=np.int32)
    np.cumsum(linked.sum(axis=1), out=starts[1:])
    links = np.ones(starts[-1]), others[linked], starts
    return scipy.sparse.csr_array(links, shape=(len(facets),) * 2)


def _contacts(geometry: Geometry, pieces: npt.NDArray, exterior: npt.NDArray[np.bool_]) -> Array:
    """Return the points, just outside the middle of an exterior facet, that another piece holds."""
    comm, dim = geometry.mesh.comm, geometry.dim
    middles = ((1 - np.eye(dim + 1)) / dim)[:, 1:]
    rows = []
    for side, middle in enumerate(middles):
        cells = np.flatnonzero(exterior[:, side]).astype(np.int32)
        x, centre = geometry.positions(cells, np.vstack([middle, geometry.centre]))[:dim].T
        slack = geometry.slack(barycentric_gradients(edges(geometry.vertices(cells))))[:, [side]]
        rows.append(np.column_stack([x + (1e-5 + 16 * slack) * (x - centre), pieces[cells]]))
    probes, nodes = np.vstack(rows), geometry.coordinates()
    boxes = comm.allgather((nodes.min(axis=0, initial=np.inf), nodes.max(axis=0, initial=-np.inf)))
    x = probes[:, :dim]
    within = [np.flatnonzero(((low <= x) & (x <= high)).all(axis=1)) for low, high in boxes]
    route = Route(comm, np.repeat(np.arange(comm.size), list(map(len, within))))
    probes = route.forward(probes[np.concatenate(within)])
    held = np.zeros(len(probes), dtype=bool)
    which, cells = candidates(geometry, probes[:, :dim])
    foreign = np.flatnonzero(pieces[cells] != probes[which, dim])
    for start in range(0, len(foreign), 16 * CHUNK):
        pairs = foreign[start : start + 16 * CHUNK]
        inside = pull_back(geometry, cells[pairs], probes[which[pairs], :dim])[2]
        held[which[pairs[inside]]] = True
    return probes[held, :dim]
