"""UFL measures that carry the rules of a space's element."""

import functools
from typing import Any

import basix
import numpy as np
import ufl

from basix_masslump.reference._definition import Definition
from basix_masslump.reference._element import tabulate
from basix_masslump.reference._nodes import nodal_rule
from basix_masslump.reference._rule import Rule, digest, require_volume
from basix_masslump.reference._space import highest_degree
from basix_masslump.reference._table import chosen_rule, definition_of


def dx_mass(V: ufl.FunctionSpace, **kwargs: Any) -> ufl.Measure:
    """Return the cell measure that makes a mass matrix on `V` diagonal.

    Args:
        V: A space of a mass-lumped element: scalar, blocked, or part of a mixed space.
        **kwargs: Passed to `ufl.Measure`, such as `subdomain_data`.
    """
    return _measure("dx", V, require_volume(nodal_rule(definition_of(V)), "mass"), kwargs)


def dx_stiffness(V: ufl.FunctionSpace, *, rule: Rule | None = None, **kwargs: Any) -> ufl.Measure:
    """Return the cell measure for the stiffness on `V`.

    Args:
        V: A space of a mass-lumped element: scalar, blocked, or part of a mixed space.
        rule: A rule to use in place of the element's own.
        **kwargs: Passed to `ufl.Measure`, such as `subdomain_data`.
    """
    return _measure("dx", V, chosen_rule(definition_of(V), rule), kwargs)


def ds_mass(V: ufl.FunctionSpace, **kwargs: Any) -> ufl.Measure:
    """Return the exterior facet measure that makes a boundary mass on `V` diagonal.

    Args:
        V: A space of a mass-lumped element: scalar, blocked, or part of a mixed space.
        **kwargs: Passed to `ufl.Measure`, such as `subdomain_data`.
    """
    return _measure("ds", V, facet_rule(definition_of(V)), kwargs)


@functools.cache
def facet_rule(data: Definition) -> Rule:
    """Return the interpolatory rule of the nodes on a facet, on the reference facet."""
    facet = basix.cell.subentity_types(basix.CellType[data.cell])[-2][0]
    degree = highest_degree(data.cell, data.space)
    x, w = basix.make_quadrature(facet, degree, basix.QuadratureType.gauss_jacobi)
    # The facet on which the last coordinate vanishes has the reference facet's coordinates.
    weights = w @ tabulate(data, np.pad(np.asarray(x), ((0, 0), (0, 1))))[0]
    points = nodal_rule(data).points
    on_facet = points[:, -1] == 0
    return Rule(points[on_facet, :-1], weights[on_facet])


def _measure(kind: str, V: ufl.FunctionSpace, rule: Rule, kwargs: dict[str, Any]) -> ufl.Measure:
    if hasattr(V, "ufl_function_space"):
        V = V.ufl_function_space()
    if not hasattr(V, "ufl_domain"):
        raise TypeError("A measure needs the function space with its mesh, not its element.")
    # DOLFINx would take the numbers of tagged facets for those of cells, and the reverse.
    needed = rule.points.shape[1]
    if (tagged := getattr(kwargs.get("subdomain_data"), "dim", needed)) != needed:
        raise ValueError(
            f"subdomain_data tags entities of dimension {tagged}, but {kind} needs the tags of "
            f"{'cells' if kind == 'dx' else 'facets'}, of dimension {needed}."
        )
    metadata = dict(kwargs.pop("metadata", None) or {})
    if clash := [key for key in metadata if key.startswith("quadrature_")]:
        raise ValueError(f"This measure sets its own quadrature; remove {clash} from the metadata.")
    metadata.update(
        quadrature_rule="custom",
        quadrature_points=np.array(rule.points),
        quadrature_weights=np.array(rule.weights),
        # A form's signature holds only the printed arrays, so without this two rules that differ
        # in late digits would share one compiled form.
        rule_digest=digest(rule),
    )
    kwargs.setdefault("domain", V.ufl_domain())
    return ufl.Measure(kind, metadata=metadata, **kwargs)
