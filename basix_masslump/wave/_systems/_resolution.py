"""The wave speeds in the cells of a field, and the frequencies that they carry."""

import itertools
import math

import numpy as np

from basix_masslump._cells import edges, volume_factor
from basix_masslump._types import Array, Index, chunks
from basix_masslump.analysis import elements_per_wavelength
from basix_masslump.reference import definition_of, nodal_rule
from basix_masslump.wave._medium import christoffel
from basix_masslump.wave._systems._field import Field


def cell_speeds(field: Field, cells: Index) -> tuple[Array, Array]:
    """Return the slowest and the fastest speed of each cell's mean medium. Collective.

    They are sought along the axes and diagonals. The field must have a medium.
    """
    medium = field.medium
    assert medium is not None and field.points is not None
    physics, gdim = medium.law.physics, medium.geometry.gdim
    directions = np.array(list(itertools.product((1, 0, -1), repeat=gdim)))[: 3**gdim // 2]
    if physics in ("scalar", "isotropic"):
        directions = directions[:1]
    normals = directions / np.linalg.norm(directions, axis=1, keepdims=True)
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
    volume and slowest speed. The field must have a medium.
    """
    assert field.medium is not None
    geometry = field.medium.geometry
    resolution = elements_per_wavelength(definition_of(field.space), error=error, order=order)
    volumes = [np.zeros(0), *(volume_factor(edges(geometry.vertices(c))) for c in chunks(cells))]
    sizes = (np.concatenate(volumes) / math.factorial(geometry.dim)) ** (1 / geometry.dim)
    return cell_speeds(field, cells)[0] / (resolution * sizes)
