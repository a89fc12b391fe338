"""The symmetry split, which makes the reference matrices block sparse.

Nodes and quadrature points are invariant under a group of barycentric permutations in which every
element is its own inverse: the Klein four-group on a tetrahedron, one reflection on a triangle.
A Hadamard transform of the values on each group orbit gives modes that a permutation only
multiplies by 1 or -1; that pattern of signs is the mode's character. A derivative along a
direction with character k maps modes of character c to modes of character c k and to no others,
so all but one in `len(group)` of the matrix entries vanish.

Group elements and characters are numbered so that their product is XOR.
"""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import scipy.linalg

from basix_masslump._types import Array
from basix_masslump.reference import Rule, barycentric

Indices = npt.NDArray[np.intp]

GROUPS = {
    2: ((0, 1, 2), (1, 0, 2)),
    3: ((0, 1, 2, 3), (1, 0, 3, 2), (2, 3, 0, 1), (3, 2, 1, 0)),
}

#: Directions of differentiation in barycentric coordinates, each with a single character.
DIRECTIONS = {
    2: np.array([[1.0, -1, 0], [1, 1, -2]]),
    3: np.array([[1.0, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]),
}

Group = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Modes:
    """A set of points, sorted into group orbits, and its Hadamard transform.

    Attributes:
        order: The points' indices, orbit by orbit, largest orbits first.
        orbit_sizes: The size of each orbit.
        characters: The character of each mode.
        inverse: The inverse of the transform, from modes to values in `order`. It is symmetric.
    """

    order: Indices
    orbit_sizes: list[int]
    characters: Indices
    inverse: Array


def shared_group(dimension: int, *rules: Rule) -> Group:
    """Return the cell's group if it leaves all the rules unchanged, or else the trivial group."""
    group = GROUPS[dimension]
    return group if all(_images(rule, group) is not None for rule in rules) else group[:1]


def direction_characters(dimension: int, group: Group) -> list[int]:
    """Return the character of each of the `DIRECTIONS`."""
    return [_character([v @ v[list(g)] for g in group]) for v in DIRECTIONS[dimension]]


def split(rule: Rule, group: Group) -> Modes:
    """Sort a rule's points into orbits of the group and find the characters of their modes."""
    images = _images(rule, group)
    assert images is not None
    leaders = np.unique(images.min(axis=0))
    orbits = sorted((list(dict.fromkeys(images[:, p])) for p in leaders), key=len, reverse=True)
    characters = [
        _character([mode[orbit.index(image)] for image in images[:, orbit[0]]])
        for orbit in orbits
        for mode in scipy.linalg.hadamard(len(orbit))
    ]
    sizes = [len(orbit) for orbit in orbits]
    inverse = scipy.linalg.block_diag(*(scipy.linalg.hadamard(n) / n for n in sizes))
    return Modes(np.concatenate(orbits), sizes, np.array(characters), inverse)


def _images(rule: Rule, group: Group) -> Indices | None:
    """Return the point onto which each group element maps each point; None if there is none."""
    x, w = barycentric(rule.points), rule.weights
    gaps = np.array([np.abs(x[:, None, list(g)] - x).max(axis=2) for g in group])
    images = gaps.argmin(axis=2)
    one_to_one = (np.sort(images) == np.arange(len(rule))).all()
    same_weights = np.allclose(w[images], w, rtol=1e-14, atol=0)
    return images if one_to_one and same_weights and gaps.min(axis=2).max() < 1e-14 else None


def _character(signs: list[float]) -> int:
    """Return the number of the character that has these signs on the group's elements."""
    return int(np.argmax(scipy.linalg.hadamard(len(signs)) @ signs))
