"""Moment tensors: of slip on a fault, and from a catalogue."""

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
    _require_axes(axes)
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


def moment_from_cmt(components: npt.ArrayLike, *, axes: Literal["NED", "ENU"] = "NED") -> Array:
    """Return the moment tensor of a CMT solution, shape `(3, 3)`, or `(n, 3, 3)` for n rows.

    Args:
        components: Mrr, Mtt, Mpp, Mrt, Mrp and Mtp, where r is up, t south and p east. The unit is
            kept: multiply a catalogue's dyne cm by 1e-7 for N m.
        axes: What x, y and z point to, as for `moment_tensor`.
    """
    _require_axes(axes)
    six = np.asarray(components, dtype=np.float64)
    if six.shape[-1:] != (6,):
        raise ValueError(
            "A CMT solution has the six components Mrr, Mtt, Mpp, Mrt, Mrp, Mtp, but these have "
            f"shape {six.shape}."
        )
    up, south, east = np.eye(3)
    turn = np.array([-south, east, -up] if axes == "NED" else [east, -south, up])
    return turn @ six[..., [[0, 3, 4], [3, 1, 5], [4, 5, 2]]] @ turn.T


def _require_axes(axes: str) -> None:
    if axes not in ("NED", "ENU"):
        raise ValueError(f'axes must be "NED" or "ENU", not {axes!r}.')
