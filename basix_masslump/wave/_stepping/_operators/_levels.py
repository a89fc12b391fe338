"""Which cells take local steps. The choice decides the gain, and has no say in stability."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump._parallel import halo_of
from basix_masslump._types import Array, Mask
from basix_masslump.wave._systems import Field

#: The factor on the step from one set to the next. A level of the filter gives up to 1.9.
_RATIO = 1.8
#: The number of classes into which cells are sorted within that factor.
_CLASSES = 16
#: The filter slows a wave in proportion to the share of the cells in the first set.
_LARGEST_SHARE = 0.2
_MOST_LEVELS = 12
#: What a cell costs in the filter, over a cell in a sweep.
_COST = 1.15
#: What it is charged when the sets are chosen: more, since it also adds to the error.
_PRICE = 1.7
#: The least predicted gain that is worth a filter. The prediction runs up to a fifth high, since
#: neighbouring cells of like stiffness share their highest mode.
_WORTH = 1.28


@dataclass(frozen=True, eq=False)
class Levels:
    """The nested sets of one field.

    Attributes:
        count: The number of sets, which all ranks share.
        cells: For each owned cell, the number of sets that it is in.
        nodes: The same for each local node.
        gain: The factor by which all fields' sets are predicted to make a run faster.
        bounds: The filter's a_k by k, which are found from the innermost set outwards.
    """

    count: int
    cells: npt.NDArray[np.int8]
    nodes: npt.NDArray[np.int8]
    gain: float = 1.0
    bounds: dict[int, float] = field(default_factory=dict)


def no_levels() -> Levels:
    """Return the sets of a global step."""
    return Levels(0, np.zeros(0, np.int8), np.zeros(0, np.int8))


def cell_eigenvalues(field: Field, chosen: Mask | None = None) -> Array:
    """Return how stiff each owned cell is: its largest eigenvalue over the assembled masses.

    Cells that the field does not have, or that are not `chosen`, get zero. Collective.
    """
    V, stiffness = field.space, field.stiffness
    roots: Array = field.inverse_mass().reshape(-1, field.block)
    roots = halo_of(V).with_ghosts(np.sqrt(roots, out=roots)).ravel()
    # The same in every cell, whose nodes no partition reorders, and of no symmetry.
    start = np.sin(np.arange(1.0, V.dofmap.list.shape[1] * V.dofmap.bs + 1) ** 2)
    if chosen is not None:
        stiffness = stiffness.restricted(chosen)
    return np.nan_to_num(stiffness.cell_eigenvalues(roots, start, 12), posinf=0).clip(0)


def choose_levels(fields: Sequence[Field], eigenvalues: Sequence[Array]) -> list[Levels]:
    """Return the sets with the best predicted gain, from `cell_eigenvalues`. Collective."""
    comm, deepest = fields[0].space.mesh.comm, _MOST_LEVELS * _CLASSES
    # Classes of cells, and not a quantile, so that round-off cannot part cells that are alike.
    with np.errstate(divide="ignore"):
        classes = [np.floor(np.log(e) * _CLASSES / math.log(_RATIO**2) + 0.37) for e in eigenvalues]
    worst = comm.allreduce(max(c.max(initial=-np.inf) for c in classes), MPI.MAX)
    if worst == -np.inf:
        return [no_levels() for _ in fields]
    below = [np.minimum(worst - c, deepest).astype(np.intp) for c in classes]
    counts = sum(
        f.block * np.bincount(b[f.cells], minlength=deepest + 1) for f, b in zip(fields, below)
    )
    counts = comm.allreduce(counts)
    shares = np.append(0, np.cumsum(counts)[:-1]) / counts.sum()  # of the n worst classes

    def gain(n: int) -> float:
        work = sum(2**k * share for k, share in enumerate(shares[n::-_CLASSES]))
        return _RATIO ** (n / _CLASSES) / (1 + _PRICE * work)

    best = max(np.flatnonzero(shares <= _LARGEST_SHARE).tolist(), key=gain)
    if gain(best) < _WORTH:
        return [no_levels() for _ in fields]
    return [
        _levels(f, -(-(best - b).clip(0) // _CLASSES), gain(best)) for f, b in zip(fields, below)
    ]


def work_of_cells(levels: Levels) -> Array:
    """Return what each owned cell costs, in cells outside the sets."""
    return 1 + _COST * (2.0**levels.cells - 1)


def _levels(field: Field, depths: npt.NDArray, gain: float) -> Levels:
    halo = halo_of(field.space)
    count = halo.comm.allreduce(int(depths.max(initial=0)), MPI.MAX)
    nodes = np.zeros(halo.count, np.int8)
    for k in range(1, count + 1):
        nodes += halo.touched(field.space.dofmap.list[np.flatnonzero(depths >= k)])
    return Levels(count, depths.astype(np.int8), nodes, gain)
