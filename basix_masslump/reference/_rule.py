"""Quadrature rules as immutable values."""

import hashlib
import math
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from basix_masslump._types import Array


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Rule:
    """An immutable quadrature rule on Basix's reference cell.

    Attributes:
        points: Reference coordinates, shape `(n, dimension)`.
        weights: Weights, shape `(n,)`. They sum to the volume of the reference cell.
    """

    points: Array
    weights: Array

    def __init__(self, points: npt.ArrayLike, weights: npt.ArrayLike):
        try:
            x = np.array(points, dtype=np.float64, order="C")
            w = np.array(weights, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"A rule's points and weights must be arrays of numbers: {error}"
            ) from None
        if x.ndim != 2 or not 1 <= x.shape[1] <= 3 or w.shape != x.shape[:1] or w.size == 0:
            raise ValueError(
                "A rule needs points of shape (n, dimension), in reference coordinates, and "
                f"weights of shape (n,), with n > 0; got {x.shape} and {w.shape}."
            )
        if not (np.isfinite(x).all() and np.isfinite(w).all()):
            raise ValueError("A rule's points and weights must be finite.")
        for name, array in (("points", x), ("weights", w)):
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    def __len__(self) -> int:
        return len(self.weights)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rule) and digest(self) == digest(other)

    def __hash__(self) -> int:
        return hash(digest(self))

    def __reduce__(self) -> tuple[type, tuple[Array, Array]]:
        return Rule, (self.points, self.weights)

    def __repr__(self) -> str:
        return f"<Rule of {len(self)} points in {self.points.shape[1]}D>"


def digest(rule: Rule) -> str:
    """Return a hash of every bit of the rule."""
    return hashlib.sha256(np.column_stack([rule.points, rule.weights]).tobytes()).hexdigest()


def require_rule(rule: object, dimension: int, name: str = "rule") -> Rule:
    """Return the user's `rule=` argument, after checking that it is a rule for this cell."""
    if not isinstance(rule, Rule):
        raise TypeError(f"{name} must be a basix_masslump.Rule(points, weights), not {rule!r}.")
    if rule.points.shape[1] != dimension:
        raise ValueError(
            f"The rule's points have shape {rule.points.shape}, but this cell needs "
            f"(n, {dimension}): reference coordinates, not barycentric ones."
        )
    return rule


def require_volume(rule: Rule, role: str) -> Rule:
    """Return a rule that is to be used, unless its weights follow another convention."""
    inverse_volume, total = math.factorial(rule.points.shape[1]), rule.weights.sum()
    if abs(total * inverse_volume - 1) > 0.01:
        raise ValueError(
            f"The weights of the {role} rule sum to {total:.6g}, so every integral would be wrong. "
            f"Scale them to 1/{inverse_volume}, the volume of Basix's reference cell, whose "
            "vertices are the origin and the unit points."
        )
    return rule
