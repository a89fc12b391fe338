"""How a stepper is driven: loops, runs, callbacks and states."""

import dataclasses
import re

import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st

from basix_masslump import wave
from helpers.messages import warns_once
from helpers.systems import boundary, bump, largest, mismatch, space, uniform, varying


@pytest.fixture(scope="module", params=["fast", "forms"])
def system(request):
    V = space(2, 2, 3)
    return varying(V, kernel=request.param, absorbing=boundary(V.mesh))


@pytest.fixture(scope="module")
def receivers(system):
    return wave.Receivers(system.function_space, [(0.9, 0.1), (0.2, 0.3)])


def shot(system, end=1.1, dt=0.05):
    V = system.function_space
    source = wave.PointSource(V, (0.5, 0.5), wave.Ricker(3))
    return wave.Dablain(system, (0.1, end), dt=dt, u0=bump(V), sources=[source])


def test_whole_steps_end_at_the_end_and_u_is_always_current(system, receivers):
    expected = shot(system, dt=0.048).run(receivers)
    stepper = shot(system, dt=0.048)
    u, times, values = stepper.u, [stepper.t], [receivers(stepper.u)]
    for stop in 0.5, 2:
        for t in stepper:
            times.append(t)
            values.append(receivers(u))
            with_ghosts = u.x.array.copy()
            u.x.scatter_forward()
            assert largest(u.x.array - with_ghosts) == 0
            if t > stop:
                break
    assert stepper.u is u and stepper.num_steps == 21 and times[-1] == 1.1
    assert times == pytest.approx(np.linspace(0.1, 1.1, 22)) and list(expected.times) == times
    assert mismatch(np.moveaxis(values, 0, 2), expected.values) < 1e-14
    assert list(stepper) == [] and stepper.run() is None


@given(st.lists(st.tuples(st.sampled_from("rlsn"), st.floats(0, 1.5)), max_size=4))
def test_a_run_in_pieces_equals_the_unbroken_run(system, receivers, pieces):
    expected = shot(system).run(receivers)
    stepper = shot(system)
    stepper.run(receivers, until=0.1)
    for how, t in pieces:
        if how == "r":
            stepper.run(receivers, until=t)
        elif how == "l":
            next(iter(stepper), None)
        elif how == "s":  # Run ahead, and go back.
            state = stepper.state
            stepper.run(until=t)
            stepper.state = state
        else:  # A new stepper adopts the step.
            state, stepper = stepper.state, shot(system, dt=0.03)
            stepper.state = state
    traces = stepper.run()
    assert np.array_equal(traces.times, expected.times)
    assert np.array_equal(traces.values, expected.values)


def test_callbacks_see_the_current_field_and_traces(system, receivers):
    seen = []

    def callback(stepper):
        assert mismatch(stepper.traces.values[..., -1], receivers(stepper.u)) < 1e-14
        seen.append(stepper.step)

    stepper = shot(system)
    stepper.run(receivers, until=0.62, callback=callback, every=3)
    assert seen == [3, 6, 9] and stepper.t == pytest.approx(0.65)


def test_an_error_in_a_callback_reaches_every_rank_and_loses_nothing(system, receivers, comm):
    def callback(stepper):
        if comm.rank == comm.size - 1:
            raise OSError("disk full")

    stepper = shot(system)
    with pytest.raises(OSError, match="disk full"):
        stepper.run(receivers, callback=callback, every=5)
    assert np.array_equal(stepper.run().values, shot(system).run(receivers).values)


def test_other_receivers_start_new_traces(system, receivers):
    stepper = shot(system)
    stepper.run(receivers, until=0.5)
    with warns_once("new traces"):
        traces = stepper.run(wave.Receivers(system.function_space, [(0.5, 0.5)]))
    assert traces.times[0] == pytest.approx(0.5) and traces.values.shape == (1, 1, 13)


def test_a_bad_state_leaves_the_stepper_untouched(system):
    stepper = shot(system)
    stepper.run(until=0.5)
    state = stepper.state
    for changes, message in [
        ({"u": np.append(state.u, 0)}, "another space or partition"),
        ({"increment": state.u * np.nan}, "not finite"),
        ({"dt": 0.5, "step": 1}, "stable step"),
        ({"step": 21}, "later end"),
    ]:
        with pytest.raises(ValueError, match=message):
            stepper.state = dataclasses.replace(state, **changes)
    assert stepper.step == 8 and np.array_equal(stepper.state.u, state.u)


def test_initial_values_of_every_kind():
    V = space(2, 2)
    linear = fem.Function(fem.functionspace(V.mesh, ("P", 1)))
    linear.interpolate(lambda x: x[0])
    expression = fem.Expression(linear, V.element.interpolation_points)
    for given_values in linear, expression, lambda x: x[0]:
        stepper = wave.Dablain(uniform(V), (0, 1), order=2, u0=given_values, v0=given_values)
        for field in stepper.u, stepper.velocity():
            assert mismatch(field.x.array, V.tabulate_dof_coordinates()[:, 0]) < 1e-14


def test_progress_shows_steps_and_time_left_on_one_rank(system, comm, capsys):
    shot(system).run(progress=False)
    assert capsys.readouterr().err == ""
    shot(system).run(progress=True)
    pattern = r"step 1/20, t = 0.15, \d:\d\d:\d\d left\n(.*\n)*step 20/20, t = 1.1, took .*\n"
    assert re.fullmatch(pattern if comm.rank == 0 else "", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t_span": (1, 0)}, "t_span"),
        ({"t_span": 1}, "t_span"),
        ({"order": 3}, "2, 4, 6 or 8"),
        ({"dt": 0}, "dt must be positive"),
        ({"u0": lambda x: np.where(x[0] > 0.9, np.nan, 0)}, "u0 has values that are not finite"),
        ({"v0": 1.0}, "v0 must be a callable"),
        ({"sources": [wave.Ricker(1)]}, "is no source"),
    ],
)
def test_bad_arguments_are_explained(system, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        wave.Dablain(system, **{"t_span": (0, 1)} | options)
