import dataclasses

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from dolfinx import mesh as dmesh
from dolfinx.fem.petsc import LinearProblem

import basix_masslump as ml
from helpers.meshes import shuffled_box
from helpers.systems import boundary, each_element, integral, largest, mismatch, space


@pytest.mark.serial
@each_element()
def test_functions_are_continuous_across_every_facet(element):
    V = space(degree=element, n=3)
    mesh, dim, rng = V.mesh, element.dimension, np.random.default_rng(0)
    u = fem.Function(V)
    u.x.array[:] = rng.normal(size=len(u.x.array))
    outer = boundary(mesh)
    inner = np.setdiff1d(np.arange(mesh.topology.index_map(dim - 1).size_local), outer)
    neighbours = mesh.topology.connectivity(dim - 1, dim)
    corners = mesh.geometry.x[dmesh.entities_to_geometry(mesh, dim - 1, inner.astype(np.int32))]
    x = np.einsum("fv,fvx->fx", rng.dirichlet(np.ones(dim), len(inner)), corners)
    left, right = (u.eval(x, neighbours.array[neighbours.offsets[inner] + k]) for k in (0, 1))
    assert mismatch(left, right) < 1e-12


@pytest.mark.parametrize("element", [ml.definition("tetrahedron", 3), ml.definition("triangle", 4)])
def test_mass_matrices_are_diagonal_with_the_right_totals(element, comm):
    V = space(degree=element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    for measure, total in (ml.dx_mass(V), 1), (ml.ds_mass(V), 2 * element.dimension):
        matrix = fem.assemble_matrix(fem.form(u * v * measure))
        matrix.scatter_reverse()
        entries = matrix.to_scipy().tocoo()
        assert largest(entries.data[entries.row != entries.col]) == 0
        assert comm.allreduce(entries.data.min(initial=0), MPI.MIN) == 0
        assert comm.allreduce(entries.data.sum()) == pytest.approx(total, rel=1e-13)


@pytest.mark.serial
@each_element()
def test_the_facet_rule_is_positive_and_exact_to_the_elements_degree(element):
    data = ml.ds_mass(space(degree=element, n=1)).metadata()
    x, w, p = data["quadrature_points"], data["quadrature_weights"], element.degree
    exact = 1 / (p + 1) if element.dimension == 2 else 1 / ((p + 1) * (p + 2))
    assert w.min() > 0
    assert w @ x[:, 0] ** p == pytest.approx(exact, rel=1e-13)


def test_a_linear_problem_reproduces_a_polynomial():
    V = space(degree=3)
    x, u, v = ufl.SpatialCoordinate(V.mesh), ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = fem.Function(V)
    exact.interpolate(lambda x: x[0] ** 3 + x[1] * x[2] ** 2)
    bc = fem.dirichletbc(exact, fem.locate_dofs_topological(V, 2, boundary(V.mesh)))
    solution = LinearProblem(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ml.dx_stiffness(V),
        -(6 * x[0] + 2 * x[1]) * v * ml.dx_mass(V),
        bcs=[bc],
        petsc_options_prefix="polynomial",
        petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14},
    ).solve()
    assert mismatch(solution.x.array, exact.x.array) < 1e-11


def test_a_tagged_measure_keeps_the_rule_of_a_mixed_spaces_part():
    mesh = shuffled_box(2, 4, jitter=0)
    parts = [ml.element("triangle", 3, shape=(2,)), ml.element("triangle", 2)]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    left = dmesh.locate_entities(mesh, 2, lambda x: x[0] < 0.51)
    dx = ml.dx_mass(W.sub(1), subdomain_data=dmesh.meshtags(mesh, 2, left, 7))(7)
    assert np.array_equal(dx.metadata()["quadrature_points"], ml.mass_rule("triangle", 2).points)
    assert len(ml.dx_mass(W.sub(0).sub(1)).metadata()["quadrature_points"]) == 12
    mass = fem.assemble_vector(fem.form(ufl.TestFunctions(W)[1] * dx))
    mass.scatter_reverse(la.InsertMode.add)
    assert mesh.comm.allreduce(mass.petsc_vec.array.sum()) == pytest.approx(0.5)
    with pytest.raises(ValueError, match=r"W.sub\(i\)"):
        ml.dx_mass(W)


def test_elements_that_differ_only_in_their_rule_keep_it():
    built_in = ml.definition("triangle", 1)
    other = dataclasses.replace(built_in, stiffness=[(0.5 + 1e-11, (1 / 3, 1 / 3, 1 / 3))])
    mesh = shuffled_box(2, 2)
    areas = [integral(1 * ml.dx_stiffness(space(degree=d, mesh=mesh))) for d in (built_in, other)]
    assert areas == pytest.approx([1, 1 + 2e-11], abs=1e-14, rel=0)


def test_measures_refuse_other_elements_by_name():
    mesh = shuffled_box(3, 1)
    assert len(ml.dx_mass(fem.functionspace(mesh, ("P", 1))).metadata()["quadrature_points"]) == 4
    with pytest.raises(ValueError, match=r"Lagrange element of degree 2.*basix_masslump.element"):
        ml.dx_mass(fem.functionspace(mesh, ("Lagrange", 2, (3,))))
    with pytest.raises(ValueError, match=r"\(n, 3\)"):
        ml.dx_stiffness(space(mesh=mesh), rule=ml.stiffness_rule("triangle", 1))
    with pytest.raises(ValueError, match="own quadrature"):
        ml.dx_mass(space(mesh=mesh), metadata={"quadrature_degree": 2})
