"""The sums over time of two fields' products: the derivatives by the entries of M, C and K."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from basix_masslump._parallel import halo_of
from basix_masslump._types import Array, Index, Mask
from basix_masslump.kernel import aligned_zeros
from basix_masslump.wave._medium import Attenuation, NodalDamping
from basix_masslump.wave._systems import CellPass, Dissipation, Field, Layout, load_library


class _Group(NamedTuple):
    """The cells of one kernel, its functions, their sums, and the batches at absorbing nodes."""

    plain: CellPass
    c: Any
    sums: Array
    rim: npt.NDArray[np.intp]


class Products:
    """The sums of one field, for vectors of its layout. Creating it is collective.

    Args:
        field: The field.
        layout: Its layout.
        inertia: Whether the derivatives by the inertia, or by a damping rate, are wanted.
        moduli: Whether those by the moduli are.
    """

    def __init__(self, field: Field, layout: Layout, *, inertia: bool, moduli: bool):
        self.field, self._layout = field, layout
        damping, self._pointer = field.damping, layout.library.pointer
        assert isinstance(damping, NodalDamping | None)
        self._mass = np.zeros(layout.owned * inertia)
        self._diagonal = np.zeros(len(self._mass) * bool(damping and damping.diagonal is not None))
        self._absorbing = damping.nodes if damping else np.zeros(0, np.intp)
        self._positions = layout.position[self._absorbing]
        self._blocks = np.zeros((len(self._absorbing), layout.block, layout.block))

        fixed, at_rim = layer_cells(field), halo_of(field.space).touched(self._absorbing)
        self._groups: list[_Group] = []
        for each in (layout.main, *layout.others):
            assert isinstance(each, CellPass)
            batches, cells = each.batches, each.batches.cells
            if not (each is layout.main or layout.comm.allreduce(np.sum(~fixed[cells]))):
                continue
            c = load_library(layout.comm, batches.tables.header, layout.library.dtype, "products").c
            if each is layout.main:
                self._c = c
            shape = (batches.count, len(batches.tables.point_order), *batches.material.shape[2:])
            parts = 1 + bool(attenuation_of(field))
            rim = np.flatnonzero(at_rim[field.space.dofmap.list[cells]].any(axis=1))
            if moduli:
                sums = aligned_zeros((parts, *shape), np.float64)
                self._groups.append(_Group(each, c, sums, np.unique(rim // each.library.batch)))

    def add_stiffness(
        self, weight: float, a: npt.NDArray, b: npt.NDArray, *, part: int = 0, rim: bool = False
    ) -> None:
        """Add the derivatives of `weight a . K b`, from vectors whose ghosts are current.

        `part` 1 is K_Q. With `rim`, the vectors are zero but at the absorbing nodes.
        """
        for group in self._groups:
            batches = group.rim if rim else np.arange(group.sums.shape[1])
            listed, *arrays = map(self._pointer, (batches, a, b, group.sums[part]))
            group.c.cell_products(group.plain.cells, len(batches), listed, weight, *arrays)

    def add_mass(self, weight: float, a: npt.NDArray, b: npt.NDArray) -> None:
        """Add the derivatives of `weight a . M b`."""
        self._c.node_products(len(self._mass), weight, *map(self._pointer, (a, b, self._mass)))

    def add_diagonal(self, weight: float, a: npt.NDArray, b: npt.NDArray) -> None:
        """Add the derivatives of `weight a . C b` by `NodalDamping.diagonal`."""
        arrays = map(self._pointer, (a, b, self._diagonal))
        self._c.node_products(len(self._diagonal), weight, *arrays)

    def add_blocks(self, weight: float, a: npt.NDArray, b: npt.NDArray) -> None:
        """Add those by its blocks, from the entries at the absorbing nodes."""
        a, b = (np.asarray(x, np.float64) for x in (a, b))
        self._c.outer_products(len(self._blocks), weight, *map(self._pointer, (a, b, self._blocks)))

    def add_rim_mass(self, weight: float, a: npt.NDArray, b: npt.NDArray) -> None:
        """Do as `add_mass`, from the entries at the absorbing nodes."""
        if len(self._mass):
            rows = (a * b).reshape(-1, self._layout.block)
            self._mass[self._positions] += weight * np.einsum("nc->n", rows)

    def by_moduli(self, part: int) -> Iterator[tuple[Index, Array]]:
        """Yield some cells, and the derivatives by their moduli as `[cell, point, modulus]`."""
        assert self.field.rule is not None
        signs = np.sign(self.field.rule.weights)[:, None]  # The kernel has their absolute values.
        for group in self._groups:
            batches, sums = group.plain.batches, group.sums[part]
            order = np.argsort(batches.tables.point_order)
            for chunk, lanes in batches.chunks():
                values = np.moveaxis(sums[chunk], -1, 1).reshape(len(lanes), *sums.shape[1:3])
                cells = lanes[: len(batches.cells) - chunk.start * batches.library.batch]
                yield cells, values[: len(cells), order] * signs

    def by_mass(self) -> Array | None:
        """Return the derivatives by each local node's mass, if they are wanted. Collective."""
        return self._at_nodes(self._mass)

    def by_diagonal(self) -> Array | None:
        """Return the same for `NodalDamping.diagonal`. Collective."""
        return self._at_nodes(self._diagonal)

    def by_blocks(self, nodes: Index) -> tuple[npt.NDArray[np.intp], Array]:
        """Return local nodes, these among them, and the derivatives by their blocks. Collective."""
        halo, local = halo_of(self.field.space).compact(nodes)
        owned = np.zeros((halo.owned, *self._blocks.shape[1:]))
        owned[np.searchsorted(local, self._absorbing)] = self._blocks
        return local, halo.with_ghosts(owned)

    def _at_nodes(self, sums: Array) -> Array | None:
        if not self._layout.comm.allreduce(len(sums)):
            return None
        positions = self._layout.position[: len(self.field.mass)]
        # The nodes that the field does not have lie beyond the owned ones.
        owned = np.append(sums, 0)[np.minimum(positions, len(sums))]
        return halo_of(self.field.space).with_ghosts(owned)


def attenuation_of(field: Field) -> Attenuation | None:
    """Return a field's attenuation, if it has any."""
    return field.force.attenuation if isinstance(field.force, Dissipation) else None


def layer_cells(field: Field) -> Mask:
    """Return for each owned cell whether it reaches into a PML, whose material is held fixed."""
    assert field.medium is not None
    layer = field.force.layer if isinstance(field.force, Dissipation) else None
    return layer.cells if layer else np.zeros(field.medium.geometry.owned, dtype=bool)
