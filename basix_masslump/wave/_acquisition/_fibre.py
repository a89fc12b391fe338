"""An optical fibre, whose channels record its axial strain."""

import math

import numpy as np
import numpy.typing as npt
import scipy.sparse
from dolfinx import fem

from basix_masslump._cells import Geometry, checked_points, edges
from basix_masslump._types import Array
from basix_masslump.wave._acquisition._fitted import fitted_weights
from basix_masslump.wave._acquisition._points import Points, mesh_comm, place
from basix_masslump.wave._acquisition._quantities import product
from basix_masslump.wave._acquisition._receivers import ReceiverSet, require_vectors
from basix_masslump.wave._systems import System

_CURE = "A fibre is strained by a solid: lay it on or under the sea bed."


class Fibre(ReceiverSet):
    """Channels along a polyline that record its axial strain, averaged over a gauge. Collective.

    The first channel's gauge begins where the path does, and the last is the last that fits.
    Stretching is positive. A gauge may go round a bend, and through a jump of the material.

    Args:
        V: The system, with which the strain is fitted as for `Receivers`; or its space.
        path: The vertices, shape `(vertex, dimension)`, the same on every rank.
        gauge: The length of fibre over which a channel averages.
        spacing: The length of fibre from one channel to the next.

    Attributes:
        function_space: The space.
        points: The centres of the channels.
        distances: Their distances along the fibre from its first vertex.
    """

    def __init__(
        self, V: fem.FunctionSpace | System, path: npt.ArrayLike, *, gauge: float, spacing: float
    ):
        mesh_comm(V)
        space = V.function_space if isinstance(V, System) else V
        geometry = Geometry(space.mesh)
        require_vectors(space, geometry.gdim, "A fibre")
        line = _Line(checked_points(path, geometry, "fibre"))
        self.distances: Array = _channels(line.length, gauge, spacing)
        first, last = (np.clip(self.distances + h * gauge, 0, line.length) for h in (-0.5, 0.5))
        cuts = np.unique(np.concatenate([first, last, line.marks[line.marks < last[-1]]]))
        # Cuts that differ by round-off are one, so that each piece has a direction.
        cuts = cuts[np.diff(cuts, prepend=-np.inf) > 1e-9 * gauge]
        if isinstance(V, System):
            cuts = _refined(cuts, place(V, line.at(_middles(cuts)), "fibre", _CURE), geometry)
        begin, end = (np.searchsorted(cuts, s + 1e-9 * gauge) - 1 for s in (first, last))
        ends = np.r_[0, np.cumsum(end - begin)]
        pieces = np.arange(ends[-1]) + np.repeat(begin - ends[:-1], end - begin)
        shape = (len(begin), len(cuts) - 1)
        means = scipy.sparse.csr_array((np.full(len(pieces), 1 / gauge), pieces, ends), shape=shape)
        rows = product(means, _elongations(V, line, cuts).T)
        points = line.at(self.distances)
        points.flags.writeable = self.distances.flags.writeable = False
        super().__init__([(space, rows)], points, None, "fibre", fitted=isinstance(V, System))


class _Line:
    """A polyline, by the length along it. `marks` holds those of the vertices."""

    def __init__(self, vertices: Array):
        steps = np.linalg.norm(np.diff(vertices, axis=0), axis=1)
        self._vertices = vertices[np.r_[True, steps > 0]]
        self.marks = np.r_[0, np.cumsum(steps[steps > 0])]
        self.length = float(self.marks[-1])

    def at(self, s: Array) -> Array:
        return np.column_stack([np.interp(s, self.marks, x) for x in self._vertices.T])

    def tangents(self, s: Array) -> Array:
        tangents = np.diff(self._vertices, axis=0) / np.diff(self.marks)[:, None]
        return tangents[np.searchsorted(self.marks[1:-1], s)]


def _channels(length: float, gauge: float, spacing: float) -> Array:
    for name, value in (("gauge", gauge), ("spacing", spacing)):
        if not 0 < value < math.inf:
            raise ValueError(f"The {name} must be a positive length, not {value!r}.")
    if gauge > length * (1 + 1e-9):
        raise ValueError(f"The gauge of {gauge:g} is longer than the fibre's path, {length:g}.")
    count = math.floor((length * (1 + 1e-9) - gauge) / spacing) + 1
    if count > 10**6:
        raise ValueError(
            f"A spacing of {spacing:g} puts {count:,} channels on a path of {length:g}. Give it in "
            "the mesh's unit."
        )
    return gauge / 2 + spacing * np.arange(count, dtype=np.float64)


def _middles(cuts: Array) -> Array:
    return (cuts[1:] + cuts[:-1]) / 2


def _refined(cuts: Array, middles: Points, geometry: Geometry) -> Array:
    """Return more cuts, so that a piece is no longer than half a cell and fits into a patch."""
    sizes, located = np.zeros(len(cuts) - 1), middles.located
    sides = np.linalg.norm(edges(geometry.vertices(located.cells)), axis=2)
    sizes[located.mine] = sides.mean(axis=1)
    counts = np.ceil(2 * np.diff(cuts) / geometry.mesh.comm.allreduce(sizes))
    marks = np.r_[0, counts.cumsum()]
    return np.interp(np.arange(marks[-1] + 1), marks, cuts)


def _elongations(V: fem.FunctionSpace | System, line: _Line, cuts: Array) -> scipy.sparse.csr_array:
    """Return the row of each straight piece: the integral of `t . grad(u) t` along it.

    That is `t . (u(b) - u(a))`, which the cells' bases give exactly. Fits at a and b would each
    have their own error, which does not shrink with the piece, so the gradient is fitted instead.
    """
    ends = place(V, line.at(cuts), "fibre", _CURE)
    tangents, lengths = line.tangents(_middles(cuts)), np.diff(cuts)[:, None]
    count, gdim = tangents.shape

    def blocks(entries: Array, stride: int, columns: int) -> scipy.sparse.csr_array:
        where = stride * np.arange(count)[:, None] + np.arange(entries.shape[1])
        arrays = (entries.ravel(), where.ravel(), entries.shape[1] * np.arange(count + 1))
        return scipy.sparse.csr_array(arrays, shape=(count, columns))

    values = Points(ends.space, None, ends.located).weights()
    differences = np.hstack([-tangents, tangents])
    if ends.field is None:
        return product(blocks(differences, gdim, values.shape[1]), values)
    middles = place(V, line.at(_middles(cuts)), "fibre", _CURE).located
    gradients, done = fitted_weights(ends.field, middles, tangents * lengths / 2)
    differences[done[:: gdim**2]] = 0
    along = lengths * (tangents[:, :, None] * tangents[:, None]).reshape(count, -1)
    mixer = [blocks(differences, gdim, values.shape[1]), blocks(along, gdim**2, len(done))]
    both = scipy.sparse.hstack([values, gradients], format="csc")
    return product(scipy.sparse.hstack(mixer, format="csr"), both)
