import itertools
import math

import basix
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import basix_masslump as ml
from basix_masslump import analysis
from basix_masslump.analysis._honeycomb import Bloch, lattice

pytestmark = pytest.mark.serial

# Degree, nodes, rule, and the paper's dispersion constant and time step.
PAPER = [
    (2, 15, "exact", 1.89, 0.291),
    (2, 15, None, 1.86, 0.280),
    (2, 15, ml.mass_rule("tetrahedron", 2), 1.88, 0.181),
    (3, 32, "exact", 1.20, 0.128),
    (3, 32, None, 1.09, 0.136),
    (4, 60, "exact", 0.865, 0.0508),
    (4, 60, None, 0.842, 0.0580),
    (4, 61, "exact", 0.854, 0.0721),
    (4, 61, None, 0.854, 0.0796),
    (4, 65, "exact", 0.825, 0.0932),
    (4, 65, None, 0.827, 0.0936),
]


@pytest.mark.parametrize(("degree", "nodes", "rule", "constant", "step"), PAPER)
def test_the_papers_tables(degree, nodes, rule, constant, step):
    options = dict(nodes=nodes, rule=rule)
    # Six of the paper's steps are off by one in the last digit, which is at most 0.2 %.
    assert analysis.max_step("tetrahedron", degree, **options) == pytest.approx(step, rel=2.5e-3)
    n = 16 if degree == 4 else 64
    error = analysis.dispersion_error("tetrahedron", degree, n, **options)
    assert error * n ** (2 * degree) == pytest.approx(constant, rel=5e-3)


@pytest.mark.parametrize(("order", "printed"), [(2, 4), (4, 12), (6, 7.57), (8, 21.48)])
def test_stability_limits(order, printed):
    limit = analysis.stability_limit(order)
    assert round(limit, 2) == printed
    cosine = sum((-limit) ** k / math.factorial(2 * k) for k in range(order // 2 + 1))
    assert abs(cosine) == pytest.approx(1, abs=1e-12)
    assert analysis.max_step("triangle", 1, order=order) == pytest.approx(math.sqrt(limit / 6))


@given(st.floats(4, 200))
def test_linear_triangles_match_the_hexagonal_stencil(n):
    k = 2 * np.pi / (n * math.sqrt(math.sqrt(3) / 4))
    angles = np.linspace(0, np.pi / 6, 31)[:, None] + np.arange(3) * np.pi / 3
    eigenvalues = 8 / 3 * (np.sin(k * np.cos(angles) / 2) ** 2).sum(axis=1)
    dt = math.sqrt(4 / 6)
    expected = np.abs(2 / dt * np.arcsin(dt * np.sqrt(eigenvalues) / 2) / k - 1).max()
    assert analysis.dispersion_error("triangle", 1, n) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("vp_vs", [1.5, 4])
def test_elastic_linear_triangles_match_a_lattice_of_springs(vp_vs):
    # At vp^2 = 3 vs^2 the lattice has central springs alone; any other ratio adds a multiple of
    # the scalar stencil. Each edge e contributes 8/3 sin^2(k.e / 2) (a I + b e e^T).
    a, b = (3 - vp_vs**2) / 2, 2 * (vp_vs**2 - 1)
    edges = np.array([(math.cos(t), math.sin(t)) for t in np.arange(3) * np.pi / 3])
    springs = a * np.eye(2) + b * np.einsum("ei,ej->eij", edges, edges)

    def eigenvalues(k):
        return np.linalg.eigvalsh(np.tensordot(8 / 3 * np.sin(k @ edges.T / 2) ** 2, springs, 1))

    phases = np.array(list(itertools.product(np.arange(120) * np.pi / 60, repeat=2)))
    dt = math.sqrt(4 / eigenvalues(phases @ np.linalg.inv(edges[:2].T)).max())
    assert analysis.max_step("triangle", 1, vp_vs=vp_vs) == pytest.approx(dt, rel=1e-4)

    omega = 2 * np.pi / (20 * math.sqrt(math.sqrt(3) / 4))
    angles = np.linspace(0, np.pi / 6, 31)
    errors = {}
    for index, (wave, speed) in enumerate({"S": 1, "P": vp_vs}.items()):
        s = eigenvalues(omega / speed * np.column_stack([np.cos(angles), np.sin(angles)]))[:, index]
        expected = np.abs(2 / dt * np.arcsin(dt * np.sqrt(s) / 2) / omega - 1).max()
        errors[wave] = analysis.dispersion_error("triangle", 1, 20, vp_vs=vp_vs, wave=wave)
        assert errors[wave] == pytest.approx(expected, rel=1e-3)
    assert analysis.dispersion_error("triangle", 1, 20, vp_vs=vp_vs) == max(errors.values())


@pytest.mark.parametrize("wave", ["P", "S"])
@pytest.mark.parametrize(
    ("cell", "degree"), [("triangle", 2), ("triangle", 4), ("tetrahedron", 2), ("tetrahedron", 3)]
)
def test_elastic_errors_fall_at_twice_the_degree(cell, degree, wave):
    coarse, fine = (
        analysis.dispersion_error(cell, degree, n, vp_vs=2, wave=wave)
        for n in (48 / degree, 96 / degree)
    )
    assert math.log2(coarse / fine) == pytest.approx(2 * degree, abs=0.2)


def test_a_rule_without_symmetry_is_followed_through_the_whole_zone():
    element = ml.definition("triangle", 2)
    kind = basix.QuadratureType.gauss_jacobi
    rule = ml.Rule(*basix.make_quadrature(basix.CellType.triangle, 3, kind))
    bloch, n = Bloch(element, rule, None), 6
    phases = np.array(list(itertools.product(np.arange(24) * np.pi / 12, repeat=2)))
    largest = max(
        np.linalg.eigvalsh(bloch.matrix(k))[-1] for k in phases @ np.linalg.inv(lattice(2))
    )
    dt = math.sqrt(4 / largest)
    assert analysis.max_step(element, rule=rule, order=2) == pytest.approx(dt, rel=1e-3)
    k = 2 * np.pi / (n * math.sqrt(math.sqrt(3) / 4))
    vectors = [k * np.array([math.cos(t), math.sin(t)]) for t in np.linspace(0, np.pi, 181)]
    s = np.array([np.linalg.eigvalsh(bloch.matrix(vector))[0] for vector in vectors])
    expected = np.abs(np.arccos(1 - dt**2 * s / 2) / dt / k - 1).max()
    error = analysis.dispersion_error(element, n, rule=rule, order=2)
    assert error == pytest.approx(expected, rel=1e-3)


@given(st.integers(1, 6), st.floats(-11, -5), st.sampled_from([None, 2]))
def test_elements_per_wavelength_inverts_the_error(degree, exponent, order):
    error = 10**exponent
    n = analysis.elements_per_wavelength("triangle", degree, error, order=order)
    assert 0.8 < analysis.dispersion_error("triangle", degree, n, order=order) / error < 1.02


def test_elements_per_wavelength_of_tetrahedra():
    law = (1.09 / 1e-6) ** (1 / 6)
    assert analysis.elements_per_wavelength("tetrahedron", 3, 1e-6) == pytest.approx(law, rel=5e-3)
    # The smooth curve crosses 1e-3 near 3.05, but a stop band at 3.24 lifts the error again.
    assert 3.24 < analysis.elements_per_wavelength("tetrahedron", 3) < 3.4
    n = analysis.elements_per_wavelength("tetrahedron", 2, vp_vs=2)
    assert analysis.dispersion_error("tetrahedron", 2, n, vp_vs=2) == pytest.approx(1e-3, rel=0.02)


def test_a_definition_stands_for_cell_and_degree():
    element = ml.definition("triangle", 3)
    error = analysis.dispersion_error("triangle", 3, 8)
    assert analysis.dispersion_error(element, 8) == error
    assert analysis.dispersion_error(element, 3, 8) == error
    assert analysis.dispersion_error(element, elements_per_wavelength=8) == error
    assert analysis.elements_per_wavelength(element, error) == pytest.approx(8, rel=1e-3)
    assert analysis.elements_per_wavelength(element, error=error) == pytest.approx(8, rel=1e-3)


def test_a_wrong_rule_reaches_no_small_error():
    rule = ml.stiffness_rule("triangle", 2)
    with pytest.raises(ValueError, match="does not fall"):
        analysis.elements_per_wavelength(
            "triangle", 2, rule=ml.Rule(rule.points, 1.009 * rule.weights)
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"elements_per_wavelength": None}, "elements_per_wavelength must be a number above 0"),
        ({"elements_per_wavelength": math.nan}, "elements_per_wavelength"),
        ({"order": 3}, "2, 4, 6 or 8"),
        ({"vp_vs": 1.1}, "vp_vs must be a number above 1.155"),
        ({"wave": "P"}, "when vp_vs is given"),
        ({"wave": "Rayleigh", "vp_vs": 2}, '"P" or "S"'),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        analysis.dispersion_error("tetrahedron", 2, **{"elements_per_wavelength": 8, **options})


@pytest.mark.parametrize("error", [0, 1e-15, 0.5])
def test_errors_out_of_reach_are_refused(error):
    with pytest.raises(ValueError, match=r"between 1e-12 and 0\.1"):
        analysis.elements_per_wavelength("triangle", 2, error)
