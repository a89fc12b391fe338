"""Small meshes with nothing regular about their numbering."""

import itertools

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dmesh

from basix_masslump._parallel._versions import graph_partitioner

CELLS = {2: "triangle", 3: "tetrahedron"}


def box_arrays(dim, n, *, jitter=0.15, seed=0):
    """Points and cells of the unit box, with the cells and each cell's vertices shuffled."""
    rng = np.random.default_rng(seed)
    counts = np.broadcast_to(n, dim)
    grid = np.indices(counts + 1).reshape(dim, -1).T
    inside = (grid > 0) & (grid < counts)
    points = (grid + jitter * rng.uniform(-1, 1, grid.shape) * inside) / counts
    corners = np.indices(counts).reshape(dim, -1).T
    steps = np.eye(dim, dtype=int)
    paths = [
        np.vstack([np.zeros(dim, dtype=int), steps[list(order)].cumsum(axis=0)])
        for order in itertools.permutations(range(dim))
    ]
    vertices = (corners[:, None, None] + np.array(paths)).reshape(-1, dim + 1, dim)
    cells = np.ravel_multi_index(tuple(np.moveaxis(vertices, -1, 0)), counts + 1)
    return points, rng.permuted(rng.permutation(cells), axis=1)


def from_arrays(comm, points, cells, *, dtype=np.float64, ghosted=False):
    """Distribute a mesh whose arrays every rank holds in full."""
    used = np.unique(cells)
    points, cells = points[used].astype(dtype), np.searchsorted(used, cells)
    element = basix.ufl.element(
        "Lagrange", CELLS[cells.shape[1] - 1], 1, shape=points.shape[1:], dtype=dtype
    )
    mode = dmesh.GhostMode.shared_facet if ghosted else dmesh.GhostMode.none
    keep = slice(None) if comm.rank == 0 else slice(0)
    return dmesh.create_mesh(
        comm,
        cells[keep].astype(np.int64),
        ufl.Mesh(element),
        points[keep],
        partitioner=graph_partitioner(mode),
    )


def shuffled_box(dim, n, *, comm=MPI.COMM_WORLD, transform=None, jitter=0.15, seed=0, **options):
    """The unit box, optionally mapped by `transform(points)`; the same mesh on any ranks."""
    points, cells = box_arrays(dim, n, jitter=jitter, seed=seed)
    return from_arrays(comm, transform(points) if transform else points, cells, **options)
