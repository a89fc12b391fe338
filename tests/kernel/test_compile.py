import shlex
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import basix_masslump as ml
from basix_masslump import lattice, wave
from basix_masslump.kernel._compile import build, compiler_command
from basix_masslump.kernel._generate import generate
from basix_masslump.kernel._library import Library

pytestmark = pytest.mark.serial

REAL = np.dtype(np.float64)


@pytest.fixture
def header(tmp_path, monkeypatch):
    monkeypatch.setenv("MASSLUMP_CACHE_DIR", str(tmp_path / "a cache; é"))
    monkeypatch.setenv("MASSLUMP_CFLAGS", "-O0")
    element = ml.definition("triangle", 1)
    return generate(element, ml.stiffness_rule(element), "scalar", REAL).header


def test_the_cache_is_used_and_keyed_on_source_and_flags(header, monkeypatch):
    first = build(header)
    stamp = first.stat().st_mtime_ns
    assert build(header) == first and first.stat().st_mtime_ns == stamp
    assert build(header + "/* changed */") != first
    monkeypatch.setenv("MASSLUMP_CFLAGS", "-O0 -g")
    assert build(header) != first


def test_concurrent_compiles_leave_only_whole_libraries(header):
    with ThreadPoolExecutor(3) as pool:
        paths = set(pool.map(build, [header] * 3))
    assert set(next(iter(paths)).parent.iterdir()) == paths
    assert all(Library(path, REAL).c.component_count() == 1 for path in paths)


def test_a_damaged_library_is_compiled_again(header):
    path = build(header)
    path.write_bytes(path.read_bytes()[:3000])
    assert Library(build(header), REAL).c.component_count() == 1


def test_a_killed_compile_does_not_poison_the_cache(header, tmp_path, monkeypatch):
    # A compiler that, the first time, writes half a library and takes its caller down with it.
    armed, compiler = tmp_path / "armed", tmp_path / "cc"
    armed.touch()
    compiler.write_text(
        f'#!/bin/sh\nfor last; do :; done\nif [ "${{last##*.}}" = so ] && rm "{armed}"; then\n'
        f'  echo half > "$last"; kill -9 $PPID; exit 1\nfi\nexec {compiler_command()[0]} "$@"\n'
    )
    compiler.chmod(0o755)
    monkeypatch.setenv("CC", shlex.quote(str(compiler)))
    code = "import sys; from basix_masslump.kernel._compile import build; build(sys.argv[1])"
    assert subprocess.run([sys.executable, "-c", code, header]).returncode == -signal.SIGKILL
    assert Library(build(header), REAL).c.component_count() == 1


def test_a_cache_that_cannot_be_written_is_done_without(header, tmp_path, monkeypatch, caplog):
    (tmp_path / "file").touch()
    monkeypatch.setenv("MASSLUMP_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert Library(build(header), REAL).c.component_count() == 1
    assert "MASSLUMP_CACHE_DIR" in caplog.text


@pytest.mark.parametrize(
    ("compiler", "flags"),
    [
        ("gcc", "-Ofast"),
        ("gcc -ffast-math", "-O0"),
        ("gcc", "-O0 -funsafe-math-optimizations -ffinite-math-only"),
        ("clang", "-O0 -ffp-model=fast -fno-honor-nans"),
    ],
)
def test_fast_math_neither_hides_a_blow_up_nor_changes_the_process(
    compiler, flags, monkeypatch, caplog
):
    if not shutil.which(compiler.split()[0]):
        pytest.skip(f"{compiler} is not installed")
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setenv("MASSLUMP_CFLAGS", flags)
    mesh = lattice.create_rectangle(MPI.COMM_SELF, [(0, 0), (1, 1)], 0.5)
    V = fem.functionspace(mesh, ml.element("triangle", 1))
    system = wave.acoustic(V, density=1, speed=1)
    with pytest.raises(FloatingPointError):
        wave.Dablain(system, (0, 500), dt=1, check_dt=False, u0=lambda x: x[0] ** 2).run()
    assert (np.array([sys.float_info.min]) / 2).view(np.int64) == 2**51
    assert caplog.text.count("compiled without") == 1


def test_fast_math_inside_a_wrapper_is_refused(header, tmp_path, monkeypatch):
    wrapper = tmp_path / "cc"
    wrapper.write_text(f'#!/bin/sh\nexec {compiler_command()[0]} -ffast-math "$@"\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("CC", shlex.quote(str(wrapper)))
    with pytest.raises(RuntimeError, match="Add -fno-fast-math"):
        build(header)
    monkeypatch.setenv("MASSLUMP_CFLAGS", "-O0 -fno-fast-math")
    assert Library(build(header), REAL).c.component_count() == 1
    assert (np.array([sys.float_info.min]) / 2).view(np.int64) == 2**51
