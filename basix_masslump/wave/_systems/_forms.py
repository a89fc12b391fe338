"""The DOLFINx back end: forms, assembled into vectors."""

from collections.abc import Callable

from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from basix_masslump._cells import Geometry
from basix_masslump._parallel import assemble_owned, collective_errors, compile_form
from basix_masslump._types import Array, Index
from basix_masslump.reference import Rule


def quadrature_function(
    geometry: Geometry, rule: Rule, shape: tuple[int, ...], evaluate: Callable[[Index], Array]
) -> fem.Function:
    """Return a function with the given values at a rule's points in each cell. Collective."""
    mesh = geometry.mesh
    dtype = mesh.geometry.x.dtype
    element = basix.ufl.quadrature_element(
        mesh.basix_cell(),
        value_shape=shape,
        points=rule.points.astype(dtype),
        weights=rule.weights.astype(dtype),
        dtype=dtype,
    )
    function = fem.Function(fem.functionspace(mesh, element), dtype=dtype)
    values, dofmap = function.x.array.reshape(-1, *shape), function.function_space.dofmap.list
    with collective_errors(mesh.comm):
        for cells in geometry.chunks():
            values[dofmap[cells]] = evaluate(cells)
    return function


def stiffness_form(
    V: fem.FunctionSpace, tensors: Array, moduli: fem.Function, dx: ufl.Measure
) -> ufl.Form:
    """Return the bilinear form whose flux is given by `flux_tensors`."""
    shape = tensors.shape[1:3]

    def gradient(w: ufl.Argument) -> ufl.core.expr.Expr:
        return ufl.grad(w if w.ufl_shape else ufl.as_vector([w]))

    du = gradient(ufl.TrialFunction(V))
    flux = np.zeros(shape, dtype=object)
    for m, a, i, b, j in np.argwhere(tensors).tolist():
        flux[a, i] += float(tensors[m, a, i, b, j]) * moduli[m] * du[b, j]
    return ufl.inner(ufl.as_matrix(flux.tolist()), gradient(ufl.TestFunction(V))) * dx


class FormAction:
    """The product with a bilinear form's matrix, by assembling its action. Collective."""

    def __init__(self, a: ufl.Form, V: fem.FunctionSpace):
        self._V = V
        self._u = fem.Function(V, dtype=V.mesh.geometry.x.dtype)
        self._form = compile_form(ufl.action(a, self._u), V)

    def __call__(self, x: Array) -> Array:
        """Return the owned entries of the product, from those of the input."""
        self._u.x.array[: len(x)] = x
        self._u.x.scatter_forward()
        return assemble_owned(self._form, self._V)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product, for PETSc."""
        y.array_w[:] = self(x.array_r)

    multTranspose = mult
