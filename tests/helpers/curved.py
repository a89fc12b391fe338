"""The shuffled box with cells of second order."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dmesh

from helpers.meshes import CELLS, box_arrays


def curved_box(dim, n, transform, comm=MPI.COMM_WORLD):
    """The unit box, with vertices and the midpoints of edges mapped by `transform(points)`."""
    points, cells = box_arrays(dim, n)
    element = basix.ufl.element("Lagrange", CELLS[dim], 2, shape=(dim,))
    ends = np.sort(cells[:, element.reference_topology[1]], axis=2)
    edges, numbers = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
    cells = np.hstack([cells, len(points) + numbers.reshape(len(cells), -1)])
    points = transform(np.vstack([points, points[edges].mean(axis=1)]))
    keep = slice(None) if comm.rank == 0 else slice(0)
    return dmesh.create_mesh(comm, cells[keep].astype(np.int64), ufl.Mesh(element), points[keep])
