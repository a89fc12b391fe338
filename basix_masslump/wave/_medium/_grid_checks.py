"""The usual slips with gridded models: swapped or mirrored axes, units, and the byte order."""

import itertools
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump._cells import Geometry
from basix_masslump._parallel import warn
from basix_masslump._types import Array
from basix_masslump.wave._medium._grid import Grid


def check_grid(name: str, grid: Grid, geometry: Geometry) -> None:
    """Warn if a material's grid does not fit the mesh, and name the likely slip. Collective."""
    comm, x = geometry.mesh.comm, geometry.mesh.geometry.x[:, : geometry.gdim]
    reach = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)], dtype=float)
    comm.Allreduce(MPI.IN_PLACE, reach, MPI.MAX)
    check_grid_in_box(name, grid, reach * [[-1], [1]], comm)


def check_grid_in_box(name: str, grid: Grid, box: Array, comm: MPI.Comm) -> None:
    """Do the same for the lowest and the highest corner of a mesh, without communication."""
    if len(grid.axes) != box.shape[1]:
        raise ValueError(
            f"{name} is a Grid of shape {grid.values.shape}, but it needs {box.shape[1]} axes "
            "here. Add one of length 1 for a direction in which it does not change, as in "
            "values[:, None]."
        )
    if wrong_byte_order(grid.values):
        warn(
            f"The values of {name} look like noise, and would not with their bytes reversed. "
            f"Read them with dtype='{grid.values.dtype.newbyteorder().str}'.",
            comm,
        )
    ends = np.array([axis[[0, -1]] for axis in grid.axes]).T
    covered, fit = _overlap(ends, box)
    better = [(_overlap(other, box), cure) for other, cure in _slips(ends, grid.values.shape)]
    # A grid that covers the mesh is in doubt only if another reading matches it end for end.
    if covered >= 0.5:
        cures = [cure for (_, match), cure in better if covered < 0.9 and match > max(0.95, fit)]
        if _overlap(ends / 1000, box)[0] > 0.9 and fit < 0.002:
            cures = ["Is the grid in m and the mesh in km?"]
        if not cures:
            return
    else:
        better.sort(key=lambda entry: -entry[0][1])
        cures = [cure for (share, match), cure in better if share > 0.5 and match > max(0.01, fit)]
    warn(
        f"The Grid of {name} spans {_spans(ends)} and the mesh {_spans(box)}, so it covers "
        f"{covered:.0%} of the mesh. "
        + (cures[0] if cures else "Beyond its ends it is constant. Check origin and spacing."),
        comm,
    )


def wrong_byte_order(values: npt.NDArray) -> bool:
    """Return whether a few of the values are absurd, and plausible with their bytes reversed."""
    rng = np.random.default_rng(0)
    given = np.asarray(values[tuple(rng.integers(count, size=256) for count in values.shape)])
    with np.errstate(all="ignore"):
        own, other = (abs(v.astype(np.float64)) for v in (given, given.byteswap()))
    if values.dtype.kind != "f":  # Swapped integers are scattered over their type's whole range.
        return len(np.unique(own)) > 16 and own.max() > 3 * other.max() > 3 * 256
    wild = [np.mean((v > 1e20) | ((0 < v) & (v < 1e-20))) for v in (own, other)]
    return bool(wild[0] > 0.1 and wild[1] == 0)


def _overlap(ends: Array, box: Array) -> tuple[float, float]:
    """Return the share of the box inside the grid, and the worst axis's overlap over its union."""
    varying = (ends[0] != ends[1]) & (box[1] > box[0])
    (low, high), box = np.sort(ends, axis=0)[:, varying], box[:, varying]
    common = np.maximum(np.minimum(high, box[1]) - np.maximum(low, box[0]), 0)
    union = np.maximum(high, box[1]) - np.minimum(low, box[0])
    return float(np.prod(common / (box[1] - box[0]))), float((common / union).min(initial=1))


def _slips(ends: Array, shape: tuple[int, ...]) -> Iterator[tuple[Array, str]]:
    """Yield where the grid would lie without each slip, and the question to ask."""
    yield ends * 1000, "Is the grid in km and the mesh in m?"
    yield ends / 1000, "Is the grid in m and the mesh in km?"
    for k in range(len(shape)):
        cure = f"Is axis {k} mirrored, as a depth is against a height? Its spacing may be negative."
        negated, turned = ends.copy(), ends.copy()
        negated[:, k], turned[1, k] = -ends[:, k], 2 * ends[0, k] - ends[1, k]
        yield from ((negated, cure), (turned, cure))
    intervals = np.array(shape) - 1
    for order in map(list, list(itertools.permutations(range(len(shape))))[1:]):
        cure = f"Are its axes swapped? They must be in the mesh's order: try transpose{(*order,)}."
        yield ends[:, order], cure
        if intervals.all():
            yield ends[0] + (ends - ends[0]) * intervals[order] / intervals, cure


def _spans(ends: Array) -> str:
    return " x ".join(f"[{low:.9g}, {high:.9g}]" for low, high in np.sort(ends, axis=0).T)
