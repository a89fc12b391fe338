"""The geometry of a mesh's cells, in float64 whatever the mesh's type."""

import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh

from basix_masslump._parallel import collective_errors, coordinate_element, geometry_dofmap
from basix_masslump._types import CHUNK, Array, Index, Mask
from basix_masslump.reference import barycentric, cell_name

_T = TypeVar("_T")

#: However few digits a file has, more than this share of a cell does not pass as round-off.
LARGEST_SLACK = 1e-3


@dataclass
class _Known:
    """What has been found out about a mesh while its nodes were at `x`."""

    x: np.ndarray
    results: dict[Callable, Any] = field(default_factory=dict)


# No value may refer to its mesh, which would then never be freed.
_KNOWN: weakref.WeakKeyDictionary[Mesh, _Known] = weakref.WeakKeyDictionary()
# In units of the mesh's extent, so that it stays right when the mesh is shifted or scaled.
_FILE_ROUND_OFF: weakref.WeakKeyDictionary[Mesh, Array] = weakref.WeakKeyDictionary()


class Geometry:
    """The maps from the reference cell to the cells of a mesh. Creating it is collective.

    Positions are taken relative to each cell's first vertex, so large offsets cost no digits.
    It holds the nodes as they were when it was created.

    Attributes:
        owned: The number of cells that this rank owns.
        round_off: For each axis, one unit in the last place of the largest coordinate.
        tolerance: The same, or more if the mesh came from a file with fewer digits.
    """

    def __init__(self, mesh: Mesh):
        self.mesh = mesh
        self.dim: int = mesh.topology.dim
        self.gdim: int = mesh.geometry.dim
        if domain := mesh.ufl_domain():  # uniform_refine gives plane meshes a third coordinate.
            self.gdim = min(self.gdim, domain.geometric_dimension)
        self.owned: int = mesh.topology.index_map(self.dim).size_local
        known = _KNOWN.get(mesh)
        if mesh.comm.allreduce(not (known and np.array_equal(known.x, mesh.geometry.x)), MPI.LOR):
            _KNOWN[mesh] = _Known(mesh.geometry.x.copy())
        self._known = _KNOWN[mesh]
        self._x, self._dofmap = self._known.x, geometry_dofmap(mesh)
        low, high = self.kept(_bounds)
        self._extent = float((high - low).max())
        self.round_off: Array = np.maximum(-low, high) * np.finfo(self._x.dtype).eps
        self.tolerance = np.maximum(self.round_off, _FILE_ROUND_OFF.get(mesh, 0) * self._extent)
        cmap = coordinate_element(mesh)
        self.degree: int = cmap.degree
        cell = basix.CellType[cell_name(mesh.basix_cell())]
        variant = basix.LagrangeVariant(cmap.variant)
        self._element = basix.create_element(basix.ElementFamily.P, cell, self.degree, variant)
        self.centre: Array = np.full((1, self.dim), 1 / (self.dim + 1))

    def kept(self, compute: Callable[["Geometry"], _T]) -> _T:
        """Return `compute(self)`, which runs once for a mesh, and again if its nodes are moved.

        `compute` is a module's function, and may be collective. Its result must not refer to the
        mesh, and is shared by all callers, so none may change it.
        """
        if compute not in self._known.results:
            self._known.results[compute] = compute(self)
        return self._known.results[compute]

    @property
    def from_file(self) -> bool:
        """Whether `note_file` was called for the mesh."""
        return self.mesh in _FILE_ROUND_OFF

    def note_file(self, round_off: Array) -> None:
        """Note that a new mesh comes from a file, which rounded its coordinates by so much."""
        self.tolerance = np.maximum(self.tolerance, round_off)
        _FILE_ROUND_OFF[self.mesh] = round_off * (round_off > self.round_off) / self._extent

    def coordinates(self) -> Array:
        """Return all nodes on this rank, shape `(node, gdim)`."""
        return self._x[:, : self.gdim].astype(np.float64, copy=False)

    def chunks(self, *, ghosts: bool = False) -> Iterator[Index]:
        """Yield the owned cells, and with `ghosts` the others too, a few at a time."""
        count = len(self._dofmap) if ghosts else self.owned
        for start in range(0, count, CHUNK):
            yield np.arange(start, min(start + CHUNK, count), dtype=np.int32)

    def nodes(self, cells: Index) -> Array:
        """Return the geometry nodes, vertices first, shape `(cell, node, gdim)`."""
        nodes = np.take(self._x, np.take(self._dofmap, cells, axis=0), axis=0)
        return nodes[:, :, : self.gdim].astype(np.float64, copy=False)

    def vertices(self, cells: Index) -> Array:
        """Return the vertices, shape `(cell, vertex, gdim)`."""
        return self.nodes(cells)[:, : self.dim + 1]

    def centres(self) -> Array:
        """Return the mean of each owned cell's vertices, read-only."""
        return self.kept(_centres)

    def basis(self, points: Array) -> Array:
        """Return the map's basis and its derivatives, shape `(1 + dim, point, node)`."""
        return np.asarray(self._element.tabulate(1, np.array(points, order="C")))[..., 0]

    def positions(self, cells: Index, points: Array, *, inside: bool = False) -> Array:
        """Return reference points in space, shape `(3, cell, point)`.

        With `inside`, they move a hair towards the cell's centre: far enough that round-off
        cannot put them on a face or beyond it.
        """
        nodes = self.nodes(cells)
        relative = np.ascontiguousarray(np.moveaxis(nodes - nodes[:, :1], 2, 0))
        basis = self.basis(np.vstack([points, self.centre]))[0]
        x = np.zeros((3, len(cells), len(points)))
        np.matmul(relative, basis[:-1].T, out=x[: self.gdim])
        if inside:
            blur = self.blur(barycentric_gradients(edges(nodes[:, : self.dim + 1]))).max(axis=1)
            share = np.clip(4 * (self.dim + 1) * blur, 1e-9, 0.5)
            x[: self.gdim] *= 1 - share[:, None]
            x[: self.gdim] += (share * (relative @ basis[-1]))[:, :, None]
        x[: self.gdim] += nodes[:, 0].T[:, :, None]
        return x

    def blur(self, gradients: Array) -> Array:
        """Return how far round-off in space can change barycentric coordinates."""
        return np.abs(gradients) @ self.round_off

    def slack(self, gradients: Array) -> Array:
        """Return `blur`, or more if the coordinates were rounded in a file."""
        rounded = np.minimum(np.abs(gradients) @ self.tolerance, LARGEST_SLACK)
        return np.maximum(self.blur(gradients), rounded)

    def tangents(self, cells: Index, points: Array) -> Array:
        """Return the transposed Jacobians at reference points, shape `(cell, point, dim, gdim)`."""
        nodes = self.nodes(cells)
        return np.einsum("kpn,cnx->cpkx", self.basis(points)[1:], nodes - nodes[:, :1])

    def reference_nodes(self) -> Array:
        """Return the geometry nodes of the reference cell."""
        return np.asarray(self._element.points)

    @property
    def curved_cells(self) -> Mask:
        """For each owned cell, whether a node is off the straight cell by more than round-off."""
        return self.kept(_curved_cells)

    @property
    def curved(self) -> bool:
        """Whether any cell of the mesh is curved. Collective."""
        return self.degree > 1 and self.mesh.comm.allreduce(bool(self.curved_cells.any()), MPI.LOR)

    def worst_blur(self) -> float:
        """Return the largest `blur` of the mesh, and refuse cells without volume. Collective."""
        return self.kept(_worst_blur)


def _bounds(geometry: Geometry) -> tuple[Array, Array]:
    x = geometry.coordinates().T
    ends = np.array([[(sign * axis).max(initial=-np.inf) for axis in x] for sign in (-1, 1)])
    geometry.mesh.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    ends[np.isneginf(ends)] = 0  # A mesh without cells.
    return -ends[0], ends[1]


def _centres(geometry: Geometry) -> Array:
    centres = np.empty((geometry.owned, geometry.gdim))
    for cells in geometry.chunks():
        centres[cells] = np.einsum("cvx->cx", geometry.vertices(cells)) / (geometry.dim + 1)
    centres.flags.writeable = False
    return centres


def _curved_cells(geometry: Geometry) -> Mask:
    curved = np.zeros(geometry.owned, dtype=bool)
    straight = barycentric(geometry.reference_nodes())
    for cells in geometry.chunks() if geometry.degree > 1 else ():
        nodes = geometry.nodes(cells)
        nodes = nodes - nodes[:, :1]
        offsets = np.abs(nodes - straight @ nodes[:, : geometry.dim + 1])
        size = np.abs(nodes).max(axis=(1, 2), keepdims=True)
        # Meshers place the nodes of straight edges by iteration, to about ten digits.
        rounded = np.clip(2 * geometry.tolerance, 1e-9 * size, LARGEST_SLACK * size)
        curved[cells] = (offsets > np.maximum(8 * geometry.round_off, rounded)).any(axis=(1, 2))
    curved.flags.writeable = False
    return curved


def _worst_blur(geometry: Geometry) -> float:
    worst, mesh = 0.0, geometry.mesh
    with collective_errors(mesh.comm):
        for cells in geometry.chunks():
            vertices = geometry.vertices(cells)
            sides = edges(vertices)
            flat = ~(volume_factor(sides) > 1e-14 * np.abs(sides).max(axis=(1, 2)) ** geometry.dim)
            if flat.any():
                raise ValueError(
                    f"The cell at {format_point(vertices[flat][0].mean(axis=0))} has no volume "
                    f"in {mesh.geometry.x.dtype} coordinates. Repair the mesh."
                )
            worst = max(worst, geometry.blur(barycentric_gradients(sides)).max())
    return mesh.comm.allreduce(worst, MPI.MAX)


def edges(vertices: Array) -> Array:
    """Return the edges from each cell's first vertex: its transposed Jacobian, if straight."""
    return vertices[:, 1:] - vertices[:, :1]


def determinant(tangents: Array) -> Array:
    """Return det J from square transposed Jacobians."""
    t = np.moveaxis(tangents, (-2, -1), (0, 1))
    if len(t) == 2:
        return t[0, 0] * t[1, 1] - t[0, 1] * t[1, 0]
    return _dot(t[0], _cross(t[1], t[2]))


def volume_factor(tangents: Array) -> Array:
    """Return |det J| from transposed Jacobians, also for a triangle in space."""
    if tangents.shape[-2:] == (2, 3):
        normal = _cross(*np.moveaxis(tangents, (-2, -1), (0, 1)))
        return np.sqrt(_dot(normal, normal))
    return np.abs(determinant(tangents))


def barycentric_gradients(tangents: Array) -> Array:
    """Return the gradients of the barycentric coordinates, shape `(..., vertex, gdim)`."""
    # They are the basis that is dual to the tangents: cofactors over the determinant.
    t = np.ascontiguousarray(np.moveaxis(tangents, (-2, -1), (0, 1)))
    if t.shape[:2] == (2, 2):
        dual = np.array([[t[1, 1], -t[1, 0]], [-t[0, 1], t[0, 0]]])
    else:
        third = t[2] if len(t) == 3 else _cross(t[0], t[1])
        pairs = [(t[1], third), (third, t[0]), (t[0], t[1])]
        dual = np.array([_cross(a, b) for a, b in pairs[: len(t)]])
    dual = dual / _dot(t[0], dual[0])
    gradients = np.concatenate([-dual.sum(axis=0, keepdims=True), dual])
    return np.ascontiguousarray(np.moveaxis(gradients, (0, 1), (-2, -1)))


def _cross(a: Array, b: Array) -> Array:
    return np.array([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("x...,x...->...", a, b)


def format_point(point: Array) -> str:
    """Return a position for a message, with enough digits for UTM coordinates."""
    return "(" + ", ".join(f"{x:.9g}" for x in point) + ")"
