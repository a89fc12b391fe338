"""The one C source under other compilers, vector widths and the sanitizers."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import basix_masslump as ml
from basix_masslump import wave
from basix_masslump.kernel._compile import build
from basix_masslump.kernel._generate import generate
from basix_masslump.wave._systems import discretisation_of
from helpers.systems import boundary, bump, mismatch, space, varying

pytestmark = pytest.mark.serial

WIDTHS = {"sse2": ("-march=x86-64", 16), "avx2": ("-mavx2 -mfma", 32), "avx512f": ("-mavx512f", 64)}


def require(program):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")


def final_field(V, **options):
    system = varying(V, absorbing=boundary(V.mesh), **options)
    stepper = wave.Dablain(system, (0, 0.05), dt=0.01, u0=bump(V))
    stepper.run()
    return system, stepper.u.x.array


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize("feature", WIDTHS)
def test_every_vector_width_agrees_with_forms(compiler, feature, monkeypatch):
    require(compiler)
    if platform.machine() != "x86_64":
        pytest.skip("these are the vector widths of x86-64")
    flags, width = WIDTHS[feature]
    V = space(vector=True)
    _, expected = final_field(V, kernel="forms")
    monkeypatch.setenv("CC", compiler)
    cpu = Path("/proc/cpuinfo")
    if not (cpu.exists() and feature in cpu.read_text().split()):
        monkeypatch.setenv("MASSLUMP_CFLAGS", f"{flags} -Wall -Wextra -Werror")
        element = ml.definition("tetrahedron", 2)
        build(generate(element, ml.stiffness_rule(element), "isotropic", np.dtype("f4")).header)
        # That compiled, but cannot run here.
        # The compiler splits vectors that are wider than the CPU's, so the same source still runs.
        flags = f"-march=x86-64 -O1 -Wno-psabi -DVECTOR_BYTES={width}"
    monkeypatch.setenv("MASSLUMP_CFLAGS", f"{flags} -Wall -Wextra -Werror")
    for dtype, tolerance in (np.float64, 1e-13), (np.float32, 1e-5):
        system, u = final_field(V, dtype=dtype)
        assert (
            discretisation_of(system).fields[0].stiffness.library.lanes * np.dtype(dtype).itemsize
            == width
        )
        assert mismatch(u, expected) < tolerance


def test_the_sanitizers_find_nothing(tmp_path):
    require("gcc")
    require("mpirun")
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    if not os.path.isabs(runtime):
        pytest.skip("gcc has no AddressSanitizer")
    tests = Path(__file__).parents[1]
    (tmp_path / "ignored").write_text("interceptor_via_fun:MPIDI_UCX_comm_addr_exchange\n")
    environment = os.environ | {
        "CC": "gcc",
        "MASSLUMP_CFLAGS": "-O1 -fsanitize=address,undefined -fno-sanitize-recover=all",
        # MPICH over UCX copies more than it has allocated. Our own code is checked all the same.
        "ASAN_OPTIONS": f"detect_leaks=0:suppressions={tmp_path / 'ignored'}",
        # Open MPI would rewrite the code of the calls that AddressSanitizer intercepts.
        "OMPI_MCA_memory": "^patcher",
        "PYTHONPATH": os.pathsep.join([str(tests), *sys.path]),
    }
    python = ["env", f"LD_PRELOAD={runtime}", sys.executable, "-m", "helpers.sanitized_run"]
    done = subprocess.run(
        ["mpirun", "-n", "2", *python], env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0 and "clean" in done.stdout, done.stderr
