"""Boundaries for a quarter of a problem that is symmetric about the planes x = 0 and y = 0."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, locate_entities_boundary


def mirror_conditions(V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """Hold the normal displacement at zero on both planes, and let them slide. Collective."""
    return [
        fem.dirichletbc(
            0.0, fem.locate_dofs_topological(V.sub(axis), 2, _wall(V.mesh, axis, 0)), V.sub(axis)
        )
        for axis in (0, 1)
    ]


def far_facets(mesh: Mesh) -> np.ndarray:
    """Return the facets on the three sides of a box where x, y or z is largest. Collective."""
    ends = np.max(mesh.comm.allgather(mesh.geometry.x.max(axis=0, initial=-np.inf)), axis=0)
    return np.concatenate([_wall(mesh, axis, end) for axis, end in enumerate(ends)])


def _wall(mesh: Mesh, axis: int, position: float) -> np.ndarray:
    return locate_entities_boundary(mesh, 2, lambda x: np.isclose(x[axis], position))
