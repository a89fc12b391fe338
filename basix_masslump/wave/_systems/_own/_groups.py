"""The gradient terms of a form, on the smallest kernel that holds their coefficients."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from basix_masslump._cells import Geometry, edges
from basix_masslump._parallel import collective_errors
from basix_masslump._types import Array, Index, Mask, chunks
from basix_masslump.kernel import Batches, generate
from basix_masslump.reference import Rule, definition_of
from basix_masslump.wave._medium import flux_tensors
from basix_masslump.wave._systems._kernel import fill_batches, load_library, sweep_order
from basix_masslump.wave._systems._own._integrals import Obstacle
from basix_masslump.wave._systems._own._tensors import Tensors

#: By the number of their moduli: 2, 8, 21 and 27 in space, where any tensor has 45.
_SOLIDS = ("isotropic", "prestressed isotropic", "anisotropic", "prestressed anisotropic")


def groups_of(
    V: fem.FunctionSpace, geometry: Geometry, rule: Rule, tensors: Tensors, dtype: np.dtype
) -> list[Batches]:
    """Return the groups of cells for a `KernelAction`. Collective."""
    order, block = sweep_order(V, geometry), V.dofmap.bs
    cells, comm = order[tensors.cells[order]], V.mesh.comm
    known = ("scalar",) * (block == 1) + _SOLIDS * (block == geometry.dim == geometry.gdim)
    for physics in known:
        basis = flux_tensors(physics, geometry.gdim)
        if comm.allreduce(all(_spans(basis, tensors, some) for some in chunks(cells)), MPI.LAND):
            break
    else:
        return [*_with_tensors(V, geometry, rule, tensors, dtype, cells)]

    def moduli(some: Index) -> Array:
        return _moduli(basis, tensors(some))

    groups = []
    for curved, some in _split(comm, cells, geometry.curved_cells[cells]):
        tables = generate(definition_of(V), rule, physics, dtype, curved=curved)
        groups.append(fill_batches(geometry, some, tables, dtype, rule.points, moduli))
    return groups


def _with_tensors(
    V: fem.FunctionSpace,
    geometry: Geometry,
    rule: Rule,
    tensors: Tensors,
    dtype: np.dtype,
    cells: Index,
) -> Iterator[Batches]:
    """Store one tensor for a straight cell in which only its size varies, else one for a point."""
    comm, block = V.mesh.comm, V.dofmap.bs
    with collective_errors(comm):
        turning = np.concatenate([np.zeros(0, bool), *(_turns(tensors, c) for c in chunks(cells))])
    for pointwise, some in _split(comm, cells, turning | geometry.curved_cells[cells]):
        physics = "scalar" if block == 1 else "general"
        tables = generate(
            definition_of(V), rule, physics, dtype, curved=pointwise, components=block
        )
        batches = Batches(load_library(comm, tables.header, dtype), tables, some)
        with collective_errors(comm):
            for chunk, lanes in batches.chunks():
                values = tensors(lanes)
                sizes, units = _factors(values)
                if pointwise:
                    tangents, sizes = geometry.tangents(lanes, rule.points), sizes.max(1)[:, None]
                    units = values / np.where(sizes, sizes, 1)[..., None, None, None, None]
                else:
                    tangents = edges(geometry.vertices(lanes))[:, None]
                batches.fill(chunk, tangents, sizes[..., None], units)
        yield batches


def _split(comm: MPI.Comm, cells: Index, marked: Mask) -> list[tuple[bool, Index]]:
    """Return the marked cells and the others, if any rank has such; the more numerous first."""
    counts = comm.allreduce(np.bincount(marked, minlength=2))
    main = bool(counts.argmax())
    return [(kind, cells[marked == kind]) for kind in (main, not main)[: 1 + int(counts.all())]]


def _moduli(basis: Array, values: Array) -> Array:
    """Return the moduli whose tensors are nearest to the values."""
    flat = basis.reshape(len(basis), -1)
    moduli = values.reshape(-1, flat.shape[1]) @ np.linalg.solve(flat @ flat.T, flat).T
    return moduli.reshape(*values.shape[:2], -1)


def _spans(basis: Array, tensors: Tensors, cells: Index) -> bool:
    values = tensors(cells)
    if not np.isfinite(values).all():
        return False
    nearest = np.tensordot(_moduli(basis, values), basis, axes=1)
    return bool(_agree(nearest, values, tensors.round_off).all())


def _factors(values: Array) -> tuple[Array, Array]:
    """Return the values' sizes `[cell, point]` along each cell's largest, and that as a unit."""
    flat = values.reshape(*values.shape[:2], -1)
    norms = np.sqrt(np.einsum("cpn,cpn->cp", flat, flat))
    largest = np.arange(len(flat)), norms.argmax(axis=1)
    units = flat[largest] / np.where(norms[largest], norms[largest], 1)[:, None]
    return np.einsum("cpn,cn->cp", flat, units), units.reshape(values[:, :1].shape)


def _turns(tensors: Tensors, cells: Index) -> Mask:
    """Return for each cell whether its tensors are no multiples of one."""
    values = tensors(cells)
    if not np.isfinite(values).all():
        raise Obstacle("the coefficients of its gradient terms are not finite")
    if not _agree(values.transpose(0, 1, 4, 5, 2, 3), values, tensors.round_off).all():
        raise Obstacle("the coefficients of its gradient terms are not symmetric")
    sizes, units = _factors(values)
    return ~_agree(sizes[..., None, None, None, None] * units, values, tensors.round_off)


def _agree(values: Array, expected: Array, tolerance: float) -> Mask:
    """Return for each cell whether two tensors agree at all its points."""
    error, size = (np.einsum("cpaibj,cpaibj->cp", t, t) for t in (values - expected, expected))
    return (error <= tolerance**2 * size).all(axis=1)
