"""A stiffness form as a generated kernel and further terms, if nothing in it is in the way."""

import numpy as np
import ufl
from dolfinx import fem

from basix_masslump._cells import Geometry
from basix_masslump.reference import Definition, Rule, definition_of, facet_rule, nodal_rule
from basix_masslump.wave._systems._kernel import KernelAction
from basix_masslump.wave._systems._own._groups import groups_of
from basix_masslump.wave._systems._own._integrals import (
    GRADIENTS,
    VALUES,
    Obstacle,
    describe,
    lowered,
    orders_of,
    rule_of,
)
from basix_masslump.wave._systems._own._tensors import Tensors
from basix_masslump.wave._systems._own._terms import terms_of

#: The general flux is unrolled, and its code grows with the square of this.
_MOST_COMPONENTS = 9


def fast_action(a: ufl.Form, V: fem.FunctionSpace, dtype: np.dtype) -> KernelAction:
    """Return the stiffness of a form, or raise an `Obstacle`. Collective."""
    element, geometry = element_of(V), Geometry(V.mesh)
    if V.dofmap.bs > _MOST_COMPONENTS:
        raise Obstacle(f"its space has more than {_MOST_COMPONENTS} components")
    gradients: list[ufl.Integral] = []
    nodal: list[ufl.Integral] = []
    coupling: list[ufl.Integral] = []
    rule: Rule | None = None
    for integral in a.integrals():
        orders, own = orders_of(integral), rule_of(integral)
        if not orders:
            continue
        if integral.integral_type() != "cell":
            lumped = integral.integral_type() == "exterior_facet" and own == facet_rule(element)
            (nodal if lumped and orders == {VALUES} else coupling).append(integral)
            continue
        if fault := _fault(orders, own, rule, element):
            raise Obstacle(f"its term {describe(integral)} {fault}")
        if GRADIENTS in orders:
            gradients.append(integral)
            rule = own
        if VALUES in orders:
            nodal.append(_without_gradients(integral, V))
    rule = rule or nodal_rule(element)
    groups = groups_of(V, geometry, rule, Tensors(V, gradients, rule.points), dtype)
    return KernelAction(V, "fast", groups, terms_of(V, nodal, coupling, dtype))


def element_of(V: fem.FunctionSpace) -> Definition:
    """Return the element of a scalar or blocked mass-lumped space, or raise an `Obstacle`."""
    if V.ufl_element().is_mixed:
        raise Obstacle("its space is mixed; one of ml.element(..., shape=) would do")
    if V.ufl_element().is_symmetric:
        raise Obstacle("its space is one of symmetric tensors; a vector of their entries would do")
    try:
        return definition_of(V)
    except ValueError as error:
        raise Obstacle("its space is not one of ml.element") from error


def _fault(
    orders: set[tuple[int, int]], own: Rule | None, shared: Rule | None, element: Definition
) -> str:
    if max(map(max, orders)) > 1:
        return "has second derivatives"
    if orders - {VALUES, GRADIENTS}:
        return "multiplies a value by a gradient"
    if VALUES in orders and own != nodal_rule(element):
        return "has a part without derivatives, which belongs on ml.dx_mass"
    if GRADIENTS in orders and own is None:
        return "is not on ml.dx_stiffness"
    if GRADIENTS in orders and shared not in (None, own):
        return "has another rule than the other gradient terms"
    return ""


def _without_gradients(integral: ufl.Integral, V: fem.FunctionSpace) -> ufl.Integral:
    gradients = ufl.grad(ufl.TestFunction(V)), ufl.grad(ufl.TrialFunction(V))
    zeros = {gradient: ufl.zero(*gradient.ufl_shape) for gradient in gradients}
    return integral.reconstruct(integrand=ufl.replace(lowered(integral), zeros))
