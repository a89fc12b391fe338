import re

import numpy as np
import pytest

import basix_masslump as ml
from basix_masslump.kernel._generate import generate

pytestmark = pytest.mark.serial


def multiplications(element, rule):
    header = generate(element, rule, "scalar", np.dtype(np.float64)).header
    return 2 * sum(int(rows) * int(modes) for rows, modes in re.findall(r"X\((\d+), (\d+)", header))


@pytest.mark.parametrize(
    ("degree", "nodes", "split", "plain"),
    [(2, 15, 306, 1260), (3, 32, 1008, 4032), (4, 60, 4572, 18360), (4, 65, 5820, 23400)],
)
def test_symmetry_saves_three_quarters_of_the_work(degree, nodes, split, plain):
    element = ml.definition("tetrahedron", degree, nodes=nodes)
    rule = ml.stiffness_rule(element)
    assert multiplications(element, rule) == split
    assert multiplications(element, ml.Rule(rule.points * 0.999, rule.weights)) == plain
