"""Noticing a perfectly matched layer that amplifies what it should absorb."""

import math

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump._parallel import halo_of
from basix_masslump._types import Index
from basix_masslump.wave._medium import Layer
from basix_masslump.wave._systems._field import Field
from basix_masslump.wave._systems._forces._recursions import Recursion

#: How often the layer may double the largest value so far. A wavelet's onset takes fewer looks.
_STRIKES = 7


class GrowthWatch:
    """Compares the field in the layer with that in the box, now and then. Collective.

    Waves come from the box, so that is where a sound run sets its records.

    Args:
        layer: The layer.
        field: The field.
        nodal: The recursions at the layer's nodes.
        dt: The time step.
        position: Where each node is in the vectors, if not in DOLFINx's order.
    """

    def __init__(
        self,
        layer: Layer,
        field: Field,
        nodal: list[Recursion],
        dt: float,
        position: Index | None = None,
    ):
        self._layer, self._block, self._comm = layer, field.block, field.space.mesh.comm
        stretched = np.zeros(halo_of(field.space).count, dtype=bool)
        for each in nodal:
            stretched[each.rows] = True
        stretched, present = stretched[: len(field.mass)], field.mass[:, 0] > 0
        # What grows spans whole cells, so some of the nodes show it.
        samples = [np.flatnonzero(present & mask)[::3] for mask in (~stretched, stretched)]
        self._samples = samples if position is None else [np.sort(position[s]) for s in samples]
        # A fluid may get its waves from a solid, and first in the layer. The solid is watched.
        self._active = field.name == "u" and self._comm.allreduce(len(samples[0])) > 0
        # Nothing grows faster than sigma, so little happens between two looks.
        self._period = max(16, math.ceil(20 / (dt * layer.strongest))) if layer.speed else 2**62
        self._calls = self._strikes = 0
        self._record = self._saved = 0.0

    def look(self, z: npt.NDArray) -> None:
        """Count a step, and raise on every rank if the layer has been growing."""
        self._calls += 1
        if self._calls % self._period or not self._active:
            return
        rows = z.reshape(-1, self._block)
        peaks = np.array(
            [np.abs(rows.take(s, axis=0)).max(initial=0) for s in self._samples], float
        )
        self._comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
        box, layer = peaks
        if layer <= 1.5 * box:
            if box > 2 * self._record:
                self._record, self._strikes = box, 0
        elif layer > 2 * self._record:
            self._record, self._strikes = layer, self._strikes + 1
        if self._strikes >= _STRIKES:
            self._strikes, cross = 0, min(1, max(0.05, 2 * self._layer.cross))
            raise FloatingPointError(
                "The field grows in the PML, and has long passed that in the box. Either dt is too "
                "near the stable step for a solid's layer: give 0.7 of wave.stable_step. Or some "
                "waves carry energy against their phase, as in plates, soft layers and anisotropic "
                f"solids: give wave.PML(..., cross={cross:g}) or more."
            )

    def save(self, scale: float) -> None:
        """Follow the memory's `save`, so that the record stays in the vectors' unit. Local."""
        self._saved = self._record * scale

    def restore(self, scale: float) -> None:
        """Follow the memory's `restore`. Local."""
        self._record = self._saved / scale
