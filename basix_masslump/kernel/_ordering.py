"""Orders of cells and nodes that keep a sweep over the mesh in the cache."""

import numpy as np
import numpy.typing as npt

from basix_masslump._types import Array, Index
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
    batches: Batches, dofmap: Index, shared: npt.NDArray[np.bool_], owned: int
) -> tuple[Index, Index]:
    """Number the nodes in the order in which a sweep finishes with them.

    The nodes that a run of batches completes are then contiguous, and can be advanced in time
    while they are still in the cache. Shared nodes, which also wait for other ranks, come first,
    and ghosts last. Both groups of owned nodes are padded to whole vectors.

    Args:
        batches: The cells.
        dofmap: Their nodes.
        shared: For each local node, whether another rank has it too. Ghosts are shared.
        owned: The number of owned nodes, which precede the ghosts.

    Returns:
        The new position of each node, and for each b how far the nodes are complete before
        batch b, in whole vectors. Its first entry ends the shared nodes, its last the owned ones.
    """
    lanes = batches.library.lanes
    first = np.flatnonzero(shared[:owned])
    position = np.empty(len(shared), dtype=np.int32)
    position[first] = np.arange(len(first))
    complete = np.empty(batches.count + 1, dtype=np.int32)
    complete[0] = end = len(first) + -len(first) % lanes

    def uses(chunk: slice, nodes: Index) -> npt.NDArray[np.int64]:
        return np.arange(len(nodes)) + chunk.start * batches.library.batch * dofmap.shape[1]

    last_use = np.zeros(len(shared), dtype=np.int64)
    for chunk, cells in batches.chunks():
        nodes = dofmap[cells].ravel()
        np.maximum.at(last_use, nodes, uses(chunk, nodes))
    last_use[shared] = -1
    for chunk, cells in batches.chunks():
        nodes = dofmap[cells].ravel()
        is_last = last_use[nodes] == uses(chunk, nodes)
        ends = end + is_last.reshape(chunk.stop - chunk.start, -1).sum(axis=1).cumsum()
        position[nodes[is_last]] = np.arange(end, ends[-1])
        complete[chunk.start + 1 : chunk.stop + 1] = ends - ends % lanes
        end = ends[-1]
    complete[-1] = end + -end % lanes
    position[owned:] = complete[-1] + np.arange(len(shared) - owned)
    return position, complete
