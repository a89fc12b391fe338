import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from basix_masslump.wave import Traces

pytestmark = pytest.mark.serial

TIMES = 0.25 + np.arange(2001) * 1e-3


def packet(t, frequency):
    """A narrow band of frequencies, at rest at both ends of the record."""
    return np.exp(-(((t - 1.25) / 0.2) ** 2)) * np.cos(2 * np.pi * frequency * t)


def single(values, times=TIMES):
    return Traces(times, [[0, 0]], values[None, None])


@given(dt=st.floats(3e-4, 8e-3), start=st.floats(0.25, 0.3))
def test_resampling_keeps_low_frequencies_in_place(dt, start):
    result = single(packet(TIMES, 40) + 3 * TIMES).resample(dt, start=start)
    assert result.times[0] == start and result.dt == pytest.approx(dt)
    assert -1e-8 < TIMES[-1] - result.times[-1] < dt
    assert abs(result.values - packet(result.times, 40) - 3 * result.times).max() < 1e-5


@pytest.mark.parametrize("frequency", [58, 100, 290])
def test_resampling_does_not_alias(frequency):
    assert abs(single(packet(TIMES, frequency)).resample(0.01).values).max() < 1e-5


def test_resampling_at_the_same_interval_changes_nothing():
    traces = Traces(TIMES, np.eye(2), np.random.default_rng(0).normal(size=(2, 3, len(TIMES))))
    assert np.allclose(traces.resample(1e-3).values, traces.values, rtol=0, atol=1e-10)


def test_uneven_samples_can_be_made_even():
    times = TIMES + 3e-4 * np.sin(np.arange(len(TIMES)))
    traces = single(packet(times, 10), times)
    with pytest.raises(ValueError, match="resample"):
        traces.lowpass(20)
    result = traces.resample(2e-3)
    assert abs(result.values - packet(result.times, 10)).max() < 1e-5


@pytest.mark.parametrize(("frequency", "order"), [(5, 4), (20, 4), (30, 4), (30, 2)])
def test_lowpass_has_the_butterworth_gain_and_no_delay(frequency, order):
    wave = np.cos(2 * np.pi * frequency * TIMES)
    gain = 1 / (1 + (np.tan(np.pi * frequency * 1e-3) / np.tan(np.pi * 0.02)) ** (2 * order))
    result = single(wave).lowpass(20, order=order)
    assert abs(result.values[0, 0] - gain * wave)[500:-500].max() < 1e-8


def test_derivative_is_accurate_up_to_the_ends():
    omega = 2 * np.pi * 25
    velocity = single(np.sin(omega * TIMES + 1)).differentiate()
    assert np.array_equal(velocity.times, TIMES)
    assert abs(velocity.values / omega - np.cos(omega * TIMES + 1)).max() < 1e-6
    assert np.allclose(single(3 * TIMES[:2], TIMES[:2]).differentiate().values, 3)


def test_gather_shows_the_traces(tmp_path):
    from matplotlib import pyplot as plt

    plt.switch_backend("agg")
    values = np.random.default_rng(0).normal(size=(70, 2, 30))
    figure = Traces(TIMES[:30], np.zeros((3, 2)), values[:3]).plot()
    assert [axis.get_title() for axis in figure.axes] == ["x", "y"]
    assert figure.axes[0].yaxis_inverted()
    wiggle = figure.axes[1].lines[2].get_xdata()
    assert np.allclose(wiggle, 2 + values[2, 1] / abs(values[:3]).max())

    figure, axis = plt.subplots()
    assert Traces(TIMES[:30], np.zeros((70, 2)), values).plot(1, normalize=True, ax=axis) is figure
    scaled = values[:, 1].T / abs(values[:, 1]).max(axis=1)
    assert np.allclose(axis.collections[0].get_array(), scaled)
    figure.savefig(tmp_path / "gather.png")
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: Traces(t.times, t.points, t.values[0]), "shapes"),
        (lambda t: Traces(t.times[1:], t.points, t.values), "shapes"),
        (lambda t: Traces(t.times[::-1], t.points, t.values), "increasing"),
        (lambda t: Traces(t.times, t.points * np.nan, t.values), "points must be finite"),
        (lambda t: Traces(t.times, t.points, t.values * 1j), "real numbers"),
        (lambda t: t.resample(0), "positive"),
        (lambda t: t.resample(0.1, start=0), "outside the record"),
        (lambda t: t.lowpass(600), "Nyquist frequency, 500"),
        (lambda t: t.lowpass(6, order=0), "order"),
        (lambda t: t.plot(3), "component"),
        (lambda t: single(TIMES[:1], TIMES[:1]).differentiate(), "two samples"),
        (lambda t: single(np.where(TIMES < 1, 0, np.nan)).lowpass(5), "not finite at t = 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(single(packet(TIMES, 5)))
