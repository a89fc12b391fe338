"""One model in many mesh formats, and the check that it was read."""

import basix.ufl
import numpy as np
from dolfinx import mesh as dmesh

from helpers.meshes import CELLS


def curved_mesh(comm, points, cells, degree, bend=lambda x: x):
    """A mesh of any order on the given straight cells, mapped by `bend`."""
    cells, dim = np.array(cells), points.shape[1]
    element = basix.ufl.element(
        "Lagrange", CELLS[dim], degree, basix.LagrangeVariant.equispaced, shape=(dim,)
    )
    reference = element.basix_element.points
    x = (np.c_[1 - reference.sum(axis=1), reference] @ points[cells]).reshape(-1, dim)
    _, first, nodes = np.unique(x.round(9), axis=0, return_index=True, return_inverse=True)
    keep = slice(None if comm.rank == 0 else 0)
    cells = nodes.reshape(len(cells), -1)
    return dmesh.create_mesh(comm, cells[keep], element, bend(x[first])[keep])
