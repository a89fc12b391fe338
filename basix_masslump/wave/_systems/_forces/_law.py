"""What a system keeps of its attenuation and its layer, from which each run gets its force."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from basix_masslump._cells import format_point
from basix_masslump._parallel import local_size, warn
from basix_masslump._types import Array, Mask
from basix_masslump.reference import Rule
from basix_masslump.wave._medium import Attenuation, Evaluate, Layer
from basix_masslump.wave._systems._field import Field, Force, Stiffness, SweptForce
from basix_masslump.wave._systems._forces._plain import PlainDissipation
from basix_masslump.wave._systems._forces._swept import SweptDissipation
from basix_masslump.wave._systems._kernel import KernelAction
from basix_masslump.wave._systems._layout import Layout


@dataclass(frozen=True, eq=False)
class Dissipation:
    """The `ForceLaw` of attenuation, of a perfectly matched layer, or of both.

    Attributes:
        comm: The mesh's communicator.
        rule: The stiffness rule.
        moduli: Samples the moduli of K at its points, and with attenuation also those of K_Q.
        attenuation: The mechanisms, or None.
        loss: K_Q, with the same groups of cells as K, or None.
        layer: The layer, or None.
        axes: For each owned cell and axis, whether the layer stretches this field there.
    """

    comm: MPI.Comm
    rule: Rule
    moduli: tuple[Evaluate, ...]
    attenuation: Attenuation | None
    loss: Stiffness | None
    layer: Layer | None
    axes: Mask

    def plain(self, field: Field, dt: float) -> Force:
        """Return the force for the plain integrator."""
        return PlainDissipation(self, field, dt)

    def swept(self, field: Field, layout: Layout, dt: float) -> SweptForce:
        """Return the force for the fused integrator."""
        return SweptDissipation(self, field, layout, dt)

    def nbytes(self, field: Field) -> int:
        """Return about how much memory the force takes on this rank. Local."""
        action, size, dim = field.stiffness, local_size(field.space), self.axes.shape[1]
        itemsize = action.library.dtype.itemsize if isinstance(action, KernelAction) else 8
        of_cell = len(self.rule.weights) * (1 + field.block * (dim + len(self.moduli) - 1))
        of_nodes = size * (1 + 2 / field.block) / max(len(self.axes), 1)
        reals = self.axes.sum() * (of_cell + of_nodes)
        if self.attenuation:
            reals += size * (1 + len(self.attenuation.rates))
        groups = self.loss.groups if isinstance(self.loss, KernelAction) else ()
        return int(reals * itemsize) + sum(group.material.nbytes for group in groups)

    def step_share(self, order: int, local_steps: bool) -> float:
        """Return the share of the stable step up to which the layer is known to last. Local.

        Near the limit, the stages give the highest modes a mass that follows the plain K, and not
        the stretched one. In a solid that makes them grow, the more so the larger vp / vs is.
        """
        ratio = self.layer.ratio if self.layer else 1
        return 0.8 if (ratio > 1.001 and local_steps) or (ratio > 1.9 and order > 2) else 1.0

    def check_source(self, points: Array | None, frequencies: Array, power: Array) -> None:
        """Warn of a source in the layer, or of a wavelet that misses the band. Local."""
        if points is not None:
            self.check_points(points, "source")
        if not (self.attenuation and len(power)):
            return
        low, high = self.attenuation.band
        within = (frequencies >= low) & (frequencies <= high)
        # What a ramp radiates is its derivative, so either spectrum may lie in the band.
        if all(p[within].sum() < p.sum() / 2 for p in (power, power * frequencies**2)):
            warn(
                f"A wavelet lies mostly outside the attenuation's band, from {low:g} to {high:g}, "
                "where waves lose less than Q says. Widen the band; it is in cycles per unit time.",
                self.comm,
            )

    def check_points(self, points: Array, kind: str) -> None:
        """Warn of points in the layer. Local."""
        if not self.layer:
            return
        points = np.asarray(points)[:, : self.axes.shape[1]]
        if (inside := self.layer.contains(points)).any():
            more = f", as do {inside.sum() - 1} more" if inside.sum() > 1 else ""
            warn(
                f"The {kind} at {format_point(points[inside][0])} lies in the PML{more}. The "
                f"field there is not the physical one: move the {kind}, or widen the box.",
                self.comm,
            )
