"""The search for symmetric stiffness rules."""

import itertools
import sys
import time
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from basix_masslump._types import Array
from basix_masslump.analysis._conditions import admissible, resolve_rule
from basix_masslump.analysis._configurations import (
    configurations,
    pattern_of,
    require_count,
    solvable,
)
from basix_masslump.analysis._moments import (
    Moments,
    Polynomial,
    moments,
    space_polynomials,
    stiffness_polynomials,
)
from basix_masslump.analysis._solve import Pattern, descend, polish, random_starts
from basix_masslump.reference import (
    Cell,
    Definition,
    Orbit,
    Rule,
    barycentric,
    definition,
    expand,
    orbit_points,
)

_BATCH = 500
#: Rules, or points of one rule, that are closer than this are the same.
_DISTINCT = 1e-4
#: A coordinate below this has converged to the boundary.
_ZERO = 1e-6
_SECONDS_BETWEEN_LINES = 5


def search_rules(
    cell: Cell,
    degree: int | None = None,
    *,
    nodes: int | None = None,
    orbits: Mapping[str, int] | None = None,
    trials: int = 1000,
    seed: int = 0,
    space: str | None = None,
    keep_rejected: bool = False,
    progress: bool | None = None,
) -> list[Rule]:
    """Find symmetric stiffness rules that meet C6-C8, from random starts.

    A configuration with more parameters than equations has whole families of rules. Then the
    result is a sample of them, led by those that spend the spare parameters on being exact for
    all polynomials of a higher degree.

    Args:
        cell: "triangle", "tetrahedron", a `basix.CellType`, or a `Definition`.
        degree: The element's degree.
        nodes: The node count, where a degree has several elements.
        orbits: How many orbits of each type, such as `{"4": 1, "31": 2, "211": 1}`. A
            tetrahedron has "4", "31", "22", "211" and "1111"; a triangle "3", "21" and "111".
            `None` tries all `configurations` by growing number of points, and stops after the
            first number that gives an admissible rule.
        trials: The number of starts for each configuration.
        seed: The seed of the starts.
        space: Polynomials to integrate exactly besides those of C8, such as `"P5 + Bf*P3"`.
        keep_rejected: Also return the rules that fail C7 or have points on the cell's boundary.
        progress: Whether to print lines to `sys.stderr`. By default a long search does.

    Returns:
        Distinct rules with positive weights and points inside the cell, correctly rounded, fewest
        points first. The list is empty if none was found.
    """
    element = definition(cell, degree, nodes=nodes)
    require_count("trials", trials)
    if isinstance(seed, str | float) or (isinstance(seed, int) and seed < 0):
        raise ValueError(f"seed must be 0, 1, 2, ..., not {seed!r}.")
    if not isinstance(space, str | None):
        raise TypeError(f'space must be a formula such as "P5 + Bf*P3", not {space!r}.')
    polynomials = stiffness_polynomials(element)
    if space is not None:
        polynomials |= space_polynomials(element.cell, space)
    groups = _by_size(element) if orbits is None else [[orbits]]
    report = _reporter(progress)
    found: list[Rule] = []
    for group in groups:
        accepted = 0
        for configuration in group:
            pattern = pattern_of(element, configuration)
            seen: list[Array] = []
            for equations in _systems(element.cell, polynomials, pattern):
                rng = np.random.default_rng(seed)
                for done in range(0, trials, _BATCH):
                    starts = random_starts(pattern, min(_BATCH, trials - done), rng)
                    for rule in _new_rules(equations, descend(equations, pattern, starts), seen):
                        inside = bool(barycentric(rule.points).min() > _ZERO)
                        passed = inside and admissible(element, rule)
                        accepted += passed
                        if passed or keep_rejected:
                            found.append(rule)
                    report(
                        f"{element.name} {configuration}: {done + len(starts)} of {trials} starts, "
                        f"{accepted} admissible"
                    )
        if accepted:
            break
    return found


def _by_size(element: Definition) -> Iterator[list[dict[str, int]]]:
    """Yield the configurations of each size, up to that of a rule that needs no search."""
    for points in range(1, len(resolve_rule(element, "exact")) + 1):
        yield configurations(element, points=points)


def _systems(cell: str, polynomials: frozenset[Polynomial], pattern: Pattern) -> list[Moments]:
    """Return the equations, after the largest extension by a Pk that the pattern can meet."""
    plain = extended = moments(cell, polynomials)
    for k in itertools.count(1):
        larger = moments(cell, polynomials | space_polynomials(cell, f"P{k}"))
        if k > plain.degree + 2 or not solvable(larger, pattern):
            break
        extended = larger
    return [extended, plain] if len(extended) > len(plain) else [plain]


def _new_rules(equations: Moments, solutions: Array, seen: list[Array]) -> Iterator[Rule]:
    """Yield the polished rules of the solutions that are not in `seen`, and add them to it."""
    for solution in solutions**2:
        # Sorted, so that the order of orbits and coordinates does not matter.
        key = np.sort(np.column_stack([solution[:, 0], np.sort(solution[:, 1:])]), axis=0).ravel()
        if seen and np.abs(np.array(seen) - key).max(axis=1).min() < _DISTINCT:
            continue
        seen.append(key)
        rough = [Orbit(row[0], tuple(row[1:] * (row[1:] > _ZERO))) for row in solution]
        orbits = polish(equations, [Orbit(o.weight / len(orbit_points(o)), o.point) for o in rough])
        if orbits is None or any(o.weight < 1e-8 or min(o.point) < 0 for o in orbits):
            continue
        rule = expand(sorted(orbits, key=lambda o: (len(orbit_points(o)), sorted(o.point))))
        gaps = np.abs(rule.points[:, None] - rule.points).max(axis=2)
        # Where points merge, the rule belongs to a smaller configuration.
        if np.count_nonzero(gaps < 10 * _DISTINCT) == len(rule):
            yield rule


def _reporter(progress: bool | None) -> Callable[[str], None]:
    due = time.monotonic() + (0 if progress else _SECONDS_BETWEEN_LINES)

    def report(line: str) -> None:
        nonlocal due
        if progress is not False and time.monotonic() >= due:
            print(line, file=sys.stderr, flush=True)
            due = time.monotonic() + _SECONDS_BETWEEN_LINES

    return report
