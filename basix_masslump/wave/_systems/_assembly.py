"""From materials to a System, in one direction: check, sample, assemble."""

import logging
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypedDict

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from basix_masslump._cells import Geometry, check_mesh, edges, volume_factor
from basix_masslump._parallel import collective_errors, halo_of, warn
from basix_masslump._types import Array, Index, Mask, chunks
from basix_masslump.kernel import generate
from basix_masslump.reference import (
    Rule,
    chosen_rule,
    definition_of,
    dx_stiffness,
    nodal_rule,
    real_type,
    require_volume,
)
from basix_masslump.wave._medium import (
    PML,
    Attenuation,
    Evaluate,
    Law,
    Layer,
    Material,
    Medium,
    NodalDamping,
    Sides,
    Sponge,
    check_attenuation,
    check_materials,
    exterior_sides,
    flux_tensors,
    impedance_blocks,
    relaxing_moduli,
)
from basix_masslump.wave._systems._field import Discretisation, Field, Stiffness
from basix_masslump.wave._systems._forces import Dissipation
from basix_masslump.wave._systems._forms import (
    FormAction,
    on_cells,
    quadrature_function,
    stiffness_form,
)
from basix_masslump.wave._systems._kernel import KernelAction, fill_batches, sweep_order
from basix_masslump.wave._systems._system import (
    System,
    conditions,
    held_entries,
    require_whole_space,
)

_log = logging.getLogger("basix_masslump")


class Options(TypedDict, total=False):
    """The keywords that all built-in equations take; `wave.scalar` describes them."""

    bcs: Iterable[fem.DirichletBC]
    absorbing: npt.ArrayLike | None
    damping: Material
    attenuation: Attenuation | None
    pml: PML | None
    rule: Rule | None
    dtype: npt.DTypeLike | None
    kernel: Literal["fast", "forms", "exact"]


def assemble(
    V: fem.FunctionSpace,
    law: Law,
    materials: Mapping[str, Material],
    *,
    bcs: Iterable[fem.DirichletBC] = (),
    **options: Any,
) -> System:
    """Build the system of one medium that fills the mesh. Collective."""
    assembler, bcs = Assembler(V, law.physics, **options), conditions(bcs)
    medium = Medium(law, assembler.geometry, check_materials(assembler.geometry, materials))
    everywhere = np.ones(assembler.geometry.owned, dtype=bool)
    field = assembler.field("u", V, medium, everywhere, held_entries(V, bcs))
    return System(Discretisation((field,), None, {"u": V}), bcs)


class Assembler:
    """A space and the user's options, checked. Creating it and its methods are collective."""

    def __init__(
        self,
        V: fem.FunctionSpace,
        physics: str,
        *,
        absorbing: npt.ArrayLike | None = None,
        damping: Material = None,
        attenuation: Attenuation | None = None,
        pml: PML | None = None,
        rule: Rule | None = None,
        dtype: npt.DTypeLike | None = None,
        kernel: str = "fast",
        **unknown: Any,
    ):
        if unknown:
            raise TypeError(
                f"Got an unexpected keyword argument {next(iter(unknown))!r}. Beside its "
                f"materials, an equation takes {', '.join(Options.__annotations__)}."
            )
        require_whole_space(V)
        self.element, self.geometry = definition_of(V), Geometry(V.mesh)
        _check_space(V, self.geometry, physics)
        self.dtype = real_type(dtype, V.mesh.geometry.x.dtype)
        self.kernel = _choose_kernel(kernel, rule, self.geometry)
        for keyword, given in ("attenuation", attenuation), ("pml", pml):
            if given is not None and self.kernel == "exact":
                raise ValueError(f'{keyword}= does not go with kernel="exact". Leave kernel= out.')
        self.rule = None if self.kernel == "exact" else chosen_rule(self.element, rule)
        if self.rule and (self.rule.weights <= 0).any():
            message = "The stiffness rule has weights that are not positive (C6)"
            warn(f"{message}, so a run may blow up.", V.mesh.comm)
        # Where the inertia and the moduli are sampled.
        self.nodes = nodal_rule(self.element).points if self.rule else self.geometry.centre
        self.points = self.rule.points if self.rule else self.geometry.centre
        self.absorbing: Sides | None = None
        if absorbing is not None:
            self.absorbing = exterior_sides(V.mesh, absorbing, "absorbing")
        if isinstance(damping, Sponge):
            damping.check(self.geometry)
        self._rate = check_materials(self.geometry, {} if damping is None else {"damping": damping})
        if attenuation is not None:
            check_attenuation(attenuation, physics)
        self._attenuation = attenuation
        self._qualities = check_materials(
            self.geometry, attenuation.materials if attenuation else {}
        )
        sampled = np.vstack([self.nodes, self.points])
        self._layer = None if pml is None else Layer(pml, self.geometry, sampled)

    def field(
        self,
        name: str,
        V: fem.FunctionSpace,
        medium: Medium,
        chosen: Mask,
        held: tuple[np.ndarray, Array],
    ) -> Field:
        """Sample a medium in the `chosen` owned cells, and assemble M, C and K on V."""
        cells = np.flatnonzero(chosen).astype(np.int32)
        medium = medium.with_materials(self._rate | self._qualities)
        mass = lumped(V, self.geometry, cells, medium.inertia(self.nodes))[:, None]
        damping = self._damping(V, medium, chosen)
        axes = np.zeros((len(chosen), self.geometry.dim), dtype=bool)
        if layer := self._layer:
            layer.suit(medium, chosen, self.points)
            axes, held = layer.axes() & chosen[:, None], _hold(held, layer.outer_entries(V, chosen))
            layer = layer if V.mesh.comm.allreduce(axes.any(), MPI.LOR) else None
        moduli: tuple[Evaluate, ...] = (medium.moduli(self.points),)
        if self._attenuation:
            moduli = relaxing_moduli(self._attenuation, medium, self.points)
        stiffness, *rest = (self._stiffness(V, medium, each, chosen, axes) for each in moduli)
        force, loss = None, rest[0] if rest else None
        if isinstance(stiffness, KernelAction) and isinstance(loss, KernelAction):
            for group, lossy in zip(stiffness.groups, loss.groups):
                lossy.geometry = group.geometry  # One copy serves both.
        if self.rule and (loss or layer):
            force = Dissipation(
                V.mesh.comm, self.rule, moduli, self._attenuation, loss, layer, axes
            )
        return Field(
            name,
            V,
            cells,
            mass,
            stiffness,
            damping,
            *held,
            medium,
            self.points,
            force,
            rule=self.rule,
        )

    def _stiffness(
        self, V: fem.FunctionSpace, medium: Medium, moduli: Evaluate, chosen: Mask, axes: Mask
    ) -> Stiffness:
        """Return K. Cells in which a layer stretches the same `axes` form groups of their own."""
        geometry, physics = self.geometry, medium.law.physics
        if self.rule and self.kernel == "forms":
            tensors = flux_tensors(physics, geometry.gdim)
            cells: Index = np.flatnonzero(chosen).astype(np.int32)
            shape = (len(tensors),)
            stored = quadrature_function(geometry, cells, self.rule, shape, moduli)
            form = stiffness_form(V, tensors, stored, dx_stiffness(V, rule=self.rule))
            return FormAction(on_cells(form, chosen), V)
        order, groups = sweep_order(V, geometry), []
        order = order[chosen[order]]
        kinds = np.packbits(axes, axis=1)[order, 0]
        for kind in sorted({0}.union(*V.mesh.comm.allgather(np.unique(kinds).tolist()))):
            for curved, cells in split_by_shape(geometry, order[kinds == kind]):
                tables = generate(self.element, self.rule, physics, self.dtype, curved=curved)
                groups.append(
                    fill_batches(geometry, cells, tables, self.dtype, self.points, moduli)
                )
        return KernelAction(V, self.kernel, groups)

    def _damping(self, V: fem.FunctionSpace, medium: Medium, chosen: Mask) -> NodalDamping | None:
        diagonal, block = None, V.dofmap.bs
        if self._rate:
            inertia = medium.inertia(self.nodes)
            rate = medium.sample(lambda sites, damping: damping, self.nodes)
            cells = np.flatnonzero(chosen).astype(np.int32)
            diagonal = lumped(V, self.geometry, cells, lambda chunk: inertia(chunk) * rate(chunk))
        if self.absorbing is not None:
            cells, sides = self.absorbing
            facets = cells[chosen[cells]], sides[chosen[cells]]
            return NodalDamping(diagonal, *impedance_blocks(V, medium, facets, self.nodes))
        if diagonal is None:
            return None
        return NodalDamping(diagonal, np.zeros(0, dtype=np.intp), np.zeros((0, block, block)))


def lumped(V: fem.FunctionSpace, geometry: Geometry, cells: Index, weight: Evaluate) -> Array:
    """Return each owned node's lumped mass, for a weight at the nodes of some cells. Collective."""
    rule, halo, bent = nodal_rule(definition_of(V)), halo_of(V), geometry.curved_cells
    total = np.zeros(halo.count)
    with collective_errors(V.mesh.comm):
        for chunk in chunks(cells):
            volumes = volume_factor(edges(geometry.vertices(chunk)))[:, None] * rule.weights
            if (curved := bent[chunk]).any():
                tangents = geometry.tangents(chunk[curved], rule.points)
                volumes[curved] = volume_factor(tangents) * rule.weights
            np.add.at(total, V.dofmap.list[chunk].ravel(), (volumes * weight(chunk)).ravel())
    return halo.summed(total)


def split_by_shape(geometry: Geometry, cells: Index) -> list[tuple[bool, Index]]:
    """Return the straight and the curved cells, if there are any; the more first. Collective."""
    bent = geometry.curved_cells[cells]
    straight, curved = geometry.mesh.comm.allreduce(np.array([(~bent).sum(), bent.sum()]), MPI.SUM)
    kinds = [True] * bool(curved) + [False] * bool(straight or not curved)
    return [(kind, cells[bent == kind]) for kind in (kinds if curved > straight else kinds[::-1])]


def _hold(held: tuple[np.ndarray, Array], more: np.ndarray) -> tuple[np.ndarray, Array]:
    """Return the held entries and their values, with `more` at zero unless they have a value."""
    entries, first = np.unique(np.append(held[0], more), return_index=True)
    return entries.astype(held[0].dtype), np.append(held[1], np.zeros(len(more)))[first]


def _check_space(V: fem.FunctionSpace, geometry: Geometry, physics: str) -> None:
    if physics != "scalar" and geometry.gdim != geometry.dim:
        raise ValueError(
            "Elastic waves on triangles with three coordinates would need a shell model. For "
            "plane strain, build the mesh with two coordinates."
        )
    shape = () if physics == "scalar" else (geometry.dim,)
    if V.ufl_element().is_mixed or tuple(V.value_shape) != shape:
        raise ValueError(
            f"This equation needs a space of ml.element(..., shape={shape or None}), but the space "
            f"is {'mixed' if V.ufl_element().is_mixed else f'of shape {tuple(V.value_shape)}'}."
        )
    if (nodal_rule(definition_of(V)).weights <= 0).any():
        raise ValueError("The element has mass weights that are not positive (condition C4).")
    require_volume(nodal_rule(definition_of(V)), "mass")
    blur = check_mesh(geometry)
    if V.mesh.geometry.x.dtype == np.float32 and blur > 1e-3:
        warn(
            f"The mesh's float32 coordinates place its vertices only to {blur:.1%} of a cell. "
            "Keep the mesh in float64 and pass dtype=np.float32 to the equation instead.",
            V.mesh.comm,
        )


def _choose_kernel(kernel: str, rule: Rule | None, geometry: Geometry) -> str:
    if kernel not in ("fast", "forms", "exact"):
        raise ValueError(f'kernel must be "fast", "forms" or "exact", not {kernel!r}.')
    if kernel == "exact" and rule is not None:
        raise ValueError('kernel="exact" integrates without a rule; leave rule= out.')
    curved = geometry.curved
    if kernel != "exact" or not (curved or geometry.gdim != geometry.dim):
        return kernel
    if geometry.mesh.comm.rank == 0:
        cause = "has curved cells" if curved else "is a surface in space"
        _log.warning('The mesh %s, so kernel="fast" applies the stiffness.', cause)
    return "fast"
