"""Points on the meshed surface, from their horizontal positions."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from basix_masslump._cells import Geometry, barycentric_gradients, format_point
from basix_masslump._parallel import collective_errors
from basix_masslump._types import Array, Index
from basix_masslump.reference import barycentric


def on_surface(
    mesh: Mesh, positions: npt.ArrayLike, *, depth: npt.ArrayLike = 0, up: int = 1
) -> Array:
    """Return points on or under the top of a mesh, shape `(n, dimension)`. Collective.

    A station's true elevation misses the flat or curved facets of the mesh. These points do not.

    Args:
        mesh: A mesh of tetrahedra, or of triangles in the plane.
        positions: All coordinates but the last: shape `(n, 2)`, or `(n,)` in 2D. The same on every
            rank.
        depth: How far under the surface, or one for each point.
        up: -1 if the last coordinate points down.
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(f"Expected a DOLFINx mesh, not {mesh!r}.")
    if up not in (1, -1):
        raise ValueError(f"up must be 1 or -1, not {up!r}.")
    geometry = Geometry(mesh)
    if geometry.gdim != geometry.dim:
        raise ValueError("A surface in space has no top. Give the points in full.")
    with collective_errors(mesh.comm):
        positions, depth = _checked(positions, depth, geometry.dim - 1)
    with collective_errors(mesh.comm):
        if not np.array_equal(mesh.comm.bcast(positions), positions):
            raise ValueError("The positions differ between ranks. Give all on every rank.")
    tree, tops = KDTree(positions), np.full(len(positions), -np.inf)
    for cells in geometry.chunks():
        shadows = np.moveaxis(geometry.nodes(cells)[..., :-1], 1, 0).copy()
        low, high = shadows.min(axis=0), shadows.max(axis=0)
        # A curved cell can bulge beyond its nodes.
        reach = (high - low).max(axis=1) * (0.51 if geometry.degree == 1 else 0.75)
        middles = (low + high) / 2
        near = tree.query(middles, p=np.inf, distance_upper_bound=reach.max())[0] <= reach
        if near.any():
            lists = tree.query_ball_point(middles[near], reach[near], p=np.inf)
            which, under = np.concatenate(lists).astype(int), cells[near].repeat([*map(len, lists)])
            np.maximum.at(tops, which, _exits(geometry, under, positions[which], up))
    mesh.comm.Allreduce(MPI.IN_PLACE, tops, MPI.MAX)
    if len(missed := np.flatnonzero(np.isneginf(tops))):
        x = geometry.coordinates()[:, :-1]
        low = np.min(mesh.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
        high = np.max(mesh.comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
        raise ValueError(
            f"{len(missed)} of {len(tops)} positions have no mesh under them; the first is number "
            f"{missed[0]} at {format_point(positions[missed[0]])}. The mesh reaches from "
            f"{format_point(low)} to {format_point(high)}."
        )
    return np.column_stack([positions, up * (tops - depth)])


def _checked(given: npt.ArrayLike, depths: npt.ArrayLike, size: int) -> tuple[Array, Array]:
    positions, depth = np.array(given, dtype=np.float64, ndmin=1), np.asarray(depths, np.float64)
    if positions.ndim == 1:
        positions = positions[:, None] if size == 1 else positions[None]
    if positions.shape[1:] != (size,) or not len(positions):
        raise ValueError(
            f"positions must have shape {'(n,)' if size == 1 else '(n, 2)'} with n > 0, without "
            f"the vertical coordinate; got {np.shape(given)}."
        )
    if depth.shape not in ((), (len(positions),)):
        raise ValueError(f"depth must be one number or {len(positions)}, not shape {depth.shape}.")
    if not (np.isfinite(positions).all() and np.isfinite(depth).all()):
        raise ValueError("The positions and depths must be finite.")
    if (depth < 0).any():
        raise ValueError(f"depth counts down from the surface, so it cannot be {depth.min():g}.")
    return positions, depth


def _exits(geometry: Geometry, cells: Index, positions: Array, up: int) -> Array:
    """Return the height at which a vertical line leaves each cell, or -inf if it misses it."""
    nodes, each = geometry.nodes(cells), np.arange(len(cells))
    origin, nodes = nodes[:, 0], nodes - nodes[:, :1]
    reference = np.tile(geometry.centre, (len(cells), 1))
    for _ in range(1 if geometry.degree == 1 else 12):  # Newton's method.
        mapped = np.einsum("kpn,pnx->pkx", geometry.basis(reference), nodes)
        aside = positions - origin[:, :-1] - mapped[:, 0, :-1]
        with np.errstate(divide="ignore", invalid="ignore"):
            gradients = np.nan_to_num(barycentric_gradients(mapped[:, 1:]), posinf=0, neginf=0)
            level = barycentric(reference) + np.einsum("pvx,px->pv", gradients[..., :-1], aside)
            slope, slack = up * gradients[..., -1], 4 * geometry.slack(gradients) + 1e-10
            face = np.where(slope < 0, -(level + slack) / slope, np.inf).argmin(axis=1)
            rise = np.nan_to_num(-level[each, face] / slope[each, face], posinf=0, neginf=0)
        level += slope * rise[:, None]
        moved = np.abs(level[:, 1:] - reference).max(axis=1)
        reference = level[:, 1:].clip(-0.25, 1.25)
    hit = (level >= -slack).all(axis=1) & ((moved < 1e-6) | (geometry.degree == 1))
    return np.where(hit, up * (origin[:, -1] + mapped[:, 0, -1]) + rise, -np.inf)
