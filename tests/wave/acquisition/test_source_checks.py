"""Warnings about sources and receivers, and when wavelets are called."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.interpolate
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags

import basix_masslump as ml
from basix_masslump import analysis, wave
from basix_masslump.wave._acquisition._checks import COARSEST
from basix_masslump.wave._acquisition._spectra import spectrum_of
from helpers.messages import no_warning, warns_once
from helpers.systems import boundary, mismatch, space, uniform

INSIDE, EDGE, TIMES = (0.4, 0.55), (0.43, 1), np.linspace(0, 1, 501)


@pytest.fixture(scope="module")
def drum():
    """A held square that carries the frequency 6 with an error of 1 %."""
    V = space(2, 3, 8)
    held = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, boundary(V.mesh)), V)
    return uniform(V, bcs=[held])


def sampled(wavelet):
    return wave.Sampled(TIMES, wavelet(TIMES))


def test_sound_sources_and_receivers_draw_no_warning(drum):
    V = drum.function_space
    ramp = wave.Sampled([0, 0.3, 0.6, 0.9], [0, 0.3, 0.7, 1], hold=True)
    wavelets = [wave.Ricker(3), wave.Gaussian(0.03), wave.ToneBurst(4, 20), sampled(wave.Ricker(3))]
    with no_warning():
        sources = [wave.PointSource(drum, INSIDE, w) for w in [*wavelets, ramp, math.sin]]
        sources += [
            wave.PointSource(V, [INSIDE, EDGE], wave.Ricker(3), delay=[0, 50]),
            wave.PointSource(drum, (0.5, 0.999), lambda t: wave.Ricker(3)(t)),
            wave.MomentSource(drum, EDGE, lambda t: float(t > 0.1), moment=(0, 1)),
            wave.Load(ufl.TestFunction(V) * ml.dx_mass(V), wave.Ricker(3)),
        ]
        sets = [
            wave.Receivers(V, [(0.5, 0.999)]),
            wave.Receivers(drum, [EDGE], quantity="gradient"),
        ]
        wave.Dablain(drum, (0, 2), sources=sources).run(sets)


def test_a_source_of_any_kind_that_injects_nothing_is_reported(drum):
    V, ricker = drum.function_space, wave.Ricker(3)
    v, tags = ufl.TestFunction(V), meshtags(V.mesh, 1, boundary(V.mesh), 1)
    nothing = np.zeros((len(fem.Function(V).x.array), 1))
    for source in [
        wave.PointSource(V, EDGE, ricker),
        wave.PointSource(drum, EDGE, math.sin),
        wave.PointSource(drum, INSIDE, ricker, amplitude=0),
        wave.PointSource(V, INSIDE, wave.Sampled([0, 1], [0, 0])),
        wave.MomentSource(V, EDGE, ricker, moment=(1, 0)),
        *(wave.Load(v * ml.ds_mass(V)(tag, subdomain_data=tags), ricker) for tag in (1, 2)),
        SimpleNamespace(function_space=V, pattern=nothing, signal=math.sin),
    ]:
        with warns_once("Source 1 injects nothing.*1 more"):
            wave.Dablain(
                drum, (0, 1), sources=[wave.PointSource(V, INSIDE, ricker), source, source]
            )


@pytest.mark.parametrize(
    ("wavelet", "end", "options", "message"),
    [
        (wave.Ricker(9), 1, {"dt": 1e-3}, "above the frequency 9.* the mesh there"),
        (sampled(wave.Ricker(9)), 1, {"dt": 1e-3}, "the mesh there"),
        (wave.Sampled([0, 0.002, 0.004, 0.006, 1e9], [0, 1, 0, 0, 0]), 1, {}, "time step"),
        (wave.ToneBurst(2e6, 5), 1, {}, "the mesh there"),
        (wave.Gaussian(0.003, delay=0.3), 1, {}, "time step .* cannot carry"),
        (wave.Ricker(5), 1, {"order": 2, "dt": 0.025, "check_dt": False}, "time step"),
        (wave.Ricker(3), 0.01, {}, "begins near t = 0.2.* ends at 0.01"),
        (wave.ToneBurst(2, 5), 1e-3, {}, "next to nothing"),
    ],
)
def test_a_wavelet_that_the_run_cannot_carry_is_reported(drum, wavelet, end, options, message):
    V = drum.function_space
    load = wave.Load(ufl.TestFunction(V) * ml.dx_mass(V), wavelet)
    for source in wave.PointSource(drum, INSIDE, wavelet), load:
        with warns_once(message):
            wave.Dablain(drum, (0, end), sources=[source], **options)


@pytest.mark.parametrize(
    ("wavelet", "message"),
    [(wave.Ricker(12), "the mesh there"), (wave.Gaussian(0.003, delay=0.3), "time step")],
)
def test_a_users_wavelet_is_judged_as_it_passes(drum, wavelet, message):
    with no_warning():
        stepper = wave.Dablain(
            drum, (0, 2), sources=[wave.PointSource(drum, INSIDE, wavelet.__call__)]
        )
    with warns_once(message):
        stepper.run()


@pytest.mark.serial
def test_the_spectrum_of_a_source_is_that_of_its_wavelets():
    V, frequency = space(2, 1, 1), 7
    # The power of a Ricker wavelet, f^4 exp(-2 f^2), is a chi-squared law in 4 f^2.
    for wavelet in wave.Ricker(frequency), sampled(wave.Ricker(frequency)):
        spectrum = spectrum_of(wave.PointSource(V, INSIDE, wavelet, delay=2), (0, 5))
        for share in 0.1, 0.5, 0.9:
            exact = frequency * math.sqrt(scipy.stats.chi2.ppf(share, 5) / 4)
            assert spectrum.below(share) == pytest.approx(exact, rel=0.04)
        assert spectrum.power.sum() == pytest.approx(1) and 2 < spectrum.onset < 2.11


@pytest.mark.serial
@pytest.mark.parametrize(
    ("dim", "degree"), [(2, 2), (2, 3), (2, 4), (2, 5), (2, 6), (3, 2), (3, 3)]
)
def test_the_table_of_resolutions_is_that_of_the_analysis(dim, degree):
    found = analysis.elements_per_wavelength(("triangle", "tetrahedron")[dim - 2], degree, 0.01)
    assert COARSEST[dim][degree - 1] == pytest.approx(found, rel=0.01)


def test_a_receiver_that_can_read_nothing_is_reported(drum):
    V = drum.function_space
    for receivers, message in [
        (wave.Receivers(V, [INSIDE, EDGE]), r"1 of 2 receivers .* number 1 at \(0.43, 1\)"),
        (wave.Receivers(drum, [EDGE]), "1 of 1 receivers can read nothing"),
        (wave.Probe(ufl.TestFunction(V) * ml.ds_mass(V)), "can read nothing"),
    ]:
        with warns_once(message):
            wave.Dablain(drum, (0, 0.1)).run(receivers)


def test_half_a_moment_tensor_is_reported_but_not_a_torque():
    V, wavelet = space(2, 1, vector=True), wave.Ricker(1)
    for moment in [[1, 2], [0, 3]], [[0, 0], [1, 0]]:
        with warns_once("one side of its diagonal"):
            wave.MomentSource(V, INSIDE, wavelet, moment=moment)
    with no_warning():
        for moment in [[0, 1], [-1, 0]], [[1, 2], [2, 0]], np.eye(2):
            wave.MomentSource(V, INSIDE, wavelet, moment=moment)


@pytest.mark.serial
def test_built_in_wavelets_are_called_for_many_steps_at_once(drum, monkeypatch):
    V, rng, calls = drum.function_space, np.random.default_rng(0), []
    points, delays = rng.uniform(0.2, 0.8, (6, 2)), rng.uniform(0, 3, 6)
    wavelets = [sampled(wave.Ricker(f)) for f in np.linspace(3, 4, 6)]

    def run(sources):
        stepper = wave.Dablain(drum, (0, 5), dt=0.002, order=6, sources=sources)
        return stepper.run(wave.Receivers(V, [INSIDE])).values

    expected = run([wave.PointSource(V, points, [w.__call__ for w in wavelets], delay=delays)])
    evaluate = wave.Sampled.__call__
    monkeypatch.setattr(wave.Sampled, "__call__", lambda *a: calls.append(1) or evaluate(*a))
    separate = [wave.PointSource(V, x, w, delay=d) for x, w, d in zip(points, wavelets, delays)]
    for sources in [wave.PointSource(V, points, wavelets, delay=delays)], separate:
        assert mismatch(run(sources), expected) < 1e-12
    assert len(calls) <= 2 * 6 * 4


def test_a_users_wavelet_is_called_once_for_each_step_and_not_ahead(drum):
    times = []

    class Logged(wave.Ricker):
        def __call__(self, t):
            times.append(t)
            return super().__call__(t)

    sources = [wave.PointSource(drum, INSIDE, w) for w in (wave.Ricker(3), Logged(3))]
    stepper = wave.Dablain(drum, (0, 1), sources=sources)
    stepper.run(until=0.5)
    assert all(type(t) is float for t in times)
    assert times == pytest.approx(stepper.dt * np.arange(-1, stepper.step + 1))


def test_a_wavelet_that_fails_outside_the_span_is_explained(drum):
    wavelet = scipy.interpolate.interp1d(TIMES, wave.Ricker(3)(TIMES))
    with pytest.raises(ValueError, match=r"wavelet of source 0 at t = -0.0.*outside the time span"):
        wave.Dablain(drum, (0, 1), sources=[wave.PointSource(drum, INSIDE, wavelet)]).run()
    with pytest.raises(ValueError, match=r"source 0 .* finite"):
        source = wave.PointSource(drum, INSIDE, wave.Ricker(3, delay=math.nan))
        wave.Dablain(drum, (0, 1), sources=[source])
