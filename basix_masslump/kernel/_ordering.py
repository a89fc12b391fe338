"""Orders of cells and nodes that keep a sweep over the mesh in the cache."""

from collections.abc import Sequence

import numpy as np

from basix_masslump._types import Array, Index, Mask
from basix_masslump.kernel._batches import Batches


def curve_order(centres: Array) -> Index:
    """Return the order of points along Morton's space-filling curve."""
    if len(centres) == 0:
        return np.zeros(0, dtype=np.int32)
    dimension, bits = centres.shape[1], 16
    lowest = centres.min(axis=0)
    extent = (centres.max(axis=0) - lowest).max() or 1.0
    integers = np.arange(2**bits)
    spread = sum(((integers >> bit) & 1) << (bit * dimension) for bit in range(bits))
    key = np.zeros(len(centres), dtype=np.int64)
    for axis in range(dimension):
        grid = ((centres[:, axis] - lowest[axis]) * ((2**bits - 1) / extent)).astype(np.intp)
        key |= np.take(spread, grid) << axis
    return np.argsort(key).astype(np.int32)


def number_by_last_use(
    batches: Batches, dofmap: Index, apart: Sequence[Mask], present: Mask, owned: int
) -> tuple[Index, Index, list[int]]:
    """Number the nodes in the order in which a sweep finishes with them.

    The nodes that a run of batches completes are then contiguous, and can be advanced in time
    while they are still in the cache. Nodes that wait for more than their cells, such as for other
    ranks, are set apart and come first. Ghosts come last. Each stretch is padded to whole vectors.

    Args:
        batches: The cells.
        dofmap: Their nodes.
        apart: Masks of the local nodes that get a stretch of their own, if no earlier one has them.
            Nodes that none of the cells has join the last.
        present: The nodes to number. The others all get one last position.
        owned: The number of owned nodes, which precede the ghosts.

    Returns:
        The new position of each node; for each b, how far the nodes are complete before batch b,
        in whole vectors, from the end of those apart to that of the owned ones; and the end of
        each stretch that is apart.
    """
    lanes = batches.library.lanes
    by_use, counts = _by_last_use(batches, dofmap, len(present))
    waiting = present.copy()
    waiting[owned:] = False
    alone = waiting.copy()
    alone[by_use] = False
    unused = np.flatnonzero(alone)
    position, ends, end = np.empty(len(present), dtype=np.int32), [], 0
    for number, mask in enumerate(apart, start=1):
        extra = unused[waiting[unused] & (mask[unused] | (number == len(apart)))]
        nodes = np.concatenate([extra, by_use[(mask & waiting)[by_use]]]) if mask.any() else extra
        position[nodes], waiting[nodes] = np.arange(end, end + len(nodes)), False
        end += len(nodes) + -len(nodes) % lanes
        ends.append(end)

    swept = waiting[by_use]
    nodes = by_use[swept]
    position[nodes] = np.arange(end, end + len(nodes), dtype=np.int32)
    done = np.append(np.int32(0), np.cumsum(swept, dtype=np.int32))[counts]
    complete = (end + done - done % lanes).astype(np.int32)
    complete[-1] = end = end + len(nodes) + -len(nodes) % lanes
    ghosts = owned + np.flatnonzero(present[owned:])
    position[ghosts] = end + np.arange(len(ghosts))
    position[~present] = end + len(ghosts)
    return position, complete, ends


def _by_last_use(batches: Batches, dofmap: Index, count: int) -> tuple[Index, Index]:
    """Return the cells' nodes in order of last use, and how many are finished before each batch."""
    library = batches.library
    nodes, counts = np.empty(count, dtype=np.int32), np.empty(batches.count + 1, dtype=np.int32)
    cells, seen = np.ascontiguousarray(batches.cells, dtype=np.int32), np.zeros(count, np.int32)
    arrays = (cells, np.ascontiguousarray(dofmap), seen, nodes, counts)
    used = library.c.by_last_use(len(cells), *map(library.pointer, arrays))
    return nodes[:used][::-1].copy(), used - counts
