"""The steps of `Scheme`, with every vector operation fused into the kernel's sweeps."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
from dolfinx import fem

from basix_masslump._types import Array
from basix_masslump.wave._stepping._sweep import Sweep
from basix_masslump.wave._systems import System, power_of_two


class FusedLoop:
    """A time loop with one pass over memory for each product with K. Collective, as `Scheme` is.

    In float32 the vectors hold the field over a power of two that follows the sources upwards, so
    neither a moment of 1e18 nor a displacement of 1e-30 leaves the range.
    """

    def __init__(self, system: System, order: int, dt: float, pattern: scipy.sparse.csc_array):
        self._sweep = sweep = Sweep(system)
        self._size = system.mass.local_size
        self._u, self._d = sweep.vector(), sweep.vector()
        self._scale, self._finite = 1.0, True
        self._scaled = sweep.library.dtype == np.float32
        self._prepare_sources(pattern, dt**2 / system.mass.array_r[pattern.indices])

        gain, x, self._stages = -(dt**2) / sweep.mass_scale, self._u, []
        z = sweep.vector() if order > 2 else x
        for n in range(order, 2, -2):
            stage = sweep.update(keep=1, gain=gain / (n * (n - 1)), u=self._u, out=z)
            self._stages.append((n, x, stage, z))
            x = z
        self._damping = _damping_fields(system, sweep, order, dt)
        step = sweep.update(gain=gain, u=self._u, out=self._u, increment=self._d, **self._damping)
        self._stages.append((2, x, step, self._u))

    def advance(self, strengths: Array) -> None:
        """Take one step."""
        sweep, library = self._sweep, self._sweep.library
        if self._scaled:
            largest = (np.abs(strengths[2]) * self._reach).max(initial=0)
            if largest > 2**16 * self._scale:
                old, self._scale = self._scale, power_of_two(largest)
                self._u *= old / self._scale
                self._d *= old / self._scale
        for n, x, update, out in self._stages:
            loads = library.pointer(strengths[n] * self._norms)
            library.c.add_columns(*self._columns, loads, -1 / self._scale, library.pointer(sweep.y))
            self._finite &= sweep.run(x, update, out)

    def load(self, u: Array, increment: Array) -> None:
        """Set the state from owned entries."""
        if self._scaled:
            local = max(max(x.max(initial=0), -x.min(initial=0)) for x in (u, increment))
            self._scale = power_of_two(self._sweep.comm.allreduce(local, MPI.MAX) or 1e-300)
        self._sweep.put(u, self._u, self._scale)
        self._sweep.put(increment, self._d, self._scale)
        self._finite = True

    def unload(self) -> tuple[Array, Array]:
        """Return copies of the owned entries of the state. Local."""
        u, d = (self._sweep.take(x, self._scale, np.empty(self._size)) for x in (self._u, self._d))
        return u, d

    def copy_to(self, u: fem.Function) -> None:
        """Set a function, ghosts included, to the field."""
        if u.dtype == np.float64:
            self._sweep.take(self._u, self._scale, u.x.array)
        else:
            u.x.array[:] = self._sweep.take(self._u, self._scale, np.empty(len(u.x.array)))

    def reader(self, matrix: Any) -> Callable[[], Array]:
        """Return a function that gives `matrix` times the owned entries of the field. Local."""
        arrays = (matrix.data.astype(self._u.dtype), self._sweep.entries(matrix.indices))
        shape = (matrix.shape[0], len(self._u))
        renumbered = scipy.sparse.csr_array((*arrays, matrix.indptr.astype(np.int32)), shape=shape)
        return lambda: np.multiply(renumbered @ self._u, self._scale, dtype=np.float64)

    def finite(self) -> bool:
        """Return whether this rank's part of the field is finite. Local."""
        return self._finite

    def _prepare_sources(self, pattern: scipy.sparse.csc_array, response: Array) -> None:
        """Renumber the pattern, with columns of unit size, and find how far each moves a node."""
        sweep, count = self._sweep, pattern.shape[1]
        column = np.repeat(np.arange(count), np.diff(pattern.indptr))
        self._norms, self._reach = np.full(count, 1e-300), np.zeros(count)
        np.maximum.at(self._norms, column, np.abs(pattern.data))
        np.maximum.at(self._reach, column, np.abs(pattern.data) * response)
        sweep.comm.Allreduce(MPI.IN_PLACE, self._reach, MPI.MAX)
        values = (pattern.data / self._norms[column]).astype(sweep.library.dtype)
        arrays = (pattern.indptr.astype(np.int64), sweep.entries(pattern.indices), values)
        self._columns = (count, *map(sweep.library.pointer, arrays))


def _damping_fields(system: System, sweep: Sweep, order: int, dt: float) -> dict[str, Any]:
    """Return the damping of `Scheme` as the fields of an `update_t`."""
    if system._physics is None or (damping := system._physics.damping) is None:
        return {}
    block, nodes = sweep.block, damping.nodes
    half_step = dt / 2 / system.mass.array_r[::block]
    rates = damping.blocks * half_step[nodes, None, None]
    per_node: npt.NDArray | None = None
    if damping.diagonal is not None:
        diagonal = damping.diagonal * half_step
        rates += diagonal[nodes, None, None] * np.eye(block)
        diagonal[nodes] = 0
        per_node = sweep.per_node(diagonal)
    rates[np.isin(nodes[:, None] * block + np.arange(block), system._held)] = 0
    square = 1 / 3 if order > 2 else 0
    inverse = np.linalg.inv(np.eye(block) + rates + square * rates @ rates)
    blocks = np.concatenate([inverse, -2 * inverse @ rates], axis=2)
    by_position = np.argsort(sweep.position[nodes])
    return {
        "square": square,
        "damping": per_node,
        "block_nodes": sweep.position[nodes[by_position]],
        "blocks": blocks[by_position].astype(sweep.library.dtype),
        "block_count": len(nodes),
    }
