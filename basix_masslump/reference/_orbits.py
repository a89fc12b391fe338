"""Orbits: points that the symmetries of the cell map onto each other, with one weight."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from basix_masslump._types import Array
from basix_masslump.reference._cell import barycentric
from basix_masslump.reference._rule import Rule

#: Barycentric coordinates closer than this count as equal.
TOLERANCE = 1e-12


class Orbit(NamedTuple):
    """All distinct permutations of one point, each with the same weight.

    Attributes:
        weight: The weight of each point.
        point: Barycentric coordinates of one of the points.
    """

    weight: float
    point: tuple[float, ...]


def orbit_points(orbit: Orbit) -> Array:
    """Return the barycentric coordinates of all the orbit's points, in a fixed order."""
    # Merge coordinates that differ by round-off, or their permutations would count as distinct.
    merged = [next(b for b in orbit.point if abs(a - b) < TOLERANCE) for a in orbit.point]
    merged = [0.0 if abs(a) < TOLERANCE else a for a in merged]
    return np.array(sorted(set(itertools.permutations(merged)), reverse=True))


def expand(orbits: Iterable[Orbit]) -> Rule:
    """Return the rule that consists of these orbits."""
    rows = [(*point[1:], orbit.weight) for orbit in orbits for point in orbit_points(orbit)]
    table = np.array(rows)
    return Rule(table[:, :-1], table[:, -1])


def contract(rule: Rule) -> tuple[Orbit, ...]:
    """Return the orbits of a symmetric rule: the inverse of `expand`."""
    keys = np.column_stack([np.sort(barycentric(rule.points)), rule.weights])
    first = (np.abs(keys[:, None] - keys).max(axis=2) < TOLERANCE).argmax(axis=1)
    orbits = tuple(
        Orbit(float(key[-1]), tuple(key[:-1].tolist())) for key in keys[np.unique(first)]
    )
    points = expand(orbits).points
    gaps = np.abs(points[:, None] - rule.points).max(axis=2).min(axis=1)
    if len(points) != len(rule) or gaps.max() > 10 * TOLERANCE:
        raise ValueError(
            "The rule is not symmetric, so it has no orbits. Pass it as rule= to the call "
            "that should use it."
        )
    return orbits
