"""An animated GIF of a 2D run, or of a plane through a 3D one."""

import math
import numbers
import weakref
from collections.abc import Callable
from typing import Any, Self

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump._cells import Geometry, candidates, pull_back
from basix_masslump._drafts import PathLike, as_path
from basix_masslump._parallel import collective_errors, require, warn
from basix_masslump._types import Array
from basix_masslump.io._files import check_writable
from basix_masslump.io._snapshots._fields import at_nodes, functions_in, lagrange
from basix_masslump.io._snapshots._film import Film
from basix_masslump.io._snapshots._writer import next_time


class Animation:
    """Makes a GIF of a field, as the `callback` of `stepper.run`. All calls are collective.

    Rank 0 keeps the frames, at 4 bytes a pixel, and draws them on one colour scale when the
    animation is closed or dropped. It needs Matplotlib.

    Args:
        path: The `.gif` file. Missing folders are created.
        u: A Function with current ghost values, or a UFL expression of Functions, such as `u[1]`
            or `ufl.div(u)`. Of a vector or a tensor the magnitude is shown.
        plane: In 3D, an axis and the coordinate along it, such as `("z", -100)`. By default the
            plane halfway along y.
        box: Two opposite corners of what to show, in the plane's two coordinates. By default all.
        pixels: The number of pixels along the field's longer side.
        limit: The value at the end of the colour scale. By default it suits a typical frame.
        cmap: A Matplotlib colour map or its name.
        fps: The frames per second.
        up: -1 if the last coordinate points down.
        title: Text to put before each frame's time.
        draw: Called once with the Matplotlib axes, to add interfaces, stations or labels.
    """

    def __init__(
        self,
        path: PathLike,
        u: Any,
        *,
        plane: tuple[str, float] | None = None,
        box: npt.ArrayLike | None = None,
        pixels: int = 480,
        limit: float | None = None,
        cmap: Any = None,
        fps: float = 15,
        up: int = 1,
        title: str = "",
        draw: Callable[[Any], object] | None = None,
    ):
        functions = functions_in(u)
        self._mesh = mesh = functions[0].function_space.mesh
        geometry, comm, signed = Geometry(mesh), mesh.comm, not u.ufl_shape
        nodes = geometry.coordinates()
        low = np.min(comm.allgather(nodes.min(axis=0, initial=np.inf)), axis=0)
        high = np.max(comm.allgather(nodes.max(axis=0, initial=-np.inf)), axis=0)
        with collective_errors(comm):
            _check(path, geometry, pixels, limit, fps, up, draw)
            colours = require("matplotlib", "An animation").colormaps.get_cmap(
                ("RdBu_r" if signed else "magma_r") if cmap is None else cmap
            )
            points, axes, corners = _raster(low, high, plane, box, pixels)
        check_writable(path, comm)

        shape, points = points.shape[:2], points.reshape(-1, geometry.gdim)
        which, cells = candidates(geometry, points)
        reference, _, _, inside = pull_back(geometry, cells, points[which])
        mine, first = np.unique(which[inside], return_index=True)
        self._cells, self._rows = np.unique(cells[inside][first], return_inverse=True)
        if not comm.allreduce(len(mine) > 0, MPI.LOR):
            raise ValueError(f"The picture misses the mesh, which spans {low} to {high}.")
        element = lagrange(functions, None, True)
        table = element.basix_element.tabulate(0, reference[inside][first].astype(element.dtype))
        self._basis, self._expression = table[0, :, :, 0], at_nodes(u, element)
        self._pixels = np.concatenate(comm.gather(mine) or [mine])

        flipped = up == -1 and axes[1] == geometry.gdim - 1
        labels = ["xyz"[axis] for axis in axes]
        self._film = Film(shape, corners, labels, flipped, signed, limit, colours, title, draw)
        with collective_errors(comm):
            if comm.rank == 0:
                self._film.prepare()
        self._save = weakref.finalize(self, self._film.save, as_path(path).absolute(), fps)
        self._last = -math.inf

    def write(self, t: float) -> None:
        """Add the field's present values as the frame at time `t`, later than the last."""
        comm = self._mesh.comm
        with collective_errors(comm):
            if not self._save.alive:
                raise ValueError("The animation is closed.")
            t = next_time(t, self._last)
        values = np.empty(0)
        if len(self._cells):
            nodal = self._expression.eval(self._mesh, self._cells)
            values = np.einsum("pn,pn...->p...", self._basis, nodal[self._rows], dtype=np.float64)
            if values.ndim > 1:
                values = np.linalg.norm(values.reshape(len(values), -1), axis=1)
        if shares := comm.gather(values.astype(np.float32)):
            frame = np.full(self._film.shape, np.nan, dtype=np.float32)
            frame.flat[self._pixels] = np.concatenate(shares)
            self._film.frames[t] = frame
        self._last = t

    def __call__(self, stepper: Any) -> None:
        """Add the frame at `stepper.t`."""
        self.write(stepper.t)

    def close(self) -> None:
        """Draw the frames and write the file."""
        if self._save.alive and self._last == -math.inf:
            warn("The animation has no frame, so there is no file. Lower every=.", self._mesh.comm)
        with collective_errors(self._mesh.comm):
            self._save()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type | None, *_: object) -> None:
        if error is None:
            self.close()
        else:  # Keep what there is, without waiting for ranks that may never come.
            self._save()


def _check(
    path: PathLike, geometry: Geometry, pixels: int, limit: Any, fps: Any, up: int, draw: Any
) -> None:
    if as_path(path).suffix.lower() != ".gif":
        raise ValueError(f"Cannot write an animation to '{path}': the suffix must be .gif.")
    if geometry.dim != geometry.gdim:
        raise ValueError("An animation needs a plane or a solid mesh, not a surface in space.")
    if not (isinstance(pixels, numbers.Integral) and 2 <= pixels <= 4000):
        raise ValueError(f"pixels must be a whole number from 2 to 4000, not {pixels!r}.")
    if not (limit is None or (isinstance(limit, numbers.Real) and 0 < limit < math.inf)):
        raise ValueError(f"limit must be one positive number, not {limit!r}.")
    if not (isinstance(fps, numbers.Real) and 0.01 <= fps <= 50):
        raise ValueError(f"fps must be from 0.01 to 50, as viewers play a GIF, not {fps!r}.")
    if up not in (1, -1):
        raise ValueError(f"up must be 1 or -1, not {up!r}.")
    if not (draw is None or callable(draw)):
        raise TypeError(f"draw must be a callable of the Matplotlib axes, not {draw!r}.")


def _raster(
    low: Array, high: Array, plane: Any, box: Any, pixels: int
) -> tuple[Array, list[int], Array]:
    """Return the pixels' centres `[row, column, axis]`, and the picture's axes and corners."""
    axes, point = list(range(len(low))), (low + high) / 2
    if len(low) == 3:
        try:
            name, position = ("y", point[1]) if plane is None else plane
            point[axes.pop(["x", "y", "z"].index(name))] = position = float(position)
        except (TypeError, ValueError):
            position = math.nan
        if not math.isfinite(position):
            raise ValueError(f"plane must be an axis and a coordinate, as ('z', 0), not {plane!r}.")
    elif plane is not None:
        raise ValueError("A 2D mesh is shown whole: leave out plane.")
    corners = np.array([low[axes], high[axes]] if box is None else box, dtype=np.float64)
    if (
        corners.shape != (2, 2)
        or not np.isfinite(corners).all()
        or (corners[0] == corners[1]).any()
    ):
        raise ValueError(
            f"box must be two opposite corners with two coordinates each, not {box!r}."
        )
    corners.sort(axis=0)
    sides = corners[1] - corners[0]
    counts = np.maximum(1, np.rint(pixels * sides / sides.max()).astype(int))
    points = np.tile(point, (*counts[::-1], 1))
    centres = (a + side * (np.arange(n) + 0.5) / n for a, side, n in zip(corners[0], sides, counts))
    points[..., axes] = np.stack(np.meshgrid(*centres), axis=-1)
    return points, axes, corners
