"""Gridded models: arrays that are sampled where they lie, in memory or on disk."""

import functools
from collections.abc import Sequence
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump._cells import Geometry
from basix_masslump._parallel import collective_errors, warn
from basix_masslump._types import Array
from basix_masslump.wave._medium._grid_checks import byte_order_slip, position_slip
from basix_masslump.wave._medium._grid_plot import plot_grid

_Offsets = npt.NDArray[np.intp]

# Points per pass: few enough for the work arrays to stay in the cache.
_BLOCK = 8192


class Grid:
    """A material from an array whose axes are the mesh's, in order. It is also a callable of `x`.

    It continues constant beyond its first and last samples, so an axis of length one is a
    direction in which nothing changes. The array is not copied: ranks share a memory-mapped file,
    and read only the parts that their cells touch.

    Args:
        values: Real numbers with one, two or three axes, in any layout. Masked ones become NaN.
        origin: The position of `values[0, 0, ...]`.
        spacing: The step between samples: one number, or one per axis. It may be negative.
        axes: In place of `origin` and `spacing`, the samples' coordinates along each axis. They
            may be uneven, and ascend or descend.
        method: "linear" between the samples, or "nearest", which keeps jumps sharp.

    Attributes:
        values: The array. Changing its entries changes what is sampled from then on.
        axes: The samples' coordinates along each axis.
        method: As given.
    """

    def __init__(
        self,
        values: npt.ArrayLike,
        *,
        origin: npt.ArrayLike | None = None,
        spacing: npt.ArrayLike | None = None,
        axes: Sequence[npt.ArrayLike] | None = None,
        method: Literal["linear", "nearest"] = "linear",
    ):
        array = np.asanyarray(values)
        if array.dtype.kind not in "iuf":
            raise TypeError(f"A Grid holds real numbers, not {array.dtype}.")
        if not (1 <= array.ndim <= 3 and array.size):
            raise ValueError(f"A Grid needs values along 1, 2 or 3 axes, not shape {array.shape}.")
        if method not in ("linear", "nearest"):
            raise ValueError(f'method must be "linear" or "nearest", not {method!r}.')
        if isinstance(array, np.ma.MaskedArray):
            gaps = np.ma.is_masked(array)
            array = np.ma.filled(array.astype(float), np.nan) if gaps else np.asarray(array)
        if (origin is None, spacing is None) != (axes is not None,) * 2:
            raise ValueError("Give a Grid either both origin and spacing, or axes.")
        if axes is None:
            axes = _even_axes(array.shape, origin, spacing)
        self.values: npt.NDArray = array
        self.axes: tuple[Array, ...] = _checked_axes(array.shape, axes)
        self.method = method
        self._steps = [_even_step(axis) for axis in self.axes]

    def __repr__(self) -> str:
        spans = " x ".join(f"[{axis[0]:.9g}, {axis[-1]:.9g}]" for axis in self.axes)
        return f"Grid(shape {self.values.shape} over {spans}, {self.method})"

    def __call__(self, x: npt.ArrayLike) -> Array:
        """Return the values at `x[axis, ...]`. Coordinates beyond the grid's axes are ignored."""
        points = self._coordinates(x)
        flat = points.reshape(len(points), -1)
        result = np.empty(flat.shape[1])
        with np.errstate(invalid="ignore"):
            for start in range(0, len(result), _BLOCK):
                result[start : start + _BLOCK] = self._sample(flat[:, start : start + _BLOCK])
        return result.reshape(points.shape[1:])

    def check(self, points: npt.ArrayLike | None = None, *, name: str = "the grid") -> None:
        """Warn of the wrong byte order, and of swapped or mirrored axes and km against m.

        The equations and `meshing.for_waves` do this themselves.

        Args:
            points: Two opposite corners of the mesh. Without them only the values are checked.
            name: What the messages call the grid.
        """
        messages = [byte_order_slip(name, self.values)]
        if points is not None:
            box = np.sort(np.array(points, dtype=np.float64), axis=0)
            if box.ndim != 2 or len(box) != 2:
                raise ValueError(f"points must be two corners, not {points!r}.")
            if len(self.axes) != box.shape[1]:
                raise ValueError(
                    f"The values of {name} have shape {self.values.shape}, but it needs "
                    f"{box.shape[1]} axes here. An axis has length 1 if nothing changes along "
                    "it, as in values[:, None]."
                )
            messages.append(position_slip(name, self.axes, box))
        for message in filter(None, messages):
            warn(message)

    def plot(self, point: npt.ArrayLike | None = None, *, up: int = 1, label: str = "") -> Any:
        """Draw the model as the mesh will see it, and return the Matplotlib figure.

        Args:
            point: Where the three sections of a 3D grid meet; its centre if not given.
            up: -1 if the last coordinate points down.
            label: The text at the colour bar.
        """
        return plot_grid(self, self.axes, point, up, label)

    def _coordinates(self, x: npt.ArrayLike) -> Array:
        points = np.asarray(x, dtype=np.float64)
        if not (points.ndim and len(self.axes) <= len(points) <= 3):
            raise ValueError(
                f"A Grid with {len(self.axes)} axes takes x of shape ({len(self.axes)}, points), "
                f"one row for each coordinate, not {points.shape}."
            )
        return points[: len(self.axes)]

    def _locate(self, x: Array, strides: Sequence[int]) -> tuple[_Offsets, list[int], list[Array]]:
        """Return each point's first sample, and the stride and fraction of each blended axis."""
        first, blended, fractions = np.zeros(x.shape[1], dtype=np.intp), [], []
        for row, axis, step, stride in zip(x, self.axes, self._steps, strides):
            if len(axis) == 1:
                continue
            if step:
                place = np.clip((row - axis[0]) / step, 0, len(axis) - 1)
            else:
                order = slice(None, None, 1 if axis[1] > axis[0] else -1)
                place = np.interp(row, axis[order], np.arange(len(axis))[order])
            if self.method == "nearest":
                index = (place + 0.5).astype(np.intp).clip(0, len(axis) - 1)
            else:
                index = place.astype(np.intp).clip(0, len(axis) - 2)
                blended.append(stride)
                fractions.append(place - index)
            first += stride * index
        return first, blended, fractions

    def _sample(self, x: Array) -> Array:
        memory, start, strides = _as_stored(self.values)
        first, blended, fractions = self._locate(x, strides)
        samples = memory[first + (start + _corners(blended))[:, None]]
        values = samples.astype(np.float64)
        # As a + t (b - a), a constant stays constant to the last bit, which a weighted sum loses.
        for fraction in fractions:
            values, upper = values[: len(values) // 2], values[len(values) // 2 :]
            upper -= values
            upper *= fraction
            values += upper
        if fractions and (lost := np.isnan(values[0])).any():
            # An infinite sample stays infinite, and one without weight spoils nothing.
            weights = _weights([fraction[lost] for fraction in fractions], lost.sum())
            values[0, lost] = np.where(weights == 0, 0, weights * samples[:, lost]).sum(axis=0)
        return values[0]


def check_grid(name: str, grid: Grid, geometry: Geometry) -> None:
    """Warn if a material's grid does not fit the mesh, and name the likely slip. Collective."""
    comm, x = geometry.mesh.comm, geometry.mesh.geometry.x[:, : geometry.gdim]
    reach = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)], dtype=float)
    comm.Allreduce(MPI.IN_PLACE, reach, MPI.MAX)
    with collective_errors(comm):
        if comm.rank == 0:
            grid.check([-reach[0], reach[1]], name=name)


def grid_stencil(grid: Grid, x: npt.ArrayLike) -> tuple[_Offsets, Array]:
    """Return `indices, weights`, both `[corner, point]`, for the points `x[axis, ...]`.

    `grid(x)` is `(grid.values.flat[indices] * weights).sum(axis=0)`: the indices count in C order,
    whatever the layout. The transpose is `np.bincount(indices.ravel(), (weights * y).ravel())`.
    """
    points, shape = grid._coordinates(x), grid.values.shape
    strides = [int(np.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    first, blended, fractions = grid._locate(points.reshape(len(points), -1), strides)
    return first + _corners(blended)[:, None], _weights(fractions, len(first))


def _corners(strides: Sequence[int]) -> _Offsets:
    """Return the offsets of a box's corners, with the last axis running fastest."""
    steps = [np.array([0, stride]) for stride in strides]
    return functools.reduce(np.add.outer, steps, np.zeros(1, dtype=np.intp)).ravel()


def _weights(fractions: Sequence[Array], count: int) -> Array:
    weights = np.ones((1, count))
    for fraction in reversed(fractions):
        weights = np.concatenate([weights * (1 - fraction), weights * fraction])
    return weights


def _as_stored(values: npt.NDArray) -> tuple[Any, int, list[int]]:
    """Return a flat view of the memory that an array spans, its start there, and its strides.

    Flattening the array itself would copy it if it is transposed, mirrored or sliced.
    """
    unit = int(np.gcd.reduce([*values.strides, values.itemsize]))
    strides = [stride // unit for stride in values.strides]
    reach = [stride * (count - 1) for stride, count in zip(strides, values.shape)]
    forward = values[tuple(slice(None, None, -1 if stride < 0 else 1) for stride in strides)]
    memory = np.lib.stride_tricks.as_strided(forward, (sum(map(abs, reach)) + 1,), (unit,))
    return memory, -sum(min(length, 0) for length in reach), strides


def _even_axes(shape: tuple[int, ...], origin: Any, spacing: Any) -> list[Array]:
    starts, steps = np.array(origin, dtype=np.float64), np.array(spacing, dtype=np.float64)
    if {starts.shape, steps.shape} - {(), (len(shape),)} or not steps.all():
        raise ValueError(
            f"Values of shape {shape} need an origin and a non-zero spacing of one number or of "
            f"{len(shape)}; got {origin!r} and {spacing!r}."
        )
    return [a + h * np.arange(n) for a, h, n in np.broadcast(starts, steps, shape)]


def _checked_axes(shape: tuple[int, ...], given: Sequence[npt.ArrayLike]) -> tuple[Array, ...]:
    axes = tuple(np.array(axis, dtype=np.float64) for axis in given)
    shapes = [axis.shape for axis in axes]
    if shapes != (wanted := [(count,) for count in shape]):
        swapped = sorted(shapes) == sorted(wanted)
        raise ValueError(
            f"Values of shape {shape} need {len(shape)} axes of those lengths, not of the shapes "
            f"{shapes[:4]}." + " The axes are swapped: transpose the values." * swapped
        )
    for number, axis in enumerate(axes):
        steps = np.diff(axis)
        if not (np.isfinite(axis).all() and ((steps > 0).all() or (steps < 0).all())):
            raise ValueError(
                f"The coordinates along axis {number} must be finite, and strictly ascend or "
                f"descend; got {np.array2string(axis, threshold=8)}."
            )
        axis.flags.writeable = False
    return axes


def _even_step(axis: Array) -> float:
    """Return the step of an axis that is even to round-off, or else 0."""
    even, step = np.linspace(axis[0], axis[-1], max(len(axis), 2), retstep=True)
    return float(step) if abs(axis - even).max() <= 4 * np.spacing(abs(axis).max()) else 0.0
