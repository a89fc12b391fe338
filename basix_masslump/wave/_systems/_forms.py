"""The DOLFINx back end: forms, assembled into vectors."""

from typing import Any

from petsc4py import PETSc

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from basix_masslump._cells import Geometry
from basix_masslump._parallel import assemble_owned, collective_errors, compile_form, unroll
from basix_masslump._types import Array, Index, Mask, chunks
from basix_masslump.reference import Rule
from basix_masslump.wave._medium import Evaluate


def quadrature_function(
    geometry: Geometry, cells: Index, rule: Rule, shape: tuple[int, ...], evaluate: Evaluate
) -> fem.Function:
    """Return a function with given values at a rule's points in some cells. Collective."""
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
        for chunk in chunks(cells):
            values[dofmap[chunk]] = evaluate(chunk)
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
    """The `Stiffness` of a bilinear form, by assembling its action. Collective."""

    name = "forms"

    def __init__(self, a: ufl.Form, V: fem.FunctionSpace):
        self._a, self._V = a, V
        self._u = fem.Function(V, dtype=V.mesh.geometry.x.dtype)
        self._form = None if a.empty() else compile_form(ufl.action(a, self._u), V)

    def __call__(self, x: Array) -> Array:
        """Return the owned entries of the product, from those of the input."""
        if self._form is None:
            return np.zeros(len(x))
        self._u.x.array[: len(x)] = x
        self._u.x.scatter_forward()
        return assemble_owned(self._form, self._V)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product, for PETSc."""
        y.array_w[:] = self(x.array_r)

    multTranspose = mult

    def restricted(self, chosen: Mask) -> "FormAction":
        """Return the action of the form's integrals over some of the owned cells."""
        return FormAction(on_cells(self._a, chosen), self._V)

    def cell_eigenvalues(self, roots: Array, start: Array, iterations: int) -> Array:
        """Estimate each owned cell's largest eigenvalue, as `Stiffness` describes.

        On a space without continuity, every cell has its own unknowns.
        """
        V, mesh = self._V, self._V.mesh
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        apart = fem.functionspace(mesh, _broken(V.ufl_element()))
        arguments = dict(
            zip(self._a.arguments(), (ufl.TestFunction(apart), ufl.TrialFunction(apart)))
        )
        action = FormAction(on_cells(ufl.replace(self._a, arguments), np.ones(owned, bool)), apart)
        ours, theirs = (
            unroll(W.dofmap.list[:owned], W.dofmap.bs).reshape(owned, len(start))
            for W in (V, apart)
        )
        weights, x = roots[ours], np.empty(theirs.size)
        v, quotients = np.broadcast_to(start, ours.shape), np.zeros(owned)
        for _ in range(iterations):
            x[theirs] = weights * v
            w = weights * action(x)[theirs]
            with np.errstate(invalid="ignore", divide="ignore"):  # A cell may have no stiffness.
                quotients = np.einsum("cn,cn->c", v, w) / np.einsum("cn,cn->c", v, v)
                v = w / quotients[:, None]
        return quotients


def on_cells(form: ufl.Form, chosen: Mask) -> ufl.Form:
    """Return the cell integrals of a form, over the `chosen` owned cells alone."""
    integrals = form.integrals_by_type("cell")
    domains = [
        (n, np.flatnonzero(chosen & covered(integral, len(chosen))).astype(np.int32))
        for n, integral in enumerate(integrals)
    ]
    return ufl.Form(
        [i.reconstruct(subdomain_id=n, subdomain_data=domains) for n, i in enumerate(integrals)]
    )


def covered(integral: ufl.Integral, count: int) -> Mask:
    """Return which of the first `count` cells are in an integral's subdomain."""
    found = np.full(count, integral.subdomain_id() == "everywhere")
    for cells in tagged(integral).values():
        found[cells[cells < count]] = True
    return found


def tagged(integral: ufl.Integral) -> dict[int, Index]:
    """Return what this rank has of each subdomain that an integral names."""
    ids, data = np.atleast_1d(integral.subdomain_id()).tolist(), integral.subdomain_data()
    find = data.find if hasattr(data, "find") else lambda tag: dict(data or ()).get(tag, ())
    return {tag: np.asarray(find(tag), np.int32) for tag in ids if not isinstance(tag, str)}


def _broken(element: Any) -> Any:
    """Return an element with the same basis, and no continuity between cells."""
    if element.is_mixed:
        return basix.ufl.mixed_element([_broken(sub) for sub in element.sub_elements])
    if element.sub_elements:
        shape = element.pullback.physical_value_shape(element, None)
        symmetry = element.is_symmetric or None
        return basix.ufl.blocked_element(_broken(element.sub_elements[0]), shape, symmetry)
    if element.discontinuous:
        return element
    e, dim = element.basix_element, element.cell.topological_dimension
    # The cell's interior gets all points, and all degrees of freedom in their order.
    x, M = [[p[:0] for p in each] for each in e.x], [[m[:0, :, :0] for m in each] for each in e.M]
    x[dim], M[dim] = (
        [e.points],
        [e.interpolation_matrix.reshape(e.dim, e.value_size, len(e.points), -1)],
    )
    return basix.ufl.custom_element(
        *(e.cell_type, tuple(e.value_shape), e.wcoeffs, x, M, e.interpolation_nderivs),
        *(e.map_type, basix.SobolevSpace.L2, True, e.embedded_subdegree, e.embedded_superdegree),
        dtype=e.dtype,
    )
