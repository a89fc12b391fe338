"""Recursive bisection (Berger and Bokhari, 1987) of weighted points, by planes that may lean.

A plane can halve two measures at once. So each cut divides the weight as it should, and is turned
until it divides the number of points likewise. All sets of a level are cut together, and no point
moves between ranks.
"""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump._types import Array, Index, Mask

#: Each round of the search for a cut narrows it down by this factor.
_BINS = 64
#: The share of points on the wrong side that is as bad as a cut along the longest axis.
_LEANING = 0.03


def bisect(comm: MPI.Comm, points: Array, weights: Array, parts: int | None = None) -> Index:
    """Return each point's part, of one for each rank by default. Collective."""
    # A set goes by the first of its parts, and `counts` says how many it has.
    first, counts = np.zeros(len(points), dtype=np.int32), np.zeros(parts or comm.size, dtype=int)
    counts[0] = len(counts)
    while counts.max() > 1:
        lower = counts // 2
        sets = _Sets(comm, first, points, weights, lower / np.maximum(counts, 1))
        first += (lower[first] * ~sets.below(sets.best_angles(), rounds=8)).astype(np.int32)
        cut = np.flatnonzero(lower)
        counts[cut + lower[cut]], counts[cut] = counts[cut] - lower[cut], lower[cut]
    return first


class _Sets:
    """Sets of points, of which a share each is to be cut off. All methods are collective."""

    def __init__(self, comm: MPI.Comm, sets: Index, points: Array, weights: Array, shares: Array):
        self._comm, self._sets, self._weights, self._shares = comm, sets, weights, shares
        lows, highs = np.stack([self._bounds(x) for x in points.T], axis=2)
        offsets, axes = points - lows[sets], np.argsort(lows - highs, axis=1, kind="stable")
        self._along, self._across = np.take_along_axis(offsets, axes[sets, :2], axis=1).T.copy()
        # The slight tilt lets a cut run through a layer of a regular mesh.
        self._tilt = offsets @ [1e-4, 1e-7, 1e-10][: points.shape[1]]
        self._wanted = shares * self._sums(weights)
        self._sizes = self._sums(np.ones(len(sets))).clip(1)

    def best_angles(self) -> Array:
        """Return for each set the angle from its longest axis to the normal of its best cut."""
        best, step = np.zeros(len(self._shares)), np.pi / 6
        least = self._cost(best)
        for turns in [range(1, 12), *[(-1, 1)] * 4]:
            for angles in [best + turn * step for turn in turns]:
                cost = self._cost(angles)
                best, least = np.where(cost < least, (angles, cost), (best, least))
            step /= 2
        return best

    def below(self, angles: Array, rounds: int) -> Mask:
        """Return which points lie below the cuts that divide the weights."""
        sets = self._sets
        x = np.cos(angles)[sets] * self._along + np.sin(angles)[sets] * self._across + self._tilt
        low, high = self._bounds(x)
        for _ in range(rounds):
            width = np.where(high > low, high - low, 1) / _BINS
            bins = np.ceil((x - low[sets]) / width[sets]).clip(0, _BINS + 1).astype(np.intp)
            sums = self._sums(self._weights, bins, _BINS + 2).reshape(len(low), -1).cumsum(axis=1)
            last = (sums < self._wanted[:, None]).sum(axis=1).clip(1, _BINS)
            low, high = low + (last - 1) * width, low + last * width
        return bins <= last[sets]

    def _cost(self, angles: Array) -> Array:
        shares = self._sums(self.below(angles, rounds=3)) / self._sizes
        return np.abs(shares - self._shares) + _LEANING * np.abs(np.sin(angles))

    def _sums(self, values: npt.NDArray, bins: npt.NDArray | int = 0, count: int = 1) -> Array:
        """Return the sum over each set, or over each of its `count` bins."""
        sums = np.bincount(self._sets * count + bins, values, count * len(self._shares))
        return self._over_ranks(sums.astype(np.float64), MPI.SUM)

    def _bounds(self, x: Array) -> Array:
        ends = np.full((2, len(self._shares)), -np.inf)
        np.maximum.at(ends[0], self._sets, -x)
        np.maximum.at(ends[1], self._sets, x)
        return np.nan_to_num(self._over_ranks(ends, MPI.MAX), neginf=0) * [[-1], [1]]

    def _over_ranks(self, values: Array, operation: MPI.Op) -> Array:
        self._comm.Allreduce(MPI.IN_PLACE, values, operation)
        return values
