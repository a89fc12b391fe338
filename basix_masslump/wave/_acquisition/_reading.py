"""What the stepper needs of a set of receivers."""

from collections.abc import Mapping
from dataclasses import dataclass

import scipy.sparse

from basix_masslump._types import Array
from basix_masslump.wave._acquisition._quantities import Stresses


@dataclass(frozen=True, eq=False)
class Reading:
    """A linear map from a system's fields to the values of some receivers.

    Attributes:
        points: As in `Traces`.
        names: As in `Traces`.
        quantity: As in `Traces`.
        fitted: Whether the receivers were given the system, and not just a space.
        weights: For at least one field, by name, a matrix from its owned entries to the values
            `(receiver, component)`. The shares of the fields and of the ranks add up.
        stresses: How the weights follow from the solid's moduli, if they do.
    """

    points: Array
    names: tuple[str, ...] | None
    quantity: str
    fitted: bool
    weights: Mapping[str, scipy.sparse.csr_array]
    stresses: Stresses | None = None

    @property
    def size(self) -> int:
        """The number of values."""
        return next(iter(self.weights.values())).shape[0]
