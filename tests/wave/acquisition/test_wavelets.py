"""Tone bursts, sampled wavelets and catalogue moments."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from basix_masslump import wave

pytestmark = pytest.mark.serial


def test_a_tone_burst_is_a_sine_under_numpys_hann_window():
    burst, t = wave.ToneBurst(2e6, 3.5), np.linspace(0, 1.75e-6, 351)
    assert burst(t) == pytest.approx(np.hanning(351) * np.sin(4e6 * np.pi * t), abs=1e-13)
    assert not burst([-1e-7, 1.8e-6, 1]).any()
    with pytest.raises(ValueError, match="cycles"):
        wave.ToneBurst(1, 0)


@given(st.integers(0, 999))
def test_uneven_samples_do_not_ring(seed):
    rng = np.random.default_rng(seed)
    times = np.cumsum(10 ** rng.uniform(-2, 1, rng.integers(3, 12)))
    values = np.r_[0, rng.random(len(times) - 2), 0]
    wavelet = wave.Sampled(times, values)
    between = wavelet(np.linspace(times[:-1], times[1:], 50)) / values.max()
    assert wavelet(times) == pytest.approx(values, abs=1e-7)
    assert -0.3 < between.min() and between.max() < 1.3


def test_a_late_zero_keeps_the_wavelet_at_zero():
    pulse = wave.Sampled([0, 0.1, 0.2, 0.3, 0.4, 0.5, 5], [0, 0.5, 1, 0.5, 0, 0, 0])
    assert np.abs(pulse(np.linspace(0.4, 6, 500))).max() < 1e-12


@pytest.mark.parametrize("late", [[], [50]])
def test_smooth_samples_at_uneven_times_keep_the_accuracy_of_the_spline(late):
    ricker, t = wave.Ricker(3), np.linspace(0, 50, 50001)
    times = np.r_[(np.arange(101) + np.random.default_rng(0).uniform(0, 0.8, 101)) / 100, late]
    assert np.abs(wave.Sampled(times, ricker(times))(t) - ricker(t)).max() < 3e-6


def test_a_jump_at_an_end_is_reported_unless_the_value_is_held():
    times = np.linspace(0, 1, 101)
    ramp = (1 + np.tanh((times - 0.5) / 0.1)) / 2
    with pytest.warns(UserWarning, match="to zero after t = 1.*hold=True"):
        assert wave.Sampled(times, ramp)(1.1) == 0
    with pytest.warns(UserWarning, match="from zero at t = 0, "):
        wave.Sampled(times, ramp[::-1], hold=True)
    held = wave.Sampled(times, ramp, hold=True)
    assert held([-1, 0.5, 1, 7]) == pytest.approx([0, 0.5, ramp[-1], ramp[-1]])


def test_a_cmt_solution_in_either_axes():
    rr, tt, pp, rt, rp, tp = six = np.arange(1.0, 7)
    # Aki and Richards, box 4.4.
    assert (wave.moment_from_cmt(six) == [[tt, -tp, rt], [-tp, pp, -rp], [rt, -rp, rr]]).all()
    # A thrust that strikes north and dips 45 degrees lifts the ground, and shortens it east-west.
    for axes in "NED", "ENU":
        thrust = wave.moment_from_cmt([[1, 0, -1, 0, 0, 0]] * 2, axes=axes)
        assert thrust[1] == pytest.approx(wave.moment_tensor(0, 45, 90, axes=axes), abs=1e-15)
    ned = wave.moment_tensor(20, 50, 70)
    six = ned[[2, 0, 1, 0, 1, 0], [2, 0, 1, 2, 2, 1]] * [1, 1, 1, 1, -1, -1]
    enu = wave.moment_tensor(20, 50, 70, axes="ENU")
    assert wave.moment_from_cmt(six, axes="ENU") == pytest.approx(enu)
    with pytest.raises(ValueError, match="six components"):
        wave.moment_from_cmt(np.eye(3))
