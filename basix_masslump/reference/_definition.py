"""An element as immutable data."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np

from basix_masslump.reference._cell import DIMENSIONS, cell_name
from basix_masslump.reference._orbits import TOLERANCE, Orbit, contract, orbit_points
from basix_masslump.reference._rule import Rule, require_rule
from basix_masslump.reference._space import monomials


@dataclass(frozen=True, init=False)
class Definition:
    """A mass-lumped element: a space and two lists of orbits.

    Only the form of the data is checked here; `analysis.check` judges the element. An orbit is
    an `Orbit`, a pair `(weight, point)` or a mapping with those two keys, and a symmetric
    `Rule` can stand for a list of orbits. `dataclasses.replace` makes a changed copy.

    Attributes:
        cell: "triangle" or "tetrahedron".
        degree: The degree p: the space holds all polynomials up to it.
        space: Sums and products of `Pk`, `Bf` (face bubbles) and `Be` (the cell bubble), such
            as `"P3 + Bf*P1 + Be*P1"`.
        mass: The nodes, with their mass weights.
        stiffness: The stiffness rule. It may be empty until one has been found.
    """

    cell: str
    degree: int
    space: str
    mass: tuple[Orbit, ...]
    stiffness: tuple[Orbit, ...]

    def __init__(
        self,
        cell: str | basix.CellType,
        degree: int,
        space: str,
        mass: Iterable[Any] | Rule,
        stiffness: Iterable[Any] | Rule = (),
    ):
        name = cell_name(cell)
        if not isinstance(degree, numbers.Integral) or degree < 1:
            raise ValueError(f"The degree must be a positive integer, not {degree!r}.")
        if not isinstance(space, str):
            raise TypeError(f'The space must be a formula such as "P2 + Be", not {space!r}.')
        monomials(name, space)
        object.__setattr__(self, "cell", name)
        object.__setattr__(self, "degree", int(degree))
        object.__setattr__(self, "space", space)
        object.__setattr__(self, "mass", _orbits(mass, self.dimension))
        object.__setattr__(self, "stiffness", _orbits(stiffness, self.dimension))
        if not self.mass:
            raise ValueError("An element needs at least one mass orbit.")

    @property
    def dimension(self) -> int:
        """The dimension of the cell."""
        return DIMENSIONS[self.cell]

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return sum(len(orbit_points(orbit)) for orbit in self.mass)

    @property
    def name(self) -> str:
        """Degree and node count as the paper writes them, such as "3n32"."""
        return f"{self.degree}n{self.nodes}"


def _orbits(given: Iterable[Any] | Rule, dimension: int) -> tuple[Orbit, ...]:
    if isinstance(given, Rule):
        given = contract(require_rule(given, dimension))
    if not isinstance(given, Iterable):
        raise TypeError(f"mass and stiffness must be lists of orbits, or rules, not {given!r}.")
    orbits = []
    for entry in given:
        try:
            weight, point = Orbit(**entry) if isinstance(entry, Mapping) else entry
            orbit = Orbit(float(weight), tuple(map(float, point)))
        except (TypeError, ValueError):
            raise ValueError(f"An orbit is a pair (weight, point), not {entry!r}.") from None
        if not (
            len(orbit.point) == dimension + 1
            and abs(sum(orbit.point) - 1) < TOLERANCE
            and min(orbit.point) > -TOLERANCE
            and np.isfinite(orbit.weight)
        ):
            raise ValueError(
                f"An orbit needs a finite weight and {dimension + 1} barycentric coordinates "
                f"that are not negative and sum to one; got {entry!r}."
            )
        orbits.append(orbit)
    return tuple(orbits)
