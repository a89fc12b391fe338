"""Telling the fluid's cells from the solid's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from basix_masslump._cells import Geometry
from basix_masslump._parallel import collective_errors, warn
from basix_masslump._types import Array, Mask
from basix_masslump.wave._medium._materials import Checked, Sampler, Sites


@dataclass(frozen=True)
class Shore:
    """Where the fluid is.

    Attributes:
        geometry: The cells.
        vp: The speed of P waves.
        vs: The speed of S waves.
        fluid: For each owned cell, whether its centre is in the fluid.
        touched: For each owned cell, whether it is sampled anywhere on the other side.
    """

    geometry: Geometry
    vp: Checked
    vs: Checked
    fluid: Mask
    touched: Mask

    def wet(self, points: Array) -> Callable[[Sites], Mask]:
        """Prepare to tell which sites are in the fluid. Collective, unlike the result."""
        vp, vs = self.vp.at(points), self.vs.at(points)
        # Interpolation leaves round-off where it should give zero.
        return lambda sites: np.abs(vs(sites)) <= 1e-6 * np.abs(vp(sites))


@dataclass(frozen=True)
class OneSided:
    """A material that has its cell's centre value at points on the other side of the shore."""

    material: Checked
    shore: Shore

    def at(self, points: Array) -> Sampler:
        """Return the sampler."""
        geometry, wet = self.shore.geometry, self.shore.wet(points)
        own, central = self.material.at(points), self.material.at(geometry.centre)

        def sample(sites: Sites) -> Array:
            if not (touched := self.shore.touched[sites.cells]).any():
                return own(sites)
            cells = sites.cells[touched]
            values = np.array(np.broadcast_to(own(sites), (len(touched), len(points))))
            astray = wet(Sites(geometry, cells, points)) != self.shore.fluid[cells, None]
            centres = central(Sites(geometry, cells, geometry.centre))
            values[touched] = np.where(astray, centres, values[touched])
            return values

        return sample


def part_at_shore(
    geometry: Geometry, materials: Mapping[str, Checked], points: Array
) -> tuple[Mask, dict[str, Checked]]:
    """Return which owned cells are fluid, and materials that keep to their cell's side. Collective.

    Args:
        geometry: The cells.
        materials: Among them `vp` and `vs`.
        points: All reference points at which the materials will be sampled.
    """
    comm, (fluid, touched, mixed) = geometry.mesh.comm, np.zeros((3, geometry.owned), dtype=bool)
    shore = Shore(geometry, materials["vp"], materials["vs"], fluid, touched)
    # A cell whose face lies on the shore is not mixed, whichever side the face itself is on.
    inner = 0.98 * points + 0.02 * geometry.centre
    centre, at_points, inside = map(shore.wet, (geometry.centre, points, inner))
    with collective_errors(comm):
        for cells in geometry.chunks():
            fluid[cells] = centre(Sites(geometry, cells, geometry.centre))[:, 0]
            astray = at_points(Sites(geometry, cells, points)) != fluid[cells, None]
            touched[cells] = astray.any(axis=1)
            if len(cells := cells[touched[cells]]):
                astray = inside(Sites(geometry, cells, inner)) != fluid[cells, None]
                mixed[cells] = astray.any(axis=1)
    if count := comm.allreduce(int(mixed.sum())):
        warn(
            f"{count:,} cells are partly fluid, and each takes the side of its centre, which makes "
            "the interface ragged. Let the mesh follow it, as meshing.for_waves(interfaces=...) "
            'does, and give vs by tag or as a Grid with method="nearest".',
            comm,
        )
    if not comm.allreduce(touched.any(), MPI.LOR):
        return fluid, dict(materials)
    return fluid, {name: OneSided(material, shore) for name, material in materials.items()}
