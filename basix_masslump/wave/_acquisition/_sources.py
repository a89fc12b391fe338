"""Sources: fixed patterns in space, each times a signal in time."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
import numpy.typing as npt
import scipy.sparse
import ufl
from dolfinx import fem

from basix_masslump._cells import locate
from basix_masslump._parallel import collective_errors, compile_form
from basix_masslump._types import Array

Wavelet = Callable[[Any], Any]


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
        V: fem.FunctionSpace,
        point: npt.ArrayLike,
        wavelet: Wavelet | Sequence[Wavelet],
        delay: npt.ArrayLike,
        name: str,
        strength: npt.ArrayLike,
    ):
        located = locate(V, point, "source")
        count, gdim = located.points.shape
        shape = (*V.value_shape, gdim) if name == "moment" else tuple(V.value_shape)
        with collective_errors(V.mesh.comm):
            strengths = _per_point(name, strength, count, shape)
            self._signals = _Signals(wavelet, _per_point("delay", delay, count, ()))
        columns = np.repeat(self._signals.column, strengths[0].size)
        weights = scipy.sparse.csc_array((strengths.ravel(), (np.arange(len(columns)), columns)))
        self.function_space = V
        self.points = located.points
        # By columns, since compressed rows would cost every source as much memory as a field.
        self.pattern = located.basis(V, gradient=name == "moment").tocsc() @ weights

    def signal(self, t: float) -> Array:
        """Return the strength of each column of `pattern` at a time."""
        return self._signals(t)


class PointSource(_PointSources):
    """The force `f = amplitude wavelet(t - delay) delta(x - point)`, or a batch. Collective.

    A batch of thousands costs far less than as many single sources.

    Args:
        V: The space.
        point: A point, or n points of shape `(n, dimension)`. The same on every rank.
        wavelet: A callable of the time, or one for each point.
        amplitude: A number on a scalar space and a vector on a vector space; or one for each point.
        delay: A shift of the wavelet in time, or one for each point.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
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
        V: The space.
        point: A point, or n points of shape `(n, dimension)`. The same on every rank.
        wavelet: A callable of the time, or one for each point.
        moment: A square matrix on a vector space (see `moment_tensor`), or a vector, for a dipole,
            on a scalar space; or one for each point.
        delay: A shift of the wavelet in time, or one for each point, such as rupture times.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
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
        self._signals = _Signals(wavelet, np.zeros(1))
        self.function_space = V = L.arguments()[0].ufl_function_space()
        vector = fem.assemble_vector(compile_form(L, V))
        self.pattern = scipy.sparse.csc_array(vector.array[:, None], dtype=np.float64)

    def signal(self, t: float) -> Array:
        """Return the strength of the one column of `pattern` at a time."""
        return self._signals(t)


class _Signals:
    """The distinct pairs of wavelet and delay in a batch. Points that share one share a column."""

    def __init__(self, wavelet: Wavelet | Sequence[Wavelet], delays: Array):
        wavelets = list(wavelet) if isinstance(wavelet, Sequence) else [wavelet] * len(delays)
        if not all(map(callable, wavelets)):
            raise TypeError(
                "A wavelet is a callable of the time, such as wave.Ricker(frequency) or "
                f"wave.Sampled(times, values), not {type(wavelet).__name__}."
            )
        if len(wavelets) != len(delays):
            raise ValueError(f"There are {len(wavelets)} wavelets for {len(delays)} points.")
        members: dict[int, list[int]] = {}
        for number, each in enumerate(wavelets):
            members.setdefault(id(each), []).append(number)
        self.column = np.empty(len(delays), dtype=np.intp)
        self._groups, first = [], 0
        for numbers in members.values():
            distinct, inverse = np.unique(delays[numbers], return_inverse=True)
            self.column[numbers] = first + inverse
            self._groups.append((wavelets[numbers[0]], distinct))
            first += len(distinct)

    def __call__(self, t: float) -> Array:
        return np.concatenate([_evaluate(wavelet, t - delays) for wavelet, delays in self._groups])


def _evaluate(wavelet: Wavelet, times: Array) -> Array:
    """Return a wavelet at many times: in one call if it takes arrays, or else one by one."""
    if len(times) > 1:
        try:
            if np.shape(values := wavelet(times)) == times.shape:
                return values
        except (TypeError, ValueError):
            pass
    return np.array([wavelet(t) for t in times.tolist()], dtype=np.float64).ravel()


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
