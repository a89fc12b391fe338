"""The usual slips with gridded models: swapped or mirrored axes, units, and the byte order."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import numpy.typing as npt

from basix_masslump._types import Array


def byte_order_slip(name: str, values: npt.NDArray) -> str | None:
    """Return a message if some values are absurd, but plausible with their bytes reversed."""
    rng = np.random.default_rng(0)
    given = np.asarray(values[tuple(rng.integers(count, size=256) for count in values.shape)])
    with np.errstate(all="ignore"):
        own, other = (abs(v.astype(np.float64)) for v in (given, given.byteswap()))
    if values.dtype.kind == "f":
        wild = [np.mean((v > 1e20) | ((0 < v) & (v < 1e-20))) for v in (own, other)]
        swapped = wild[0] > 0.1 and wild[1] == 0
    else:  # Swapped integers are scattered over their type's whole range.
        swapped = len(np.unique(own)) > 16 and own.max() > 3 * other.max() > 3 * 256
    if not swapped:
        return None
    return (
        f"The values of {name} look like noise, and would not with their bytes reversed. "
        f"Read them with dtype='{values.dtype.newbyteorder().str}'."
    )


def position_slip(name: str, axes: Sequence[Array], box: Array) -> str | None:
    """Return a message if a grid does not fit a mesh's lowest and highest corner."""
    ends = np.array([axis[[0, -1]] for axis in axes]).T
    covered, fit = _overlap(ends, box)
    better = [(_overlap(other, box), cure) for other, cure in _slips(ends, [*map(len, axes)])]
    # A grid that covers the mesh, or all but its absorbing layers, is in doubt only if another
    # reading matches it end for end.
    if covered >= 0.5 or fit >= 0.3:
        cures = [cure for (_, match), cure in better if covered < 0.9 and match > max(0.95, fit)]
        if _overlap(ends / 1000, box)[0] > 0.9 and fit < 0.002:
            cures = ["Is the grid in m and the mesh in km?"]
        if not cures:
            return None
    else:
        better.sort(key=lambda entry: -entry[0][1])
        cures = [cure for (share, match), cure in better if share > 0.5 and match > max(0.01, fit)]
    return (
        f"The samples of {name} span {_spans(ends)} and the mesh {_spans(box)}, so they cover "
        f"{covered:.0%} of the mesh. "
        + (cures[0] if cures else "Beyond its ends a grid is constant. Check origin and spacing.")
    )


def _overlap(ends: Array, box: Array) -> tuple[float, float]:
    """Return the share of the box inside the grid, and the worst axis's overlap over its union."""
    varying = (ends[0] != ends[1]) & (box[1] > box[0])
    (low, high), box = np.sort(ends, axis=0)[:, varying], box[:, varying]
    common = np.maximum(np.minimum(high, box[1]) - np.maximum(low, box[0]), 0)
    union = np.maximum(high, box[1]) - np.minimum(low, box[0])
    return float(np.prod(common / (box[1] - box[0]))), float((common / union).min(initial=1))


def _slips(ends: Array, shape: Sequence[int]) -> Iterator[tuple[Array, str]]:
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
