"""Which rank generates a cell of a lattice, and which one gets it."""

import itertools
import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump._types import Index

Integers = npt.NDArray[np.int64]


def share_of(comm: MPI.Comm, count: int) -> Integers:
    """Return this rank's stretch of `range(count)`."""
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def block_owners(
    comm: MPI.Comm, ranks: int, index: Sequence[Integers], shape: Sequence[int]
) -> Index:
    """Assign entries of a grid to `ranks` compact blocks of equal size. Collective.

    The grid is cut into slabs, each slab into columns and each column into blocks. A piece is as
    large as its number of ranks asks for, so that number need have no factors.
    """
    piece, first_ranks = np.zeros(len(index[0]), dtype=np.int64), [0, ranks]
    axes = np.argsort(shape)
    for done, axis in enumerate(axes):
        # Each entry's place, were all ranks' entries sorted by their piece and then along the axis.
        plane = piece * shape[axis] + index[axis]
        here = np.bincount(plane, minlength=(len(first_ranks) - 1) * shape[axis])
        up_to_here, everywhere = np.empty_like(here), np.empty_like(here)
        comm.Scan(here, up_to_here)  # type: ignore[attr-defined]
        comm.Allreduce(here, everywhere)
        place = (everywhere.cumsum() - everywhere + up_to_here - here.cumsum())[plane]
        place[np.argsort(plane, kind="stable")] += np.arange(len(plane))

        uncut, cuts = [shape[i] for i in axes[done:]], [0]
        for first, last in itertools.pairwise(first_ranks):
            edge = (math.prod(uncut) / (last - first)) ** (1 / len(uncut))
            parts = min(max(1, round(shape[axis] / edge)), last - first)
            cuts += [first + (last - first) * (k + 1) // parts for k in range(parts)]
        first_ranks, total = cuts, int(everywhere.sum())
        piece = np.searchsorted([total * rank // ranks for rank in cuts[1:]], place, side="right")
    return piece.astype(np.int32)
