"""The time stepper that users drive: its clock, its receivers and its checks."""

import math
import numbers
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from basix_masslump._parallel import HeldSignals, collective_errors, raise_everywhere, warn
from basix_masslump.analysis import stability_limit
from basix_masslump.wave._acquisition import Driven, Source, check_sources
from basix_masslump.wave._stepping._driver import Progress, Recorder, View
from basix_masslump.wave._stepping._forcing import Forcing, Instant
from basix_masslump.wave._stepping._loop import Loop
from basix_masslump.wave._stepping._spectrum import advise_local_steps, default_step, require_stable
from basix_masslump.wave._stepping._state import State, initial_values, require_state
from basix_masslump.wave._systems import System, discretisation_of

#: The most steps between two looks at the signals and at whether the field is finite.
_BLOCK = 4
#: The part of a step by which a time may miss a whole step and still count as one.
_SLACK = 1e-7


class Dablain:
    """Dablain's explicit time stepping. Creating it and all its methods are collective.

    `for t in stepper:` takes one step at a time, and after a `break` a second loop goes on from
    there. `run` is a little faster, since it updates `u` only when a callback needs it.

    A step is all or nothing. Ctrl-C and other signals wait for its end. After them, and after an
    error in a wavelet or a callback, all ranks are at the same step and can go on exactly.

    Args:
        system: What to integrate.
        t_span: The first and the last time.
        order: 2, 4, 6 or 8. A step takes `order / 2` products with the stiffness. Where damping
            acts, the order is 2.
        dt: An upper bound on the step, which is shortened so that whole steps end at `t_span[1]`.
            The default is 0.99 of the stable step, and 0.8 with some PMLs in solids.
        u0: The initial field: whatever `Function.interpolate` takes. Zero by default. For
            `elastoacoustic` it may be a pair: the displacement and the pressure.
        v0: The initial velocity, likewise.
        sources: Objects that follow `Source`, and `Driven` boundaries. They add.
        check_dt: If False, a given `dt` is trusted, which saves the estimate of the stable step.
        local_steps: Whether the cells that limit the step are evaluated more often than the rest.
            `dt` is then the larger step of the rest. `survey` tells what that gains.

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
        sources: Iterable[Source | Driven] = (),
        check_dt: bool = True,
        local_steps: bool = False,
    ):
        discretisation_of(system)
        stability_limit(order)
        start, end = _checked_span(t_span)
        if dt is not None and not 0 < dt < math.inf:
            raise ValueError(f"dt must be positive and finite, not {dt!r}.")
        self.system, self.t_span, self.order = system, (start, end), int(order)
        self._comm, self._check_dt = system.function_space.mesh.comm, check_dt
        self._local_steps, self._forcing = local_steps, Forcing(system, sources, self.order)
        if dt is None:
            dt = default_step(system, order, local_steps)
            if not local_steps:
                advise_local_steps(system, order)
        elif check_dt:
            require_stable(system, order, dt, local_steps)
        self._start, self._step = start, 0
        self._dt = (end - start) / max(1, math.ceil((end - start) / dt - _SLACK))
        self._request: BaseException | None = None
        self._broken = False
        now = self._now()
        check_sources(system, self._forcing.sources, self.t_span, self._dt, self.order)
        self._view, self._loop = View(system), self._new_loop()
        first = [initial_values(*each, self._view.functions) for each in (("u0", u0), ("v0", v0))]
        self._view.put_aside(self._loop.publishes_locally)
        self._loop.start(first[0], first[1], now)
        del first
        self._recorder = Recorder(system, _only_point(self._forcing))
        self._publish(last=True)

    @property
    def u(self) -> fem.Function:
        """The field: always the same `Function`, ghosts included. To change it, set `state`."""
        return self._view.get("u", self._loop.publish)

    @property
    def pressure(self) -> fem.Function:
        """The pressure in the fluid of `elastoacoustic`, kept like `u`. It is zero in the solid."""
        if "pressure" not in self._view.functions:
            raise AttributeError("Only wave.elastoacoustic has a pressure beside stepper.u.")
        return self._view.get("pressure", self._loop.publish)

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
    def traces(self) -> Any:
        """All that the receivers of `run` have recorded, as `run` returns it. Reading is local."""
        return self._recorder.traces()

    @property
    def state(self) -> State:
        """A copy of the state, traces included. Reading it is local; assigning it is collective.

        The stepper adopts the time step of an assigned state. If that does not divide the time
        span, the run ends with the first step after `t_span[1]`.
        """
        self._require_whole()
        u, increment, memory = self._loop.unload()
        fitted = self._recorder.fitted()
        return State(self._start, self._dt, self._step, u, increment, self.traces, memory, fitted)

    @state.setter
    def state(self, state: State) -> None:
        require_state(state, self.system.function_space, self._loop.rest())
        if state.step > _steps_to(self.t_span[1], state.start, state.dt):
            raise ValueError(
                f"The state is at t = {state.start + state.step * state.dt:g}, after this "
                f"stepper's end at {self.t_span[1]:g}. Give the stepper a later end."
            )
        if self._check_dt and state.dt > self._dt:
            require_stable(self.system, self.order, state.dt, self._local_steps)
        with HeldSignals():
            other_step = float(state.dt) != self._dt
            self._start, self._dt, self._step = float(state.start), float(state.dt), int(state.step)
            if other_step or self._broken:
                del self._loop
                self._loop = self._new_loop()
            self._loop.load(state.u, state.increment, state.memory)
            self._recorder.load(state.traces, state.fitted)
            self._broken = False
            self._publish(last=True)

    def __iter__(self) -> Iterator[float]:
        """Take one step at a time, and yield the time after each."""
        signals = HeldSignals()
        while (step := self._step) < self.num_steps:
            with signals:
                self._recorder.prepare(self._loop.reader, self.t, 1)
                self._advance(step + 1, signals)
                self._publish()
                self._deliver(signals)  # What that raises waits until the loop has seen this step.
            if self._step > step:
                yield self.t
        self._heed(signals)

    def run(
        self,
        receivers: Any = None,
        *,
        until: float | None = None,
        callback: Callable[["Dablain"], object] | None = None,
        every: int = 1,
        progress: bool | None = None,
        gather: int | None = None,
    ) -> Any:
        """Run to the end, and return the `Traces`, a list of them, or None.

        Args:
            receivers: `Receivers`, a `Fibre` or a `Probe`, or a list of them. They record the
                present time and every later step, also in later runs and loops. Receivers at other
                points start new traces.
            until: Stop with the first step at or after this time.
            callback: Called with the stepper after every step whose number `every` divides.
            every: The number of steps between two calls.
            progress: Whether rank 0 shows the steps and the time left. By default it does once a
                run has lasted three seconds.
            gather: The one rank that gets the traces, while the others get None. By default all do.
        """
        if not isinstance(every, numbers.Integral) or every < 1:
            raise ValueError(f"every must be a positive number of steps, not {every!r}.")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a callable of the stepper, not {callback!r}.")
        if callback is None and every != 1:
            warn("every= spaces the callbacks only. Thin out traces with resample.", self._comm)
        if until is not None and math.isnan(until):
            raise ValueError("until must be a time, not NaN.")
        if isinstance(gather, bool) or gather not in (None, *range(self._comm.size)):
            raise ValueError(f"gather must be a rank below {self._comm.size}, not {gather!r}.")
        end = self.t_span[1] if until is None else max(self._start, min(until, self.t_span[1]))
        last = _steps_to(end, self._start, self._dt)
        shown = self._comm.rank == 0 and (progress is None or progress)
        display = Progress(self._step, last, 0 if progress else 3) if shown else None
        with HeldSignals() as signals:
            self._recorder.root = gather
            if receivers is not None:
                self._recorder.attach(receivers, self._loop.reader, self.t)
            while (step := self._step) < last:
                self._recorder.prepare(self._loop.reader, self.t, last - step)
                due = last if callback is None else step + every - step % every
                self._advance(min(step + _BLOCK, due, last), signals, display)
                if callback is not None and self._step == due:
                    self._publish()
                    with collective_errors(self._comm):
                        callback(self)
            self._view.check()
            self._publish(last=True)
            self._heed(signals)
        return self._recorder.traces(give=True)

    def interrupt(self, error: BaseException | None = None) -> None:
        """Make the run raise `error` on every rank, within a few steps and between two of them.

        This is local: one rank may call it, also from a signal handler or another thread. The error
        is a `KeyboardInterrupt` by default.
        """
        if not isinstance(error, BaseException | None):
            raise TypeError(f"error must be an exception, such as TimeoutError(), not {error!r}.")
        self._request = KeyboardInterrupt() if error is None else error

    def velocity(self) -> fem.Function:
        """Return the time derivative of `u` as a new `Function`, to the order of the scheme."""
        V = self.system.function_space
        v, now = fem.Function(V, name="v", dtype=V.mesh.geometry.x.dtype), self._now()
        with HeldSignals():
            values = self._loop.velocity(now)
        v.x.array[: len(values)] = values
        v.x.scatter_forward()
        return v

    def energy(self) -> float:
        """Return the discrete energy, between the last step and this one.

        Without sources and damping it is constant to round-off. Damping can only lower it. Where a
        fluid meets a solid, it is the energy of the wave's time derivative, which is conserved too.
        """
        with HeldSignals():
            return self._loop.energy()

    def _new_loop(self) -> Loop:
        discretisation = discretisation_of(self.system)
        return Loop(discretisation, self._forcing, self.order, self._dt, self._local_steps)

    def _now(self) -> Instant:
        self._require_whole()
        with collective_errors(self._comm):
            return self._forcing.instant(self._start, self._dt, self._step)

    def _advance(self, last: int, signals: HeldSignals, display: Progress | None = None) -> None:
        """Step up to `last`, or as far as the wavelets allow, unless a signal is waiting.

        The wavelets are evaluated first, so that one message tells all ranks how far to go.
        """
        self._require_whole()
        self._view.check()
        instants, wanted, failure = [], last - self._step, None
        try:
            for step in range(self._step, last):
                instants.append(self._forcing.instant(self._start, self._dt, step))
        except (Exception, KeyboardInterrupt) as error:
            failure = error
        status = np.array([len(instants), self._loop.finite(), not self._asked(signals)], np.int32)
        self._comm.Allreduce(MPI.IN_PLACE, status, MPI.MIN)
        ready, finite, quiet = status.tolist()
        if not (finite and quiet):
            self._publish()
            self._heed(signals)
            return
        for now in instants[:ready]:
            self._broken = True
            self._loop.advance(now)
            self._step += 1
            self._recorder.add(self.t)
            self._broken = False
            if display:
                display.update(self._step, self.t)
        if ready < wanted:
            self._publish(last=True)
            raise_everywhere(self._comm, failure if len(instants) == ready else None)

    def _asked(self, signals: HeldSignals) -> bool:
        return bool(signals.pending) or self._request is not None

    def _deliver(self, signals: HeldSignals) -> None:
        """Call the handlers of the waiting signals, and take what they raise as a request."""
        try:
            signals.deliver()
        except BaseException as error:
            self.interrupt(error)

    def _heed(self, signals: HeldSignals) -> None:
        """Raise on all ranks what any has been asked to."""
        self._deliver(signals)
        request, self._request = self._request, None
        raise_everywhere(self._comm, request)

    def _publish(self, *, last: bool = False) -> None:
        """Bring all that user code can see up to date, and refuse a field that is not finite."""
        self._view.update(self._loop.publish, last)
        self._recorder.gather()
        if not self._comm.allreduce(self._loop.finite(), MPI.LAND):
            raise FloatingPointError(
                f"The field is not finite at step {self._step}, t = {self.t:g}. Check dt = "
                f"{self._dt:g} against wave.stable_step, and the stiffness rule with "
                "analysis.check."
            )

    def _require_whole(self) -> None:
        if self._broken:
            raise RuntimeError(
                "A step was cut short, so the field is no longer valid. Assign stepper.state, read "
                "a checkpoint, or start anew."
            )


def _only_point(forcing: Forcing) -> np.ndarray | None:
    """Return the position of the one point source, if there is nothing else."""
    if len(forcing.sources) != 1 or forcing.driven:
        return None
    points = np.array(getattr(forcing.sources[0], "points", ()))
    return points[0] if points.ndim == 2 and len(points) == 1 else None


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
