"""The wave speeds that a mass and a stiffness form imply."""

import numpy as np
import ufl
from dolfinx import fem

from basix_masslump._cells import Geometry, edges
from basix_masslump._types import Array, Index, chunks
from basix_masslump.reference import nodal_rule
from basix_masslump.wave._systems._own._fast import element_of
from basix_masslump.wave._systems._own._integrals import (
    GRADIENTS,
    VALUES,
    Obstacle,
    orders_of,
    rule_of,
)
from basix_masslump.wave._systems._own._tensors import Tensors


def form_speeds(
    m: ufl.Form, a: ufl.Form, V: fem.FunctionSpace, cells: Index, normals: Array
) -> Array:
    """Return the slowest and the fastest speed of short waves in each cell. Collective.

    They are those of the cell's mean coefficients along the `normals`, which on a surface lie in
    the cell's plane. Motions that do not travel are left out. NaN stands for what cannot be told.
    """
    try:
        nodes = nodal_rule(element_of(V)).points
        inertia, moduli = _tensors(m, V, nodes, False), _tensors(a, V, nodes, True)
    except Obstacle:
        return np.full((2, len(cells)), np.nan)
    geometry, found = Geometry(V.mesh), [np.zeros((2, 0))]
    for chunk in chunks(cells):
        along = np.broadcast_to(normals, (len(chunk), *normals.shape))
        if geometry.gdim > geometry.dim:
            frames = np.linalg.qr(edges(geometry.vertices(chunk)).swapaxes(1, 2))[0]
            along = along @ frames.swapaxes(1, 2)
        densities = np.einsum("cpaa->cpa", sum(t(chunk).mean(1, keepdims=True) for t in inertia))
        roots = np.sqrt(np.where(densities > 0, densities, np.inf))
        mean = sum(t(chunk).mean(axis=1) for t in moduli)
        christoffel = np.einsum("caibj,cni,cnj->cnab", mean, along, along, optimize=True)
        squares = np.linalg.eigvalsh(christoffel / roots[..., None] / roots[..., None, :])
        fastest = squares.max(axis=(1, 2)).clip(0)
        travels = squares > 4 * moduli[0].round_off * fastest[:, None, None]
        found.append(np.sqrt([squares.min(axis=(1, 2), where=travels, initial=np.inf), fastest]))
    return np.concatenate(found, axis=1)


def _tensors(form: ufl.Form, V: fem.FunctionSpace, nodes: Array, gradients: bool) -> list[Tensors]:
    """Return the coefficients for each of the form's rules, at its points or else at the nodes."""
    orders = [(integral, orders_of(integral)) for integral in form.integrals_by_type("cell")]
    if any(max(pair) > 1 for _, pairs in orders for pair in pairs):
        raise Obstacle("it has second derivatives")
    wanted = [i for i, pairs in orders if (GRADIENTS if gradients else VALUES) in pairs]
    return [
        Tensors(V, [i for i in wanted if rule_of(i) == r], r.points if r else nodes, gradients)
        for r in dict.fromkeys(map(rule_of, wanted)) or [None]
    ]
