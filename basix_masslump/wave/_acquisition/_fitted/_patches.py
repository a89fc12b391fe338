"""The cells around a point: gathering them from all ranks, and cutting them to a smooth patch."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import basix
import numpy as np
import numpy.typing as npt
import scipy.sparse.csgraph

from basix_masslump._cells import (
    Geometry,
    barycentric_gradients,
    candidates,
    cell_numbers,
    edges,
    volume_factor,
)
from basix_masslump._parallel import Part, Route, collective_errors
from basix_masslump._types import Array, Index, Mask
from basix_masslump.reference import Definition, barycentric, nodal_rule
from basix_masslump.wave._acquisition._fitted._texture import Texture
from basix_masslump.wave._systems import Field

#: The share by which a material must change across a facet for that to be a wall: the first if it
#: is constant in the two cells, and up to the second if it is not, and so has to be extrapolated.
_JUMP = (0.002, 0.02)
#: The angle up to which walls count as parallel or square. At any other, the field is not smooth.
_BEND = 0.03


@dataclass(frozen=True)
class Stencil:
    """What all cells of an element have in common.

    Attributes:
        nodes: The reference points of the nodes.
        shares: The share of the cell's volume that is lumped at each.
        facets: The nodes on each facet, vertices first. Facet i lies opposite vertex i.
        samples: The reference points at which materials are sampled, all inside the cell.
        sample_shares: Their weights.
        to_facets: From the samples to the values of their best parabola at the facets' centres.
    """

    nodes: Array
    shares: Array
    facets: npt.NDArray[np.intp]
    samples: Array
    sample_shares: Array
    to_facets: Array


@functools.cache
def stencil_of(definition: Definition) -> Stencil:
    """Return the tables of an element."""
    rule, dim = nodal_rule(definition), definition.dimension
    facets = np.array([np.flatnonzero(np.abs(b) < 1e-12) for b in barycentric(rule.points).T])
    samples, weights = map(np.asarray, basix.make_quadrature(basix.CellType[definition.cell], 5))
    pairs = list(itertools.combinations_with_replacement(range(dim + 1), 2))
    inside, centres = (
        b[:, pairs].prod(axis=2) for b in (barycentric(samples), (1 - np.eye(dim + 1)) / dim)
    )
    shares, to_facets = rule.weights / rule.weights.sum(), centres @ np.linalg.pinv(inside)
    return Stencil(rule.points, shares, facets, samples, weights / weights.sum(), to_facets)


@dataclass(frozen=True)
class Patch:
    """The nodes within a radius of a point, between which the field is smooth.

    Attributes:
        nodes: Their global numbers.
        x: Their positions from the point.
        volumes: Their lumped volumes.
        free: Whether no Dirichlet condition holds them.
        walls: The outward normals of the facets at which the patch ends.
        gaps: How far the point is from the planes of those.
        samples: The positions at which the material is sampled.
        sample_volumes: Their weights.
        texture: The material there.
    """

    nodes: npt.NDArray[np.int64]
    x: Array
    volumes: Array
    free: Mask
    walls: Array
    gaps: Array
    samples: Array
    sample_volumes: Array
    texture: Array


class Neighbourhood:
    """The cells that have a node near a point, in input order, which no partition changes.

    Attributes:
        volumes: The volume of each node of the point's own cell, but infinite where it is held.
    """

    def __init__(
        self,
        stencil: Stencil,
        maps: tuple[Array, Array],
        own: int,
        geometry: Array,
        nodes: npt.NDArray[np.int64],
        held: Mask,
        texture: Array,
    ):
        self._stencil, self._own, self._texture, self._held = stencil, own, texture, held
        self._x, self._samples = maps[0] @ geometry, maps[1] @ geometry
        self._vertices = geometry[:, : len(stencil.facets)]
        self._sizes = volume_factor(edges(self._vertices))
        self._sizes /= np.prod(np.arange(1, len(stencil.facets)))
        self._squares = np.einsum("cnx,cnx->cn", self._x, self._x)
        self._global, local = np.unique(nodes.ravel(), return_inverse=True)
        self._first = np.full(len(self._global), nodes.size)
        np.minimum.at(self._first, local, np.arange(nodes.size))
        self._nodes = local.reshape(nodes.shape)
        self._across, self._walls = self._facets()
        lumped = self._lumped(np.ones(len(nodes), dtype=bool))[self._nodes[own]]
        self.volumes: Array = np.where(held[own], np.inf, lumped)

    def patch(self, radius: float) -> Patch | None:
        """Return the patch of a radius, or None if it has a bend, a notch or a crack's tip.

        It holds what can be reached within the ball without crossing a wall: the boundary, a jump
        of the material, or a facet whose nodes are held.
        """
        near = (self._squares < radius**2)[:, self._stencil.facets].any(axis=2)
        cells, walls = near.any(axis=1), near & self._walls
        cells[self._own] = True
        normals, gaps = np.zeros((0, self._x.shape[2])), np.zeros(0)
        if walls.any():
            doors = near & ~walls
            links = (np.ones(doors.sum()), self._across[doors], np.r_[0, doors.sum(1).cumsum()])
            graph = scipy.sparse.csr_array(links, shape=(len(cells), len(cells)))
            labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
            cells = labels == labels[self._own]
            cell, facet = np.nonzero(walls & cells[:, None])
            normals = -barycentric_gradients(edges(self._vertices[cell]))[range(len(cell)), facet]
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            gaps = np.einsum("fx,fx->f", normals, self._vertices[cell, facet - 1])
        volumes, first = self._lumped(cells), self._first
        chosen = np.flatnonzero((volumes > 0) & (self._squares.ravel()[first] < radius**2))
        chosen = chosen[np.argsort(first[chosen])]
        x = self._x.reshape(-1, self._x.shape[2])[first[chosen]]
        cosines = np.abs(normals @ normals.T)
        bent = ((cosines > _BEND) & (cosines < np.cos(_BEND))).any()
        if bent or (x @ normals.T > gaps + 2 * _BEND * radius).any():
            return None
        samples, texture = self._samples[cells], self._texture[cells]
        return Patch(
            self._global[chosen],
            x,
            volumes[chosen],
            ~self._held.ravel()[first[chosen]],
            normals,
            gaps,
            samples.reshape(-1, samples.shape[2]),
            np.outer(self._sizes[cells], self._stencil.sample_shares).ravel(),
            texture.reshape(-1, texture.shape[2]),
        )

    def _lumped(self, cells: Mask) -> Array:
        shares = np.outer(self._sizes[cells], self._stencil.shares)
        return np.bincount(self._nodes[cells].ravel(), shares.ravel(), len(self._global))

    def _facets(self) -> tuple[npt.NDArray[np.intp], Mask]:
        """Return the cell across each facet of each cell, and which facets are walls."""
        facets, sides = self._stencil.facets, len(self._stencil.facets)
        corners = np.sort(self._nodes[:, facets[:, : sides - 1]], axis=2)
        keys = (corners @ len(self._global) ** np.arange(sides - 1)).ravel()
        order = np.argsort(keys)
        twins = np.flatnonzero(np.diff(keys[order]) == 0)
        other = np.full(len(keys), -1)
        other[order[twins]], other[order[twins + 1]] = order[twins + 1], order[twins]
        texture = (self._stencil.to_facets @ self._texture).reshape(len(keys), -1)
        spread = np.ptp(self._texture.swapaxes(0, 1).copy(), axis=0).repeat(sides, axis=0)
        least = np.clip(spread + spread[other], *_JUMP)
        walls = (other < 0) | (np.abs(texture - texture[other]) > least).any(axis=1)
        held = self._held[:, facets].all(axis=2)
        return (other // sides).reshape(-1, sides), walls.reshape(-1, sides) | held


class Gatherer:
    """Brings the cells around points to the ranks that fit them. Its methods are collective."""

    def __init__(
        self, geometry: Geometry, field: Field, part: Part, stencil: Stencil, texture: Texture
    ):
        self._geometry, self._field, self._part = geometry, field, part
        self._stencil, self._texture, self._comm = stencil, texture, geometry.mesh.comm
        self._maps = geometry.basis(stencil.nodes)[0], geometry.basis(stencil.samples)[0]
        self._index_map = field.space.dofmap.index_map
        self._ends = np.array(self._comm.allgather(self._index_map.local_range[1]))
        # The dofmap of a blocked space's component counts entries, not nodes.
        self._per_node = field.block // part.block
        self._holds = self._comm.allreduce(len(field.held)) > 0

    def sizes(self, points: Array) -> Array:
        """Return the size of the cells at each point: the root of their volume, if they are alike.

        A cell counts by its volume, so that a sliver does not.
        """
        which, cells = self._pairs(points, None)
        volumes = volume_factor(edges(self._geometry.vertices(cells)))
        sums = np.array([np.bincount(which, volumes**k, len(points)) for k in (1, 2)], dtype=float)
        sums, dim = self._comm.allreduce(sums), self._geometry.dim
        sizes = (sums[1] / sums[0] / np.prod(np.arange(1, dim + 1))) ** (1 / dim)
        # Rounding hides the order of the sums, which depends on the partition.
        fraction, exponent = np.frexp(sizes)
        return np.ldexp(fraction.astype(np.float32).astype(np.float64), exponent)

    def around(
        self, points: Array, radii: Array, owners: npt.NDArray[np.int64]
    ) -> Iterator[tuple[int, Neighbourhood]]:
        """Yield this rank's share of the points. `owners` are their cells' input numbers."""
        geometry, comm = self._geometry, self._comm
        which, cells = self._pairs(points, radii)
        nodes, numbers = geometry.nodes(cells) - points[which, None], cell_numbers(geometry)[cells]
        x = self._maps[0] @ nodes
        near = np.einsum("cnx,cnx->cn", x, x).min(axis=1) < 1.001 * radii[which] ** 2
        near |= numbers == owners[which]
        distinct, again = np.unique(cells[near], return_inverse=True)
        local = self._part.dofmap[distinct]
        dofs = self._index_map.local_to_global((local // self._per_node).ravel())
        dofs = dofs.reshape(local.shape) * self._per_node + local % self._per_node
        with collective_errors(comm):
            texture = self._texture(distinct)
        route = Route(comm, which[near] % comm.size)
        sent = (which[near], numbers[near], nodes[near])
        which, numbers, *arrays = map(
            route.forward, (*sent, dofs[again], self._held(dofs)[again], texture[again])
        )
        order = np.lexsort((numbers, which))
        for rows in filter(len, np.split(order, np.flatnonzero(np.diff(which[order])) + 1)):
            point = int(which[rows[0]])
            own = int(np.searchsorted(numbers[rows], owners[point]))
            yield point, Neighbourhood(self._stencil, self._maps, own, *(a[rows] for a in arrays))

    def to_owners(self, dofs: npt.NDArray[np.int64]) -> tuple[Route, npt.NDArray[np.int64]]:
        """Return the way to the owners of global dofs, and the local dofs that arrive by it."""
        route = Route(self._comm, np.searchsorted(self._ends * self._per_node, dofs, side="right"))
        return route, route.forward(dofs) - self._index_map.local_range[0] * self._per_node

    def _held(self, dofs: npt.NDArray[np.int64]) -> Mask:
        """Return which global dofs have a component that is held."""
        if not self._holds:
            return np.zeros(dofs.shape, dtype=bool)
        route, asked = self.to_owners(dofs.ravel())
        held = among(asked // self._per_node, self._field.held // self._field.block)
        return route.back(held).reshape(dofs.shape)

    def _pairs(self, points: Array, radii: Array | None) -> tuple[npt.NDArray[np.intp], Index]:
        which, cells = candidates(self._geometry, points, radii)
        ours = among(cells, self._field.cells)
        return which[ours], cells[ours]


def among(values: npt.NDArray, ordered: npt.NDArray) -> Mask:
    """Return `np.isin`, without a pass over the sorted array, which may be as long as the mesh."""
    values = values.astype(ordered.dtype)
    return np.searchsorted(ordered, values, side="right") > np.searchsorted(ordered, values)
