"""Which part of a mesh's boundary is the ground's surface, and which is only the model's end."""

import itertools

import numpy as np
import numpy.typing as npt
import scipy
from dolfinx.mesh import Mesh, exterior_facet_indices

from basix_masslump._cells import Geometry, barycentric_gradients, edges
from basix_masslump._parallel import collective_errors
from basix_masslump._types import Array, Index, Mask

# A facet counts as vertical while its normal rises or falls by less than this: about 6 degrees.
_VERTICAL = 0.1


def buried_facets(mesh: Mesh, *, up: int = 1) -> Index:
    """Return the exterior facets of the sides and the bottom, for `absorbing=`. Collective.

    These are the facets that do not face up and that hang together with the mesh's lowest point.
    So topography stays free, also where it has a cliff, and so do the walls of a cavity.

    Args:
        mesh: A mesh of tetrahedra, or of triangles in the plane.
        up: -1 if the last coordinate points down.
    """
    if up not in (1, -1):
        raise ValueError(f"up must be 1 or -1, not {up!r}.")
    geometry, topology, comm = Geometry(mesh), mesh.topology, mesh.comm
    dim = geometry.dim
    if geometry.gdim != dim:
        raise ValueError("A surface in space has no sides and bottom. Pass its facets yourself.")
    topology.create_connectivity(dim - 1, dim)
    facets = exterior_facet_indices(topology)
    to_cells = topology.connectivity(dim - 1, dim)
    cells = to_cells.array[to_cells.offsets[facets]]
    # Facet i of a simplex lies opposite its vertex i.
    opposite = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[cells]
    opposite = opposite == facets[:, None]
    vertices = geometry.vertices(cells)
    with collective_errors(comm):
        normals = -barycentric_gradients(edges(vertices))[opposite]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    normals[:, -1] *= up
    nodes = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0][cells, : dim + 1]]
    heights = up * vertices[~opposite, -1].reshape(-1, dim).mean(axis=1)
    under = normals[:, -1] < _VERTICAL
    parts = comm.gather((nodes[~opposite].reshape(-1, dim)[under], normals[under], heights[under]))
    chosen = None
    with collective_errors(comm):
        if parts:
            joined = _joined_to_lowest(*map(np.concatenate, zip(*parts)))
            chosen = np.split(joined, np.cumsum([len(part[0]) for part in parts[:-1]], dtype=int))
    return facets[under][comm.scatter(chosen)]


def _joined_to_lowest(nodes: npt.NDArray[np.int64], normals: Array, heights: Array) -> Mask:
    """Return which facets can be reached from the lowest without turning a vertical corner."""
    count, dim = nodes.shape
    ridges = np.sort(nodes, axis=1)[:, list(itertools.combinations(range(dim), dim - 1))]
    ridges = ridges.reshape(-1, dim - 1)
    order = np.lexsort(ridges.T)
    shared = (ridges[order[1:]] == ridges[order[:-1]]).all(axis=1)
    a, b = order[1:][shared] // dim, order[:-1][shared] // dim
    # Each side meets the bottom, whereas a cliff meets only the sides, and at an angle.
    floor = normals[:, -1] < -_VERTICAL
    linked = floor[a] | floor[b] | (np.einsum("fx,fx->f", normals[a], normals[b]) > 0.9)
    graph = scipy.sparse.coo_array((np.ones(linked.sum()), (a[linked], b[linked])), (count, count))
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    return np.isin(labels, labels[heights == heights.min()])
