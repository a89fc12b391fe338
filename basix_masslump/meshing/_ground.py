"""The model to be meshed: a box of layers between horizons, and the wave speed in it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from basix_masslump._cells import format_point
from basix_masslump._parallel import warn
from basix_masslump._types import Array
from basix_masslump.wave import Grid

#: A number, a `Grid`, or a callable of `x`.
Field = float | Callable[[Array], Any]


class Ground:
    """Layers between horizons. Points are rows of `dim` coordinates, the vertical one last.

    Attributes:
        box: The lowest and the highest corner of the user's box, out to the surface's summit.
        margins: How far the mesh reaches beyond the box, at its low and its high end of each axis.
        layers: Their number. Horizon 0 is the surface, and horizon `layers` the bottom.
    """

    def __init__(
        self,
        points: npt.ArrayLike,
        speeds: Sequence[Field],
        surface: Field | None,
        interfaces: Sequence[Field],
        up: int,
    ):
        self.box = np.sort(np.array(points, dtype=np.float64), axis=0)
        self.dim, self.up, self.layers = self.box.shape[1], up, len(interfaces) + 1
        self.margins = np.zeros_like(self.box)
        self._speeds = speeds
        bottom, self._top = self.box[::up, -1]
        named = [(f"interfaces[{k}]", height) for k, height in enumerate(interfaces)]
        self._horizons = [("the surface", self._top if surface is None else surface), *named]
        for name, height in self._horizons:
            if isinstance(height, Grid):
                height.check(self.box[:, :-1], name=name)
        self._horizons.append(("the bottom", bottom))
        self._floor = 0 if up > 0 else 1

        plan = lattice_points(self.box[:, :-1], (2049,) if self.dim == 2 else (257, 257))
        heights = np.array([self.lift(k, plan)[:, -1] for k in range(self.layers + 1)])
        order = [0, *np.argsort(-up * heights[1:-1].mean(axis=1)) + 1, self.layers]
        self._horizons = [self._horizons[k] for k in order]
        self.require_order(plan)
        self.box[1 - self._floor, -1] = up * (up * heights[0]).max()
        for speed in speeds:
            if isinstance(speed, Grid):
                speed.check(self.box, name="speed")

    @property
    def outer(self) -> Array:
        """The corners of the box with its margins."""
        return self.box + np.array([[-1], [1]]) * self.margins

    def surround(self, widths: Array) -> None:
        """Add margins of the given widths, `[low or high, axis]`, except at the top."""
        self.margins = widths.copy()
        self.margins[1 - self._floor, -1] = 0
        summit = self.box[1 - self._floor, -1]
        if self.up * (summit - self._top) > 1e-6 * np.ptp(self.box[:, -1]):
            warn(
                f"The surface reaches {summit:.9g}, beyond the box's top at {self._top:.9g}. A PML "
                "around this box would absorb in the summits: put the box's top above them."
            )

    def lift(self, horizon: int, plan: Array) -> Array:
        """Return the points of a horizon at horizontal positions. It is level across a margin."""
        name, height = self._horizons[horizon]
        heights = _evaluate(name, height, np.clip(plan, *self.box[:, :-1]))
        if not np.isfinite(heights).all():
            where = format_point(plan[~np.isfinite(heights)][0])
            raise ValueError(f"The height of {name} at {where} is not finite.")
        if horizon == self.layers:
            heights = heights - self.up * self.margins[self._floor, -1]
        return np.column_stack([plan, heights])

    def require_order(self, plan: Array) -> None:
        """Refuse horizons that touch or cross at these horizontal positions."""
        heights = np.array([self.lift(k, plan)[:, -1] for k in range(self.layers + 1)])
        gaps = -self.up * np.diff(heights, axis=0)
        if gaps.min() <= 1e-6 * np.ptp(heights):
            k, point = np.unravel_index(gaps.argmin(), gaps.shape)
            raise ValueError(
                f"At {format_point(plan[point])}, {self._horizons[k][0]} ({heights[k, point]:.9g}) "
                f"is not above {self._horizons[k + 1][0]} ({heights[k + 1, point]:.9g}), with "
                f"up={self.up}. Layers must not thin out: keep a gap of a part of a cell, or leave "
                "the interface to the materials."
            )

    def speed(self, points: Array) -> Array:
        """Return the speed. Above the surface it is that of the ground below."""
        points = points.copy()
        top = self.lift(0, points[:, :-1])[:, -1] - self.up * 1e-9 * np.ptp(self.box[:, -1])
        points[:, -1] = self.up * np.minimum(self.up * points[:, -1], self.up * top)
        values, open_ = np.zeros(len(points)), np.arange(len(points))
        for speed in self._speeds:
            values[open_] = _evaluate("speed", speed, points[open_])
            if isinstance(speed, Grid) and speed.method == "linear":
                # Towards a sample of zero, the blend would ask for ever smaller cells.
                nearest = Grid(speed.values, axes=speed.axes, method="nearest")
                values[open_[nearest(points[open_].T) == 0]] = 0
            if not (open_ := np.flatnonzero(values == 0)).size:
                break
        if (bad := ~((values > 0) & (values < np.inf))).any():
            value, where = values[bad][0], format_point(points[bad][0])
            raise ValueError(
                f"At {where}: speed is {value:g}, but it must be positive and finite."
                + " For a model with water pass speed=(vs, vp): vp then counts where vs is 0."
                * bool(value == 0)
            )
        return values


def lattice_points(box: Array, shape: Sequence[int]) -> Array:
    """Return the points of an even lattice between two corners, in C order."""
    lines = [np.linspace(low, high, count) for low, high, count in zip(*box, shape)]
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))


def _evaluate(name: str, field: Any, points: Array) -> Array:
    x = np.zeros((3, len(points)))
    x[: points.shape[1]] = points.T
    # UFL expressions are callable too, but they live on a mesh.
    given = field(x) if callable(field) and not hasattr(field, "ufl_shape") else field
    values = np.asarray(None if hasattr(given, "ufl_shape") else given)
    shapes = [(), x.shape[1:], (1, *x.shape[1:])] if callable(field) else [()]
    if values.dtype.kind not in "iuf" or values.shape not in shapes:
        found = f"an array of shape {values.shape}" if values.ndim else repr(given)
        raise TypeError(
            f"{name} must be a number, a Grid, or a callable that gives one number for each "
            f"column of x; got {found}."
        )
    return np.broadcast_to(values.astype(np.float64).ravel(), len(points))
