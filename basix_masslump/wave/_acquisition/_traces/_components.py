"""What the components of traces are called, and how they change with the axes."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from basix_masslump.wave._acquisition._traces._series import Traces

_VECTOR = {2: "x y", 3: "x y z"}
_SYMMETRIC = {2: "xx yy xy", 3: "xx yy zz yz xz xy"}
#: For each quantity, the lists of components that it can have, by dimension.
QUANTITIES = {
    "field": [_VECTOR],
    "gradient": [_VECTOR, {2: "xx xy yx yy", 3: "xx xy xz yx yy yz zx zy zz"}],
    "strain": [_SYMMETRIC],
    "rotation": [{2: "z", 3: "x y z"}],
    "divergence": [],
    "stress": [_SYMMETRIC],
    "pressure": [],
    "fibre": [],
    "probe": [],
}
#: Each direction's place among east, north and up, and its sign.
_DIRECTIONS = {"E": (0, 1), "W": (0, -1), "N": (1, 1), "S": (1, -1), "U": (2, 1), "D": (2, -1)}


def labels(traces: "Traces") -> list[str]:
    """Return the components' names, such as "xy"; none for a scalar or an unknown layout."""
    dimension, size = traces.points.shape[1], traces.values.shape[1]
    for layout in QUANTITIES[traces.quantity]:
        for n, names in layout.items():
            if dimension in (0, n) and len(names.split()) == size:
                return names.split()
    return []


def geographic(traces: "Traces", up: int = 1, axes: str | None = None) -> tuple["Traces", str]:
    """Return the traces and their points along east, north and up, and those axes as "ENZ".

    In 2D there are two of the three letters, and then the missing one.
    """
    names = labels(traces)
    planar = "z" not in "".join(names) or len(names) == 1
    dimension = traces.points.shape[1] or (2 if names and planar else 3)
    places, signs = _directions(dimension, up, axes)
    order = np.argsort(places)
    old = {"xyz"[new]: "xyz"[i] for new, i in enumerate(order)}
    sign = {"xyz"[new]: signs[i] for new, i in enumerate(order)}
    old.setdefault("z", "z")
    sign.setdefault("z", 1)
    letters = "".join(dict.fromkeys("ENZ"[i] for i in [*sorted(places), 0, 1, 2]))
    handedness = np.sign(np.linalg.det(np.diag(signs)[order]))

    values = traces.values
    if names:
        # A symmetric tensor lists only one of "xy" and "yx".
        index = {name[::-1]: k for k, name in enumerate(names)}
        index |= {name: k for k, name in enumerate(names)}
        factors = np.array([np.prod([sign[axis] for axis in name]) for name in names], dtype=float)
        if traces.quantity == "rotation":  # The curl's formula supposes right-handed axes.
            factors *= handedness
        columns = [index["".join(old[axis] for axis in name)] for name in names]
        values = factors[:, None] * values[:, columns]
    points, source = (
        (signs * x)[..., order] + 0.0 if x is not None and x.shape[-1] == dimension else x
        for x in (traces.points, traces.source)
    )
    assert points is not None
    return replace(traces, points=points, values=values, source=source), letters


def _directions(dimension: int, up: int, axes: str | None) -> tuple[np.ndarray, np.ndarray]:
    if up not in (1, -1):
        raise ValueError(f"up must be 1, or -1 if the last coordinate points down, not {up!r}.")
    if axes is None:
        axes = "EN"[: dimension - 1] + ("U" if up == 1 else "D")
    letters = axes.upper() if isinstance(axes, str) else "?"
    found = [_DIRECTIONS[letter] for letter in letters if letter in _DIRECTIONS]
    if not len(letters) == len(dict(found)) == dimension:
        raise ValueError(
            f"axes must say where each of the mesh's {dimension} axes points, with one of E or W, "
            f"N or S, U or D each, as in {'NED'[-dimension:]!r}; not {axes!r}."
        )
    if up == -1 and letters[-1] != "D":
        raise ValueError(f"up=-1 contradicts axes={axes!r}. Give only one of them.")
    places, signs = np.array(found).T
    return places, signs
