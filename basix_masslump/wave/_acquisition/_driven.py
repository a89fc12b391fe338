"""A boundary that is moved as prescribed."""

import numpy as np
from dolfinx import fem

from basix_masslump._types import Array
from basix_masslump.wave._acquisition._sources import Wavelet


class Driven:
    """Holds the dofs of a Dirichlet condition at its value times `wavelet(t)`.

    It goes in `sources=`, and keeps the order of the scheme. Several on the same dofs add.

    Args:
        bc: One of the system's `bcs`. Its value is read when the stepper is created.
        wavelet: A callable of the time. It is also called up to four steps outside the time span.

    Attributes:
        bc: The condition.
        wavelet: The wavelet.
    """

    def __init__(self, bc: fem.DirichletBC, wavelet: Wavelet):
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"bc must be a condition from fem.dirichletbc, not {bc!r}.")
        if not callable(wavelet):
            raise TypeError(
                "A wavelet is a callable of the time, such as wave.ToneBurst(frequency, cycles), "
                f"not {type(wavelet).__name__}."
            )
        self.bc, self.wavelet = bc, wavelet

    def signal(self, t: float) -> Array:
        """Return the factor on the condition's value at a time."""
        return np.array([self.wavelet(t)], dtype=np.float64).ravel()
