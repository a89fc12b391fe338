"""Spaces, media and measures of error for the tests of `wave`."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices

import basix_masslump as ml
from basix_masslump import wave
from helpers.meshes import CELLS, shuffled_box


def each_element(name="element", cell=None):
    return pytest.mark.parametrize(name, ml.definitions(cell), ids=lambda d: d.cell[:3] + d.name)


def space(dim=3, degree=2, n=2, *, vector=False, mesh=None, **options):
    """A space on a shuffled box. `degree` may be a Definition."""
    element = degree if isinstance(degree, ml.Definition) else ml.definition(CELLS[dim], degree)
    mesh = mesh or shuffled_box(element.dimension, n, **options)
    shape, dtype = (element.dimension,) * vector, mesh.geometry.x.dtype
    return fem.functionspace(mesh, ml.element(element, shape=shape, dtype=dtype))


def voigt_field(dim):
    """A full matrix of moduli that varies in space."""
    size = dim * (dim + 1) // 2
    a, b = np.random.default_rng(1).normal(size=(2, size, size))
    return lambda x: (a @ a.T + np.eye(size))[..., None] + (b @ b.T)[..., None] * (x[0] + x[1] ** 2)


def varying(V, physics=None, **options):
    """A system whose materials vary within the cells of the unit box."""
    options.setdefault("density", lambda x: 2 + x[0] * x[1])
    if not V.value_shape:
        return wave.scalar(V, modulus=lambda x: 1 + np.sin(x[0] + 2 * x[1]) ** 2, **options)
    if physics == "anisotropic":
        return wave.anisotropic(V, voigt=voigt_field(V.mesh.topology.dim), **options)
    return wave.elastic(V, vp=lambda x: 2 + x[1], vs=lambda x: 1 + 0.3 * x[0], **options)


def uniform(V, **options):
    """A system with unit density, and unit speed or vp = 2 and vs = 1."""
    if V.value_shape:
        return wave.elastic(V, density=1, vp=2, vs=1, **options)
    return wave.scalar(V, density=1, modulus=1, **options)


def boundary(mesh):
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return exterior_facet_indices(mesh.topology)


def bump(V):
    """A smooth field on V, as a callable."""

    def field(x):
        value = np.exp(-8 * ((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2)) * (1 + x[2])
        return np.outer([1, -2, 0.5][: V.value_size], value) if V.value_shape else value

    return field


def owned(u):
    dofmap = u.function_space.dofmap
    return u.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs]


def noise(system, seed=0):
    return np.random.default_rng([seed, system.mass.comm.rank]).normal(size=system.mass.local_size)


def times(matrix, values):
    """The owned entries of a PETSc matrix times a vector."""
    x, y = matrix.createVecs()
    x.array[:] = values
    matrix.mult(x, y)
    return y.array.copy()


def largest(values, comm=MPI.COMM_WORLD):
    """The largest magnitude on any rank; infinite if there is a NaN."""
    local = np.nan_to_num(np.abs(values), nan=np.inf).max(initial=0)
    return comm.allreduce(float(local), MPI.MAX)


def mismatch(values, expected, comm=MPI.COMM_WORLD):
    """The largest difference on any rank, relative to the largest expected value."""
    return largest(np.subtract(values, expected), comm) / largest(expected, comm)


def integral(form, comm=MPI.COMM_WORLD):
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))
