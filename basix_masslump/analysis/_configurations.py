"""Configurations: how many orbits of each type a rule has."""

import itertools
import numbers
from collections.abc import Iterator, Mapping

import numpy as np

from basix_masslump.analysis._moments import Moments, moments, stiffness_polynomials
from basix_masslump.analysis._solve import Pattern, linearise, random_starts
from basix_masslump.reference import Cell, Definition, definition

#: A type's name lists the multiplicities of equal barycentric coordinates; then its pattern.
_TYPES: dict[str, dict[str, tuple[int, ...]]] = {
    "triangle": {"3": (0, 0, 0), "21": (0, 0, 2), "111": (0, 1, 2)},
    "tetrahedron": {
        "4": (0, 0, 0, 0),
        "31": (0, 0, 0, 3),
        "22": (0, 0, 2, 2),
        "211": (0, 0, 2, 3),
        "1111": (0, 1, 2, 3),
    },
}


def configurations(
    cell: Cell, degree: int | None = None, *, nodes: int | None = None, points: int
) -> list[dict[str, int]]:
    """Return the configurations of orbits that `search_rules` tries at one number of points.

    They are those whose parameters can move every moment equation: the Jacobian at a random
    rule has full rank. Any other has a solution only by coincidence.

    Args:
        cell: "triangle", "tetrahedron", a `basix.CellType`, or a `Definition`.
        degree: The element's degree.
        nodes: The node count, where a degree has several elements.
        points: The number of points of the rule.
    """
    element = definition(cell, degree, nodes=nodes)
    require_count("points", points)
    equations = moments(element.cell, stiffness_polynomials(element))
    return [c for c in _of_size(element, points) if solvable(equations, pattern_of(element, c))]


def require_count(name: str, value: object) -> None:
    """Refuse anything but a positive integer."""
    if not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")


def _of_size(element: Definition, points: int) -> Iterator[dict[str, int]]:
    types = _TYPES[element.cell]
    sizes = [len(set(itertools.permutations(pattern))) for pattern in types.values()]
    for counts in itertools.product(range(2), *(range(points // size + 1) for size in sizes[1:])):
        if sum(count * size for count, size in zip(counts, sizes)) == points:
            yield {name: count for name, count in zip(types, counts) if count}


def pattern_of(element: Definition, orbits: Mapping[str, int]) -> Pattern:
    """Return the pattern of a configuration, after checking that it can exist."""
    types = _TYPES[element.cell]
    centre, line, *_ = types
    if not isinstance(orbits, Mapping):
        raise TypeError(
            f"orbits must be a mapping such as { {centre: 1, line: 2} }, not {orbits!r}."
        )
    for name, count in orbits.items():
        if name not in types:
            raise ValueError(f"A {element.cell} has no orbit {name!r}; it has {list(types)}.")
        if not isinstance(count, numbers.Integral) or count < 0:
            raise ValueError(f"The number of orbits {name!r} must be 0, 1, 2, ..., not {count!r}.")
    if orbits.get(centre, 0) > 1:
        raise ValueError(f"The orbit {centre!r} is the cell's centre, so a rule has at most one.")
    if not any(orbits.values()):
        raise ValueError("A configuration needs at least one orbit.")
    return np.repeat(list(types.values()), [orbits.get(name, 0) for name in types], axis=0)


def solvable(equations: Moments, pattern: Pattern) -> bool:
    """Return whether the Jacobian of the equations has full rank at random rules."""
    if sum(len(set(row)) for row in pattern) < len(equations):
        return False
    _, jacobian = linearise(equations, random_starts(pattern, 100, np.random.default_rng(0)))
    return bool(
        np.linalg.matrix_rank(jacobian, tol=equations.tolerance / 10).max() == len(equations)
    )
