"""The moment tensor of slip on a fault."""

from typing import Literal

import numpy as np
import numpy.typing as npt

from basix_masslump._types import Array


def moment_tensor(
    strike: npt.ArrayLike,
    dip: npt.ArrayLike,
    rake: npt.ArrayLike,
    moment: npt.ArrayLike = 1.0,
    *,
    axes: Literal["NED", "ENU"] = "NED",
) -> Array:
    """Return the double couple of a fault, shape `(3, 3)`, or `(n, 3, 3)` for arrays.

    The angles are in degrees, in the convention of Aki and Richards.

    Args:
        strike: Clockwise from north, with the fault dipping to the right.
        dip: Down from the horizontal.
        rake: The direction in which the hanging wall slips, anticlockwise from the strike: 0 is
            left-lateral, 90 a thrust.
        moment: The scalar moment.
        axes: What x, y and z point to. "NED" is north, east, down. "ENU" is east, north, up, as in
            a mesh in UTM coordinates.
    """
    if axes not in ("NED", "ENU"):
        raise ValueError(f'axes must be "NED" or "ENU", not {axes!r}.')
    phi, delta, lam = np.radians(np.broadcast_arrays(strike, dip, rake))
    along = np.stack([np.cos(phi), np.sin(phi), 0 * phi], axis=-1)
    up_dip = np.stack(
        [np.sin(phi) * np.cos(delta), -np.cos(phi) * np.cos(delta), -np.sin(delta)], axis=-1
    )
    slip = np.cos(lam)[..., None] * along + np.sin(lam)[..., None] * up_dip
    normal = np.cross(along, up_dip)
    if axes == "ENU":
        slip, normal = (v[..., [1, 0, 2]] * [1, 1, -1] for v in (slip, normal))
    couple = slip[..., :, None] * normal[..., None, :]
    return np.asarray(moment, dtype=np.float64)[..., None, None] * (
        couple + couple.swapaxes(-1, -2)
    )
