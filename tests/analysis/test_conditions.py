import subprocess
import sys
from dataclasses import replace

import basix
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import basix_masslump as ml
from basix_masslump import analysis

pytestmark = pytest.mark.serial

CENTRE = (1 / 3, 1 / 3, 1 / 3)
TRIANGLE = ml.definition("triangle", 2)


@pytest.mark.parametrize("element", ml.definitions(), ids=lambda e: e.name)
@pytest.mark.parametrize("rule", [None, "exact"])
def test_built_in_elements_meet_all_conditions(element, rule):
    report = analysis.check(element.cell, element.degree, nodes=element.nodes, rule=rule)
    assert report.failed == ()
    assert list(report.conditions) == [f"C{i}" for i in range(1, 9)]
    assert report["C4"].margins["smallest weight"] == min(o.weight for o in element.mass)


def test_c1_fails_with_a_function_too_many():
    report = analysis.check(replace(TRIANGLE, space="P2 + Be*P1"), rule="exact")
    assert "C1" in report.failed
    assert (report["C1"].margins["dimension"], report["C1"].margins["rank"]) == (9, 7)


def test_c2_fails_with_a_node_off_the_centre():
    rule = ml.mass_rule(TRIANGLE)
    points = np.array(rule.points)
    points[-1, 0] += 0.01
    report = analysis.check(TRIANGLE, mass=ml.Rule(points, rule.weights))
    assert report.failed == ("C2", "C5")
    assert report["C2"].margins["residual"] == pytest.approx(0.02)


def test_c3_fails_for_crouzeix_raviart():
    element = replace(ml.definition("triangle", 1), mass=[(1 / 6, (0.5, 0.5, 0))])
    assert analysis.check(element).failed == ("C3",)


def test_c4_fails_for_plain_p2():
    mass = [(-1 / 120, (1, 0, 0, 0)), (1 / 30, (0.5, 0.5, 0, 0))]
    report = analysis.check(ml.Definition("tetrahedron", 2, "P2", mass), rule="exact")
    assert report.failed == ("C4",)
    assert report["C4"].margins == {"smallest weight": -1 / 120}


def test_c5_fails_with_other_weights_or_too_small_a_space():
    mass = [(1 / 14, orbit.point) for orbit in TRIANGLE.mass]
    assert analysis.check(replace(TRIANGLE, mass=mass)).failed == ("C5",)
    report = analysis.check(replace(ml.definition("triangle", 1), degree=2), rule="exact")
    assert report.failed == ("C5",)
    assert report["C5"].margins["polynomials missing from the space"] == 3


def test_c6_fails_with_a_negative_weight():
    rule = ml.Rule(*basix.make_quadrature(basix.CellType.tetrahedron, 7))
    assert analysis.check("tetrahedron", 3, rule=rule).failed == ("C6",)


def test_c7_fails_for_strain_alone():
    # Seven points give 21 strain values, and the element has 24 - 3 modes that should strain.
    rule = ml.Rule(*basix.make_quadrature(basix.CellType.triangle, 5))
    report = analysis.check("triangle", 3, rule=rule)
    assert report.failed == ("C7",)
    assert report["C7"].margins == {"gradient modes": 0, "strain modes": 1}
    assert "C7 spurious-free       FAILED  gradient modes 0, strain modes 1" in str(report)


def test_c7_counts_the_modes_that_one_point_cannot_see():
    report = analysis.check(TRIANGLE, rule=ml.Rule([CENTRE[1:]], [0.5]))
    assert report["C7"].margins == {"gradient modes": 7 - 2 - 1, "strain modes": 14 - 3 - 3}


def test_c8_fails_for_the_mass_rule_of_degree_six():
    assert analysis.check("triangle", 6, rule=ml.mass_rule("triangle", 6)).failed == ("C8",)


@given(st.floats(1e-8, 1), st.integers(1, 4))
def test_scaled_weights_give_their_error_as_the_residual(excess, degree):
    rule = ml.stiffness_rule("triangle", degree)
    report = analysis.check(
        "triangle", degree, rule=ml.Rule(rule.points, rule.weights * (1 + excess))
    )
    assert report.failed == ("C8",)
    assert report["C8"].margins["residual"] == pytest.approx(excess, rel=1e-5)


def test_an_element_without_a_stiffness_rule_says_so():
    report = analysis.check(replace(TRIANGLE, stiffness=()))
    assert report.failed == ("C6", "C7", "C8")
    assert "no stiffness rule" in str(report)


@pytest.mark.parametrize("call", [analysis.check, analysis.max_step])
def test_bad_rules_are_refused(call):
    with pytest.raises(ValueError, match=r"needs \(n, 2\)"):
        call(TRIANGLE, rule=ml.stiffness_rule("tetrahedron", 2))
    with pytest.raises(ValueError, match='"exact"'):
        call(TRIANGLE, rule="gauss")
    with pytest.raises(TypeError, match="Rule"):
        call(TRIANGLE, rule=np.zeros((3, 2)))


def test_analysis_needs_neither_dolfinx_nor_mpi():
    script = (
        "import sys; sys.modules.update(dolfinx=None, mpi4py=None, petsc4py=None)\n"
        "from basix_masslump import analysis\n"
        "assert not analysis.check('triangle', 2).failed and analysis.max_step('triangle', 2)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
