"""The demos and the benchmark of gradients, at tiny sizes."""

import subprocess
import sys
from pathlib import Path

import demo_inversion
import demo_kernels
import numpy as np
import pytest

from helpers.demos import run

pytestmark = pytest.mark.serial


def test_an_inversion_lowers_the_misfit_and_the_error(folder):
    options = "--shots 2 --frequencies 2 --iterations 4 --record 2 --spacing 40"
    ((before, after, _),) = run(demo_inversion, options, folder, "inversion.png")
    with np.load(folder / "inversion.npz") as models:
        start, result = (np.linalg.norm(models[n] - models["true"]) for n in ("start", "result"))
    assert after < before / 2 and result < start


def test_the_kernels_sum_to_the_travel_time(folder):
    sums = run(demo_kernels, "--frequency 0.6 --degree 2", folder, "kernels.png")
    assert sum(sums.values()) == pytest.approx(-8000 / 3464, rel=0.1)


def test_the_benchmark_runs():
    script = Path(demo_kernels.__file__).parent / "benchmarks" / "bench_gradient.py"
    command = [sys.executable, script, "--cells=2", "--steps=20"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "2D acoustic" in done.stdout and "Peak memory" in done.stdout, done.stderr
