"""The least-squares misfit."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from basix_masslump import adjoint, wave

pytestmark = pytest.mark.serial

POINTS = np.array([[0.0, 0], [10, 0], [20, 0]])


def sines(times, amplitude=1.0, frequency=1.0):
    values = amplitude * np.sin(2 * np.pi * frequency * times) * np.ones((3, 2, 1))
    return wave.Traces(times, POINTS, values)


RUN = sines(np.linspace(0, 4, 401))


@pytest.mark.parametrize(
    "times",
    [RUN.times, np.arange(-1, 5, 0.003), np.arange(0, 4, 0.035), np.linspace(0, 2.1, 150) ** 2],
)
def test_the_value_is_the_integral_whatever_the_observed_times(times):
    assert adjoint.least_squares(sines(times, 3))(RUN)[0] == pytest.approx(6 * 4 * 2 / 2, rel=1e-4)


def test_weights_by_receiver_component_and_time():
    observed = sines(np.linspace(0, 4, 161), 3)
    cases = [(2, 48), ([1, 0, 0], 8), ([[1, 0]] * 3, 12), (observed.times[None, None], 48)]
    for weights, value in cases:
        assert adjoint.least_squares(observed, weights=weights)(RUN)[0] == pytest.approx(
            value, 1e-4
        )


@pytest.mark.parametrize("band", [(1.5, 4), (None, 2), (0, 2)])
def test_the_band_is_that_of_the_filters_of_traces(band):
    times = np.linspace(0, 8, 4001)
    pulse = replace(sines(times), values=wave.Ricker(2, delay=4)(times) * np.ones((3, 2, 1)))
    filtered = pulse.bandpass(*band) if band[0] else pulse.lowpass(band[1])
    value = adjoint.least_squares(sines(times, 0), band=band)(pulse)[0]
    assert value == pytest.approx((filtered.values**2).sum() * pulse.dt / 2, rel=1e-3)


@given(st.integers(0, 99), st.sampled_from([None, (0.5, 3), (None, 2), (2, None)]))
def test_the_derivative_is_that_of_the_value(seed, band):
    rng, observed = np.random.default_rng(seed), sines(np.arange(0, 4, 0.03), 2, 1.3)
    misfit = adjoint.least_squares(observed, weights=rng.random(observed.values.shape), band=band)
    step = rng.normal(size=RUN.values.shape)
    low, high = (misfit(replace(RUN, values=RUN.values + s * step))[0] for s in (-1, 1))
    assert np.vdot(misfit(RUN)[1], step) == pytest.approx((high - low) / 2, abs=1e-11)


def test_a_dead_channel_needs_the_weight_zero():
    observed = sines(RUN.times, 3)
    observed.values[1, 0, 50:] = np.nan
    with pytest.raises(ValueError, match=r"NaN.*receiver 1, component 0, t = 0.5\b"):
        adjoint.least_squares(observed)
    value, derivative = adjoint.least_squares(observed, weights=[1, 0, 1])(RUN)
    assert value == pytest.approx(16) and not derivative[1].any()


@pytest.mark.parametrize(
    ("observed", "options", "cause"),
    [
        (replace(RUN, points=POINTS[:2], values=RUN.values[:2]), {}, "other receivers: 2 with 2"),
        (replace(RUN, values=RUN.values[:, :1]), {}, "other receivers: 3 with 1"),
        (replace(RUN, points=POINTS[::-1]), {}, r"number 0 is at \(20, 0\)"),
        (replace(RUN, points=POINTS[:, :0], names=list("acb")), {}, "'c' stands where"),
        (replace(RUN, quantity="rotation"), {}, "quantity is rotation"),
        (RUN.differentiate(), {}, "time derivative"),
        (sines(RUN.times[:-2]), {}, "too short: it spans t = 0 to 3.98"),
        (sines(RUN.times[3:]), {}, "too short: it spans t = 0.03"),
        (sines(RUN.times[:1]), {}, "too short"),
        ([RUN], {}, "list of 1 sets"),
        (RUN.values, {}, "must be wave.Traces"),
        (RUN, {"weights": [1, 2]}, "do not suit"),
        (RUN, {"weights": -1}, "not negative"),
        (RUN, {"band": (3, 1)}, "in order"),
        (RUN, {"band": 3}, "two frequencies"),
        (RUN, {"band": (60, 70)}, "Nyquist"),
    ],
)
def test_faults_are_refused_by_cause(observed, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        adjoint.least_squares(observed, **options)(
            replace(RUN, names=list("abc"), quantity="strain")
        )
