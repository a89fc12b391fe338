"""The geometry of a mesh's cells, in float64 whatever the mesh's type."""

import functools
from collections.abc import Iterator

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh

from basix_masslump._parallel import collective_errors
from basix_masslump._types import CHUNK, Array, Index
from basix_masslump.reference import barycentric, cell_name


class Geometry:
    """The maps from the reference cell to the cells of a mesh. Creating it is collective.

    Positions are taken relative to each cell's first vertex, so large offsets cost no digits.

    Attributes:
        owned: The number of cells that this rank owns.
        round_off: For each axis, one unit in the last place of the largest coordinate.
    """

    def __init__(self, mesh: Mesh):
        self.mesh = mesh
        self.dim: int = mesh.topology.dim
        self.gdim: int = mesh.geometry.dim
        self.owned: int = mesh.topology.index_map(self.dim).size_local
        self._x, self._dofmap = mesh.geometry.x, mesh.geometry.dofmaps[0]
        largest = np.abs(self._x).max(axis=0, initial=0).astype(np.float64)
        mesh.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        self.round_off: Array = largest[: self.gdim] * np.finfo(self._x.dtype).eps
        cmap = mesh.geometry.cmaps[0]
        self.degree: int = cmap.degree
        cell = basix.CellType[cell_name(mesh.basix_cell())]
        variant = basix.LagrangeVariant(cmap.variant)
        self._element = basix.create_element(basix.ElementFamily.P, cell, self.degree, variant)
        self.centre: Array = np.full((1, self.dim), 1 / (self.dim + 1))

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
        """Return the mean of each owned cell's vertices."""
        centres = np.empty((self.owned, self.gdim))
        for cells in self.chunks():
            centres[cells] = np.einsum("cvx->cx", self.vertices(cells)) / (self.dim + 1)
        return centres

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

    def tangents(self, cells: Index, points: Array) -> Array:
        """Return the transposed Jacobians at reference points, shape `(cell, point, dim, gdim)`."""
        nodes = self.nodes(cells)
        return np.einsum("kpn,cnx->cpkx", self.basis(points)[1:], nodes - nodes[:, :1])

    @functools.cached_property
    def curved(self) -> bool:
        """Whether any cell's nodes lie off the straight cell by more than round-off. Collective."""
        if self.degree == 1:
            return False
        straight, bent = barycentric(np.asarray(self._element.points)), False
        for cells in self.chunks():
            nodes = self.nodes(cells)
            offsets = np.abs(nodes - straight @ nodes[:, : self.dim + 1])
            bent |= bool((offsets > 8 * self.round_off).any())
        return self.mesh.comm.allreduce(bent, MPI.LOR)

    def worst_blur(self) -> float:
        """Return the largest `blur` of the mesh, and refuse cells without volume. Collective."""
        worst = 0.0
        with collective_errors(self.mesh.comm):
            for cells in self.chunks():
                vertices = self.vertices(cells)
                sides = edges(vertices)
                flat = ~(volume_factor(sides) > 1e-14 * np.abs(sides).max(axis=(1, 2)) ** self.dim)
                if flat.any():
                    raise ValueError(
                        f"The cell at {format_point(vertices[flat][0].mean(axis=0))} has no volume "
                        f"in {self._x.dtype} coordinates. Repair the mesh."
                    )
                worst = max(worst, self.blur(barycentric_gradients(sides)).max())
        return self.mesh.comm.allreduce(worst, MPI.MAX)


def edges(vertices: Array) -> Array:
    """Return the edges from each cell's first vertex: its transposed Jacobian, if straight."""
    return vertices[:, 1:] - vertices[:, :1]


def volume_factor(tangents: Array) -> Array:
    """Return |det J| from transposed Jacobians, also for a triangle in space."""
    if tangents.shape[-2:] == (2, 3):
        return np.linalg.norm(np.cross(tangents[..., 0, :], tangents[..., 1, :]), axis=-1)
    return np.abs(np.linalg.det(tangents))


def barycentric_gradients(tangents: Array) -> Array:
    """Return the gradients of the barycentric coordinates, shape `(..., vertex, gdim)`."""
    square = tangents.shape[-2] == tangents.shape[-1]
    inverse = np.linalg.inv(tangents) if square else np.linalg.pinv(tangents)
    gradients = np.swapaxes(inverse, -1, -2)
    return np.concatenate([-gradients.sum(axis=-2, keepdims=True), gradients], axis=-2)


def format_point(point: Array) -> str:
    """Return a position for a message, with enough digits for UTM coordinates."""
    return "(" + ", ".join(f"{x:.9g}" for x in point) + ")"
