"""From a medium to a System: the mass, the damping, and one back end for the stiffness."""

import logging
from collections.abc import Callable, Iterable
from typing import Literal, TypedDict

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from basix_masslump._cells import Geometry
from basix_masslump._parallel import assemble_owned, compile_form, warn
from basix_masslump._types import Array, Index
from basix_masslump.kernel import generate
from basix_masslump.reference import (
    Rule,
    chosen_rule,
    definition_of,
    dx_mass,
    dx_stiffness,
    nodal_rule,
    real_type,
)
from basix_masslump.wave._medium import (
    Material,
    Medium,
    NodalDamping,
    as_given,
    flux_tensors,
    impedance_blocks,
)
from basix_masslump.wave._systems import _forms
from basix_masslump.wave._systems._kernel import KernelAction
from basix_masslump.wave._systems._system import Physics, System, require_whole_space

_log = logging.getLogger("basix_masslump")

Evaluate = Callable[[Index], Array]


class Options(TypedDict, total=False):
    """The keywords that all built-in equations take; `wave.scalar` describes them."""

    bcs: Iterable[fem.DirichletBC]
    absorbing: npt.ArrayLike | None
    damping: Material
    rule: Rule | None
    dtype: npt.DTypeLike | None
    kernel: Literal["fast", "forms", "exact"]


def assemble(
    V: fem.FunctionSpace,
    medium: Medium,
    *,
    bcs: Iterable[fem.DirichletBC] = (),
    absorbing: npt.ArrayLike | None = None,
    damping: Material = None,
    rule: Rule | None = None,
    dtype: npt.DTypeLike | None = None,
    kernel: str = "fast",
) -> System:
    """Build the system of a medium. Collective."""
    require_whole_space(V)
    element, geometry = definition_of(V), Geometry(V.mesh)
    _check_space(V, geometry, medium.physics)
    real = real_type(dtype, V.mesh.geometry.x.dtype)
    kernel = _choose_kernel(kernel, rule, geometry)
    stiffness_rule = None if kernel == "exact" else chosen_rule(element, rule)
    if stiffness_rule and (stiffness_rule.weights <= 0).any():
        warn("The stiffness rule has weights that are not positive (C6), so a run may blow up.")
    nodes = geometry.centre if kernel == "exact" else nodal_rule(element).points

    inertia = medium.inertia.prepare(geometry, nodes)
    mean_inertia = np.empty(geometry.owned)
    mass = _lumped(V, geometry, _noting_means(inertia, mean_inertia))
    nodal_damping = None
    if absorbing is not None or damping is not None:
        nodal_damping = _damping(V, geometry, medium, nodes, absorbing, damping)

    tensors = flux_tensors(medium.physics, geometry.gdim)
    means = np.empty((geometry.owned, len(tensors)))
    points = stiffness_rule.points if stiffness_rule else geometry.centre
    moduli = _noting_means(medium.moduli.prepare(geometry, points), means)
    action: _forms.FormAction | KernelAction
    if stiffness_rule and kernel == "forms":
        stored = _forms.quadrature_function(geometry, stiffness_rule, (len(tensors),), moduli)
        form = _forms.stiffness_form(V, tensors, stored, dx_stiffness(V, rule=stiffness_rule))
        action = _forms.FormAction(form, V)
    else:
        tables = generate(element, stiffness_rule, medium.physics, real)
        action = KernelAction(V, geometry, tables, real, moduli)
    physics = Physics(medium.physics, means / mean_inertia[:, None], nodal_damping)
    matrix = nodal_damping.matrix(V) if nodal_damping else None
    return System(V, np.repeat(mass, V.dofmap.bs), action, matrix, bcs, physics)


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
    blur = geometry.worst_blur()
    if V.mesh.geometry.x.dtype == np.float32 and blur > 1e-3:
        warn(
            f"The mesh's float32 coordinates place its vertices only to {blur:.1%} of a cell. "
            "Keep the mesh in float64 and pass dtype=np.float32 to the equation instead."
        )


def _choose_kernel(kernel: str, rule: Rule | None, geometry: Geometry) -> str:
    if kernel not in ("fast", "forms", "exact"):
        raise ValueError(f'kernel must be "fast", "forms" or "exact", not {kernel!r}.')
    if kernel == "exact" and rule is not None:
        raise ValueError('kernel="exact" integrates without a rule; leave rule= out.')
    if kernel == "forms" or not (geometry.curved or geometry.gdim != geometry.dim):
        return kernel
    if geometry.mesh.comm.rank == 0:
        cause = "has curved cells" if geometry.curved else "is a surface in space"
        _log.warning('The mesh %s, so kernel="forms" applies the stiffness.', cause)
    return "forms"


def _noting_means(evaluate: Evaluate, means: Array) -> Evaluate:
    def noting(cells: Index) -> Array:
        values = evaluate(cells)
        means[cells] = np.einsum("cp...->c...", values) / values.shape[1]
        return values

    return noting


def _lumped(V: fem.FunctionSpace, geometry: Geometry, weight: Evaluate) -> Array:
    """Return each owned node's lumped mass, for a weight that is given at the cells' nodes."""
    stored = _forms.quadrature_function(geometry, nodal_rule(definition_of(V)), (), weight)
    form = stored * ufl.TestFunction(V.sub(0) if V.num_sub_spaces else V) * dx_mass(V)
    return assemble_owned(compile_form(form, V), V)[:: V.dofmap.bs].copy()


def _damping(
    V: fem.FunctionSpace,
    geometry: Geometry,
    medium: Medium,
    nodes: Array,
    absorbing: npt.ArrayLike | None,
    damping: Material,
) -> NodalDamping:
    block, inertia = V.dofmap.bs, medium.inertia.prepare(geometry, nodes)
    diagonal = None
    if damping is not None:
        rate = as_given("damping", damping).prepare(geometry, nodes)
        diagonal = _lumped(V, geometry, lambda cells: inertia(cells) * rate(cells))
    if absorbing is None:
        return NodalDamping(diagonal, np.zeros(0, dtype=np.intp), np.zeros((0, block, block)))
    moduli = medium.moduli.prepare(geometry, nodes)
    boundary = impedance_blocks(V, geometry, absorbing, medium.physics, inertia, moduli)
    return NodalDamping(diagonal, *boundary)
