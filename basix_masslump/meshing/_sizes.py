"""The length of the cells' edges, on a lattice over the model."""

import math

import numpy as np
import scipy

from basix_masslump._types import Array
from basix_masslump.meshing._ground import Ground, lattice_points
from basix_masslump.wave import Grid

# The most points of the lattice, and of the first look that chooses its spacing.
_POINTS, _FIRST_LOOK = 2e6, 2e4


class Sizes:
    """Edges of `time` times the local speed, shortened where they would grow too fast.

    Attributes:
        box: The lattice's corners. It reaches a little beyond the mesh.
        values: The length at each point of the lattice.
    """

    def __init__(self, ground: Ground, time: float, grading: float):
        self._grading = grading
        outer = ground.outer
        extent = np.ptp(outer, axis=0)
        self.box = outer + np.outer([-0.01, 0.01], extent)
        shortest = 0.0
        for most in (_FIRST_LOOK, _POINTS):
            spacing = max(shortest / 3, (extent.prod() / most) ** (1 / ground.dim))
            shape = np.clip(np.ceil(extent / spacing) + 1, 4, most // 4).astype(int)
            points = np.clip(lattice_points(self.box, shape), *outer)
            lengths = time * ground.speed(points).reshape(shape)
            shortest = lengths.min()
        self._buried = ground.up * (ground.lift(0, points[:, :-1]) - points)[:, -1] >= 0
        self._steps = np.ptp(self.box, axis=0) / (shape - 1)
        # What is slow at one point of the lattice may be so right up to the next.
        self._wanted = scipy.ndimage.minimum_filter(lengths, 3, mode="nearest")
        self.scale(1)

    def __call__(self, points: Array) -> Array:
        """Return the lengths at rows of coordinates."""
        return Grid(self.values, origin=self.box[0], spacing=self._steps)(points.T)

    def scale(self, factor: float) -> None:
        """Change all lengths by a factor, as far as the grading allows."""
        self._wanted *= factor
        # h(x) = min over y of wanted(y) + grading |x - y|_1, which separates by axis and direction.
        values = self._wanted
        for axis, step in enumerate(self._steps):
            values = np.moveaxis(values, axis, -1)
            ramp = self._grading * step * np.arange(values.shape[-1])
            for _ in range(2):
                values = (np.minimum.accumulate(values - ramp, axis=-1) + ramp)[..., ::-1]
            values = np.moveaxis(values, -1, axis)
        self.values: Array = np.ascontiguousarray(values)

    def shorten(self, points: Array, factors: Array) -> None:
        """Multiply the lengths by `factors` at `points`, and at the lattice's points nearby."""
        first = ((points - self.box[0]) / self._steps).astype(int)
        lengths = self(points) * factors
        for corner in np.ndindex((2,) * len(self._steps)):
            index = np.clip(first + corner, 0, np.array(self.values.shape) - 1)
            np.minimum.at(self._wanted, tuple(index.T), lengths)
        self.scale(1)

    def longest_at_sides(self) -> Array:
        """Return the longest edge on each side of the box, `[low or high, axis]`."""
        axes = range(self.values.ndim)
        return np.array([[self.values.take(end, axis).max() for axis in axes] for end in (0, -1)])

    def cells(self) -> float:
        """Return about how many cells the mesh will have."""
        dim = self.values.ndim
        per_cube = {2: 2.3, 3: 4.2}[dim]
        density = self.values.ravel()[self._buried] ** -float(dim)
        return per_cube * math.prod(np.ptp(self.box, axis=0)) * density.sum() / self.values.size
