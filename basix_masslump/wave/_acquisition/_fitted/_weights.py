"""The weights of many points: fitted where that is better, and those of their cells elsewhere."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse

from basix_masslump._cells import Geometry, Located, cell_numbers
from basix_masslump._parallel import Part, owned_size, parts
from basix_masslump._types import Array, Mask
from basix_masslump.reference import Definition, definition_of, tabulate
from basix_masslump.wave._acquisition._fitted._fit import Design, design_of, fit, noise
from basix_masslump.wave._acquisition._fitted._patches import (
    Gatherer,
    Neighbourhood,
    stencil_of,
)
from basix_masslump.wave._acquisition._fitted._texture import texture_of
from basix_masslump.wave._systems import Field

#: The radii that are tried in turn, as shares of the full one.
_SHRINK = (1.0, 0.75, 0.55)
#: A fit is taken if it should have less than this share of the error of the cell's basis.
_GAIN = 0.8
#: The number of points that a rank fits at a time, which bounds its memory.
_BATCH = 64


def fitted_weights(
    field: Field, located: Located, spans: Array | None
) -> tuple[scipy.sparse.csc_array, Mask]:
    """Return the weights of those points that can be fitted. Collective.

    Args:
        field: What is read.
        located: Points in the field's cells.
        spans: None for values. For gradients, a vector for each point, mostly zero: the gradient
            is averaged from `point - span` to `point + span`.

    Returns:
        A matrix with a row for each owned entry and the columns of `Located.basis`, and which of
        those columns are fitted. The others are empty.
    """
    V, geometry = field.space, Geometry(field.space.mesh)
    count, axes = len(located.points), 1 if spans is None else geometry.gdim
    columns = np.arange(count * V.value_size * axes).reshape(count, -1, axes)
    pieces = [(np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64))]
    done, first = np.zeros(columns.shape, dtype=bool), 0
    for part in parts(V):
        components, first = range(first, first + part.block), first + part.block
        if (found := _of_part(geometry, field, part, located, spans)) is None:
            continue
        dofs, points, weights, fitted = found
        done[:, components] = fitted[:, None, None]
        order = np.argsort(points << 32 | dofs)
        dofs, points, weights = dofs[order], points[order], weights[order].ravel()
        for k, component in enumerate(components):
            entries = (dofs * part.block + k).repeat(axes)
            pieces.append((weights, entries, columns[points, component].ravel()))
    values, *where = map(np.concatenate, zip(*pieces))
    matrix = scipy.sparse.csc_array((values, tuple(where)), shape=(owned_size(V), columns.size))
    return matrix, done.ravel()


def _of_part(
    geometry: Geometry, field: Field, part: Part, located: Located, spans: Array | None
) -> tuple[npt.NDArray[np.int64], npt.NDArray[np.int64], Array, Mask] | None:
    """Return owned dofs, their points and their weights, and which points are fitted."""
    try:
        definition = definition_of(part.element)
    except ValueError:
        return None
    comm, points, stencil = geometry.mesh.comm, located.points, stencil_of(definition)
    if geometry.dim != geometry.gdim or not (texture := texture_of(field, stencil.samples)):
        return None
    design = design_of(geometry.dim, definition.degree)
    gatherer = Gatherer(geometry, field, part, stencil, texture)
    sizes = gatherer.sizes(points)
    owners, bases = _own_cells(geometry, definition, located, gradient=spans is not None)
    found = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, bases.shape[2])))]
    fitted = np.zeros(len(points), dtype=bool)
    for start in range(0, len(points), _BATCH * comm.size):
        batch = slice(start, start + _BATCH * comm.size)
        radii = design.radius * sizes[batch]
        for number, cells in gatherer.around(points[batch], radii, owners[batch]):
            point = start + number
            span = None if spans is None else spans[point]
            if best := _best_fit(design, cells, sizes[point], bases[point], span):
                found.append((best[0], np.full(len(best[0]), point), best[1]))
                fitted[point] = True
    comm.Allreduce(MPI.IN_PLACE, fitted, MPI.LOR)
    dofs, numbers, weights = map(np.concatenate, zip(*found))
    route, dofs = gatherer.to_owners(dofs)
    return dofs, route.forward(numbers), route.forward(weights), fitted


def _own_cells(
    geometry: Geometry, definition: Definition, located: Located, *, gradient: bool
) -> tuple[npt.NDArray[np.int64], Array]:
    """Return each point's cell, and its basis as `[point, node, axis or 1]`, on every rank."""
    # Basix cannot tabulate at no point at all.
    table = tabulate(definition, np.vstack([geometry.centre, located.reference]))[:, 1:]
    count = len(located.points)
    mine = (
        np.einsum("kpn,pkx->pnx", table[1:], located.gradients) if gradient else table[0, ..., None]
    )
    owners, bases = np.zeros(count, dtype=np.int64), np.zeros((count, *mine.shape[1:]))
    owners[located.mine], bases[located.mine] = cell_numbers(geometry)[located.cells], mine
    return geometry.mesh.comm.allreduce(owners), geometry.mesh.comm.allreduce(bases)


def _best_fit(
    design: Design, cells: Neighbourhood, size: float, basis: Array, span: Array | None
) -> tuple[npt.NDArray[np.int64], Array] | None:
    """Return the nodes and the weights of the largest patch that beats the cell's `basis`."""
    for radius in design.radius * size * np.array(_SHRINK):
        if (patch := cells.patch(radius)) is None:
            continue
        if span is not None and span.any():
            length = np.linalg.norm(span)
            if length > radius / 2 or (np.abs(patch.walls @ span) > patch.gaps + length / 20).any():
                return None
        weights, error = fit(design, patch, size, radius, span)
        if error < _GAIN**2 * noise(basis, cells.volumes):
            return patch.nodes, weights
    return None
