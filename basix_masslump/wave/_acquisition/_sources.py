"""Sources: fixed patterns in space, each times a signal in time."""

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
import numpy.typing as npt
import scipy.sparse
import ufl
from dolfinx import fem

from basix_masslump._parallel import collective_errors, compile_form, local_size, warn
from basix_masslump._types import Array, Index
from basix_masslump.wave._acquisition._points import Points, in_field, mesh_comm, place
from basix_masslump.wave._acquisition._quantities import product
from basix_masslump.wave._acquisition._wavelets import Signals, Wavelet
from basix_masslump.wave._systems import System, discretisation_of


@runtime_checkable
class Source(Protocol):
    """What the integrator needs of a source: `f(t) = pattern @ signal(t)`.

    Attributes:
        function_space: The system's space, or a sub-space of it.
        pattern: A SciPy sparse or NumPy matrix with a row for each local unknown, ghosts included,
            and as many columns on every rank. As in DOLFINx's assembly, the ghost rows are added
            to their owners'.
    """

    function_space: fem.FunctionSpace
    pattern: Any

    def signal(self, t: float) -> npt.ArrayLike:
        """Return the strength of each column at a time, the same on every rank.

        The scheme differentiates it numerically, so it is also called up to three steps before
        the start and after the end.
        """


class _PointSources:
    """What forces and moments at points have in common."""

    def __init__(
        self,
        V: fem.FunctionSpace | System,
        point: npt.ArrayLike,
        wavelet: Wavelet | Sequence[Wavelet],
        delay: npt.ArrayLike,
        name: str,
        strength: npt.ArrayLike,
    ):
        comm = mesh_comm(V)
        with collective_errors(comm):
            strength = np.asarray(strength, dtype=np.float64)
        found = _placed(V, point, name, strength.shape)
        space, (count, gdim) = found.space, found.located.points.shape
        with collective_errors(comm):
            strengths = _per_point(name, strength, count, _shape(name, space, gdim))
            self._signals = Signals(wavelet, _per_point("delay", delay, count, ()))
        if name == "moment" and strengths.shape[1:] == (gdim, gdim) and _half_filled(strengths):
            warn(
                "The moment has entries on one side of its diagonal only, so it exerts a net "
                "torque. A moment tensor is symmetric: fill in both halves, or build it with "
                "wave.moment_from_cmt or wave.moment_tensor.",
                comm,
            )
        columns = np.repeat(self._signals.column, strengths[0].size)
        mixer = scipy.sparse.csr_array((strengths.ravel(), (columns, np.arange(len(columns)))))
        self.function_space, self.points = space, found.located.points
        self._cells = found.located.cells
        # By columns, since compressed rows would cost every source as much memory as a field.
        self.pattern = product(mixer, found.weights(gradient=name == "moment")).T
        self.pattern.resize((local_size(space), mixer.shape[0]))

    def signal(self, t: float) -> Array:
        """Return the strength of each column of `pattern` at a time."""
        return self._signals(t)


class PointSource(_PointSources):
    """The force `f = amplitude wavelet(t - delay) delta(x - point)`, or a batch. Collective.

    A batch of thousands costs far less than as many single sources.

    Args:
        V: The system, with which a point is spread over the nodes around it; or its space, with
            which a point uses the basis of its cell and is less accurate.
        point: A point, or n points of shape `(n, dimension)`. The same on every rank.
        wavelet: A callable of the time, or one for each point.
        amplitude: A number on a scalar space and a vector on a vector space; or one for each point.
            Where a fluid meets a solid, a number drives the fluid and a vector the solid.
        delay: A shift of the wavelet in time, or one for each point.
    """

    def __init__(
        self,
        V: fem.FunctionSpace | System,
        point: npt.ArrayLike,
        wavelet: Wavelet | Sequence[Wavelet],
        *,
        amplitude: npt.ArrayLike = 1.0,
        delay: npt.ArrayLike = 0.0,
    ):
        super().__init__(V, point, wavelet, delay, "amplitude", amplitude)


class MomentSource(_PointSources):
    """The source `f = -wavelet(t - delay) moment . grad delta(x - point)`, or a batch. Collective.

    The wavelet is the history of the moment itself, not of its rate. The identity is an explosion.

    Args:
        V: The system, with which a point is spread over the nodes around it; or its space, with
            which a point uses the basis of its cell and is less accurate.
        point: A point, or n points of shape `(n, dimension)`. The same on every rank.
        wavelet: A callable of the time, or one for each point.
        moment: A square matrix on a vector space (see `moment_tensor`), or a vector, for a dipole,
            on a scalar space or in a fluid; or one for each point.
        delay: A shift of the wavelet in time, or one for each point, such as rupture times.
    """

    def __init__(
        self,
        V: fem.FunctionSpace | System,
        point: npt.ArrayLike,
        wavelet: Wavelet | Sequence[Wavelet],
        *,
        moment: npt.ArrayLike,
        delay: npt.ArrayLike = 0.0,
    ):
        super().__init__(V, point, wavelet, delay, "moment", moment)


class Load:
    """A body force or a surface traction: a linear form times `wavelet(t)`. Collective.

    Args:
        L: A linear UFL form over cells or facets. It is assembled once, here.
        wavelet: A callable of the time.
    """

    def __init__(self, L: ufl.Form, wavelet: Wavelet):
        if not isinstance(L, ufl.Form) or len(L.arguments()) != 1:
            raise TypeError("L must be a linear UFL form, before fem.form compiles it.")
        self._signals = Signals(wavelet, np.zeros(1))
        self.function_space = V = L.arguments()[0].ufl_function_space()
        vector = fem.assemble_vector(compile_form(L, V))
        self.pattern = scipy.sparse.csc_array(vector.array[:, None], dtype=np.float64)

    def signal(self, t: float) -> Array:
        """Return the strength of the one column of `pattern` at a time."""
        return self._signals(t)


def signals_of(source: object) -> Signals | None:
    """Return a source's signals if they are built in, so that calling them ahead is harmless."""
    method = getattr(source, "signal", None)
    if getattr(method, "__func__", None) not in (_PointSources.signal, Load.signal):
        return None
    signals = method.__self__._signals  # type: ignore[union-attr]
    return signals if signals.built_in else None


def cells_of(source: object) -> Index | None:
    """Return the owned cells that hold the points of a source, or None if it is of another kind."""
    return source._cells if isinstance(source, _PointSources) else None


def _shape(name: str, V: fem.FunctionSpace, gdim: int) -> tuple[int, ...]:
    return (*V.value_shape, gdim) if name == "moment" else tuple(V.value_shape)


def _placed(
    V: fem.FunctionSpace | System, point: npt.ArrayLike, name: str, shape: tuple[int, ...]
) -> Points:
    """Find the points, in a system of two media in the one that the strength's shape suits."""
    kinds = ("a number", "a vector") if name == "amplitude" else ("a vector", "a matrix")
    cure = (
        f"The {name} is {kinds[0]} in a fluid and {kinds[1]} in a solid. Give each its own source."
    )
    if not isinstance(V, System) or len(discretisation_of(V).spaces) == 1:
        return place(V, point, "source", cure)
    solid, gdim = discretisation_of(V).fields[0], V.function_space.value_size
    in_solid = shape[-len(full := _shape(name, V.function_space, gdim)) :] == full
    if in_solid and shape == full and np.shape(point)[:-1] == (gdim,):
        # This could also be one strength for each of as many points in the fluid.
        in_solid = solid.name == "u" and all(in_field(solid, point, "source").inside())
    return place(V, point, "source", cure, "u" if in_solid else "pressure")


def _half_filled(moments: Array) -> bool:
    above, below = (half.any(axis=(1, 2)) for half in (np.triu(moments, 1), np.tril(moments, -1)))
    return bool((above != below).any())


def _per_point(name: str, given: npt.ArrayLike, count: int, shape: tuple[int, ...]) -> Array:
    values = np.asarray(given, dtype=np.float64)
    if values.shape not in (shape, (count, *shape)):
        raise ValueError(
            f"On this space, {name} must have shape {shape}, or {(count, *shape)} to give one for "
            f"each point; got {values.shape}."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite.")
    return np.broadcast_to(values, (count, *shape))
