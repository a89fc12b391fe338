"""Fluids and solids in one mesh: two fields, and the matrix that couples them."""

from collections.abc import Iterable
from typing import Any, Unpack

from mpi4py import MPI

import basix
import numpy as np
import numpy.typing as npt
import scipy.sparse
from dolfinx import fem, la

from basix_masslump._cells import Geometry, barycentric_gradients, volume_factor
from basix_masslump._parallel import constrains, halo_of, kept_with, space_of, unroll, warn
from basix_masslump._types import Array, Mask, chunks
from basix_masslump.reference import (
    barycentric,
    definition_of,
    highest_degree,
    nodal_rule,
    tabulate,
)
from basix_masslump.wave._medium import (
    ACOUSTIC,
    ELASTIC,
    Material,
    Medium,
    check_materials,
    exterior_sides,
    part_at_shore,
)
from basix_masslump.wave._systems._assembly import Assembler, Options
from basix_masslump.wave._systems._field import Discretisation
from basix_masslump.wave._systems._system import Conditions, System, conditions, held_entries


def elastoacoustic(
    V: fem.FunctionSpace,
    *,
    density: Material,
    vp: Material,
    vs: Material,
    rigid: npt.ArrayLike | None = None,
    **options: Unpack[Options],
) -> System:
    """Build `elastic` where `vs` is positive and `acoustic` where it is zero, coupled. Collective.

    The stepper's `u` is the solid's displacement and its `pressure` the fluid's pressure. Give
    sources and receivers the system. A cell that is partly fluid takes the side of its centre.

    Args:
        V: A vector space of a mass-lumped element, on the whole mesh.
        density: A positive material.
        vp: The speed of P waves, and of sound in the fluid.
        vs: The speed of S waves, which is zero in the fluid.
        rigid: Exterior facets at which the fluid meets a wall. The rest of its outer boundary is
            free, with zero pressure, unless it is `absorbing`.
        **options: As for `scalar`. A condition on V holds the solid, and one on a scalar space of
            the same element holds the pressure.
    """
    given: dict[str, Any] = dict(options)
    bcs = conditions(given.pop("bcs", ()))
    assembler = Assembler(V, ELASTIC.physics, **given)
    geometry, comm, Q = assembler.geometry, V.mesh.comm, _pressure_space(V, bcs)
    materials = check_materials(geometry, {"density": density, "vp": vp, "vs": vs})
    points = np.vstack([assembler.nodes, assembler.points])
    fluid, materials = part_at_shore(geometry, materials, points)
    neighbours = _neighbours(geometry, fluid)

    free = fluid[:, None] & (neighbours == _NONE)
    if rigid is not None:
        walls = exterior_sides(V.mesh, rigid, "rigid")
        if comm.allreduce(len(walls[0])) and not comm.allreduce(free[walls].any(), MPI.LOR):
            warn("rigid holds no facet of the fluid, so it does nothing. bcs hold a solid.", comm)
        free[walls] = False
    if assembler.absorbing is not None:
        free[assembler.absorbing] = False

    on_pressure = tuple(bc for bc in bcs if isinstance(bc, fem.DirichletBC) and constrains(bc, Q))
    on_solid = tuple(bc for bc in bcs if not any(bc is other for other in on_pressure))
    held = _held(V, on_solid, ~fluid, np.zeros_like(free)), _held(Q, on_pressure, fluid, free)
    fields = []
    if comm.allreduce((~fluid).any(), MPI.LOR):
        fields.append(
            assembler.field("u", V, Medium(ELASTIC, geometry, materials), ~fluid, held[0])
        )
    if comm.allreduce(fluid.any(), MPI.LOR):
        water = Medium(
            ACOUSTIC, geometry, {"density": materials["density"], "speed": materials["vp"]}
        )
        fields.append(assembler.field("pressure", Q, water, fluid, held[1]))
    coupling = None
    if len(fields) == 2:
        coupling = _coupling(V, geometry, ~fluid[:, None] & (neighbours == _FLUID))
    return System(Discretisation(tuple(fields), coupling, {"u": V, "pressure": Q}), bcs)


_NONE, _SOLID, _FLUID = 0, 1, 4


def _neighbours(geometry: Geometry, fluid: Mask) -> npt.NDArray[np.int8]:
    """Return what lies across each side of each owned cell. Collective."""
    topology, dim = geometry.mesh.topology, geometry.dim
    topology.create_connectivity(dim, dim - 1)
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[: geometry.owned]
    own, sums = np.where(fluid, _FLUID, _SOLID)[:, None], la.vector(topology.index_map(dim - 1))
    np.add.at(sums.array, facets.ravel(), np.repeat(own, dim + 1).astype(np.float64))
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    return (sums.array[facets] - own).astype(np.int8)


def _pressure_space(V: fem.FunctionSpace, bcs: Conditions) -> fem.FunctionSpace:
    """Return the scalar space of V's element: that of a condition, or else our own. Collective."""
    element = V.ufl_element().sub_elements[0]
    own = kept_with(V, "pressure space", lambda: fem.functionspace(V.mesh, element))
    theirs = (space_of(bc, own) for bc in bcs if isinstance(bc, fem.DirichletBC))
    return next((Q for Q in theirs if Q is not None), own)


def _sides(V: fem.FunctionSpace) -> Iterable[tuple[int, list[int], int, npt.NDArray[np.intp]]]:
    """Yield each side of the reference cell, its vertices, the opposite vertex and its nodes."""
    element = definition_of(V)
    nodes = barycentric(nodal_rule(element).points)
    for side, vertices in enumerate(basix.topology(basix.CellType[element.cell])[-2]):
        (opposite,) = set(range(element.dimension + 1)) - set(vertices)
        yield side, vertices, opposite, np.flatnonzero(np.abs(nodes[:, opposite]) < 1e-12)


def _held(
    V: fem.FunctionSpace, bcs: Conditions, cells: Mask, zero: Mask
) -> tuple[np.ndarray, Array]:
    """Return `held_entries` in some cells, with those on the sides `zero` added. Collective."""
    halo, dofmap, block = halo_of(V), V.dofmap.list[: len(cells)], V.dofmap.bs
    entries, values = held_entries(V, bcs)
    if bcs:
        inside = halo.touched(dofmap[cells])[entries // block]
        entries, values = entries[inside], values[inside]
    nodes = [dofmap[zero[:, side]][:, on_side].ravel() for side, _, _, on_side in _sides(V)]
    more = unroll(np.flatnonzero(halo.touched(np.concatenate(nodes))[: halo.owned]), block)
    entries, first = np.unique(np.append(entries, more), return_index=True)
    return entries, np.append(values, np.zeros(more.size))[first]


def _coupling(V: fem.FunctionSpace, geometry: Geometry, wet: Mask) -> scipy.sparse.coo_array:
    """Return the integral of p n . v over the `wet` sides of solid cells, with n out of the solid.

    It is integrated exactly, since the nodes of a facet are no rule of the order that it needs. The
    pressure has the same nodes as the displacement.
    """
    element, block, count = definition_of(V), V.dofmap.bs, halo_of(V).count
    cell = basix.CellType[element.cell]
    degree = 2 * highest_degree(element.cell, element.space) + 2 * (geometry.degree - 1)
    facet = basix.cell.subentity_types(cell)[-2][0]
    on_facet, weights = basix.make_quadrature(facet, degree, basix.QuadratureType.gauss_jacobi)
    pieces = [[np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int32)]]
    for side, vertices, opposite, nodes in _sides(V):
        points = barycentric(np.asarray(on_facet)) @ np.asarray(basix.geometry(cell))[vertices]
        basis = tabulate(element, points)[0][:, nodes]
        products = np.einsum("p,pi,pj->pij", np.asarray(weights), basis, basis)
        for cells in chunks(np.flatnonzero(wet[:, side]).astype(np.int32)):
            tangents = geometry.tangents(cells, points)
            areas = (
                -barycentric_gradients(tangents)[:, :, opposite]
                * volume_factor(tangents)[..., None]
            )
            values, dofs = np.tensordot(areas, products, (1, 0)), V.dofmap.list[cells][:, nodes]
            rows = unroll(dofs, block).swapaxes(1, 2)[..., None]
            pieces.append(
                [a.ravel() for a in np.broadcast_arrays(values, rows, dofs[:, None, None])]
            )
    values, rows, columns = map(np.concatenate, zip(*pieces))
    matrix = scipy.sparse.coo_array((values, (rows, columns)), shape=(count * block, count))
    matrix.sum_duplicates()
    return matrix
