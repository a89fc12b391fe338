"""Large unstructured meshes, and the media that the benchmarks put on them."""

import functools
import itertools
import math
import sys
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.spatial
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh

import basix_masslump as ml
from basix_masslump import wave

sys.path.append(str(Path(__file__).parents[1]))
from support.gmsh_meshes import unstructured_box


@functools.cache
def _tile(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and cells of an unstructured unit box."""
    if dim == 3:
        mesh = unstructured_box(MPI.COMM_SELF, [(0, 0, 0), (1, 1, 1)], 0.13)
        return mesh.geometry.x.copy(), mesh.geometry.dofmaps[0].copy()
    grid = np.indices((33, 33)).reshape(2, -1).T
    jitter = np.random.default_rng(0).uniform(-0.3, 0.3, grid.shape) * (grid % 32 > 0)
    points = (grid + jitter) / 32
    return points, scipy.spatial.Delaunay(points).simplices


def tiled_arrays(dim: int, cells: float) -> tuple[np.ndarray, np.ndarray]:
    """Return about this many cells: mirror images of an unstructured box, in random order.

    Mirroring gives the connectivity of a mesher's output in a small part of the mesher's time.
    """
    points, simplices = _tile(dim)
    tiles = max(1, cells / len(simplices))
    side = math.floor(tiles ** (1 / dim))
    shapes = itertools.product(range(side, side + 3), repeat=dim)
    shape = min(shapes, key=lambda counts: abs(math.prod(counts) - tiles))
    corners = np.indices(shape).reshape(dim, -1).T[:, None]
    x = (corners + np.where(corners % 2, 1 - points, points)).reshape(-1, dim)
    x, numbers = np.unique(x.round(9), axis=0, return_inverse=True)
    simplices = numbers.reshape(len(corners), -1)[:, simplices].reshape(-1, dim + 1)
    return x, np.random.default_rng(0).permutation(simplices)


def tiled_mesh(comm: MPI.Comm, dim: int, cells: float) -> Mesh:
    """Return `tiled_arrays` as a mesh."""
    x, simplices = np.empty((0, dim)), np.empty((0, dim + 1), dtype=np.int64)
    if comm.rank == 0:
        x, simplices = tiled_arrays(dim, cells)
    cell = "tetrahedron" if dim == 3 else "triangle"
    return create_mesh(comm, simplices, ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(dim,))), x)


def cell_count(mesh: Mesh) -> int:
    """Return the number of cells on all ranks."""
    return mesh.topology.index_map(mesh.topology.dim).size_global


def space(mesh: Mesh, element: ml.Definition, elastic: bool) -> fem.FunctionSpace:
    """Return the space for a scalar or an elastic field."""
    return fem.functionspace(mesh, ml.element(element, shape=(element.dimension,) * elastic))


def modulus(x: Any) -> Any:
    """Return a modulus that differs from point to point, for NumPy or UFL coordinates."""
    return 1 + 0.01 * x[0] + 0.001 * x[1] ** 2


def system(V: fem.FunctionSpace, material: Any = modulus, **options: Any) -> wave.System:
    """Return the scalar system with this modulus, or the elastic one with it as both of Lame's."""
    if V.value_shape:
        return wave.elastic(V, density=1, lame=(material, material), **options)
    return wave.scalar(V, density=1, modulus=material, **options)


def stepping(system: wave.System, dt: float = 1e-4, steps: int = 1, **options: Any) -> Any:
    """Return a job that takes some steps of order 4 whenever it is called."""
    receivers, size = options.pop("receivers", None), system.function_space.value_size
    stepper = wave.Dablain(
        system,
        (0, 1e5 * dt),
        dt=dt,
        check_dt=False,
        u0=lambda x: np.tile(x[0] * x[1], (size, 1)),
        **options,
    )
    return lambda: stepper.run(receivers, until=stepper.t + steps * dt, progress=False)
