"""Attenuation and the layer for the fused integrator: the arrays of `kernel/c/dissipation`."""

import copy
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump.kernel import Batches, Library, aligned_zeros
from basix_masslump.wave._medium import Attenuation, Layer
from basix_masslump.wave._systems._field import Field, Memory, Part
from basix_masslump.wave._systems._forces._growth import GrowthWatch
from basix_masslump.wave._systems._forces._recursions import (
    AT_NODES,
    IN_CELLS,
    RELAXATION,
    fading,
    gains,
    nodal_recursions,
    saved,
    shares,
    unscaled,
)
from basix_masslump.wave._systems._kernel import CellPass, KernelAction, load_library
from basix_masslump.wave._systems._layout import Layout

if TYPE_CHECKING:
    from basix_masslump.wave._systems._forces._law import Dissipation


class SweptDissipation:
    """The `SweptForce` of a `Dissipation`. Creating it is collective.

    Each group of the stiffness lies in the box, or has the same stretched axes in all its cells.
    """

    def __init__(self, law: "Dissipation", field: Field, layout: Layout, dt: float):
        passes: list[Any] = [layout.main, *layout.others]
        axes = np.array([law.axes[each.batches.cells[:1]].any(axis=0) for each in passes])
        law.comm.Allreduce(MPI.IN_PLACE, axes, MPI.LOR)
        libraries: dict[str, Library] = {}
        self._structs, self._relaxation, stretched = [], None, []
        for number, plain in enumerate(passes):
            if not (law.attenuation or axes[number].any()):
                continue
            flags = f"RELAXING {law.loss is not None:d}", f"STRETCHED {axes[number].any():d}"
            header = plain.batches.tables.header + "".join(f"#define {flag}\n" for flag in flags)
            if header not in libraries:
                dtype = layout.library.dtype
                libraries[header] = load_library(law.comm, header, dtype, "dissipation")
            library = libraries[header]
            struct = library.struct("dissipative_t", maps=plain.batches.geometry)
            struct.cells[0] = plain.cells[0]
            if law.attenuation and isinstance(law.loss, KernelAction):
                if not self._relaxation:
                    self._relaxation = _Relaxation(law.attenuation, field, layout, library, dt)
                loss = law.loss.groups[number].struct(plain.index)
                struct.cells[1], struct.relaxation = loss[0], self._relaxation.struct[0]
            if law.layer and axes[number].any():
                group = _StretchedGroup(law, law.layer, plain.batches, library, axes[number], dt)
                group.describe(struct)
                stretched.append(group)
            passes[number] = copy.copy(plain)
            passes[number].library, passes[number].cells = library, struct.cells
            self._structs.append(struct)
        self.main: CellPass = passes[0]
        self._others = passes[1:]
        self._layer = _Layer(law, law.layer, field, layout, stretched, dt) if law.layer else None
        both: list[Memory | None] = [self._relaxation, self._layer]
        self._memories = [each for each in both if each]

    def past(self) -> npt.NDArray:
        """Return the vector that, with a share of z, gives attenuation's w of the next step."""
        assert self._relaxation
        return self._relaxation.past()

    def begin(self, z: npt.NDArray, y: npt.NDArray) -> None:
        """Add all cells but the main ones to y, and divide by S. No main cell has such a node."""
        if self._relaxation:
            self._relaxation.begin(z)
        for each in self._others:
            each.apply(z, y)
        if self._layer:
            self._layer.finish(z, y)

    def save(self, scale: float) -> dict[str, Part]:
        """Return copies of the memory, times `scale`."""
        return {name: part for each in self._memories for name, part in each.save(scale).items()}

    def restore(self, parts: Mapping[str, Part], scale: float) -> None:
        """Set the memory from what `save` gave, over `scale`."""
        for each in self._memories:
            each.restore(parts, scale)


class _Relaxation:
    """The memory of attenuation. Ghosts advance their own copy, so it needs no exchange."""

    def __init__(
        self, attenuation: Attenuation, field: Field, layout: Layout, library: Library, dt: float
    ):
        self._layout, self._library, self._past = layout, library, layout.vector()
        self._rows = np.flatnonzero(field.mass[:, 0])
        self._share = shares(attenuation, dt).astype(library.dtype)
        self._weight, size = attenuation.weights.astype(library.dtype), len(self._past)
        self._memory = aligned_zeros((len(self._weight), size), library.dtype)
        self._unswept = (0, int(layout.complete[0])), (layout.owned, size // layout.block)
        self.struct = library.struct(
            "relaxation_t",
            mechanisms=len(self._weight),
            share=self._share,
            weight=self._weight,
            instant=float(self._share @ self._weight),
            size=size,
            memory=self._memory,
            past=self._past,
        )

    def past(self) -> npt.NDArray:
        """Return the weighted sum of the present memory, which is no copy."""
        self._library.c.sum_memory(self.struct)
        return self._past

    def begin(self, z: npt.NDArray) -> None:
        """Advance the nodes that the sweep will not."""
        for first, last in self._unswept:
            self._library.c.relax(self.struct, first, last, self._library.pointer(z))

    def save(self, scale: float) -> dict[str, Part]:
        """Return the memory as `[node, mechanism, component]`."""
        values = self._by_node()[self._layout.position[self._rows]]
        return {RELAXATION: saved("node", self._rows, values, scale)}

    def restore(self, parts: Mapping[str, Part], scale: float) -> None:
        """Set the memory, and what follows from it. Collective."""
        self._by_node()[self._layout.position[self._rows]] = unscaled(parts[RELAXATION], scale)
        for memory in self._memory:
            self._layout.exchange.forward(memory)
        self._library.c.sum_memory(self.struct)

    def _by_node(self) -> npt.NDArray:
        return self._memory.reshape(len(self._memory), -1, self._layout.block).swapaxes(0, 1)


class _StretchedGroup:
    """The gains and the states of batches in which the same axes are stretched."""

    def __init__(
        self,
        law: "Dissipation",
        layer: Layer,
        batches: Batches,
        library: Library,
        axes: npt.NDArray[np.bool_],
        dt: float,
    ):
        self.library, self.cells, self.axes = library, batches.cells, np.flatnonzero(axes).tolist()
        self._order, self._fading = batches.tables.point_order, fading(layer, dt)
        points, dim, components = law.rule.points, len(axes), batches.library.c.component_count()
        shape = batches.count, len(points), len(self.axes)
        self.columns = components, dim + len(law.moduli) - 1
        self._gains = aligned_zeros((*shape, library.batch), library.dtype)
        self._states = aligned_zeros((*shape, *self.columns, library.batch), library.dtype)
        # The plain kernel of a scalar field knows the metric only, and not the axes.
        self._mapped = batches if components > 1 else Batches(library, batches.tables, self.cells)
        for chunk, cells in batches.chunks():
            gain = gains(layer, layer.positions(cells, points[self._order]), dt)[..., self.axes]
            self._gains[chunk] = np.moveaxis(gain.reshape(-1, library.batch, *shape[1:]), 1, -1)
            if self._mapped is not batches:
                at = points if batches.tables.curved else layer.geometry.centre
                tangents = layer.geometry.tangents(cells, at)
                self._mapped.fill(chunk, tangents, np.zeros((len(cells), 1, 1)))

    def describe(self, struct: Any) -> None:
        """Fill in the layer's part of a `dissipative_t`."""
        struct.axes, struct.fading = sum(1 << axis for axis in self.axes), self._fading
        arrays = self._mapped.geometry, self._gains, self._states
        struct.maps, struct.gains, struct.states = map(self.library.pointer, arrays)

    def state(self, axis: int) -> tuple[npt.NDArray, tuple]:
        """Return an axis's state, and the index that gives `[cell, point, component, column]`."""
        batch, lane = np.divmod(np.arange(len(self.cells))[:, None], self.library.batch)
        states = np.moveaxis(self._states[:, :, self.axes.index(axis)], -1, 1)
        return states, (batch, lane, np.argsort(self._order))


class _Layer:
    """The memory of the layer, in its cells and at its nodes."""

    def __init__(
        self,
        law: "Dissipation",
        layer: Layer,
        field: Field,
        layout: Layout,
        groups: list[_StretchedGroup],
        dt: float,
    ):
        self._groups, self._library, self._axes = groups, groups[0].library, law.axes
        self._shape = len(law.rule.weights), *groups[0].columns
        nodal = nodal_recursions(layer, field, law.axes.any(axis=1), dt, layout.library.dtype)
        self._watch = GrowthWatch(layer, field, nodal, dt, layout.position)
        retain, slope = fading(layer, dt)
        self._fading = self._library.struct("fading_t", retain=retain, slope=slope)
        self._nodal, self._calls = [], []
        for each in nodal:  # In the layout's order, so that y is read from front to back.
            order = np.argsort(layout.position[each.rows])
            starts = layout.entries(each.rows[order] * field.block)
            index, gain, state = map(self._library.pointer, (starts, each.gain[order], each.state))
            self._calls.append((len(order), index, gain, self._fading, state))
            self._nodal.append((each.rows, each.state, np.argsort(order).astype(np.int32)))

    def finish(self, z: npt.NDArray, y: npt.NDArray) -> None:
        """Divide y by S."""
        self._watch.look(z)
        for arguments in self._calls:
            self._library.c.unstretch(*arguments, self._library.pointer(y))

    def save(self, scale: float) -> dict[str, Part]:
        """Return the memory as the plain force has it."""
        self._watch.save(scale)
        parts = {}
        for axis, (nodes, state, place) in enumerate(self._nodal):
            cells = np.flatnonzero(self._axes[:, axis])
            values = np.empty((len(cells), *self._shape), self._library.dtype)
            for rows, states, index in self._states(axis):
                values[rows] = states[index]
            parts[IN_CELLS[axis]] = saved("cell", cells, values, scale)
            parts[AT_NODES[axis]] = saved("node", nodes, state[place], scale)
        return parts

    def restore(self, parts: Mapping[str, Part], scale: float) -> None:
        """Set the memory from what `save` gave."""
        self._watch.restore(scale)
        for axis, (_, state, place) in enumerate(self._nodal):
            state[place] = unscaled(parts[AT_NODES[axis]], scale)
            values = unscaled(parts[IN_CELLS[axis]], scale)
            for rows, states, index in self._states(axis):
                states[index] = values[rows]

    def _states(self, axis: int) -> Iterator[tuple[npt.NDArray, npt.NDArray, tuple]]:
        """Yield for each group that stretches an axis its rows of the part, and its state."""
        cells = np.flatnonzero(self._axes[:, axis])
        for group in self._groups:
            if axis in group.axes:
                yield np.searchsorted(cells, group.cells), *group.state(axis)
