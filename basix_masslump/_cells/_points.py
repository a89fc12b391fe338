"""Points in a mesh: which cell owns each, and the basis functions there."""

import itertools
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
from dolfinx import fem
from dolfinx.geometry import squared_distance
from scipy.spatial import KDTree

from basix_masslump._cells._geometry import Geometry, barycentric_gradients, format_point
from basix_masslump._parallel import collective_errors, input_cells, local_size, parts
from basix_masslump._types import Array, Index, Mask
from basix_masslump.kernel import curve_order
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


def locate(
    V: fem.FunctionSpace, given: npt.ArrayLike, what: str, *, prefer: Index | None = None
) -> Located:
    """Find the cell of each point. Collective.

    Of several cells that hold a point, to round-off, the first in the input mesh owns it. That
    choice does not depend on the partition. The owned cells in `prefer` come before the others.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"Expected a DOLFINx function space, not {V!r}.")
    geometry, comm = Geometry(V.mesh), V.mesh.comm
    points = checked_points(given, geometry, what)
    which, cells = candidates(geometry, points)
    reference, gradients, inside, nearly = pull_back(geometry, cells, points[which])

    nowhere = np.iinfo(np.int64).max
    # A cell that holds a point only to the round-off of a file comes after all others.
    rank = cell_numbers(geometry)[cells] + np.where(inside, 0, 2**62)
    if prefer is not None:
        rank += np.where(np.isin(cells, prefer), 0, 2**61)
    first = np.full(len(points), nowhere)
    np.minimum.at(first, which[nearly], rank[nearly])
    comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
    if (first == nowhere).any():
        outside = np.flatnonzero(first == nowhere)
        raise ValueError(_outside_message(geometry, points, outside, what))
    own = np.flatnonzero(nearly & (rank == first[which]))
    return Located(points, which[own], cells[own], reference[own], gradients[own])


def candidates(
    geometry: Geometry, points: Array, reach: Array | None = None
) -> tuple[npt.NDArray[np.intp], Index]:
    """Return the pairs of a point and an owned cell that may hold it, in the cells' order.

    With a `reach` for each point, those are the cells that may come that near to it.
    """
    if reach is None or not len(points):
        return _within(geometry, points, 0)
    octaves, pairs = np.frexp(reach)[1], []
    for octave in np.unique(octaves):
        alike = np.flatnonzero(octaves == octave)
        which, cells = _within(geometry, points[alike], reach[alike].max())
        pairs.append((alike[which], cells))
    which, cells = map(np.concatenate, zip(*pairs))
    gaps = np.linalg.norm(points[which] - geometry.centres()[cells], axis=1)
    near = np.flatnonzero(gaps <= geometry.kept(_radii)[cells] + reach[which])
    near = near[np.argsort(cells[near], kind="stable")]
    return which[near], cells[near]


def _within(geometry: Geometry, points: Array, reach: float) -> tuple[npt.NDArray[np.intp], Index]:
    def touched(centres: Array, radii: npt.NDArray) -> Mask:
        return tree.query(centres, distance_upper_bound=radii.max(initial=0))[0] <= radii

    tree, (order, middles, spans) = KDTree(points), geometry.kept(_clusters)
    near = np.unique(order[touched(middles, spans + reach)])
    centres, radii = geometry.centres()[near], geometry.kept(_radii)[near].astype(float) + reach
    hit = touched(centres, radii)
    lists = tree.query_ball_point(centres[hit], radii[hit])
    cells = np.repeat(near[hit], np.fromiter(map(len, lists), np.intp)).astype(np.int32)
    return np.fromiter(itertools.chain.from_iterable(lists), np.intp), cells


def cell_numbers(geometry: Geometry) -> npt.NDArray[np.int64]:
    """Return the owned cells' numbers in the input of the mesh. Collective."""
    return geometry.kept(_input_cells)


def _input_cells(geometry: Geometry) -> npt.NDArray[np.int64]:
    """Return the cells' numbers, by position if the input's follow the partition of a parent."""
    numbers, dim = input_cells(geometry.mesh), geometry.dim
    if geometry.from_file:
        return numbers
    # After a uniform refinement the first cells are one family: a simplex's vertices, and the
    # middle of each of its edges.
    family = geometry.vertices(np.flatnonzero(numbers < 2**dim).astype(np.int32))
    x = np.unique(
        np.vstack(geometry.mesh.comm.allgather(family.reshape(-1, geometry.gdim))), axis=0
    )
    middles = ((x[:, None] + x) / 2)[np.triu_indices(len(x), 1)]
    halving = (abs(x[:, None] - middles) <= geometry.round_off).all(axis=2).any(axis=1)
    refined = halving.sum() == len(x) - (dim + 1) == dim * (dim + 1) // 2
    return input_cells(geometry.mesh, by_position=True) if refined else numbers


def checked_points(given: npt.ArrayLike, geometry: Geometry, what: str) -> Array:
    """Return points that are the same on all ranks, as a read-only array. Collective."""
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


def _radii(geometry: Geometry) -> npt.NDArray[np.float32]:
    """Return the radius of a sphere around each cell's centre that holds the cell."""
    centres, radii = geometry.centres(), np.empty(geometry.owned)
    for cells in geometry.chunks():
        offsets = geometry.nodes(cells) - centres[cells, None]
        radii[cells] = np.sqrt(np.einsum("cnx,cnx->cn", offsets, offsets).max(axis=1))
    # A curved cell can bulge beyond its nodes.
    radii = radii * np.where(geometry.curved_cells, 1.5, 1.02) + 16 * geometry.round_off.max()
    return radii.astype(np.float32)


def _clusters(geometry: Geometry, size: int = 64) -> tuple[Index, Array, Array]:
    """Return rows of cells that lie close together, and a sphere around each row."""
    order = curve_order(geometry.centres())
    order = np.append(order, order[-1:].repeat(-len(order) % size)).reshape(-1, size)
    offsets = geometry.centres()[order]
    middles = np.einsum("gcx->gx", offsets) / size
    offsets -= middles[:, None]
    distances = np.sqrt(np.einsum("gcx,gcx->gc", offsets, offsets))
    return order, middles, (distances + geometry.kept(_radii)[order]).max(axis=1)


def pull_back(geometry: Geometry, cells: Index, points: Array) -> tuple[Array, Array, Mask, Mask]:
    """Find reference coordinates by Newton's method.

    Returns:
        They, their gradients, which are inside their cell to round-off, and which are inside to
        the round-off of the mesh's file.
    """
    reference = np.tile(geometry.centre, (len(cells), 1))
    nodes = geometry.nodes(cells)
    target, nodes = points - nodes[:, 0], nodes - nodes[:, :1]
    for _ in range(1 if geometry.degree == 1 else 12):
        mapped = np.einsum("kpn,pnx->pkx", geometry.basis(reference), nodes)
        with np.errstate(divide="ignore", invalid="ignore"):
            gradients = np.nan_to_num(barycentric_gradients(mapped[:, 1:]), posinf=0, neginf=0)
        reference += np.einsum("pkx,px->pk", gradients[:, 1:], target - mapped[:, 0])
        # Far outside its cell a curved map may fold over.
        np.clip(reference, -0.25, 1.25, out=reference)
    miss = np.einsum("pn,pnx->px", geometry.basis(reference)[0], nodes) - target
    slack = 4 * geometry.round_off.max() + 1e-10 * np.abs(nodes).max(axis=(1, 2))
    found, depth = np.abs(miss).max(axis=1) <= slack, barycentric(reference) + 1e-10
    inside, nearly = (
        found & (depth >= -4 * margin(gradients)).all(axis=1)
        for margin in (geometry.blur, geometry.slack)
    )
    return reference, gradients[:, 1:], inside, nearly


def _outside_message(geometry: Geometry, points: Array, outside: npt.NDArray, what: str) -> str:
    mesh, lines = geometry.mesh, []
    centres, radii = geometry.centres(), geometry.kept(_radii)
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
