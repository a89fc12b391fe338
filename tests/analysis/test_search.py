import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import basix_masslump as ml
from basix_masslump import analysis
from basix_masslump.analysis._moments import moments, space_polynomials
from basix_masslump.analysis._solve import polish

pytestmark = pytest.mark.serial


def distance(a, b):
    rows, others = (np.column_stack([rule.points, rule.weights]) for rule in (a, b))
    return np.abs(rows[:, None] - others).max(axis=2).min(axis=1).max()


def monomial_error(rule, i, j):
    """The relative error on x^i y^j, in rational arithmetic."""
    total = sum(
        Fraction(w) * Fraction(x) ** i * Fraction(y) ** j
        for (x, y), w in zip(rule.points, rule.weights)
    )
    return abs(total * math.factorial(i + j + 2) / (math.factorial(i) * math.factorial(j)) - 1)


@pytest.mark.parametrize(
    ("degree", "nodes", "orbits", "trials"),
    [
        (2, 15, None, 50),
        (2, 15, {"31": 2, "22": 1}, 50),
        (3, 32, None, 200),
        (4, 60, {"4": 1, "31": 2, "22": 1, "211": 3}, 2500),
    ],
)
def test_the_papers_rules_are_found(degree, nodes, orbits, trials):
    rules = analysis.search_rules("tetrahedron", degree, nodes=nodes, orbits=orbits, trials=trials)
    published = ml.stiffness_rule("tetrahedron", degree, nodes=nodes)
    assert {len(rule) for rule in rules} == {len(published)}
    assert min(distance(rule, published) for rule in rules) < 1e-15


def test_the_ten_point_rule_is_rejected_for_one_mode():
    options = dict(orbits={"31": 1, "22": 1}, trials=100)
    assert analysis.search_rules("tetrahedron", 2, **options) == []
    (rule,) = analysis.search_rules("tetrahedron", 2, keep_rejected=True, **options)
    report = analysis.check("tetrahedron", 2, rule=rule)
    assert (len(rule), report.failed) == (10, ("C7",))
    assert report["C7"].margins["gradient modes"] == 1
    assert set(rule.weights) == {1 / 360, 7 / 270}


def test_radons_rule_comes_out_to_the_last_digit():
    (rule,) = analysis.search_rules("triangle", 2, orbits={"3": 1, "21": 2}, space="P5", trials=50)
    root = Fraction(math.isqrt(15 * 10**60), 10**30)
    assert set(rule.weights) == {9 / 80, float((155 - root) / 2400), float((155 + root) / 2400)}
    assert {float((6 - root) / 21), float((9 + 2 * root) / 21)} < set(rule.points.ravel())


@pytest.mark.parametrize("degree", range(2, 7))
def test_the_triangles_rules_are_among_the_smallest_and_have_the_largest_step(degree):
    own = ml.stiffness_rule("triangle", degree)
    rules = analysis.search_rules("triangle", degree, trials={5: 200, 6: 200}.get(degree, 30))
    assert {len(rule) for rule in rules} == {len(own)}
    assert min(distance(rule, own) for rule in rules) < 1e-15
    steps = [analysis.max_step("triangle", degree, rule=rule) for rule in rules]
    assert analysis.max_step("triangle", degree) == pytest.approx(max(steps), rel=1e-9)


def test_the_mass_rule_of_degree_six_has_full_precision():
    element = ml.definition("triangle", 6)
    equations = moments("triangle", space_polynomials("triangle", f"P4*({element.space})"))
    assert polish(equations, element.mass) == element.mass
    rule = ml.mass_rule(element)
    assert max(monomial_error(rule, i, j) for i in range(11) for j in range(11 - i)) < 5e-16


@settings(max_examples=5)
@given(st.integers(0, 2**32))
def test_a_family_gives_distinct_admissible_rules_that_depend_on_the_seed_alone(seed):
    options = dict(orbits={"21": 3}, trials=20, seed=seed)
    rules = analysis.search_rules("triangle", 3, **options)
    assert len(rules) > 1
    assert rules == analysis.search_rules("triangle", 3, **options)
    for index, rule in enumerate(rules):
        assert analysis.check("triangle", 3, rule=rule).failed == ()
        assert rule.points.min() > 0 and rule.points.sum(axis=1).max() < 1
        assert max(monomial_error(rule, i, 5 - i) for i in range(6)) < 1e-15
        assert all(distance(rule, other) > 1e-6 for other in rules[:index])


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_degree_one_gets_the_centre(cell):
    assert analysis.search_rules(cell, 1) == [ml.stiffness_rule(cell, 1)]


def test_a_found_rule_completes_a_definition():
    bare = replace(ml.definition("triangle", 4), stiffness=())
    rule = analysis.search_rules(bare, trials=20)[0]
    assert analysis.check(replace(bare, stiffness=rule)).failed == ()


def test_configurations_need_more_than_enough_parameters():
    found = analysis.configurations("tetrahedron", 3, points=20)
    # Five orbits "31" have ten parameters for eight equations, but all lie on the same lines.
    assert found == [{"31": 2, "22": 2}]
    # Few random rules show the full rank of this one.
    assert {"4": 1, "31": 3, "22": 3, "211": 2} in analysis.configurations(
        "tetrahedron", 4, points=55
    )


def test_too_few_parameters_give_an_empty_list():
    assert analysis.search_rules("tetrahedron", 3, orbits={"31": 1}, trials=20) == []


def test_progress(capsys):
    analysis.search_rules("triangle", 2, orbits={"111": 1}, trials=7, progress=True)
    assert "7 of 7 starts, 1 admissible" in capsys.readouterr().err
    analysis.search_rules("triangle", 2, orbits={"111": 1}, trials=7, progress=False)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"orbits": {"21": 1}}, "no orbit '21'.*'211'"),
        ({"orbits": {"4": 2}}, "at most one"),
        ({"orbits": {"31": -1}}, "must be 0, 1, 2"),
        ({"orbits": {"31": 1.5}}, "must be 0, 1, 2"),
        ({"orbits": {}}, "at least one orbit"),
        ({"orbits": [1, 2]}, "mapping"),
        ({"trials": 0}, "trials must be a positive integer"),
        ({"space": "Q2"}, "Cannot read the space"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        analysis.search_rules("tetrahedron", 2, **options)
