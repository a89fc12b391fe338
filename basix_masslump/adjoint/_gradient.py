"""The value of a misfit for one shot, and its gradient by the materials."""

import itertools
import math
import numbers
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from basix_masslump._parallel import HeldSignals, available_memory, collective_errors, warn
from basix_masslump._types import Array
from basix_masslump.adjoint._backward import Backward
from basix_masslump.adjoint._chain import Chain
from basix_masslump.adjoint._forward import Forward
from basix_masslump.adjoint._products import Products
from basix_masslump.adjoint._sampling import Sampling, sampling_for
from basix_masslump.adjoint._schedule import Schedule
from basix_masslump.wave._acquisition import Driven, Reading, Source, Traces, reading_of
from basix_masslump.wave._medium import Transpose, transpose_of
from basix_masslump.wave._stepping import Dablain, Forcing, Loop, initial_values
from basix_masslump.wave._systems import System, discretisation_of


def gradient(
    system: System,
    t_span: tuple[float, float],
    sources: Iterable[Source | Driven],
    receivers: Any,
    misfit: Callable[[Any], tuple[float, Any]],
    *,
    wrt: str | Iterable[str],
    memory: float | None = None,
    **stepper_options: Any,
) -> tuple[float, dict[str, Any]]:
    """Return the misfit of a shot, and its derivatives by some materials. Collective.

    Held fixed are the other materials, the mesh, the time step, the sources and initial values,
    the weights of fitted points, the cells that take local steps, and the material in a PML.

    Args:
        system: A built-in equation, with the fast kernel.
        t_span: The first and the last time.
        sources: As for `wave.Dablain`.
        receivers: As for `Dablain.run`: one set, or a list of sets.
        misfit: A callable of the traces, such as `least_squares` gives. It returns the value and
            its derivative by `traces.values`; for a list of traces, a list of derivatives. Every
            rank calls it, and must get the same.
        wrt: The names of materials, such as `("vp", "vs")`. Those of `lame=` are "lam" and "mu".
        memory: The bytes that each rank may use for the forward field. What does not fit is
            computed again from checkpoints. By default the ranks share a quarter of the machine's.
        **stepper_options: The other keywords of `wave.Dablain`.

    Returns:
        The value, and by name the partial derivatives by the numbers that the material was given
        as. That is a float for a number; an array like `.values` for a `Grid`, the same on every
        rank; one like `.x.array` for a `Function`, whose ghosts repeat their owners; and for
        `by_tag` a dict of those by tag.
    """
    discretisation = discretisation_of(system)
    comm, (transposes, chains) = system.function_space.mesh.comm, _chains(system, wrt)
    if not callable(misfit):
        raise TypeError(
            f"misfit must be a callable, such as least_squares(observed), not {type(misfit)}."
        )
    if memory is not None and not (isinstance(memory, numbers.Real) and memory > 0):
        raise ValueError(f"memory must be a positive number of bytes, not {memory!r}.")
    sources = [sources] if isinstance(sources, Source | Driven) else list(sources or ())
    several = isinstance(receivers, Sequence)
    sets = list(receivers) if several else [receivers]
    if not sets:
        raise ValueError("The list of receivers is empty.")

    # A stepper checks the shot, chooses the step and starts, just as it does for a plain run.
    stepper = Dablain(system, t_span, sources=sources, **stepper_options)
    (start, end), dt, steps = stepper.t_span, stepper.dt, stepper.num_steps
    blanks, state = stepper.run(sets, until=start, progress=False), stepper.state
    functions = {name: getattr(stepper, name) for name in discretisation.spaces}
    v0 = initial_values("v0", stepper_options.get("v0"), functions)
    scheme = stepper.order, dt, stepper_options.get("local_steps", False)
    del stepper, functions
    forcing = Forcing(system, sources, scheme[0])
    loop = Loop(discretisation, forcing, *scheme)
    loop.load(state.u, state.increment, state.memory)
    del state

    at_rest = _at_rest(system, forcing, stepper_options)
    sampling = sampling_for(sources, start, dt, steps) if at_rest else Sampling(steps, 1)
    sampling = Sampling(steps, comm.allreduce(sampling.stride, MPI.MIN))
    initial = None
    if not at_rest:
        starts = [(x.u.array.copy(), v0.get(x.operators.field.name)) for x in loop.vectors()]
        initial = loop.scale, starts
    readings = [reading_of(each, system) for each in sets]
    stressed = [n for n, reading in enumerate(readings) if reading.stresses]
    with HeldSignals() as signals:
        recording = readings + [_strains(readings[n]) for n in stressed]
        forward = Forward(
            comm, loop, forcing, (start, dt), scheme[0] > 2, sampling, recording, signals
        )
        samples = _schedule(comm, sampling.count, memory, *forward.sizes()).reversed(forward)
        samples = itertools.chain([next(samples)], samples)
        recorded = forward.recorded()

    times = np.append(start + dt * np.arange(steps), end)
    traces = [
        replace(blank, times=times, values=values.reshape(*blank.values.shape[:2], -1))
        for blank, values in zip(blanks, recorded)
    ]
    with collective_errors(comm):
        value, residuals = _checked(misfit(traces if several else traces[0]), traces, several)

    products = [
        Products(chain.field, vectors.operators.layout, **chain.needs())
        for chain, vectors in zip(chains, loop.vectors())
    ]
    with signals:
        backward = Backward(system, scheme, sampling, readings, residuals)
        backward.correlate(samples, products, initial, signals)
    for chain, sums in zip(chains, products):
        chain.add_products(sums)
    for n, strains in zip(stressed, recorded[len(readings) :]):
        stresses = readings[n].stresses
        assert stresses is not None
        own = residuals[n].reshape(traces[n].values.shape)[stresses.numbers]
        pairs = own @ strains.reshape(len(own), -1, steps + 1).swapaxes(1, 2)
        chains[0].add_stresses(stresses, np.einsum("pck,mck->pm", pairs, stresses.tensors))
    return value, {name: each.total() for name, each in transposes.items()}


def _chains(system: System, wrt: str | Iterable[str]) -> tuple[dict[str, Transpose], list[Chain]]:
    """Return the sums for the wanted materials, and what leads each field to them."""
    fields, names = discretisation_of(system).fields, [wrt] if isinstance(wrt, str) else list(wrt)
    if any(field.medium is None for field in fields):
        raise ValueError(
            "A system of wave.from_forms has no materials to differentiate by. Build it with "
            "wave.scalar, acoustic, elastic, anisotropic or elastoacoustic."
        )
    if system.kernel != "fast":
        raise ValueError(
            f'Gradients are computed by the fast kernel, not by kernel="{system.kernel}". Build '
            "the system without kernel=."
        )
    media = [field.medium for field in fields if field.medium]
    # The fluid beside a solid has its own name for the user's vp.
    theirs = {"speed": "vp"} if "pressure" in discretisation_of(system).spaces else {}
    materials = {theirs.get(n, n): m for medium in media for n, m in medium.materials.items()}
    if not names or not all(isinstance(name, str) and name in materials for name in names):
        raise ValueError(
            f"wrt must name some of this system's materials, {', '.join(materials)}; not {wrt!r}."
        )
    transposes = {name: transpose_of(name, materials[name], media[0].geometry) for name in names}
    ours = transposes | {n: transposes[name] for n, name in theirs.items() if name in transposes}
    return transposes, [Chain(field, ours) for field in fields]


def _at_rest(system: System, forcing: Forcing, options: dict[str, Any]) -> bool:
    """Return whether the fields are zero until the sources act."""
    moved = any(
        np.setdiff1d(field.held[field.held_values != 0], inputs.driven).size
        for field, inputs in zip(discretisation_of(system).fields, forcing.inputs)
    )
    given = any(options.get(name) is not None for name in ("u0", "v0"))
    return not system.function_space.mesh.comm.allreduce(moved or given, MPI.LOR)


def _strains(reading: Reading) -> Reading:
    """Return what reads the gradients from which a set of receivers finds its stresses."""
    assert reading.stresses is not None
    return replace(reading, weights={"u": reading.stresses.gradients.T})


def _schedule(
    comm: MPI.Comm, count: int, memory: float | None, sample: int, state: int
) -> Schedule:
    if memory is None:
        # Other groups of ranks may be at work on the same machine.
        neighbours = min(MPI.COMM_WORLD.size, os.cpu_count() or 1)
        memory = max(available_memory() / 4 / neighbours, 4 * state)
    schedule = Schedule(count, comm.allreduce(memory, MPI.MIN), sample, state)
    if schedule.passes > 3:
        enough = math.sqrt(2 * count * sample * state) + 2 * state
        warn(
            f"With memory={memory:.3g} the forward run is repeated up to {schedule.passes - 1} "
            f"times. With memory={enough:.3g} it is repeated once.",
            comm,
        )
    return schedule


def _checked(result: Any, traces: list[Traces], several: bool) -> tuple[float, list[Array]]:
    """Return a misfit's value, and its derivatives as `[value, time]`."""
    try:
        value, given = result
        value, found = float(value), [np.asarray(d, float) for d in (given if several else [given])]
    except (TypeError, ValueError) as error:
        raise TypeError(
            "misfit must return a pair: its value, and its derivative by traces.values."
        ) from error
    if (shapes := [d.shape for d in found]) != (wanted := [t.values.shape for t in traces]):
        raise ValueError(
            f"The misfit's derivative must have the shape of traces.values, {wanted}, not {shapes}."
        )
    if not (math.isfinite(value) and all(np.isfinite(d).all() for d in found)):
        raise ValueError(f"The misfit is {value:g}, or its derivative is not finite.")
    return value, [d.reshape(-1, d.shape[2]) for d in found]
