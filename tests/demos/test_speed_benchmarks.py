"""The speed benchmarks run, and their contenders agree. No time is judged here."""

import subprocess
import sys
from pathlib import Path

import pytest

from helpers.demos import is_picture

BENCHMARKS = Path(__file__).parents[2] / "dolfinx_demos" / "benchmarks"

pytestmark = pytest.mark.serial


def run(script, *arguments):
    done = subprocess.run(
        [sys.executable, BENCHMARKS / script, *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_contenders_agree(folder):
    table = run("bench_product.py", "--elements=2n7", "--megabytes=0.1", f"--output={folder}")
    assert "tri 2n7 scalar" in table and "tri 2n7 elastic" in table
    assert is_picture(folder / "product.png")


@pytest.mark.gmsh
def test_the_cost_of_a_run_is_reported():
    assert "bytes per unknown" in run("bench_run.py", "setup", "--cells=1")
