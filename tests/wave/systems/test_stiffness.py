"""The mass and the stiffness of every kernel."""

import dataclasses

from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st

import basix_masslump as ml
from basix_masslump import wave
from basix_masslump.wave._systems import discretisation_of
from helpers.forms import disagreement
from helpers.meshes import box_arrays, from_arrays, shuffled_box
from helpers.messages import warns_once
from helpers.systems import (
    each_element,
    mismatch,
    noise,
    owned,
    space,
    times,
    uniform,
    varying,
    voigt_field,
)

each_field = pytest.mark.parametrize("vector", [False, True], ids=["scalar", "elastic"])


def general_rule(element, degree, kind=basix.QuadratureType.default):
    return ml.Rule(*basix.make_quadrature(basix.CellType[element.cell], degree, kind))


@each_element()
@each_field
def test_the_fast_kernel_equals_forms(element, vector):
    V = space(degree=element, n=3, vector=vector)
    forms = varying(V, kernel="forms")
    assert disagreement(varying(V), forms) < 1e-13
    assert disagreement(uniform(V), uniform(V, kernel="forms")) < 1e-13  # stored once per cell


@pytest.mark.serial
@pytest.mark.parametrize(
    ("cell", "degree", "physics"),
    [
        ("tetrahedron", 1, "isotropic"),
        ("tetrahedron", 2, "anisotropic"),
        ("tetrahedron", 3, "isotropic"),
        ("tetrahedron", 4, "scalar"),
        ("triangle", 2, "isotropic"),
        ("triangle", 4, "anisotropic"),
        ("triangle", 6, "scalar"),
    ],
)
def test_exact_integration_and_float32_equal_forms(cell, degree, physics):
    element = ml.definition(cell, degree)
    V = space(degree=element, vector=physics != "scalar")
    assert disagreement(varying(V, physics, dtype=np.float32), varying(V, physics)) < 3e-6

    # The exact kernel freezes a material at the centre, where this one has its cell's mean.
    def build(factor, **options):
        if physics == "anisotropic":
            voigt = ufl.as_matrix(voigt_field(element.dimension)(np.ones((3, 1)))[..., 0].tolist())
            return wave.anisotropic(V, density=factor, voigt=factor * voigt, **options)
        if physics == "isotropic":
            return wave.elastic(V, density=factor, lame=(3, factor), **options)
        return wave.scalar(V, density=factor, modulus=factor, **options)

    linear, frozen = (fem.Function(fem.functionspace(V.mesh, ("DG", k))) for k in (1, 0))
    for factor in linear, frozen:
        factor.interpolate(lambda x: 1 + x[0] + 2 * x[1])
    rule = general_rule(
        element, 2 * ml.element(element).degree - 2, basix.QuadratureType.gauss_jacobi
    )
    exact, forms = build(linear, kernel="exact"), build(frozen, kernel="forms", rule=rule)
    assert disagreement(exact, forms) < 1e-12
    assert mismatch(exact.mass.array, forms.mass.array) < 1e-14


@pytest.mark.parametrize("dim", [2, 3])
def test_anisotropic_kernels_follow_voigts_convention(dim):
    V = space(dim, 2, vector=True)
    size = dim * (dim + 1) // 2
    c0, c1 = (voigt_field(dim)(np.array([[x], [0], [0]]))[..., 0] for x in (0, 1))
    x = ufl.SpatialCoordinate(V.mesh)
    voigt = ufl.as_matrix(c0.tolist()) + (x[0] + x[1] ** 2) * ufl.as_matrix((c1 - c0).tolist())

    def strain(w):
        shears = [(0, 1)] if dim == 2 else [(1, 2), (0, 2), (0, 1)]
        normal = [w[i].dx(i) for i in range(dim)]
        return ufl.as_vector(normal + [w[i].dx(j) + w[j].dx(i) for i, j in shears])

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(voigt * strain(u), strain(v)) * ml.dx_stiffness(V)
    expected = wave.from_forms(ufl.inner(u, v) * ml.dx_mass(V), a, kernel="forms")
    assert voigt.ufl_shape == (size, size)
    for kernel in "fast", "forms":
        assert (
            disagreement(wave.anisotropic(V, density=1, voigt=voigt, kernel=kernel), expected)
            < 1e-13
        )
    # A callable is sampled 1e-9 of a cell away from the points.
    assert disagreement(varying(V, "anisotropic"), expected) < 1e-9


@given(count=st.integers(1, 48), seed=st.integers(0, 9), vector=st.booleans())
def test_any_number_of_cells(count, seed, vector):
    points, cells = box_arrays(3, 2, seed=seed)
    V = space(mesh=from_arrays(MPI.COMM_WORLD, points, cells[:count]), vector=vector)
    assert disagreement(varying(V), varying(V, kernel="forms")) < 1e-13


def test_a_material_that_starts_to_vary_late_in_a_large_mesh():
    V = space(2, 2, 60)

    def build(kernel):
        modulus = lambda x: 1 + np.maximum(np.minimum(x[0], x[1]) - 0.8, 0)  # noqa: E731
        return wave.scalar(V, density=1, modulus=modulus, kernel=kernel)

    assert disagreement(build("fast"), build("forms")) < 1e-13


def test_a_material_that_is_constant_in_each_cell_is_stored_once(comm):
    V = space(n=3)
    per_cell = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    per_cell.interpolate(lambda x: 1 + x[0])
    once, per_point = wave.scalar(V, density=1, modulus=per_cell), varying(V)
    sizes = [
        discretisation_of(s).fields[0].stiffness.groups[0].material.size for s in (once, per_point)
    ]
    assert 14 * sizes[0] == sizes[1]


def test_rules_without_symmetry_or_with_negative_weights():
    V, element = space(), ml.definition("tetrahedron", 2)
    rule = general_rule(element, 4, basix.QuadratureType.gauss_jacobi)
    assert disagreement(varying(V, rule=rule), varying(V, rule=rule, kernel="forms")) < 1e-13
    assert disagreement(varying(V, rule=rule), varying(V)) > 1e-3
    with warns_once("C6"):
        fast = varying(V, rule=general_rule(element, 3))
    with warns_once("C6"):
        forms = varying(V, rule=general_rule(element, 3), kernel="forms")
    assert disagreement(fast, forms) < 1e-13


def test_a_users_definition_brings_its_rule():
    built_in = ml.definition("triangle", 2)
    V = space(degree=dataclasses.replace(built_in, stiffness=built_in.mass))
    expected = varying(space(degree=built_in, mesh=V.mesh), rule=ml.mass_rule(built_in))
    assert disagreement(varying(V), expected) < 1e-14


@pytest.mark.serial
@each_element()
@each_field
def test_the_stiffness_is_symmetric_with_only_the_rigid_motions_as_null_space(element, vector):
    points, cells = box_arrays(element.dimension, 1)
    V = space(degree=element, mesh=from_arrays(MPI.COMM_WORLD, points, cells[:1]), vector=vector)
    system = varying(V)
    matrix = np.array([times(system.stiffness, column) for column in np.eye(system.mass.size)])
    assert mismatch(matrix, matrix.T) < 1e-14
    eigenvalues = np.linalg.eigvalsh(matrix) / np.abs(matrix).max()
    rigid = {2: 3, 3: 6}[element.dimension] if vector else 1
    assert np.abs(eigenvalues[:rigid]).max() < 1e-13 and eigenvalues[rigid] > 1e-7


@each_element()
def test_the_mass_is_positive_with_the_right_total(element):
    V = space(degree=element, vector=True)
    mass = wave.elastic(V, density=lambda x: 1 + x[0], vp=2, vs=1).mass
    assert mass.min()[1] > 0
    assert mass.sum() == pytest.approx(1.5 * element.dimension, rel=1e-13)


@pytest.mark.parametrize("kernel", ["fast", "forms"])
def test_the_strain_energy_of_a_linear_field_on_a_mesh_with_ghost_cells(kernel):
    V = space(n=3, vector=True, ghosted=True)
    gradient = np.random.default_rng(0).normal(size=(3, 3))
    u = fem.Function(V)
    u.interpolate(lambda x: gradient @ x)
    u.x.array[len(owned(u)) :] = np.nan  # The product neither reads nor writes the input's ghosts.
    before = u.x.array.copy()
    system = wave.elastic(V, density=2, vp=3, vs=1, kernel=kernel)
    y = system.mass.duplicate()
    system.stiffness.mult(u.x.petsc_vec, y)
    strain = (gradient + gradient.T) / 2
    assert y.dot(u.x.petsc_vec) == pytest.approx(14 * np.trace(strain) ** 2 + 4 * np.sum(strain**2))
    assert np.array_equal(u.x.array, before, equal_nan=True)
    assert system.mass.sum() == pytest.approx(6)


@pytest.mark.parametrize("magnitude", [1e-60, 1e60])
def test_a_float32_product_takes_any_magnitude(magnitude):
    V = space()
    single, double = varying(V, dtype=np.float32), varying(V)
    x = magnitude * noise(double)
    assert mismatch(times(single.stiffness, x), times(double.stiffness, x)) < 3e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "quick"}, '"fast", "forms" or "exact"'),
        ({"dtype": np.int32}, "float32 or float64"),
        ({"kernel": "exact", "rule": ml.stiffness_rule("tetrahedron", 2)}, "without a rule"),
        ({"rule": ml.stiffness_rule("triangle", 2)}, r"\(n, 3\)"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        uniform(space(), **options)


def test_bad_spaces_are_explained():
    mesh = shuffled_box(3, 1)
    with pytest.raises(ValueError, match="Lagrange element of degree 2"):
        uniform(fem.functionspace(mesh, ("P", 2)))
    with pytest.raises(ValueError, match=r"shape=\(3,\)"):
        wave.elastic(space(mesh=mesh), density=1, vp=2, vs=1)
    with pytest.raises(ValueError, match="Collapse"):
        uniform(space(mesh=mesh, vector=True).sub(0))
    with pytest.raises(ValueError, match="no volume"):
        uniform(space(transform=lambda x: x * [1, 1, 0]))


def test_compiler_trouble_is_explained_on_every_rank(monkeypatch):
    V = space()
    uniform(V)  # FFCx reads CC too, so its forms have to be in its cache.
    monkeypatch.setenv("MASSLUMP_CFLAGS", "--no-such-flag")
    with pytest.raises(RuntimeError, match="no-such-flag"):
        uniform(V)
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(RuntimeError, match="Install GCC or Clang"):
        uniform(V)
