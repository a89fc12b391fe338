"""The coefficients of cell integrals, found by differentiating their integrands twice."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.checks import is_cellwise_constant

from basix_masslump._parallel import compiler_options
from basix_masslump._types import Array, Index
from basix_masslump.wave._systems._forms import covered
from basix_masslump.wave._systems._own._integrals import Obstacle, describe, lowered


class Tensors:
    """C in a sum of integrands `grad v : C : grad u`, or `v . C u`. Creating it is collective.

    Args:
        V: A scalar or blocked space.
        integrals: Cell integrals. Their terms of other orders are left out.
        points: The reference points at which to sample.
        gradients: Whether the terms are those of the gradients, or of the values.

    Attributes:
        cells: For each owned cell, whether any of the integrals covers it.
        round_off: The relative error of the samples.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        integrals: Sequence[ufl.Integral],
        points: Array,
        gradients: bool = True,
    ):
        self._mesh = mesh = V.mesh
        self._shape = 2 * (V.dofmap.bs, *[mesh.ufl_domain().geometric_dimension] * gradients)
        owned, dtype = mesh.topology.index_map(mesh.topology.dim).size_local, mesh.geometry.x.dtype
        self.cells, self.round_off = np.zeros(owned, dtype=bool), 32 * float(np.finfo(dtype).eps)
        self._parts, self._points = [], 1
        for subdomain in dict.fromkeys(integral.subdomain_id() for integral in integrals):
            same = [integral for integral in integrals if integral.subdomain_id() == subdomain]
            tensor = _second_derivative(V, sum(map(lowered, same)), gradients)
            if isinstance(tensor, ufl.classes.Zero):
                continue
            sites = points[:1] if is_cellwise_constant(tensor) else points
            # The factor ties a tensor of plain numbers to the mesh.
            tensor = fem.Constant(mesh, dtype.type(1)) * tensor
            try:
                compiled = fem.Expression(
                    tensor, sites.astype(dtype), mesh.comm, compiler_options(dtype), dtype=dtype
                )
            except Exception as error:  # FFCx has no class of its own for what it cannot do.
                message = f"the coefficients of {describe(same[0])} cannot be sampled"
                raise Obstacle(message) from error
            self._parts.append((covered(same[0], owned), compiled))
            self.cells |= self._parts[-1][0]
            self._points = max(self._points, len(sites))

    def __call__(self, cells: Index) -> Array:
        """Return `[cell, point or 1, a, i, b, j]`, or `[cell, point or 1, a, b]`. Local."""
        total = np.zeros((len(cells), self._points, int(np.prod(self._shape))))
        for inside, compiled in self._parts:
            if (here := inside[cells]).any():
                values = compiled.eval(self._mesh, cells[here])
                total[slice(None) if here.all() else here] += values.reshape(*values.shape[:2], -1)
        if self._points > 1 and np.isfinite(total).all():
            spread, size = np.ptp(total, axis=1).max(axis=1), np.abs(total[:, 0]).max(axis=1)
            total = total[:, :1] if (spread <= self.round_off * size).all() else total
        return total.reshape(*total.shape[:2], *self._shape)


def _second_derivative(V: fem.FunctionSpace, integrand: Any, gradients: bool) -> Any:
    """Return the derivative by the test function and then by the trial function."""
    variables = []
    mapping: dict[Any, Any] = {}
    for argument in ufl.TestFunction(V), ufl.TrialFunction(V):
        pair = argument, ufl.grad(argument)
        wanted, other = pair[::-1] if gradients else pair
        ones = np.ones(wanted.ufl_shape).tolist()
        variables.append(ufl.variable(ufl.as_tensor(ones) if wanted.ufl_shape else ones))
        mapping |= {wanted: variables[-1], other: ufl.zero(*other.ufl_shape)}
    tensor = ufl.replace(integrand, mapping)
    for variable in variables:
        tensor = expand_derivatives(ufl.diff(tensor, variable))
    return tensor
