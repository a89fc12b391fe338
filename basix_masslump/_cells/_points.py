"""Points in a mesh: which cell owns each, and the basis functions there."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
from dolfinx import fem
from dolfinx.geometry import squared_distance
from scipy.spatial import KDTree

from basix_masslump._cells._geometry import Geometry, barycentric_gradients, format_point
from basix_masslump._parallel import collective_errors, local_size, parts
from basix_masslump._types import Array, Index
from basix_masslump.reference import barycentric


@dataclass(frozen=True)
class Located:
    """Points with one owning cell each.

    Attributes:
        points: All the points, shape `(point, gdim)`.
        mine: The numbers of those in this rank's cells.
        cells: Their cells.
        reference: Their reference coordinates.
        gradients: The gradients of the reference coordinates there, `(point, dim, gdim)`.
    """

    points: Array
    mine: npt.NDArray[np.intp]
    cells: Index
    reference: Array
    gradients: Array

    def basis(self, V: fem.FunctionSpace, *, gradient: bool = False) -> scipy.sparse.coo_array:
        """Return V's basis at the points: a row per local unknown, ghosts included.

        The columns run over `(point, component)`, or with `gradient` over `(point, component,
        axis)`.
        """
        components, axes = int(np.prod(V.value_shape)), self.points.shape[1] if gradient else 1
        pieces, first = [], 0
        for part in parts(V):
            if part.element.reference_value_shape:
                raise ValueError("Points need a space of scalar or blocked nodal elements.")
            reference = self.reference.astype(part.element.dtype)
            table = part.element.basix_element.tabulate(1, reference)[..., 0]
            if gradient:
                values = np.einsum("kpn,pkx->pnx", table[1:], self.gradients)
            else:
                values = table[0, :, :, None]
            component = self.mine[:, None, None] * components + first + np.arange(part.block)
            columns = component[..., None] * axes + np.arange(axes)
            rows = part.entries(self.cells)[..., None]
            pieces.append(
                [a.ravel() for a in np.broadcast_arrays(values[:, :, None], rows, columns)]
            )
            first += part.block
        values, rows, columns = map(np.concatenate, zip(*pieces))
        shape = (local_size(V), len(self.points) * components * axes)
        return scipy.sparse.coo_array((values, (rows, columns)), shape=shape, dtype=np.float64)


def locate(V: fem.FunctionSpace, given: npt.ArrayLike, what: str) -> Located:
    """Find the cell of each point. Collective.

    Of several cells that hold a point, to round-off, the first in the input mesh owns it. That
    choice does not depend on the partition.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"Expected a DOLFINx function space, not {V!r}.")
    geometry, comm = Geometry(V.mesh), V.mesh.comm
    points = _checked(given, geometry, what)
    centres, radii = _bounding_spheres(geometry)
    tree = KDTree(points)
    reach = radii.max(initial=0)
    near = np.flatnonzero(tree.query(centres, distance_upper_bound=reach)[0] <= radii)
    lists = tree.query_ball_point(centres[near], radii[near])
    cells = np.repeat(near, np.fromiter(map(len, lists), np.intp)).astype(np.int32)
    which = np.concatenate([[], *lists]).astype(np.intp)
    reference, gradients, inside = _pull_back(geometry, cells, points[which])

    nowhere = np.iinfo(np.int64).max
    rank = np.asarray(V.mesh.topology.original_cell_index)[cells]
    first = np.full(len(points), nowhere)
    np.minimum.at(first, which[inside], rank[inside])
    comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
    if (first == nowhere).any():
        outside = np.flatnonzero(first == nowhere)
        raise ValueError(_outside_message(geometry, centres, radii, points, outside, what))
    own = np.flatnonzero(inside & (rank == first[which]))
    return Located(points, which[own], cells[own], reference[own], gradients[own])


def _checked(given: npt.ArrayLike, geometry: Geometry, what: str) -> Array:
    comm, gdim = geometry.mesh.comm, geometry.gdim
    with collective_errors(comm):
        points = np.array(given, dtype=np.float64, ndmin=2)
        if points.ndim == 2 and points.shape[1] == 3 and not points[:, gdim:].any():
            points = points[:, :gdim].copy()
        if points.ndim != 2 or points.shape[1] != gdim or not len(points):
            raise ValueError(
                f"The {what} points must have shape (n, {gdim}) with n > 0, not {points.shape}."
                + " A third coordinate must be zero." * (gdim == 2)
            )
        if not np.isfinite(points).all():
            raise ValueError(f"The {what} points must be finite.")
    with collective_errors(comm):
        if not np.array_equal(comm.bcast(points), points):
            raise ValueError(f"The {what} points differ between ranks. Give all on every rank.")
    points.flags.writeable = False
    return points


def _bounding_spheres(geometry: Geometry) -> tuple[Array, Array]:
    centres, radii = geometry.centres(), np.empty(geometry.owned)
    for cells in geometry.chunks():
        offsets = geometry.nodes(cells) - centres[cells, None]
        radii[cells] = np.sqrt(np.einsum("cnx,cnx->cn", offsets, offsets).max(axis=1))
    # A curved cell can bulge beyond its nodes.
    return centres, radii * (1.01 if geometry.degree == 1 else 1.5) + 16 * geometry.round_off.max()


def _pull_back(
    geometry: Geometry, cells: Index, points: Array
) -> tuple[Array, Array, npt.NDArray[np.bool_]]:
    """Return reference coordinates by Newton's method, their gradients, and which are inside."""
    reference = np.tile(geometry.centre, (len(cells), 1))
    nodes = geometry.nodes(cells)
    target, nodes = points - nodes[:, 0], nodes - nodes[:, :1]
    for _ in range(1 if geometry.degree == 1 else 12):
        mapped = np.einsum("kpn,pnx->pkx", geometry.basis(reference), nodes)
        gradients = barycentric_gradients(mapped[:, 1:])
        reference += np.einsum("pkx,px->pk", gradients[:, 1:], target - mapped[:, 0])
        # Far outside its cell a curved map may fold over.
        np.clip(reference, -0.25, 1.25, out=reference)
    miss = np.einsum("pn,pnx->px", geometry.basis(reference)[0], nodes) - target
    slack = 4 * geometry.round_off.max() + 1e-10 * np.abs(nodes).max(axis=(1, 2))
    inside = (barycentric(reference) >= -1e-10 - 4 * geometry.blur(gradients)).all(axis=1)
    return reference, gradients[:, 1:], inside & (np.abs(miss).max(axis=1) <= slack)


def _outside_message(
    geometry: Geometry, centres: Array, radii: Array, points: Array, outside: npt.NDArray, what: str
) -> str:
    mesh, lines = geometry.mesh, []
    for number in outside[:10]:
        gaps = np.linalg.norm(centres - points[number], axis=1)
        cells = np.flatnonzero(gaps - radii <= gaps.min(initial=np.inf)).astype(np.int32)
        copies = np.zeros((len(cells), 3), dtype=mesh.geometry.x.dtype)
        copies[:, : geometry.gdim] = points[number]
        nearest = squared_distance(mesh, geometry.dim, cells, copies).min(initial=np.inf)
        distance = np.sqrt(mesh.comm.allreduce(nearest, MPI.MIN))
        lines.append(f"  point {number} at {format_point(points[number])}, distance {distance:.3g}")
    if len(outside) > 10:
        lines.append(f"  and the points {np.array2string(outside[10:], threshold=40)}")
    return "\n".join(
        [f"{len(outside)} of {len(points)} {what} points lie outside the mesh:", *lines]
    )
