"""Reversing a run within a budget, and sampling it sparsely."""

import math
import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from basix_masslump import wave
from basix_masslump.adjoint._sampling import Sampling, sampling_for
from basix_masslump.adjoint._schedule import Schedule

pytestmark = pytest.mark.serial


class Copy:
    def __init__(self, number, size):
        self.number, self.size = number, size


class Counting:
    """A run that counts its steps, and the size of its copies that are alive."""

    def __init__(self, count, state):
        self.now, self.state, self.peak = 0, state, 0
        self.taken, self.alive = np.zeros(count, int), weakref.WeakSet()

    def advance_to(self, number):
        assert number >= self.now
        self.taken[self.now : number] += 1
        self.now = number

    def copy(self, size):
        self.alive.add(made := Copy(self.now, size))
        self.peak = max(self.peak, sum(each.size for each in self.alive))
        return made

    def sample(self):
        return self.copy(10)

    def checkpoint(self):
        return self.copy(self.state)

    def resume(self, checkpoint):
        self.now = checkpoint.number


@given(st.integers(1, 300), st.integers(20, 90), st.integers(10, 900))
def test_samples_come_in_reverse_within_the_budget(count, state, spare):
    schedule, run = Schedule(count, state + spare, 10, state), Counting(count, state)
    samples = schedule.reversed(run)
    assert next(samples).number == count - 1 and (run.taken[:-1] == 1).all()
    assert list(map(lambda sample: sample.number, samples)) == list(range(count - 1))[::-1]
    assert run.peak <= state + spare and run.taken.max() <= schedule.passes
    assert (schedule.passes == 1) == (10 * count <= state + spare)


@pytest.mark.parametrize("count", [30, 1000, 100_000])
def test_the_root_of_the_count_is_enough_to_run_twice(count):
    assert Schedule(count, math.sqrt(2 * count * 10 * 25) + 2 * 25, 10, 25).passes == 2


@pytest.mark.parametrize("passes", [2, 3, 4])
def test_equal_sizes_reach_the_binomial_bound(passes):
    most = math.comb(9 + passes - 1, passes)
    assert Schedule(most, 10, 1, 1).passes == passes


class Signal:
    def __init__(self, signal):
        self.signal = signal


def test_the_stride_follows_the_band_of_the_wavelets():
    def stride(*wavelets):
        return sampling_for([*map(Signal, wavelets)], 0, 1e-3, 4000).stride

    # A Ricker wavelet reaches to about three times its peak.
    assert 100 / 11 < stride(wave.Ricker(10)) < 100 / 8
    assert stride(wave.Ricker(2), wave.Ricker(10)) == stride(wave.Ricker(10))
    assert stride(lambda t: np.tanh(10 * t - 8) + 1) > 10
    assert stride(lambda t: float(t > 1)) == stride(wave.Ricker(10, delay=0)) == 1


@given(st.integers(0, 99), st.integers(1, 12))
def test_sparse_samples_of_filtered_noise_give_its_product_with_a_smooth_signal(seed, stride):
    sampling, noise = Sampling(900, stride), np.random.default_rng(seed).normal(size=(1, 901))
    steps = np.arange(sampling.last + 1)
    smooth = np.sin(2 * np.pi * steps / (3.2 * stride)) * np.tanh(steps / 150) ** 6
    sparse = stride * sampling.filtered(noise)[0, ::stride] @ smooth[::stride]
    assert sparse == pytest.approx(noise[0] @ smooth[:901], abs=5e-4 * np.linalg.norm(smooth))
