"""The two products of a step in the generated kernel, on the vectors of a `Layout`."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump._parallel import Exchange
from basix_masslump._types import Array
from basix_masslump.wave._stepping._operators._levels import Levels
from basix_masslump.wave._systems import Field, KernelAction, Layout, Pass, power_of_two


class SweptVector:
    """A vector of a layout, with as much of PETSc's interface as the integrator uses.

    Args:
        layout: The layout.
        nodes: If given, only so many nodes count. Otherwise the ghosts follow their owners.
    """

    def __init__(self, layout: Layout, nodes: int | None = None):
        self.array, self._layout, self._c = layout.vector(), layout, layout.library.c
        self.pointer = layout.library.pointer(self.array)
        self._size = len(self.array) if nodes is None else nodes * layout.block
        self._owned = min(self._size, layout.owned * layout.block)

    def axpby(self, a: float, b: float, x: "SweptVector") -> None:
        """Set the vector to a x + b times itself."""
        self._c.combine_vectors(self._size, a, x.pointer, b, self.pointer)

    def axpy(self, a: float, x: "SweptVector") -> None:
        """Add a x."""
        self.axpby(a, 1, x)

    def scale(self, a: float) -> None:
        """Multiply by a."""
        self.axpby(0, a, self)

    def copy(self, to: "SweptVector") -> None:
        """Copy into another vector."""
        to.array[: self._size] = self.array[: self._size]

    def dot(self, x: "SweptVector") -> float:
        """Return the dot product. Collective."""
        return self._layout.comm.allreduce(self._c.dot(self._owned, self.pointer, x.pointer))


@dataclass(frozen=True)
class _Level:
    """K_k, whose owned nodes are the first `nodes` of the layout."""

    nodes: int
    passes: list[Pass]
    exchange: Exchange
    held: npt.NDArray[np.int32]
    work: SweptVector


class SweptOperators:
    """The `Operators` of a field whose stiffness is a kernel and whose mass is one number a node.

    The nodes of the sets of local steps come first in the layout, from the innermost set outwards,
    so the filter works in place on the front of a vector.

    Attributes:
        layout: The layout.
        inverse_mass: `mass_scale / M` at its nodes.
        held: The held entries, sorted.
        filtered: The number of nodes that the filter changes on this rank.
    """

    def __init__(self, field: Field, levels: Levels):
        action = field.stiffness
        assert isinstance(action, KernelAction)
        self.field, self.levels, self.dtype = field, levels, action.library.dtype
        mass, depths = field.mass[:, 0], range(levels.count, 0, -1)
        self.layout = layout = Layout(action, mass > 0, [levels.nodes >= k for k in depths])
        self.mass_scale = power_of_two(layout.comm.allreduce(mass.max(initial=0), MPI.MAX))
        inverse = np.zeros(len(mass), self.dtype)
        np.divide(self.mass_scale, mass, out=inverse, where=mass > 0, casting="same_kind")
        self.inverse_mass = layout.per_node(inverse)
        self._inverse_mass = layout.library.pointer(self.inverse_mass)
        self.held = np.sort(layout.entries(field.held))
        self._ghosts = slice(layout.owned * layout.block, None)
        self._levels: dict[int, _Level] = {}
        for k, nodes in zip(depths, layout.late_ends):
            passes = action.restricted(levels.cells >= k).passes(layout.position)
            exchange = layout.exchange_among(levels.nodes >= k)
            held = self.held[self.held < nodes * layout.block]
            self._levels[k] = _Level(nodes, passes, exchange, held, SweptVector(layout, nodes))
        self.filtered = self._levels[1].nodes if self._levels else 0

    def filter(self, y: SweptVector, k: int = 1) -> None:
        """Turn y, whose ghosts are zero, into M W_k y. Collective.

        With T = M W_(k+1), that is T (y - K_k M^-1 T y / a_k), and T changes only the nodes of the
        next set.
        """
        if k not in self._levels:
            return
        level, divide = self._levels[k], self.layout.library.c.divide
        q, gain, inner = level.work, -1 / (self.levels.bounds[k] * self.mass_scale), 0
        if k + 1 in self._levels:
            inner = self._levels[k + 1].nodes
            q.array[: inner * self.layout.block] = y.array[: inner * self.layout.block]
            q.array[self._ghosts] = 0
            self.filter(q, k + 1)
            divide(0, inner, gain, self._inverse_mass, q.pointer, q.pointer)
        divide(inner, level.nodes, gain, self._inverse_mass, y.pointer, q.pointer)
        if len(level.held):
            q.array[level.held] = 0
        _add(level.passes, level.exchange, q, y)
        self.filter(y, k + 1)

    def vector(self, level: int = 0) -> SweptVector:
        """Return a new vector of zeros."""
        return SweptVector(self.layout, self._levels[level].nodes if level else None)

    def add_product(self, x: SweptVector, y: SweptVector, level: int = 0) -> None:
        """Add K x to y."""
        y.array[self._ghosts] = 0
        if level:
            _add(self._levels[level].passes, self._levels[level].exchange, x, y)
        else:
            _add([self.layout.main, *self.layout.others], self.layout.exchange, x, y)

    def solve(self, r: SweptVector, out: SweptVector, gain: float, level: int = 0) -> None:
        """Set `out` to `gain` W r."""
        divide, gain, inner = self.layout.library.c.divide, gain / self.mass_scale, 0
        if level + 1 in self._levels:
            inner = self._levels[level + 1].nodes
            out.array[: inner * self.layout.block] = r.array[: inner * self.layout.block]
            out.array[self._ghosts] = 0
            self.filter(out, level + 1)
            divide(0, inner, gain, self._inverse_mass, out.pointer, out.pointer)
        nodes = self._levels[level].nodes if level else self.layout.owned
        divide(inner, nodes, gain, self._inverse_mass, r.pointer, out.pointer)
        out.array[self.held] = 0

    def entries(self, user_entries: npt.NDArray) -> npt.NDArray:
        """Return where entries of the user's vectors are in a vector's `array`."""
        return self.layout.entries(user_entries)

    def put(self, owned: Array, x: SweptVector, scale: float = 1) -> None:
        """Set x to the user's owned entries over `scale`."""
        self.layout.put(owned, x.array, scale)

    def take(self, x: SweptVector, scale: float = 1) -> Array:
        """Return the user's owned entries of x, times `scale`."""
        return self.layout.take(x.array, scale, np.empty(len(self.field.mass) * self.field.block))

    def publish(self, x: SweptVector, scale: float, local: npt.NDArray) -> None:
        """Set the user's `local` entries, ghosts included, to x times `scale`."""
        if local.dtype == np.float64:
            self.layout.take(x.array, scale, local)
        else:
            local[:] = self.layout.take(x.array, scale, np.empty(len(local)))


def _add(passes: list[Pass], exchange: Exchange, x: SweptVector, y: SweptVector) -> None:
    exchange.forward(x.array)
    for each in passes:
        each.apply(x.array, y.array)
    exchange.reverse(y.array)
