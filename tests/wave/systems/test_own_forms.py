"""The user's own forms on the fast kernel, against DOLFINx's assembly and exact solutions."""

import functools
import logging

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from hypothesis import example, given, settings
from hypothesis import strategies as st
from ufl import dot, grad, inner

import basix_masslump as ml
from basix_masslump import wave
from basix_masslump.wave._systems._own import _terms
from helpers.forms import (
    bent_corner,
    disagreement,
    final_field,
    graded,
    groups,
    is_fused,
    mapped_box,
    tags_by,
)
from helpers.meshes import box_arrays, from_arrays, shuffled_box
from helpers.messages import no_warning, warns_once
from helpers.systems import mismatch, noise, owned, space, times, uniform


def arguments(V):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return u, v, inner(u, v) * ml.dx_mass(V)


def both(m, a, **options):
    return [wave.from_forms(m, a, kernel=kernel, **options) for kernel in ("fast", "forms")]


def stored(system):
    """For each group, the points and the numbers of its geometry and of its moduli."""
    return [(*group.geometry.shape[1:3], *group.material.shape[1:3]) for group in groups(system)]


@functools.cache
def any_form(block):
    """A form with every kind of term, and the coefficients of its gradients and of its values."""
    mesh = shuffled_box(2, 4, ghosted=True)
    V = fem.functionspace(mesh, ml.element("triangle", 2, shape=(block,)))
    u, v, m = arguments(V)
    C = fem.Function(fem.functionspace(mesh, ("DG", 1, (block, 2, block, 2))))
    B = fem.Function(fem.functionspace(mesh, ("DG", 0, (block, block))))
    cells = tags_by(mesh, 2, lambda x: 1 + (x[0] > 0.5) + (x[0] + x[1] > 1.5))
    facets = tags_by(mesh, 1, lambda x: 1 + (x[1] > 0.4))
    dx, a, i, b, j = ml.dx_stiffness(V, subdomain_data=cells), *ufl.indices(4)
    gradients = C[a, i, b, j] * grad(v)[a, i] * grad(u)[b, j]
    form = gradients * dx((1, 2)) + 2 * gradients * dx(2)
    form += dot(B * u, v) * (ml.dx_mass(V)(2) + ml.dx_mass(V)(3))
    form += dot(B * u, v) * ml.ds_mass(V, subdomain_data=facets)(1)
    form += inner(grad(u), grad(v)) * ufl.ds(2)
    return m, form, C, B


def random_tensors(rng, kind, count, block):
    """Tensors `[count, a, i, b, j]` that are not negative."""

    def definite(size):
        factors = rng.normal(size=(count, size, size))
        return factors @ factors.swapaxes(1, 2)

    eye, (lam, mu) = np.eye(2), rng.uniform(1, 2, (2, count, 1, 1, 1, 1))
    if kind == "general":
        return definite(2 * block).reshape(count, block, 2, block, 2)
    laplacian = np.einsum("ab,ij->aibj", np.eye(block), eye)
    if block != 2:
        return mu * laplacian
    if "anisotropic" in kind:
        strains = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]]])
        tensors = np.einsum("cmn,mai,nbj->caibj", definite(3), strains, strains)
    else:
        tensors = lam * np.multiply.outer(eye, eye) + mu * (laplacian + laplacian.swapaxes(0, 1))
    return tensors + ("prestressed" in kind) * np.einsum("ab,cij->caibj", eye, definite(2))


MODULI = {
    "isotropic": 2,
    "prestressed isotropic": 5,
    "anisotropic": 6,
    "prestressed anisotropic": 9,
}


@settings(max_examples=20 if MPI.COMM_WORLD.size == 1 else 1)
@given(
    block=st.sampled_from([1, 2]),
    kind=st.sampled_from([*MODULI, "general"]),
    variation=st.sampled_from(["by cell", "in size", "by point", "in a corner"]),
    magnitude=st.sampled_from([1e-9, 1, 1e11]),
    seed=st.integers(0, 99),
)
@example(block=2, kind="general", variation="in a corner", magnitude=1, seed=0)
@example(block=2, kind="prestressed anisotropic", variation="by point", magnitude=1, seed=0)
@example(block=1, kind="general", variation="in size", magnitude=1, seed=0)
def test_random_forms_equal_their_assembly_on_the_smallest_kernel(
    block, kind, variation, magnitude, seed
):
    m, a, C, B = any_form(block)
    rng, dofmap = np.random.default_rng([seed, MPI.COMM_WORLD.rank]), C.function_space.dofmap.list
    values = random_tensors(rng, kind, dofmap.size, block).reshape(len(dofmap), 3, -1)
    x = C.function_space.tabulate_dof_coordinates()[dofmap].mean(axis=1)
    free = (variation == "by point") | (variation == "in a corner") & (x.max(axis=1) < 0.25)
    values[~free] = values[~free, :1]
    values *= magnitude * (rng.uniform(1, 2, (len(x), 3, 1)) if variation == "in size" else 1)
    C.x.array.reshape(dofmap.size, -1)[dofmap] = values
    factors = rng.normal(size=(len(B.x.array) // block**2, block, block))
    B.x.array[:] = 30 * magnitude * (factors @ factors.swapaxes(1, 2)).ravel()

    fast, forms = both(m, a)
    assert disagreement(fast, forms) < 1e-13
    points = len(ml.stiffness_rule("triangle", 2))
    if kind == "general":
        entries = block * (2 * block + 1)
        once, each = (1, entries, 1, 1), (points, entries, 1, 1)
        expected = {"by cell": [once], "by point": [each], "in a corner": [once, each]}
        assert [s[:2] for s in stored(fast)] == [s[:2] for s in expected.get(variation, [once])]
    else:
        assert [s[3] for s in stored(fast)] == [MODULI[kind] if block == 2 else 1]
    assert variation != "by cell" or stored(fast)[0][2] == 1


@pytest.mark.parametrize("local_steps", [False, pytest.param(True, marks=pytest.mark.serial)])
def test_prestressed_elasticity_with_every_term_steps_as_its_assembly(local_steps, monkeypatch):
    monkeypatch.setattr(_terms, "_ENTRIES", 1)  # The boundary term is assembled in pieces.
    V = space(2, 2, 8, vector=True, transform=graded)
    (u, v, m), x, n = arguments(V), ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
    initial = ufl.as_matrix([[1 + x[1], 0.2], [0.2, x[0]]])
    stress = 2 * ufl.div(u) * ufl.Identity(2) + 2 * ufl.sym(grad(u)) + grad(u) * initial
    a = inner(stress, grad(v)) * ml.dx_stiffness(V) + dot(u, n) * dot(v, n) * ufl.ds
    a += dot(u, x) * dot(v, x) * ml.dx_mass(V)
    held = fem.locate_dofs_geometrical(V, lambda x: x[1] < 1e-9)
    options = {
        "damping": 0.3 * m + dot(u, n) * dot(v, n) * ml.ds_mass(V),
        "bcs": fem.dirichletbc(np.zeros(2), held, V),
    }
    fast, forms = both(m, a, **options)
    single = wave.from_forms(m, a, dtype=np.float32, **options)
    assert is_fused(fast) and is_fused(single) and not is_fused(forms)
    assert stored(fast)[0][3] == 5 and groups(single)[0].library.dtype == np.float32
    dt = 0.9 * wave.stable_step(forms, local_steps=local_steps)
    assert (dt > 2 * wave.stable_step(forms)) == local_steps
    u_fast, u_forms, u_single = (
        final_field(system, 10 * dt, dt=dt, local_steps=local_steps)
        for system in (fast, forms, single)
    )
    # Only the assembly has the terms without derivatives in its filter.
    assert mismatch(u_fast, u_forms) < (1e-5 if local_steps else 1e-12)
    assert mismatch(u_single, u_fast) < 2e-5


@pytest.mark.serial
def test_solids_in_space_and_the_tangent_of_an_energy():
    V = space(3, 2, vector=True)
    (u, v, m), x, dx = arguments(V), ufl.SpatialCoordinate(V.mesh), ml.dx_stiffness(V)
    # The tangent of St Venant and Kirchhoff's energy is isotropic at rest, and general otherwise.
    w = fem.Function(V)
    strain = ufl.sym(grad(w)) + grad(w).T * grad(w) / 2
    energy = (1 + x[0]) * (ufl.tr(strain) ** 2 + inner(strain, strain)) * dx
    a = ufl.derivative(ufl.derivative(energy, w, v), w, u)
    at_rest = wave.from_forms(m, a)
    built_in = wave.elastic(V, density=1, lame=(2 + 2 * x[0], 1 + x[0]))
    assert stored(at_rest) == stored(built_in) and disagreement(at_rest, built_in) < 1e-13
    w.interpolate(lambda x: 0.1 * x**2 + 0.02 * x[[1, 2, 0]])
    fast, forms = both(m, a)
    assert stored(fast) == [(14, 45, 1, 1)] and disagreement(fast, forms) < 1e-13
    assert disagreement(at_rest, built_in) < 1e-13  # It has its own copy of w.


@pytest.mark.parametrize(
    ("order", "shape", "transform"),
    [
        (3, (), bent_corner),
        (2, (3,), lambda x: np.column_stack([x, x[:, 0] + bent_corner(x)[:, 1]])),
    ],
    ids=["curved", "surface"],
)
def test_a_tilted_medium_on_curved_cells_and_on_a_surface(order, shape, transform):
    V = fem.functionspace(
        mapped_box(2, 4, order, transform), ml.element("triangle", 2, shape=shape)
    )
    (u, v, m), x = arguments(V), ufl.SpatialCoordinate(V.mesh)
    axis = ufl.as_vector([1, 2, -0.5][: len(x)])
    tilted = inner(grad(u), grad(v)) + inner(dot(grad(u), axis), dot(grad(v), axis))
    fast, forms = both(m, (1 + x[0]) * tilted * ml.dx_stiffness(V))
    assert len(groups(fast)) == 2 and disagreement(fast, forms) < 1e-13


@pytest.mark.serial
def test_a_field_of_matrices():
    shape = (2, 2)
    V = fem.functionspace(shuffled_box(2, 3), ml.element("triangle", 1, shape=shape))
    u, v, m = arguments(V)
    first, last = (0,) * len(shape), tuple(n - 1 for n in shape)
    coupled = (u[first].dx(0) + u[last].dx(1)) * (v[first].dx(0) + v[last].dx(1))
    fast, forms = both(m, (inner(grad(u), grad(v)) + coupled) * ml.dx_stiffness(V))
    dt = 0.9 * wave.stable_step(forms)
    assert mismatch(*(final_field(system, 5 * dt, dt=dt) for system in (fast, forms))) < 1e-13


def test_interior_facets_one_rule_for_all_and_ranks_without_cells():
    points, cells = box_arrays(2, 1)
    for mesh in (
        shuffled_box(2, 4, ghosted=True),
        from_arrays(MPI.COMM_WORLD, points, cells, ghosted=True),
    ):
        V = space(2, 2, mesh=mesh)
        u, v, m = arguments(V)
        dS = ufl.dS(subdomain_data=tags_by(mesh, 1, lambda x: x[0] < 0.7))
        a = (dot(grad(u), grad(v)) + 3 * u * v) * ml.dx_mass(V) + u("+") * v("+") * dS(1)
        fast, forms = both(m, a + 0.1 * dot(ufl.jump(grad(u)), ufl.jump(grad(v))) * dS)
        assert is_fused(fast) and disagreement(fast, forms) < 1e-13
        dt = 0.9 * wave.stable_step(forms)
        assert mismatch(*(final_field(system, 9 * dt, dt=dt) for system in (fast, forms))) < 1e-13


@pytest.mark.serial
def test_klein_gordon_with_a_robin_boundary_has_its_exact_frequency():
    V = space(2, 3, (8, 2), transform=lambda x: x * [2, 1] - [1, 0])
    (u, v, m), k = arguments(V), 1.2
    ds = ml.ds_mass(V, subdomain_data=tags_by(V.mesh, 1, lambda x: abs(x[0]) > 0.999))
    a = dot(grad(u), grad(v)) * ml.dx_stiffness(V) + 9 * m + k * np.tan(k) * u * v * ds(1)
    with no_warning():
        system = wave.from_forms(m, a, damping=0 * m)
    assert is_fused(system) and stored(system) == [(1, 3, 1, 1)]
    found = final_field(system, 1, lambda x: np.cos(k * x[0]))
    x = V.tabulate_dof_coordinates()[: len(found), 0]
    assert mismatch(found, np.cos(k * x) * np.cos(np.sqrt(k**2 + 9))) < 1e-4


@pytest.mark.serial
def test_axisymmetric_acoustics_converges_to_the_mode_of_a_pipe():
    k, errors = scipy.special.jn_zeros(1, 1)[0], []
    for n in 8, 16:
        V = space(2, 3, n)
        (u, v, _), r = arguments(V), ufl.SpatialCoordinate(V.mesh)[0]
        m = ufl.max_value(r, ufl.CellDiameter(V.mesh) / 100) * u * v * ml.dx_mass(V)
        a = r * dot(grad(u), grad(v)) * ml.dx_stiffness(V)
        system = wave.from_forms(m, a)
        found = final_field(system, 1, lambda x: scipy.special.j0(k * x[0]))
        radii = V.tabulate_dof_coordinates()[: len(found), 0]
        errors.append(mismatch(found, scipy.special.j0(k * radii) * np.cos(k)))
    assert is_fused(system) and errors[1] < min(1e-3, errors[0] / 3)
    with pytest.raises(ValueError, match=r"not positive.*axis"):
        wave.from_forms(r * u * v * ml.dx_mass(V), a)


@pytest.mark.serial
def test_a_mass_for_each_component_and_damping_that_couples_take_the_plain_loop():
    V = space(2, 2, 3, vector=True)
    u, v, m = arguments(V)
    a = inner(grad(u), grad(v)) * ml.dx_stiffness(V)
    for mass, damping in (m + u[0] * v[0] * ml.dx_mass(V), m), (m, 0.01 * a):
        fast, forms = both(mass, a, damping=damping)
        assert fast.kernel == "fast" and not is_fused(fast)
        assert mismatch(*(final_field(system, 0.1, dt=0.01) for system in (fast, forms))) < 1e-12
    x = noise(fast)
    assert mismatch(times(fast.damping, x), 0.01 * times(fast.stiffness, x)) < 1e-13


@pytest.mark.serial
def test_a_float32_mesh():
    V = space(2, 2, 3, dtype=np.float32)
    (u, v, m), x = arguments(V), ufl.SpatialCoordinate(V.mesh)
    fast, forms = both(m, (1 + x[0]) * dot(grad(u), grad(v)) * ml.dx_stiffness(V) + m)
    assert is_fused(fast) and disagreement(fast, forms) < 3e-6


@pytest.mark.serial
def test_a_form_with_no_cell_term():
    V = space(2, 2, 3)
    u, v, m = arguments(V)
    fast, forms = both(m, u * v * ml.ds_mass(V))
    assert mismatch(*(final_field(s, 1, local_steps=True) for s in (fast, forms))) < 1e-12
    assert wave.survey(forms).dt == pytest.approx(wave.survey(fast).dt, rel=1e-2)


def test_local_steps_on_a_mixed_space_with_subdomains_facets_and_ghost_cells():
    V = space(2, 2, 6, transform=graded, ghosted=True)
    W = fem.functionspace(V.mesh, basix.ufl.mixed_element([V.ufl_element()] * 2))
    (u, v, m), tags = arguments(W), tags_by(V.mesh, 2, lambda x: 1 + (x[0] > x[1]))
    dx = ml.dx_stiffness(V, subdomain_data=tags)
    a = inner(grad(u), grad(v)) * dx + 3 * dot(grad(u[0]), grad(v[0])) * dx(2)
    system = wave.from_forms(m, a + inner(u, v) * ml.ds_mass(V), kernel="forms")
    sources = [wave.PointSource(W, (0.1, 0.05), wave.Ricker(1.5), amplitude=(1, 2))]
    plain, local = (
        wave.Dablain(system, (0, 0.8), sources=sources, local_steps=s) for s in (False, True)
    )
    plain.run(progress=False)
    local.run(progress=False)
    assert local.dt > 1.5 * plain.dt and mismatch(owned(local.u), owned(plain.u)) < 1e-3


def test_the_survey_finds_the_speeds_of_forms():
    V = space(2, 2, 4, vector=True)
    u, v, m = arguments(V)
    stress = 6 * ufl.div(u) * ufl.Identity(2) + 6 * ufl.sym(grad(u))
    expected = wave.survey(uniform(V))
    for system in both(3 * m, inner(stress, grad(v)) * ml.dx_stiffness(V)):
        report = wave.survey(system)
        for name in "cell_frequencies", "cell_steps":
            assert mismatch(*(owned(getattr(each, name)) for each in (report, expected))) < 1e-10


@pytest.mark.serial
def test_what_is_in_the_way_is_named(caplog):
    V = space(2, 2)
    u, v, m = arguments(V)
    dx = ml.dx_stiffness(V)
    a = dot(grad(u), grad(v)) * dx
    for term, message in [
        (7 * u * v * dx, r"7 \* u.*belongs on ml.dx_mass"),
        (u.dx(0) * v.dx(0) * ufl.dx, "not on ml.dx_stiffness"),
        (u.dx(0) * v.dx(0) * ml.dx_mass(V), "another rule"),
        ((u.dx(0) * v + u * v.dx(0)) * dx, "a value by a gradient"),
        (ufl.div(grad(u)) * ufl.div(grad(v)) * dx, "second derivatives"),
        (u.dx(0) * v.dx(1) * dx, "not symmetric"),
    ]:
        with pytest.raises(ValueError, match=message):
            wave.from_forms(m, a + term, kernel="fast")
    with caplog.at_level(logging.WARNING, "basix_masslump"):
        kernels = [wave.from_forms(m, a + u * v * dx, kernel=k).kernel for k in (None, "forms")]
        assert [*kernels, wave.from_forms(m, a).kernel] == ["forms", "forms", "fast"]
    assert len(caplog.records) == 1 and "belongs on ml.dx_mass" in caplog.text


@pytest.mark.serial
def test_a_coefficient_that_is_stored_at_the_points():
    V, rule = space(2, 2), ml.stiffness_rule("triangle", 2)
    element = basix.ufl.quadrature_element(
        "triangle", points=np.array(rule.points), weights=np.array(rule.weights)
    )
    (u, v, m), c = arguments(V), fem.Function(fem.functionspace(V.mesh, element))
    c.x.array[:] = np.random.default_rng(0).uniform(1, 2, len(c.x.array))
    assert disagreement(*both(m, c * dot(grad(u), grad(v)) * ml.dx_stiffness(V))) < 1e-13


@pytest.mark.serial
def test_spectral_elements_on_quadrilaterals_run_as_forms():
    mesh = dmesh.create_unit_square(MPI.COMM_WORLD, 4, 4, dmesh.CellType.quadrilateral)
    V = fem.functionspace(mesh, ("Q", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 3})
    system = wave.from_forms(u * v * dx, dot(grad(u), grad(v)) * dx)
    x = V.tabulate_dof_coordinates()[:, 0]
    assert system.kernel == "forms" and x @ times(system.stiffness, x) == pytest.approx(1)


def test_slips_are_explained():
    V = space(2, 2)
    (u, v, m), w = arguments(V), fem.Function(V)
    dx = ml.dx_stiffness(V)
    a = dot(grad(u), grad(v)) * dx
    for term in u**3, ufl.sin(u), u * u, abs(u), ufl.max_value(u, 0), u / (1 + u), u + 1, w:
        for name in "m", "a", "damping":
            forms = {"m": m, "a": a} | {name: m + term * v * ml.dx_mass(V)}
            with pytest.raises(ValueError, match=f"^{name} must be linear.*nonlinear"):
                wave.from_forms(**forms)
    for form, message in [
        (dot(grad(w), grad(v)) * dx, "fem.Function cannot stand"),
        (dot(grad(u), grad(v)), "by a measure"),
        (fem.form(m), "before fem.form"),
    ]:
        with pytest.raises(TypeError, match=message):
            wave.from_forms(m, form)
    first, second = (tags_by(V.mesh, 2, lambda x: x[0] > 0.5) for _ in range(2))
    for form, options, message in [
        (a, {"kernel": "exact"}, 'None, "fast" or "forms"'),
        (a, {"dtype": int}, "float32 or float64"),
        (dot(grad(u), grad(v)) / w * dx, {}, "not finite"),
        (u * v * (dx(0, subdomain_data=first) + dx(1, subdomain_data=second)), {}, "same object"),
    ]:
        with pytest.raises(ValueError, match=message):
            wave.from_forms(m, form, **options)
    for data, cure in (first, "mistyped"), (None, "subdomain_data="):
        with warns_once(rf"tags \[7\].*{cure}"):
            wave.from_forms(m, a + dot(grad(u), grad(v)) * dx(7, subdomain_data=data))


@pytest.mark.serial
def test_the_mesh_is_checked():
    V = space(2, 2, transform=lambda x: x * [1, 0])
    u, v, m = arguments(V)
    with pytest.raises(ValueError, match="no volume"):
        wave.from_forms(m, dot(grad(u), grad(v)) * ml.dx_stiffness(V))
