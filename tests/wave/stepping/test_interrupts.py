"""A step is all or nothing, and no change by the user goes unnoticed."""

import signal
import tracemalloc

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh

from basix_masslump import wave
from basix_masslump.wave._stepping._scheme import Scheme
from helpers.messages import no_warning, warns_once
from helpers.systems import boundary, bump, mismatch, space, uniform, varying


@pytest.fixture(scope="module", params=["fast", "forms"])
def system(request):
    return varying(space(2, 2, 3), kernel=request.param)


@pytest.fixture(scope="module")
def receivers(system):
    return wave.Receivers(system.function_space, [(0.9, 0.1), (0.2, 0.3)])


@pytest.fixture(autouse=True)
def ctrl_c():
    """A launcher may have left the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def shot(system, wavelet=np.sin):
    V = system.function_space
    sources = [wave.PointSource(V, (0.5, 0.5), wavelet)]
    return wave.Dablain(system, (0, 1), dt=0.05, u0=bump(V), sources=sources)


def in_mid_step(monkeypatch, step, action):
    """Do something between the stages and the rest of one step."""
    nest, calls = Scheme._nest, []

    def nest_and_act(*args):
        z = nest(*args)
        calls.append(None)
        if len(calls) == step:
            action()
        return z

    monkeypatch.setattr(Scheme, "_nest", nest_and_act)


def assert_goes_on(stepper, receivers, expected, comm):
    assert comm.allgather(stepper.step) == [stepper.step] * comm.size and 0 < stepper.step < 20
    assert stepper.traces.times[-1] == stepper.t
    assert mismatch(stepper.traces.values[..., -1], receivers(stepper.u)) < 1e-14
    assert np.array_equal(stepper.run().values, expected.values)


@pytest.mark.parametrize("drive", [wave.Dablain.run, list])
@pytest.mark.parametrize("step", [1, 6, 8])
def test_ctrl_c_on_one_rank_waits_for_the_step(system, receivers, drive, step, monkeypatch, comm):
    expected, stepper = shot(system).run(receivers), shot(system)
    stepper.run(receivers, until=0)
    if comm.rank == comm.size - 1:
        in_mid_step(monkeypatch, step, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        drive(stepper)
    assert step <= stepper.step < step + 4
    assert_goes_on(stepper, receivers, expected, comm)


def test_other_handlers_see_a_whole_state(system, monkeypatch, comm):
    stepper, seen = shot(system), []
    before = signal.signal(signal.SIGUSR2, lambda *_: seen.append(stepper.state))
    in_mid_step(monkeypatch, 5, lambda: signal.raise_signal(signal.SIGUSR2))
    stepper.run()
    signal.signal(signal.SIGUSR2, before)
    resumed = shot(system)
    (resumed.state,) = seen
    resumed.run()
    assert 5 <= seen[0].step < 20 and np.array_equal(resumed.state.u, stepper.state.u)


def test_one_rank_may_ask_all_to_stop(system, receivers, comm):
    expected, stepper = shot(system).run(receivers), shot(system)
    with pytest.raises(TimeoutError, match="late"):
        stepper.run(
            receivers, every=7, callback=lambda s: comm.rank or s.interrupt(TimeoutError("late"))
        )
    assert_goes_on(stepper, receivers, expected, comm)


def test_a_wavelet_that_fails_on_one_rank_loses_nothing(system, receivers, comm):
    faults = []

    def wavelet(t):
        if faults and t > 0.51:
            raise faults.pop()
        return np.sin(t)

    expected, stepper = shot(system).run(receivers), shot(system, wavelet)
    faults += [KeyError("no sample")] * (comm.rank == comm.size - 1)
    with pytest.raises(KeyError, match="no sample"):
        stepper.run(receivers)
    assert stepper.step == 10
    assert_goes_on(stepper, receivers, expected, comm)


def test_a_step_that_is_cut_short_is_refused_until_a_state_comes(system, monkeypatch):
    stepper = shot(system)
    state = stepper.state
    in_mid_step(monkeypatch, 3, lambda: [signal.raise_signal(signal.SIGINT) for _ in range(3)])
    with pytest.raises(KeyboardInterrupt):
        stepper.run()
    for call in stepper.run, stepper.velocity, lambda: stepper.state:
        with pytest.raises(RuntimeError, match="cut short"):
            call()
    stepper.state, whole = state, shot(system)
    assert list(stepper) == list(whole) and np.array_equal(stepper.u.x.array, whole.u.x.array)


def test_a_change_to_u_is_noticed(system):
    stepper = shot(system)
    stepper.u.interpolate(lambda x: x[1])
    with warns_once("stepper.u was changed.*u0="):
        stepper.run()
    stepper = shot(system)
    with warns_once("stepper.u was changed"):
        for _ in stepper:
            stepper.u.x.array[:] *= 0.99 if stepper.step > 4 else 1
    with no_warning():
        shot(system).run(callback=lambda s: s.u.x.scatter_forward())


def test_a_change_to_a_boundary_value_is_noticed():
    V = space(2, 2)
    value = fem.Constant(V.mesh, 0.0)
    bc = fem.dirichletbc(value, fem.locate_dofs_topological(V, 1, boundary(V.mesh)), V)
    with warns_once("Dirichlet value was changed"):
        for t in wave.Dablain(uniform(V, bcs=[bc]), (0, 1)):
            value.value = t


def test_slips_in_the_open_boundaries_are_noticed():
    V = space(2, 2, 1, jitter=0)
    for box, message in [
        ([(0.2, 0.2, -0.8), (0.8, 0.8, 0)], "has 3 coordinates, but the mesh has 2"),
        ([(200, 200), (800, 800)], "all of it is damped"),
        ([(0, 0), (1000, 1000)], "nothing is damped"),
    ]:
        with warns_once(message):
            uniform(V, damping=wave.sponge(box, 0.2, 1))
    with warns_once("has 2 coordinates"):
        uniform(space(), damping=wave.sponge([(0.2, 0.2), (0.8, 0.8)], 0.2, 1))
    with no_warning():
        uniform(V, damping=wave.sponge([(0.2, 0.2, 0), (0.8, 1, 0)], 0.2, 1))


@pytest.mark.serial
def test_a_tag_in_place_of_facets_is_noticed():
    V = space(2, 2)
    outer = boundary(V.mesh)
    inner = np.setdiff1d(dmesh.locate_entities(V.mesh, 1, lambda x: x[0] < 2), outer)
    with warns_once(r"are tags.*facet_tags.find"):
        uniform(V, absorbing=[int(outer[0])])
    with pytest.raises(ValueError, match="are tags"):
        uniform(V, absorbing=[int(inner[0])])


def test_several_sets_record_in_one_run_and_one_rank_may_get_them(system, receivers, comm):
    other, root = wave.Receivers(system.function_space, [(0.4, 0.4)]), comm.size - 1
    expected = [shot(system).run(each) for each in (receivers, other)]
    stepper = shot(system)
    stepper.run([receivers, other], until=0.5, gather=root)
    resumed = shot(system)
    resumed.state = stepper.state
    found = resumed.run(gather=root)
    assert (found is None) == (comm.rank != root)
    for sets in found or expected, resumed.run():
        for traces, alone in zip(sets, expected, strict=True):
            assert np.array_equal(traces.values, alone.values)
            assert traces.source.tolist() == [0.5, 0.5]


def test_a_rank_holds_only_its_own_traces(comm):
    V = space(2, 1, 8)
    receivers = wave.Receivers(V, np.random.default_rng(0).uniform(0, 0.02, (20_000, 2)))
    stepper, copies = wave.Dablain(uniform(V), (0, 0.2), dt=1e-3, u0=bump(V)), []
    for gather in 0, None:
        tracemalloc.start()
        traces = stepper.run(receivers, gather=gather)
        copies.append(min(comm.allgather(tracemalloc.get_traced_memory()[1])) / (8 * 20_000 * 201))
        tracemalloc.stop()
    assert copies[0] < (0.3 if comm.size > 2 else 3.3) and copies[1] < (
        1.3 if comm.size > 1 else 2.3
    )
    expected = traces.values.copy()
    traces.values[:] = 0
    assert np.array_equal(stepper.run().values, expected)


@pytest.mark.serial
def test_careless_arguments_are_explained(system):
    V, stepper = system.function_space, shot(system)
    for call, message in [
        (lambda: wave.Dablain(system, (0, 1), sources=wave.Ricker(1)), "is no source"),
        (lambda: wave.Dablain(system, (0, 1), u0=lambda x: x), r"u0\(x\) must return shape \(n\)"),
        (lambda: uniform(V, absorbng=[]), "'absorbng'.*takes bcs, absorbing"),
        (lambda: stepper.run(gather=False), "must be a rank"),
        (lambda: stepper.interrupt("stop"), "must be an exception"),
    ]:
        with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
            call()
    with warns_once("callbacks only"):
        stepper.run(every=5)
