"""The wave speeds in the cells of a field, and the frequencies that they carry."""

import itertools
import math

from mpi4py import MPI

import numpy as np

from basix_masslump._cells import Geometry, edges, volume_factor
from basix_masslump._types import Array, Index, chunks
from basix_masslump.analysis import elements_per_wavelength
from basix_masslump.reference import definition_of, nodal_rule
from basix_masslump.wave._medium import christoffel
from basix_masslump.wave._systems._field import Field
from basix_masslump.wave._systems._own import form_speeds


def cell_speeds(field: Field, cells: Index) -> tuple[Array, Array]:
    """Return the slowest and the fastest speed of each cell's mean medium. Collective.

    They are sought along the axes and diagonals. They are NaN for forms that do not tell them.
    """
    medium, V = field.medium, field.space
    if medium is None:
        m, a = field.forms
        slowest, fastest = form_speeds(m, a, V, cells, _normals(V.mesh.topology.dim))
        return slowest, fastest
    assert field.points is not None
    physics, normals = medium.law.physics, _normals(medium.geometry.gdim)
    if physics in ("scalar", "isotropic"):
        normals = normals[:1]
    inertia = medium.inertia(nodal_rule(definition_of(field.space)).points)
    moduli, found = medium.moduli(field.points), [np.zeros((2, 0))]
    for chunk in chunks(cells):
        specific = moduli(chunk).mean(axis=1) / inertia(chunk).mean(axis=1)[:, None]
        speeds = np.sqrt(np.linalg.eigvalsh(christoffel(physics, specific[:, None], normals)))
        found.append(np.array([speeds.min(axis=(1, 2)), speeds.max(axis=(1, 2))]))
    slowest, fastest = np.concatenate(found, axis=1)
    return slowest, fastest


def cell_frequencies(field: Field, cells: Index, error: float, order: int) -> Array:
    """Return the frequency at which each cell has this error in wave speed. Collective.

    This applies `analysis.elements_per_wavelength`, which holds for near-regular cells, to a cell's
    volume and slowest speed.
    """
    slowest, mesh = cell_speeds(field, cells)[0], field.space.mesh
    if mesh.comm.allreduce(bool(np.isnan(slowest).any()), MPI.LOR):
        return np.full(len(cells), np.nan)
    geometry = field.medium.geometry if field.medium else Geometry(mesh)
    resolution = elements_per_wavelength(definition_of(field.space), error=error, order=order)
    volumes = [np.zeros(0), *(volume_factor(edges(geometry.vertices(c))) for c in chunks(cells))]
    sizes = (np.concatenate(volumes) / math.factorial(geometry.dim)) ** (1 / geometry.dim)
    return slowest / (resolution * sizes)


def _normals(dim: int) -> Array:
    directions = np.array(list(itertools.product((1, 0, -1), repeat=dim)))[: 3**dim // 2]
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)
