"""Meshes, tags and comparisons for the tests of own forms and curved cells."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dmesh

from basix_masslump import wave
from basix_masslump.wave._stepping._operators import SweptOperators
from basix_masslump.wave._stepping._spectrum import operators_of
from basix_masslump.wave._systems import discretisation_of
from helpers.meshes import CELLS, box_arrays
from helpers.systems import mismatch, noise, owned, times


def mapped_box(dim, n, order, transform, vertices=lambda x: x):
    """The shuffled box with cells of any order. Its vertices are mapped, and then all nodes."""
    points, cells = box_arrays(dim, n)
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", CELLS[dim], order, lagrange_variant=variant)
    reference = element.basix_element.points
    x = np.column_stack([1 - reference.sum(axis=1), reference]) @ vertices(points)[cells]
    x = x.reshape(-1, dim)
    _, first, numbers = np.unique(x.round(9), axis=0, return_index=True, return_inverse=True)
    x, cells = transform(x[first]), numbers.reshape(len(cells), -1).astype(np.int64)
    domain = ufl.Mesh(basix.ufl.blocked_element(element, shape=x.shape[1:]))
    keep = slice(None) if MPI.COMM_WORLD.rank == 0 else slice(0)
    return dmesh.create_mesh(MPI.COMM_WORLD, cells[keep], domain, x[keep])


def bent_corner(x):
    """Bend the cells at the origin, and leave the others straight."""
    return x + 0.3 * np.maximum(0.3 - x.max(axis=1, keepdims=True), 0) ** 2 * np.cos(5 * x[:, ::-1])


def graded(x):
    """Shrink the cells towards the origin, so that a few set the time step."""
    return x * (0.03 + x.max(axis=1, keepdims=True) ** 2) / 1.03


def tags_by(mesh, dim, label):
    """Tag all entities of a dimension, ghosts too, with `label(midpoints)`."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    index_map = mesh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    labels = label(dmesh.compute_midpoints(mesh, dim, entities).T)
    return dmesh.meshtags(mesh, dim, entities, labels.astype(np.int32))


def disagreement(system, reference):
    x = noise(reference)
    return mismatch(times(system.stiffness, x), times(reference.stiffness, x))


def groups(system):
    return discretisation_of(system).fields[0].stiffness.groups


def is_fused(system):
    return isinstance(operators_of(discretisation_of(system), False)[0], SweptOperators)


def smooth_start(V):
    factors = np.cos(np.arange(V.value_size))[:, None]
    return lambda x: factors * np.exp(-4 * ((x[0] - 0.3) ** 2 + (x[1] - 0.2) ** 2))


def final_field(system, end, u0=None, **options):
    """The owned entries at the end of a run from a smooth field."""
    u0 = smooth_start(system.function_space) if u0 is None else u0
    stepper = wave.Dablain(system, (0, end), u0=u0, **options)
    stepper.run(progress=False)
    return owned(stepper.u).copy()
