"""Meshing the layers from their edges inwards: curves, then faces, then volumes.

Horizons are meshed in plan and then lifted, so their vertices lie exactly on the given heights.
Neighbouring parts get the same boundary points to the last bit, and are joined by those.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from basix_masslump._types import Array
from basix_masslump.meshing._ground import Ground, lattice_points
from basix_masslump.meshing._mesher import Fill, Integers
from basix_masslump.meshing._sizes import Sizes

#: The facet tags. The interfaces follow, from the top down.
SURFACE, SIDES, BOTTOM = 1, 2, 3


class Part(NamedTuple):
    """Simplices of one dimension, and the points that they count. The first `fixed` are its rim."""

    points: Array
    simplices: Integers
    fixed: int = 0


#: Parts, each with its tag.
Tagged = list[tuple[int, Part]]


def mesh_layers(ground: Ground, sizes: Sizes, fill: Fill) -> tuple[Tagged, Tagged]:
    """Return the cells of each layer, and the facets of the boundary and the interfaces."""
    low, high = ground.outer[:, :-1]
    corners = np.array([low, high])
    if ground.dim == 3:
        corners = np.array([low, [high[0], low[1]], high, [low[0], high[1]]])
    sides = [(0, 1)] if ground.dim == 2 else [(0, 1), (1, 2), (2, 3), (3, 0)]
    lifts = [functools.partial(ground.lift, k) for k in range(ground.layers + 1)]
    ends = [lift(corners) for lift in lifts]
    # Rims run along the sides, [horizon][side], and posts down the corners, [layer][corner].
    rims = [
        [_divide(end[a], end[b], sizes, lift) for a, b in sides] for lift, end in zip(lifts, ends)
    ]
    posts = [[_divide(a, b, sizes) for a, b in zip(*pair)] for pair in itertools.pairwise(ends)]
    walls = [
        [
            _wall([upper, post[b], lower[::-1], post[a][::-1]], sizes, fill)
            for upper, lower, (a, b) in zip(rims[k], rims[k + 1], sides)
        ]
        for k, post in enumerate(posts)
    ]
    if ground.dim == 2:
        horizons = [_segments(rim) for (rim,) in rims]
        layers = [wall for (wall,) in walls]
        outside = [_segments(post) for pair in posts for post in pair]
    else:
        horizons = [_horizon(rim, lift, sizes, fill) for rim, lift in zip(rims, lifts)]
        layers = []
        for k, around in enumerate(walls):
            points, faces = join([horizons[k], horizons[k + 1], *around])
            inner, cells = fill(points, np.vstack(faces), sizes.box, sizes.values)
            layers.append(Part(np.vstack([points, inner]), cells, len(points)))
        outside = [wall for around in walls for wall in around]
    tags = [SURFACE, *range(BOTTOM + 1, BOTTOM + ground.layers), BOTTOM]
    return list(enumerate(layers, 1)), [*zip(tags, horizons), *((SIDES, part) for part in outside)]


def join(parts: Sequence[Part]) -> tuple[Array, list[Integers]]:
    """Return the distinct points of all parts, and each part's simplices counted in those."""
    points, index = np.unique(np.vstack([p.points for p in parts]), axis=0, return_inverse=True)
    starts = np.cumsum([0, *(len(part.points) for part in parts)])
    return points, [index.ravel()[start + part.simplices] for start, part in zip(starts, parts)]


def _divide(
    a: Array, b: Array, sizes: Sizes, lift: Callable[[Array], Array] | None = None
) -> Array:
    """Return the vertices of the line from a to b, or of the horizon between them."""

    def curve(t: Array) -> Array:
        points = a + t[:, None] * (b - a)
        return lift(points[:, :-1]) if lift else points

    t = np.linspace(0, 1, int(8 * np.linalg.norm(b - a) / sizes.values.min()) + 64)
    fine = curve(t)
    edges = np.linalg.norm(np.diff(fine, axis=0), axis=1) / sizes((fine[1:] + fine[:-1]) / 2)
    passed = np.r_[0, edges.cumsum()]
    stops = np.linspace(0, passed[-1], int(passed[-1] + 0.9 if passed[-1] > 1 else 1) + 1)
    exact = curve(np.interp(stops, passed, t))
    # On a cliff, the heights that the horizon gives are only those of its foot and its brink.
    traced = np.column_stack([np.interp(stops, passed, row) for row in fine.T])
    cliff = abs(exact - traced)[:, -1] > 0.1 * sizes(traced)
    return np.vstack([a, np.where(cliff[:, None], traced, exact)[1:-1], b])


def _segments(curve: Array) -> Part:
    return Part(curve, np.add.outer(np.arange(len(curve) - 1), [0, 1]))


def _wall(curves: Sequence[Array], sizes: Sizes, fill: Fill) -> Part:
    """Mesh the upright face inside a loop of four curves: top, side, bottom and side."""
    outline = np.vstack([curve[:-1] for curve in curves])
    plane = [int(np.ptp(outline[:, :-1], axis=0).argmax()), -1]
    _require_apart(curves[0][:, plane], curves[2][:, plane])

    def place(flat: Array) -> Array:
        points = np.tile(outline[0], (len(flat), 1))
        points[:, plane] = flat
        return points

    box, shape = sizes.box[:, plane], [sizes.values.shape[k] for k in plane]
    lengths = sizes(place(lattice_points(box, shape))).reshape(shape)
    inner, triangles = fill(outline[:, plane], None, box, lengths)
    return Part(np.vstack([outline, place(inner)]), triangles, len(outline))


def _require_apart(upper: Array, lower: Array) -> None:
    """Refuse two polylines that cross, on which Gmsh would not give up."""
    a, b = (line[np.argsort(line[:, 0])].T for line in (upper, lower))
    x = np.union1d(a[0], b[0])
    gap = np.interp(x, *a) - np.interp(x, *b)
    if (crossed := gap * gap[0] <= 0).any():
        raise ValueError(
            f"At the horizontal coordinate {x[crossed][0]:.9g}, a curved layer is too thin for its "
            "cells: their straight edges cross. Thicken it, or leave an interface out."
        )


def _horizon(
    rims: Sequence[Array], lift: Callable[[Array], Array], sizes: Sizes, fill: Fill
) -> Part:
    """Mesh a horizon in plan, with edges that have the right length once they are lifted."""
    outline = np.vstack([rim[:-1] for rim in rims])
    box, shape = sizes.box[:, :2], sizes.values.shape[:2]
    points = lift(lattice_points(box, shape))
    steps = np.ptp(box, axis=0) / (np.array(shape) - 1)
    slope = np.hypot(*np.gradient(points[:, 2].reshape(shape), *steps))
    lengths = sizes(points).reshape(shape) / (1 + slope**2) ** 0.25
    inner, triangles = fill(outline[:, :2], None, box, lengths)
    return Part(np.vstack([outline, lift(inner)]) if len(inner) else outline, triangles)
