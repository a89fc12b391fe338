import shlex
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import basix_masslump as ml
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
