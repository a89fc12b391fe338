"""The generated part of a kernel: sizes and tables, as the C header `tables.h`."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import basix
import numpy as np
import numpy.typing as npt

from basix_masslump._types import Array
from basix_masslump.kernel._symmetry import (
    DIRECTIONS,
    Group,
    Indices,
    Modes,
    direction_characters,
    shared_group,
    split,
)
from basix_masslump.reference import Definition, Rule, highest_degree, nodal_rule, tabulate


@dataclass(frozen=True)
class Tables:
    """The header, and the orders in which the kernel expects a cell's nodes and points."""

    header: str
    node_order: Indices
    point_order: Indices
    dimension: int
    curved: bool


@functools.lru_cache(maxsize=64)
def generate(
    element: Definition,
    rule: Rule | None,
    physics: str,
    dtype: np.dtype,
    *,
    curved: bool = False,
    components: int = 1,
) -> Tables:
    """Return the tables for quadrature with `rule`, or for exact integration if it is None.

    A kernel for `curved` cells needs a rule, at each point of which it reads the geometry. The
    words of `physics` choose the flux in `c/flux.h`; only "general" needs to be told `components`.
    """
    nodes = nodal_rule(element)
    group = shared_group(element.dimension, nodes, *([rule] if rule else []))
    node_modes = split(nodes, group)
    # The kernel keeps modes sorted by character, so that each block's input is contiguous.
    by_character = np.argsort(node_modes.characters, kind="stable")
    lines = [
        f"/* Generated for the {element.cell} {element.name}. */",
        f"typedef {'float' if dtype == np.float32 else 'double'} real;",
        *_defines(REAL_BYTES=dtype.itemsize, DIM=element.dimension),
        *_defines(**dict.fromkeys(physics.upper().split(), 1)),
        *_defines(COMPONENTS=components) * (physics == "general"),
        *_defines(CURVED=1) * curved,
        *_orbit_counts("NODE", node_modes),
        _array("short", "NODE_SLOT", np.argsort(by_character)),
    ]
    if rule is None:
        lines += _exact(element, group, node_modes, by_character, physics == "scalar")
        point_order = np.zeros(1, dtype=np.intp)
    else:
        point_modes = split(rule, group)
        lines += _quadrature(element, rule, group, node_modes, point_modes)
        point_order = point_modes.order
    header = "\n".join(lines) + "\n"
    return Tables(header, node_modes.order, point_order, element.dimension, curved)


def _derivatives(element: Definition, rule: Rule, nodes: Modes) -> Array:
    """Return the map from node modes to derivatives at the points, times sqrt(|weight|).

    With the root of the weight on both sides, K stays symmetric however the table is rounded.
    """
    gradient = tabulate(element, rule.points)[1:, :, nodes.order]
    along = np.tensordot(DIRECTIONS[element.dimension][:, 1:], gradient, axes=1)
    return np.sqrt(np.abs(rule.weights))[:, None] * along @ nodes.inverse


def _quadrature(
    element: Definition, rule: Rule, group: Group, nodes: Modes, points: Modes
) -> list[str]:
    forward = points.inverse @ _derivatives(element, rule, nodes)[:, points.order]
    backward = forward * np.sign(rule.weights[points.order])[:, None]
    shifts = direction_characters(element.dimension, group)
    feeds = points.characters[:, None] ^ shifts
    return [
        *_orbit_counts("POINT", points),
        *_blocks(feeds, nodes.characters, len(group), forward, backward),
    ]


def _exact(
    element: Definition, group: Group, nodes: Modes, by_character: Indices, symmetric: bool
) -> list[str]:
    degree = 2 * highest_degree(element.cell, element.space) - 2
    cell, scheme = basix.CellType[element.cell], basix.QuadratureType.gauss_jacobi
    d = _derivatives(element, Rule(*basix.make_quadrature(cell, degree, scheme)), nodes)
    axes = range(element.dimension)
    # A scalar field's coefficient is symmetric in the two directions, so (k, m) and (m, k) merge.
    pairs = [(k, m) for k, m in itertools.product(axes, axes) if k <= m or not symmetric]
    matrices = np.array(
        [d[k].T @ d[m] + (d[m].T @ d[k] if symmetric and k != m else 0) for k, m in pairs]
    )
    shifts = direction_characters(element.dimension, group)
    feeds = nodes.characters[by_character, None] ^ [shifts[k] ^ shifts[m] for k, m in pairs]
    return [
        *_defines(EXACT=1, POINTS=1, PAIRS=len(pairs)),
        _array("short", "PAIR", pairs),
        *_blocks(feeds, nodes.characters, len(group), matrices[:, by_character]),
    ]


def _blocks(
    feeds: Indices, characters: Indices, count: int, forward: Array, backward: Array | None = None
) -> list[str]:
    """Cut matrices `[matrix, row, node mode]` into one dense block per character.

    Args:
        feeds: For each `[row, matrix]`, the only character of node modes that it depends on.
        characters: The character of each node mode.
        count: The number of characters.
        forward: The matrices to apply.
        backward: Matrices of the same shape, to apply transposed.
    """
    slots = np.argsort(np.argsort(feeds, axis=None, kind="stable")).reshape(feeds.shape)
    calls, forward_blocks, backward_blocks = [], [], []
    entry = row = mode = 0
    for character in range(count):
        rows, matrices = np.nonzero(feeds == character)
        modes = np.flatnonzero(characters == character)
        calls.append(f"X({len(rows)}, {len(modes)}, {entry}, {row}, {mode})")
        entry, row, mode = entry + len(rows) * len(modes), row + len(rows), mode + len(modes)
        forward_blocks.append(forward[matrices, rows][:, modes].T.ravel())
        if backward is not None:
            backward_blocks.append(backward[matrices, rows][:, modes].ravel())
    return [
        *_defines(ROWS=feeds.size),
        "#define BLOCKS(X) " + " ".join(calls),
        _array("short", "ROW_SLOT", slots),
        _array("real", "FORWARD", np.concatenate(forward_blocks)),
        *([_array("real", "BACKWARD", np.concatenate(backward_blocks))] if backward_blocks else []),
    ]


def _orbit_counts(name: str, modes: Modes) -> list[str]:
    counts = {f"{name}_ORBITS_{n}": modes.orbit_sizes.count(n) for n in (4, 2, 1)}
    return _defines(**{f"{name}S": len(modes.order)}, **counts)


def _defines(**values: int) -> list[str]:
    return [f"#define {name} {value}" for name, value in values.items()]


def _array(ctype: str, name: str, values: npt.NDArray | Sequence[tuple[int, int]]) -> str:
    array = np.asarray(values)
    shape = "".join(f"[{n}]" for n in array.shape)
    initialiser = repr(array.tolist()).replace("[", "{").replace("]", "}")
    return f"static const {ctype} {name}{shape} = {initialiser};"
