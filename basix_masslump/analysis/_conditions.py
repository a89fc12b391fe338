"""Conditions C1-C8 of Geevers, Mulder and van der Vegt, each with its margin."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import basix
import numpy as np

from basix_masslump._types import Array
from basix_masslump.reference import (
    TOLERANCE,
    Cell,
    Definition,
    Rule,
    barycentric,
    definition,
    highest_degree,
    nodal_rule,
    orthonormal_basis,
    require_rule,
    stiffness_rule,
    tabulate_space,
)

RuleChoice = Rule | Literal["exact"] | None

#: A residual below this is round-off, also for a rule that was printed with 15 digits.
ROUND_OFF = 1e-11


@dataclass(frozen=True)
class Condition:
    """The verdict on one condition.

    Attributes:
        title: What the condition asks.
        passed: Whether it holds.
        margins: The figures behind the verdict, by name. Empty if there is no rule to judge.
    """

    title: str
    passed: bool
    margins: dict[str, float]


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `check`. Print it, or look up a condition as `report["C7"]`.

    It is true if all conditions hold.

    Attributes:
        subject: The element and rule that were checked.
        conditions: The verdicts, from "C1" to "C8".
    """

    subject: str
    conditions: dict[str, Condition]

    @property
    def failed(self) -> tuple[str, ...]:
        """The names of the conditions that do not hold."""
        return tuple(name for name, condition in self.conditions.items() if not condition.passed)

    def __getitem__(self, name: str) -> Condition:
        if name not in self.conditions:
            raise KeyError(f'The conditions are called "C1" to "C8", not {name!r}.')
        return self.conditions[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.conditions)

    def __bool__(self) -> bool:
        return not self.failed

    def __repr__(self) -> str:
        lines = [self.subject]
        for name, c in self.conditions.items():
            margins = ", ".join(f"{key} {value:.3g}" for key, value in c.margins.items())
            verdict = "ok" if c.passed else "FAILED"
            lines.append(f"  {name} {c.title:<19} {verdict:<7} {margins or 'no stiffness rule'}")
        return "\n".join(lines)


def check(
    cell: Cell,
    degree: int | None = None,
    *,
    nodes: int | None = None,
    rule: RuleChoice = None,
    mass: Rule | None = None,
) -> Report:
    """Check an element (C1-C5) and its stiffness rule (C6-C8).

    Args:
        cell: "triangle", "tetrahedron", a `basix.CellType`, or a `Definition`.
        degree: The element's degree.
        nodes: The node count, where a degree has several elements.
        rule: A stiffness rule, "exact", or `None` for the element's own. An element that has
            none yet fails C6-C8.
        mass: Nodes and weights to check in place of the element's. Unlike the orbits of a
            `Definition`, they can lack the symmetry that C2 asks for.
    """
    element = definition(cell, degree, nodes=nodes)
    mass = nodal_rule(element) if mass is None else require_rule(mass, element.dimension, "mass")
    conditions = {
        "C1": _unisolvent(element, mass),
        "C2": _symmetric(mass),
        "C3": _conforming(element, mass),
        "C4": _positive("positive mass", mass),
        "C5": _accurate_mass(element, mass),
    }
    subject = f"{element.cell} {element.name}"
    if rule is None and not element.stiffness:
        titles = {"C6": "positive stiffness", "C7": "spurious-free", "C8": "accurate stiffness"}
        return Report(subject, conditions | {k: Condition(t, False, {}) for k, t in titles.items()})
    stiffness = resolve_rule(element, rule)
    conditions |= {
        "C6": _positive("positive stiffness", stiffness),
        "C7": _spurious_free(element, stiffness),
        "C8": _accurate_stiffness(element, stiffness),
    }
    how = "exact integration" if rule == "exact" else f"a {len(stiffness)}-point stiffness rule"
    return Report(f"{subject} with {how}", conditions)


def resolve_rule(element: Definition, rule: RuleChoice) -> Rule:
    """Return the rule that the user's `rule=` stands for."""
    if not isinstance(rule, str):
        return stiffness_rule(element) if rule is None else require_rule(rule, element.dimension)
    if rule != "exact":
        raise ValueError(f'rule must be a Rule, "exact" or None, not {rule!r}.')
    return gauss_rule(element.cell, 2 * highest_degree(element.cell, element.space))


def admissible(element: Definition, rule: Rule) -> bool:
    """Return whether a rule that meets C8 also meets C6 and C7."""
    return bool(rule.weights.min() > 0) and _spurious_free(element, rule).passed


@functools.cache
def gauss_rule(cell: str, degree: int) -> Rule:
    """Return a rule with positive weights that is exact to this degree."""
    kind = basix.QuadratureType.gauss_jacobi
    return Rule(*basix.make_quadrature(basix.CellType[cell], degree, kind))


def asymmetry(rule: Rule) -> float:
    """Return how far the cell's symmetries move a point, or change a weight, off the rule."""
    x = barycentric(rule.points)
    table = np.column_stack([x, rule.weights])
    images = (table[:, [*order, -1]] for order in itertools.permutations(range(x.shape[1])))
    return max(np.abs(table[:, None] - image).max(axis=2).min(axis=1).max() for image in images)


def _rank(matrix: Array) -> int:
    return int(np.linalg.matrix_rank(matrix, tol=1e-8)) if matrix.size else 0


def _gradients(element: Definition, points: Array) -> Array:
    """Return the derivatives of the orthonormal basis, shape `(direction, point, function)`."""
    legendre = basix.polynomials.tabulate_polynomial_set(
        basix.CellType[element.cell],
        basix.PolysetType.standard,
        highest_degree(element.cell, element.space),
        1,
        np.array(points),
    )
    return (orthonormal_basis(element.cell, element.space) @ legendre[1:]).transpose(0, 2, 1)


def _unisolvent(element: Definition, mass: Rule) -> Condition:
    values = tabulate_space(element.cell, element.space, mass.points)
    count, size, rank = *values.shape, _rank(values)
    margins = {"nodes": count, "dimension": size, "rank": rank}
    smallest = float(np.linalg.svd(values, compute_uv=False)[-1])
    return Condition("unisolvent", count == size == rank, margins | {"singular value": smallest})


def _symmetric(mass: Rule) -> Condition:
    # Every space that a formula can describe is symmetric, which leaves the nodes.
    residual = float(asymmetry(mass))
    return Condition("symmetric", residual < ROUND_OFF, {"residual": residual})


def _conforming(element: Definition, mass: Rule) -> Condition:
    values = functools.partial(tabulate_space, element.cell, element.space)
    inside = barycentric(resolve_rule(element, "exact").points)
    free = 0
    for i, distance in enumerate(barycentric(mass.points).T):
        facet = inside * (np.arange(inside.shape[1]) != i)
        traces = values(facet[:, 1:] / facet.sum(axis=1, keepdims=True))
        free = max(free, _rank(traces) - _rank(values(mass.points)[np.abs(distance) < TOLERANCE]))
    return Condition("face-conforming", free == 0, {"free modes on a facet": free})


def _positive(title: str, rule: Rule) -> Condition:
    smallest = float(rule.weights.min())
    return Condition(title, smallest > 0, {"smallest weight": smallest})


def _spurious_free(element: Definition, rule: Rule) -> Condition:
    dim = element.dimension
    gradients = _gradients(element, rule.points)
    size = gradients.shape[2]
    # strain[i, j, point, component, function]. An affine map keeps zero strain zero, so the
    # reference cell decides for all cells.
    strain = np.einsum("ipf,jc->ijpcf", gradients, np.eye(dim))
    strain = (strain + strain.swapaxes(0, 1))[np.triu_indices(dim)]
    scalar = size - _rank(gradients.reshape(-1, size)) - 1
    elastic = dim * size - _rank(strain.reshape(-1, dim * size)) - dim * (dim + 1) // 2
    margins: dict[str, float] = {"gradient modes": scalar, "strain modes": elastic}
    return Condition("spurious-free", scalar == elastic == 0, margins)


def _residual(element: Definition, rule: Rule, derivative: bool) -> float:
    """Return the rule's largest error on q v, for q and v of unit L2 norm.

    They range over P(p-2) and U, or over P(p-1) and the derivatives of U.
    """
    exact = resolve_rule(element, "exact")
    if element.degree == 1:  # The paper asks nothing here, but constants have to be right.
        return float(abs(rule.weights.sum() / exact.weights.sum() - 1))
    points = np.vstack([exact.points, rule.points])
    q = tabulate_space(element.cell, f"P{element.degree - 2 + derivative}", points)
    v = tabulate_space(element.cell, element.space, points)
    if derivative:
        v = np.hstack(list(_gradients(element, points)))
        _, norms, rows = np.linalg.svd(
            np.sqrt(exact.weights)[:, None] * v[: len(exact)], full_matrices=False
        )
        v = v @ (rows[norms > 1e-8].T / norms[norms > 1e-8])
    errors = (q.T * np.concatenate([-exact.weights, rule.weights])) @ v
    return float(np.linalg.norm(errors, 2))


def _accurate_mass(element: Definition, mass: Rule) -> Condition:
    residual = _residual(element, mass, derivative=False)
    margins = {"residual": residual}
    spaces = element.space, f"{element.space} + P{element.degree}"
    size, complete = (len(orthonormal_basis(element.cell, space)) for space in spaces)
    if complete > size:
        margins["polynomials missing from the space"] = complete - size
    return Condition("accurate mass", residual < ROUND_OFF and complete == size, margins)


def _accurate_stiffness(element: Definition, rule: Rule) -> Condition:
    residual = _residual(element, rule, derivative=True)
    return Condition("accurate stiffness", residual < ROUND_OFF, {"residual": residual})
