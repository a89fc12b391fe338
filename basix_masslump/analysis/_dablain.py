"""What Dablain's time stepping does to one mode: its stability limit and its frequency."""

import math

import numpy as np
from numpy.polynomial import Polynomial

from basix_masslump._types import Array


def _versine(order: int) -> Polynomial:
    """Return the scheme's 1 - cos(omega dt), a polynomial in dt^2 s for the eigenvalue s."""
    if np.ndim(order) or order not in (2, 4, 6, 8):
        raise ValueError(f"The order of the time stepping must be 2, 4, 6 or 8, not {order!r}.")
    terms = range(1, int(order) // 2 + 1)
    return Polynomial([0, *(-((-1) ** k) / math.factorial(2 * k) for k in terms)])


def stability_limit(order: int) -> float:
    """Return c_K: the scheme of this order is stable while dt^2 s_max <= c_K.

    Args:
        order: 2, 4, 6 or 8, which give 4, 12, 7.57... and 21.48...
    """
    versine = _versine(order)
    roots = np.concatenate([Polynomial(versine.coef[1:]).roots(), (versine - 2).roots()])
    return float(min(root.real for root in roots if root.imag == 0 and root.real > 0))


def frequency(eigenvalues: Array, dt: float, order: int) -> Array:
    """Return the angular frequencies with which the scheme advances modes of M^-1 K."""
    # The arccosine of 1 - versine would lose half the digits of a long wave.
    return 2 / dt * np.arcsin(np.sqrt(np.clip(_versine(order)(dt**2 * eigenvalues) / 2, 0, 1)))
