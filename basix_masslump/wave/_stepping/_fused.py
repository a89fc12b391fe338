"""The stages of `Scheme`, with every vector operation fused into the kernel's sweeps."""

from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse

from basix_masslump._parallel import unroll
from basix_masslump.wave._medium import NodalDamping
from basix_masslump.wave._stepping._operators import SweptOperators, SweptVector
from basix_masslump.wave._stepping._stages import FieldStages, Load
from basix_masslump.wave._systems import CellPass, hiding


class FusedStages(FieldStages):
    """One pass over memory for each product with K, which updates a node once it is complete.

    The sweeps keep the ghosts of u and z current. They sum K z - F in the vector y, which is zero
    between them.
    """

    operators: SweptOperators

    def prepare(self) -> None:
        """Create the force, and renumber the sources and the damping."""
        operators, field, pattern = self.operators, self.field, self.inputs.pattern
        self._layout = layout = operators.layout
        self._library = library = layout.library
        self.force = self.memory = (
            field.force.swept(field, layout, self.dt) if field.force else None
        )
        self.driven = layout.entries(self.inputs.driven)
        self._y, self._finite = operators.vector(), True
        self._complete = library.pointer(layout.complete)
        arrays = (pattern.indptr.astype(np.int64), layout.entries(pattern.indices), pattern.data)
        self._columns = (pattern.shape[1], *map(library.pointer, arrays))

        self._filtered_damping: _FilteredDamping | None = None
        self._fields: dict[str, Any] = {"inverse_mass": operators.inverse_mass, "y": self._y.array}
        self._fields |= {"held": operators.held, "held_count": len(operators.held)}
        self._stage = library.struct("update_t", keep=1, **self._fields)
        self._fields |= self._damping_fields()
        self._gain = -(self.dt**2) / operators.mass_scale
        self._step = library.struct("update_t", gain=self._gain, **self._fields)

    def stage(self, z: SweptVector, x: SweptVector, c: float, load: Load, out: SweptVector) -> None:
        """Set `out` to x + c W (F - K z)."""
        update = self._stage
        update.gain, update.u, update.out = -c / self.operators.mass_scale, x.pointer, out.pointer
        for other in self._layout.others:
            other.apply(z.array, self._y.array)
        self._sweep(self._layout.main, z, load, update, out)

    def step(self, z: SweptVector, u: SweptVector, d: SweptVector, load: Load) -> None:
        """Advance u and d."""
        update, main = self._step, self.force.main if self.force else self._layout.main
        update.u, update.out, update.increment = u.pointer, u.pointer, d.pointer
        if self.force:
            self.force.begin(z.array, self._y.array)
        for other in () if self.force else self._layout.others:
            other.apply(z.array, self._y.array)
        self._finite = self._sweep(main, z, load, update, u, d)

    def share(self, x: SweptVector) -> None:
        """Bring the ghosts of x up to date."""
        self._layout.exchange.forward(x.array)

    def finite(self, u: SweptVector) -> bool:
        """Return whether this rank's part of the field was finite after the last step. Local."""
        return self._finite

    def _sweep(
        self,
        main: CellPass,
        z: SweptVector,
        load: Load,
        update: Any,
        out: SweptVector,
        d: SweptVector | None = None,
    ) -> bool:
        """Add the main cells and the load to y, and update. Return whether `out` stayed finite.

        The cells at shared nodes go first, so that each of the two exchanges can hide behind half
        of the interior. The filter needs all cells, so on a rank that has any of its nodes the
        first exchange hides behind the whole interior, and the second behind nothing.
        """
        y, exchange, action = self._y, self._layout.exchange, self._layout.action
        if load.strengths is not None and load.strengths.size:
            strengths = self._library.pointer(load.strengths)
            self._library.c.add_columns(*self._columns, strengths, -1, y.pointer)
        self.add_nodal(load, y.array, -1)

        def visit(batches: range) -> int:
            ends = batches.start, batches.stop
            return main.library.c.sweep(main.cells, *ends, z.pointer, update, self._complete)

        half = len(action.interior_range) // (1 if self.operators.filtered else 2)
        failed = visit(action.halo_range)
        exchange.start_reverse(y.array)
        failed += sum(map(visit, hiding(exchange, action.interior_range[:half])))
        exchange.finish_reverse(y.array)
        self.operators.filter(y)
        if d is not None and self._filtered_damping:
            self._filtered_damping.add(y, d, self._gain)
        failed += self._library.c.update(update, 0, self._layout.complete[0])
        exchange.start_forward(out.array)
        failed += sum(map(visit, hiding(exchange, action.interior_range[half:])))
        exchange.finish_forward(out.array)
        return not failed

    def _damping_fields(self) -> dict[str, Any]:
        """Return the damping as fields of an `update_t`, and set that of the filter aside."""
        damping, layout, mass = self.field.damping, self._layout, self.field.mass[:, 0]
        if not self.damping:
            return {}
        assert isinstance(damping, NodalDamping)
        nodes, per_node = damping.nodes, None
        if damping.diagonal is not None:
            rates = np.divide(damping.diagonal, mass, out=np.zeros(len(mass)), where=mass > 0)
            filtered = layout.position[: len(mass)] < self.operators.filtered
            nodes = np.union1d(nodes, np.flatnonzero(filtered & (rates > 0)))
            rates[nodes] = 0
            per_node = layout.per_node(self.dt / 2 * rates)
        order = np.argsort(layout.position[nodes])
        positions = layout.position[nodes[order]]
        blocks = np.concatenate(self.damping.nodal(nodes), axis=2)[order]
        front = int(np.searchsorted(positions, self.operators.filtered))
        if layout.comm.allreduce(front, MPI.MAX):
            self._filtered_damping = _FilteredDamping(
                self.operators, positions[:front], blocks[:front]
            )
        return {
            "square": 1 / 3 if self.order > 2 else 0,
            "damping": per_node,
            "block_nodes": positions[front:],
            "blocks": blocks[front:].astype(self._library.dtype),
            "block_count": len(nodes) - front,
        }


class _FilteredDamping:
    """The damping at nodes of the filter, where its share of the change is filtered as well.

    Args:
        operators: The field's.
        nodes: The damped nodes, in the layout.
        blocks: Their matrices `[R, -2 R G]`.
    """

    def __init__(self, operators: SweptOperators, nodes: npt.NDArray, blocks: npt.NDArray):
        block, self._operators = operators.layout.block, operators
        self._entries, self._work = unroll(nodes, block).ravel(), operators.vector(1)
        free = ~np.isin(self._entries, operators.held).reshape(-1, 1, block)
        on_y = (blocks[..., :block] - np.eye(block)) * free
        on_d = blocks[..., block:] / operators.inverse_mass[nodes, None, None]
        columns, shape = np.arange(len(nodes)), (len(self._entries),) * 2
        self._on_y, self._on_d = (
            scipy.sparse.bsr_array((matrices, columns, np.arange(len(nodes) + 1)), shape=shape)
            for matrices in (on_y, on_d)
        )

    def add(self, y: SweptVector, d: SweptVector, gain: float) -> None:
        """Add to y, of which `gain inverse_mass y` is the change a, what damps it. Collective."""
        work, entries = self._work, self._entries
        work.scale(0)
        work.array[entries] = self._on_y @ y.array[entries] + self._on_d @ d.array[entries] / gain
        self._operators.filter(work)
        front = self._operators.filtered * self._operators.layout.block
        y.array[:front] += work.array[:front]
