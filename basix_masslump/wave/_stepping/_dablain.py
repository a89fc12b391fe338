"""The time stepper that users drive: its clock, its receivers and its checks."""

import contextlib
import math
import numbers
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from basix_masslump._parallel import collective_errors, warn
from basix_masslump._types import Array
from basix_masslump.analysis import stability_limit
from basix_masslump.wave._acquisition import Receivers, Record, Source, Traces
from basix_masslump.wave._stepping._forcing import Forcing
from basix_masslump.wave._stepping._fused import FusedLoop
from basix_masslump.wave._stepping._progress import Progress
from basix_masslump.wave._stepping._scheme import Scheme
from basix_masslump.wave._stepping._spectrum import default_step, require_stable
from basix_masslump.wave._stepping._state import State, initial_values, require_state
from basix_masslump.wave._systems import System, require_system

#: The part of a step by which a time may miss a whole step and still count as one.
_SLACK = 1e-7


class Dablain:
    """Dablain's explicit time stepping. Creating it and all its methods are collective.

    `for t in stepper:` takes one step at a time, and after a `break` a second loop goes on from
    there. `run` is a little faster, since it updates `u` only when a callback needs it.

    Args:
        system: What to integrate.
        t_span: The first and the last time.
        order: 2, 4, 6 or 8. A step takes `order / 2` products with the stiffness. Where damping
            acts, the order is 2.
        dt: An upper bound on the step, which is shortened so that whole steps end at `t_span[1]`.
            The default is 0.99 of the stable step.
        u0: The initial field: whatever `Function.interpolate` takes. Zero by default.
        v0: The initial velocity, likewise.
        sources: Objects that follow `Source`. They add.
        check_dt: If False, a given `dt` is trusted, which saves the estimate of the stable step.

    Attributes:
        system: The system.
        t_span: The first and the last time.
        order: The order.
    """

    def __init__(
        self,
        system: System,
        t_span: tuple[float, float],
        *,
        order: int = 4,
        dt: float | None = None,
        u0: Any = None,
        v0: Any = None,
        sources: Iterable[Source] = (),
        check_dt: bool = True,
    ):
        require_system(system)
        stability_limit(order)
        start, end = _checked_span(t_span)
        if dt is not None and not 0 < dt < math.inf:
            raise ValueError(f"dt must be positive and finite, not {dt!r}.")
        self.system, self.t_span, self.order = system, (start, end), int(order)
        V = system.function_space
        self._comm, self._check_dt = V.mesh.comm, check_dt
        self._forcing = Forcing(V, sources, self.order)
        if dt is None:
            dt = default_step(system, order)
        elif check_dt:
            require_stable(system, order, dt)
        self._start, self._step = start, 0
        self._dt = (end - start) / max(1, math.ceil((end - start) / dt - _SLACK))
        self._u = fem.Function(V, name="u", dtype=V.mesh.geometry.x.dtype)
        self._record: Record | None = None
        self._read: Callable[[], Array] | None = None
        self._load(*self._first_state(u0, v0))

    @property
    def u(self) -> fem.Function:
        """The field: always the same `Function`, ghosts included. To change it, set `state`."""
        return self._u

    @property
    def t(self) -> float:
        """The current time."""
        t = self._start + self._step * self._dt
        return self.t_span[1] if abs(t - self.t_span[1]) <= _SLACK * self._dt else t

    @property
    def dt(self) -> float:
        """The time step."""
        return self._dt

    @property
    def step(self) -> int:
        """The number of steps taken."""
        return self._step

    @property
    def num_steps(self) -> int:
        """The number of steps of the whole run."""
        return _steps_to(self.t_span[1], self._start, self._dt)

    @property
    def traces(self) -> Traces | None:
        """All that the receivers of `run` have recorded, or None. Reading it is local."""
        return self._record.traces() if self._record else None

    @property
    def state(self) -> State:
        """A copy of the state, traces included. Reading it is local; assigning it is collective.

        The stepper adopts the time step of an assigned state. If that does not divide the time
        span, the run ends with the first step after `t_span[1]`.
        """
        return State(self._start, self._dt, self._step, *self._loop.unload(), self.traces)

    @state.setter
    def state(self, state: State) -> None:
        require_state(state, self.system.function_space)
        if state.step > _steps_to(self.t_span[1], state.start, state.dt):
            raise ValueError(
                f"The state is at t = {state.start + state.step * state.dt:g}, after this "
                f"stepper's end at {self.t_span[1]:g}. Give the stepper a later end."
            )
        if self._check_dt and state.dt > self._dt:
            require_stable(self.system, self.order, state.dt)
        self._start, self._dt, self._step = float(state.start), float(state.dt), int(state.step)
        traces, self._read = state.traces, None
        self._record = None if traces is None else Record(self._comm, traces.points, traces)
        self._load(state.u, state.increment)

    def __iter__(self) -> Iterator[float]:
        """Take one step at a time, and yield the time after each."""
        while self._step < self.num_steps:
            self._advance()
            self._publish()
            yield self.t

    def run(
        self,
        receivers: Receivers | None = None,
        *,
        until: float | None = None,
        callback: Callable[["Dablain"], object] | None = None,
        every: int = 1,
        progress: bool | None = None,
    ) -> Traces | None:
        """Run to the end, and return `traces`.

        Args:
            receivers: They record the present time and every later step, also in later runs and
                loops. Receivers at other points start new traces.
            until: Stop with the first step at or after this time.
            callback: Called with the stepper after every step whose number `every` divides.
            every: The number of steps between two calls.
            progress: Whether rank 0 shows the steps and the time left. By default it does once a
                run has lasted three seconds.
        """
        if not isinstance(every, numbers.Integral) or every < 1:
            raise ValueError(f"every must be a positive number of steps, not {every!r}.")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a callable of the stepper, not {callback!r}.")
        if until is not None and math.isnan(until):
            raise ValueError("until must be a time, not NaN.")
        if receivers is not None:
            self._attach(receivers)
        end = self.t_span[1] if until is None else max(self._start, min(until, self.t_span[1]))
        last = _steps_to(end, self._start, self._dt)
        shown = self._comm.rank == 0 and (progress is None or progress)
        display = Progress(self._step, last, 0 if progress else 3) if shown else None
        while self._step < last:
            self._advance()
            if callback is not None and self._step % every == 0:
                self._publish()
                with collective_errors(self._comm):
                    callback(self)
            elif self._step % 4 == 0:
                self._require_finite()
            if display:
                display.update(self._step, self.t)
        self._publish()
        return self.traces

    def velocity(self) -> fem.Function:
        """Return the time derivative of `u` as a new `Function`, to the order of the scheme."""
        v = fem.Function(self._u.function_space, name="v", dtype=self._u.dtype)
        with self._plain() as scheme:
            values = scheme.velocity(self._strengths())
        v.x.array[: len(values)] = values
        v.x.scatter_forward()
        return v

    def energy(self) -> float:
        """Return the discrete energy, between the last step and this one.

        Without sources and damping it is constant to round-off. Damping can only lower it.
        """
        with self._plain() as scheme:
            return scheme.energy()

    def _strengths(self) -> Array:
        return self._forcing.strengths(self._start, self._dt, self._step)

    def _first_state(self, u0: Any, v0: Any) -> tuple[Array, Array]:
        u, v = initial_values("u0", u0, self._u), initial_values("v0", v0, self._u)
        u[self.system._held], v[self.system._held] = self.system._held_values, 0
        scheme = Scheme(self.system, self.order, self._dt, self._forcing.pattern)
        scheme.start(u, v, self._strengths())
        v[:] = scheme.d.array_r
        scheme.destroy()
        return u, v

    def _load(self, u: Array, increment: Array) -> None:
        kind = FusedLoop if self.system._kernel else Scheme
        self._loop: FusedLoop | Scheme = kind(
            self.system, self.order, self._dt, self._forcing.pattern
        )
        self._loop.load(u, increment)
        self._loop.copy_to(self._u)

    @contextlib.contextmanager
    def _plain(self) -> Iterator[Scheme]:
        """Lend the plain integrator, in the present state."""
        if isinstance(self._loop, Scheme):
            yield self._loop
            return
        scheme = Scheme(self.system, self.order, self._dt, self._forcing.pattern)
        scheme.load(*self._loop.unload())
        yield scheme
        scheme.destroy()

    def _attach(self, receivers: Receivers) -> None:
        if not isinstance(receivers, Receivers):
            raise TypeError("receivers must be a wave.Receivers(V, points).")
        if not self.system.function_space.contains(receivers.function_space):
            raise ValueError("The receivers belong to another function space than the system.")
        self._read = self._loop.reader(receivers._matrix)
        if self._record and self._record.continues_with(receivers):
            return
        if self._record:
            warn("These receivers differ from those that have recorded so far: new traces begin.")
        self._record = Record(self._comm, receivers.points)
        self._record.add(self.t, self._read())
        self._record.flush()

    def _advance(self) -> None:
        if self._record and not self._read:  # The traces came with a state, and must stay whole.
            self._attach(Receivers(self.system.function_space, self._record.points))
        self._loop.advance(self._strengths())
        self._step += 1
        if self._record and self._read:
            self._record.add(self.t, self._read())

    def _publish(self) -> None:
        """Bring all that user code can see up to date."""
        self._loop.copy_to(self._u)
        if self._record:
            self._record.flush()
        self._require_finite()

    def _require_finite(self) -> None:
        if self._comm.allreduce(self._loop.finite(), MPI.LAND):
            return
        if self._record:
            self._record.flush()
        raise FloatingPointError(
            f"The field is not finite at step {self._step}, t = {self.t:g}. Check dt = "
            f"{self._dt:g} against wave.stable_step, and the stiffness rule with analysis.check."
        )


def _steps_to(t: float, start: float, dt: float) -> int:
    return math.ceil((t - start) / dt - _SLACK)


def _checked_span(t_span: tuple[float, float]) -> tuple[float, float]:
    try:
        start, end = map(float, t_span)
    except (TypeError, ValueError):
        start = end = math.nan
    if not -math.inf < start < end < math.inf:
        raise ValueError(f"t_span must be two finite times (first, last) in order, not {t_span!r}.")
    return start, end
