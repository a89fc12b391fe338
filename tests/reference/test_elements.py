import dataclasses
import itertools
import math
import pickle

import basix
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import basix_masslump as ml
from helpers.systems import each_element

pytestmark = pytest.mark.serial


def monomials(dim, degree):
    return [e for e in itertools.product(range(degree + 1), repeat=dim) if sum(e) <= degree]


def values(element, points):
    return ml.element(element).tabulate(0, np.array(points))[0]


def test_the_table_has_the_published_elements():
    assert [d.name for d in ml.definitions("tetrahedron")] == "1n4 2n15 3n32 4n60 4n61 4n65".split()
    assert [d.name for d in ml.definitions("triangle")] == "1n3 2n7 3n12 4n18 5n30 6n39".split()
    points = [len(ml.stiffness_rule(d)) for d in ml.definitions("tetrahedron")]
    assert points == [1, 14, 21, 51, 60, 60]
    assert ml.element(basix.CellType.tetrahedron, 4).dim == 65


@each_element()
def test_the_basis_is_nodal_at_the_mass_points(element):
    nodes = ml.mass_rule(element).points
    assert np.abs(values(element, nodes) - np.eye(element.nodes)).max() < 1e-13


@each_element()
def test_the_space_holds_its_polynomials_and_bubbles_and_not_the_next_degree(element):
    dim, p = element.dimension, element.degree
    nodes = ml.mass_rule(element).points
    x = np.random.default_rng(0).dirichlet(np.ones(dim + 1), 80)[:, 1:]

    def error(f):
        return np.abs(values(element, x) @ f(nodes) - f(x)).max()

    assert max(error(lambda y, e=e: np.prod(y**e, axis=1)) for e in monomials(dim, p)) < 1e-13
    assert error(lambda y: y[:, 0] ** (p + 1)) > 1e-5
    if p > 1:  # a face bubble and the cell bubble, times a polynomial of degree p - 2
        for factors in (2, dim):

            def bubble(y, k=factors):
                return (1 - y.sum(axis=1)) * y[:, :k].prod(axis=1) * y[:, -1] ** (p - 2)

            assert error(bubble) < 1e-14


@each_element()
def test_the_rules_are_positive_and_integrate_monomials(element):
    dim, p = element.dimension, element.degree
    for rule, degree in (ml.mass_rule(element), 2 * p - 2), (ml.stiffness_rule(element), 2 * p - 2):
        assert rule.weights.min() > 0
        for e in monomials(dim, degree):
            exact = math.prod(map(math.factorial, e)) / math.factorial(sum(e) + dim)
            assert rule.weights @ np.prod(rule.points**e, axis=1) == pytest.approx(exact, rel=1e-13)


def test_rules_and_definitions_are_immutable_values():
    rule = ml.stiffness_rule("tetrahedron", 3)
    for copy in rule, pickle.loads(pickle.dumps(rule)):
        assert copy == rule and hash(copy) == hash(rule)
        with pytest.raises(ValueError, match="read-only"):
            copy.weights[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        ml.definition("triangle", 2).degree = 3
    assert rule != ml.Rule(rule.points, np.nextafter(rule.weights, 1))


@given(st.integers(1, 24), st.integers(26, 49), st.permutations(range(4)))
def test_a_symmetric_rule_can_stand_for_its_orbits(a, b, order):
    point = np.array([a, a, b, 100 - 2 * a - b])[list(order)] / 100
    base = ml.definition("tetrahedron", 2)
    element = dataclasses.replace(base, stiffness=[{"weight": 0.01, "point": point}])
    rule = ml.stiffness_rule(element)
    assert len(rule) == len(set(itertools.permutations(point)))
    again = ml.stiffness_rule(dataclasses.replace(base, stiffness=rule))
    assert np.abs(again.points - rule.points).max() < 1e-15


def own(**changes):
    return dataclasses.replace(ml.definition("triangle", 2), **changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ml.element("hexahedron", 2), "gll_warped.*GLL"),
        (lambda: ml.element(basix.CellType.interval, 2), "GLL"),
        (lambda: ml.element("prism", 2), "triangle"),
        (lambda: ml.element("tetrahedron", 5), "1 to 4"),
        (lambda: ml.element("triangle", 0), "1 to 6"),
        (lambda: ml.element("tetrahedron", 4, nodes=62), r"\[60, 61, 65\]"),
        (lambda: ml.element("triangle", 2, dtype=complex), "float32 or float64"),
        (lambda: ml.element(own(), 3), "contradicts"),
        (lambda: ml.element(own(space="P2")), "C1"),
        (lambda: own(space="P2 - Be"), "Cannot read"),
        (lambda: own(mass=[(1, (0.5, 0.6, 0))]), "sum to one"),
        (lambda: own(stiffness=ml.Rule([[0.1, 0.2]], [0.5])), "not symmetric"),
        (lambda: ml.stiffness_rule(own(stiffness=())), "search_rules"),
        (lambda: ml.Rule([[0.1, 0.2]], [0.5, 0.5]), "shape"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
