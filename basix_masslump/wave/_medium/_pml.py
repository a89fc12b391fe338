"""A perfectly matched layer: where it lies in a mesh, and how strongly it stretches each axis.

Outside the box, d/dx_j becomes d/dx_j / s_j, with s_j = 1 + sigma_j / (alpha + d/dt). Waves whose
angular frequency is below alpha pass, so alpha starts small. But where s is large, the cells of a
nearly incompressible solid have modes that grow at a fraction of sigma, so alpha rises with sigma.
"""

import itertools
import math
import numbers

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices

from basix_masslump._cells import Geometry, barycentric_gradients, edges, format_point
from basix_masslump._parallel import collective_errors, halo_of, unroll, warn
from basix_masslump._types import Array, Index, Mask, chunks
from basix_masslump.reference import barycentric, definition_of, nodal_rule
from basix_masslump.wave._medium._damping import exterior_sides
from basix_masslump.wave._medium._laws import christoffel, flux_tensors
from basix_masslump.wave._medium._media import Medium

#: What is left of the fastest wave that crosses the layer head on, and comes back.
_ECHO = 1e-4


class PML:
    """A perfectly matched layer, for `pml=`: the mesh outside a box absorbs what enters it.

    About four cells should lie between the box and the mesh's edge. They need not follow the box,
    and the layer's outer facets need no condition.

    Args:
        box: Two opposite corners of the region of interest. A side at or beyond the mesh's edge,
            such as at `numpy.inf`, has no layer.
        frequency: The dominant frequency of the waves, in cycles per unit time.
        cross: The share of each axis's damping that also acts along the others, from 0 to 1. It
            cures a layer that grows, and makes it reflect more. By default it is what an
            anisotropic solid or a plate calls for.

    Attributes:
        box: The lowest and the highest corner.
        frequency: The frequency.
        cross: The share, or None.
    """

    def __init__(self, box: npt.ArrayLike, frequency: float, *, cross: float | None = None):
        try:
            corners = np.array(box, dtype=np.float64)
        except (TypeError, ValueError):
            corners = np.zeros(0)
        if corners.shape not in ((2, 2), (2, 3)) or np.isnan(corners).any():
            raise ValueError(f"A PML's box must be two opposite corners, not {box!r}.")
        if not (isinstance(frequency, numbers.Real) and 0 < float(frequency) < math.inf):
            raise ValueError(f"A PML's frequency must be a positive number, not {frequency!r}.")
        if cross is not None and not (isinstance(cross, numbers.Real) and 0 <= float(cross) <= 1):
            raise ValueError(f"cross must lie between 0 and 1, not {cross!r}.")
        self.box: Array = np.sort(corners, axis=0)
        self.frequency: float = float(frequency)
        self.cross: float | None = cross


class Layer:
    """A `PML` in a mesh. Creating it is collective.

    Coupled fields must be stretched alike, so they share one layer, which `suit` tunes to each.

    Args:
        pml: The user's layer.
        geometry: The cells.
        points: All reference points at which sigma will be asked for.

    Attributes:
        cross: The share of each sigma that is added to the others.
        speed: The largest wave speed in the layer.
        ratio: The largest vp / vs in it, or 1 for a scalar field.
        cells: For each owned cell, whether it reaches into the layer.
    """

    def __init__(self, pml: PML, geometry: Geometry, points: Array):
        if not isinstance(pml, PML):
            raise TypeError(f"pml must be a wave.PML(box, frequency), not {pml!r}.")
        self.pml, self.geometry, self._comm = pml, geometry, geometry.mesh.comm
        self.cross, self.speed, self.ratio = pml.cross or 0.0, 0.0, 1.0
        self._box, self._widths, self._slack = _placed(pml, geometry)
        self._reach = np.zeros((geometry.owned, 2, geometry.dim), dtype=np.float32)
        for cells in geometry.chunks():
            self._reach[cells] = self._depths(geometry.vertices(cells)).max(axis=1)
            if len(curved := cells[geometry.curved_cells[cells]]):
                self._reach[curved] = self._depths(self.positions(curved, points)).max(axis=1)
        self.cells: Mask = self._reach.any(axis=(1, 2))
        self._check_thickness()

    def positions(self, cells: Index, points: Array) -> Array:
        """Return reference points in space, shape `(cell, point, axis)`."""
        return np.moveaxis(self.geometry.positions(cells, points)[: self.geometry.dim], 0, -1)

    def contains(self, x: Array) -> Mask:
        """Return whether each of the points `x[..., axis]` lies in the layer."""
        return self._depths(x).any(axis=(-2, -1))

    def sigma(self, x: Array) -> Array:
        """Return sigma at the points `x[..., axis]`, in the same shape."""
        return self.speed * self._profile(self._depths(x))

    @property
    def restraint(self) -> float:
        """How fast alpha rises with sigma. It keeps s below 1 + 1 / restraint."""
        # This bounds what stopped the growth on irregular triangles, for vp / vs from 1.8 to 10.
        return max(0, 0.15 * (1 - 1.55 / self.ratio))

    def alpha(self, sigma: Array | float) -> Array:
        """Return alpha where sigma has some values."""
        return self.pml.frequency + self.restraint * np.asarray(sigma)

    @property
    def strongest(self) -> float:
        """The largest sigma at the end of a side."""
        return 1.5 * math.log(1 / _ECHO) * self.speed / self._widths.min()

    def axes(self) -> Mask:
        """Return for each owned cell and axis whether sigma is anywhere positive."""
        return self._profile(self._reach) > 0

    def suit(self, medium: Medium, chosen: Mask, points: Array) -> None:
        """Make the layer strong and stable enough for a medium in some cells. Collective."""
        physics, dim = medium.law.physics, self.geometry.dim
        inertia, moduli = medium.inertia(points), medium.moduli(points)
        along_axes = np.einsum("maiai->mai", flux_tensors(physics, dim))
        found = np.array([0.0, 0.0, 1.0])
        with collective_errors(self._comm):
            for cells in chunks(np.flatnonzero(self.cells & chosen).astype(np.int32)):
                diagonal = np.tensordot(values := moduli(cells), along_axes, 1)
                stiffest, softest = diagonal.max(axis=(2, 3)), diagonal.min(axis=(2, 3))
                needed = _cross_damping(values.mean(axis=1), dim) if physics == "anisotropic" else 0
                speed, ratio = (np.sqrt((stiffest / x).max()) for x in (inertia(cells), softest))
                found = np.maximum(found, [speed, needed, ratio])
        self._comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
        self.speed, self.ratio = max(self.speed, found[0]), max(self.ratio, found[2])
        if self.pml.cross is None:
            # A solid between two faces without a layer is a plate, which has backward waves.
            plate = found[2] > 1.001 and np.isinf(self._widths).all(axis=0).any()
            self.cross = max(self.cross, found[1], 0.02 * plate)
        elif self.pml.cross < found[1]:
            warn(
                f"In this anisotropic medium a PML with cross={self.pml.cross:g} may grow, since "
                f"some waves carry energy against their phase. Give cross={found[1]:g}, or none.",
                self._comm,
            )

    def outer_entries(self, V: fem.FunctionSpace, chosen: Mask) -> npt.NDArray[np.intp]:
        """Return the owned entries on the facets at which the layer ends. Collective.

        Those lie deep in a side of the layer, and face mainly the same way. A free surface that
        runs through the layer does not.
        """
        geometry, topology = self.geometry, V.mesh.topology
        topology.create_connectivity(geometry.dim - 1, geometry.dim)
        cells, sides = exterior_sides(V.mesh, exterior_facet_indices(topology), "pml")
        ours = (self.cells & chosen)[cells]
        cells, sides = cells[ours], sides[ours]
        # Facet i of a simplex lies opposite its vertex i.
        vertices, each = geometry.vertices(cells), np.arange(len(cells))
        normals = -barycentric_gradients(edges(vertices))[each, sides]
        middles = (vertices.sum(axis=1) - vertices[each, sides]) / geometry.dim
        axes = np.abs(normals).argmax(axis=1)
        outer = self._depths(middles)[each, (normals[each, axes] > 0).astype(int), axes] > 0.5
        on_side = np.abs(barycentric(nodal_rule(definition_of(V)).points).T) < 1e-10
        halo = halo_of(V)
        nodes = halo.touched(V.dofmap.list[cells[outer]][on_side[sides[outer]]])
        return unroll(np.flatnonzero(nodes[: halo.owned]), V.dofmap.index_map_bs).ravel()

    def _depths(self, x: Array) -> Array:
        """Return the share of the way through the low and the high side, `[..., side, axis]`."""
        beyond = (x[..., None, :] - self._box) * [[-1], [1]]
        return np.where(beyond > self._slack, beyond, 0) / self._widths

    def _profile(self, depths: npt.NDArray) -> Array:
        """Return sigma over the speed."""
        peak = 1.5 * math.log(1 / _ECHO) / self._widths
        own = (peak * depths**2).sum(axis=-2)
        return own + self.cross * own @ (1 - np.eye(self.geometry.dim))

    def _check_thickness(self) -> None:
        sums = np.zeros((2, *self._widths.shape))
        for cells in chunks(np.flatnonzero(self.cells).astype(np.int32)):
            inside, extents = self._reach[cells] > 0, np.ptp(self.geometry.vertices(cells), axis=1)
            sums += inside.sum(axis=0), (inside * extents[:, None]).sum(axis=0)
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        # The cells of an irregular mesh overlap along an axis, so two count as a little less.
        thin = [
            f"{self._widths[side, axis] * sums[0, side, axis] / sums[1, side, axis]:.2g} cells "
            f"thick at {'xyz'[axis]} {'<>'[side]} {self._box[side, axis]:.9g}"
            for side, axis in np.argwhere(sums[0] > 0)
            if self._widths[side, axis] * sums[0, side, axis] < 1.75 * sums[1, side, axis]
        ]
        if thin:
            warn(
                f"The PML is only {', and '.join(thin)}, so it will reflect. Leave four cells "
                "outside the box. For no layer on a side, such as over hills, put it at numpy.inf.",
                self._comm,
            )


def _placed(pml: PML, geometry: Geometry) -> tuple[Array, Array, Array]:
    """Return the box, the widths of its sides' layers, and the round-off. Collective.

    A side without a layer is at infinity, and has an infinite width.
    """
    dim, box, x = geometry.dim, pml.box, geometry.coordinates()
    if geometry.gdim != dim:
        raise ValueError("A surface in space can have no PML. Use absorbing= or damping=.")
    if box.shape[1] < dim or box[:, dim:].any():
        raise ValueError(f"The PML's box has {box.shape[1]} coordinates, but the mesh has {dim}.")
    signs, box = np.array([[-1], [1]]), box[:, :dim]
    ends = np.array([(sign * x).max(axis=0, initial=-np.inf) for sign in signs])
    geometry.mesh.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    widths, ends = ends - signs * box, signs * ends
    slack = np.maximum(4 * geometry.tolerance[:dim], 1e-9 * np.ptp(ends, axis=0))
    fault = ""
    if (np.minimum(box[1], ends[1]) <= np.maximum(box[0], ends[0])).any():
        fault = "holds nothing of the mesh"
    elif (widths <= slack).all():
        fault = "holds the whole mesh, which leaves no layer"
    if fault:
        raise ValueError(
            f"The PML's box {fault}. Give two corners of the region of interest, about four cells "
            f"inside the mesh, which spans {format_point(ends[0])} to {format_point(ends[1])}."
        )
    present = widths > slack
    return np.where(present, box, signs * np.inf), np.where(present, widths, np.inf), slack


def _cross_damping(moduli: Array, dim: int) -> float:
    """Return the share of cross damping that plane waves need in some anisotropic solids.

    Stretching axis j damps a wave in proportion to g = k_j V_j / omega, with V the group velocity.
    That can be negative (Becache, Fauqueux and Joly 2003). The other axes have 1 - g between them,
    so the share must exceed -g / (1 - g).
    """
    moduli = np.unique(np.round(moduli / moduli.max(axis=1, keepdims=True), 6), axis=0)
    # Opposite directions are alike, so half the faces of a cube hold them all.
    ticks = np.linspace(-1, 1, 33 if dim == 2 else 11)
    face = np.array([(1, *rest) for rest in itertools.product(ticks, repeat=dim - 1)])
    tensors, lowest = flux_tensors("anisotropic", dim), 0.0
    for k in (np.roll(face, axis, axis=1) for axis in range(dim)):
        squares, modes = np.linalg.eigh(christoffel("anisotropic", moduli[:, None], k))
        parts = np.einsum("cm,maibj,ki,kj->ckiab", moduli, tensors, k, k, optimize=True)
        g = ((parts @ modes[:, :, None]) * modes[:, :, None]).sum(axis=-2) / squares[:, :, None]
        lowest = min(lowest, g.min())
    # A quarter more, for the directions between those tried.
    return math.ceil(125 * -lowest / (1 - lowest) - 0.01) / 100
