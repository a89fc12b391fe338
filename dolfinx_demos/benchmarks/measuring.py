"""Timing in turns, and the limits of this core."""

import ctypes
import os
import platform
import shlex
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np


def time_in_turns(
    jobs: Mapping[str, Callable[[], object]],
    rounds: int = 7,
    turn: float = 0.5,
    patience: float = 4.0,
) -> dict[str, float]:
    """Return each job's time in its best turn. They take turns, so that all see the same machine.

    Within a turn a job repeats until `turn` seconds have passed: otherwise a short job would more
    easily slip between disturbances than a long one. It sits out after `patience` seconds.
    """
    best, used = dict.fromkeys(jobs, np.inf), dict.fromkeys(jobs, 0.0)
    for _ in range(rounds):
        for name in [name for name in jobs if used[name] < patience]:
            started, calls = time.perf_counter(), 0
            while not calls or time.perf_counter() - started < turn:
                jobs[name]()
                calls += 1
            seconds = time.perf_counter() - started
            best[name], used[name] = min(best[name], seconds / calls), used[name] + seconds
    return best


def native_flag() -> str:
    """Return the compiler flag that targets this CPU."""
    return "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"


def roofline() -> tuple[float, float]:
    """Return this core's peak rate in float64 FLOP/s, and its memory bandwidth in bytes/s."""
    with tempfile.TemporaryDirectory() as folder:
        path, source = Path(folder, "machine.so"), Path(__file__).with_name("machine.c")
        flags = ["-O3", native_flag(), "-ffp-contract=fast", "-shared", "-fPIC"]
        compiler = shlex.split(os.environ.get("CC", "cc"))
        subprocess.run([*compiler, *flags, source, "-o", path], check=True)
        library = ctypes.CDLL(str(path))
    array = np.ctypeslib.ndpointer(np.float64)
    library.multiply_adds.argtypes = [ctypes.c_long, ctypes.c_double, array]
    library.stream.argtypes = [ctypes.c_size_t, array, array]
    library.multiply_adds.restype = library.stream.restype = ctypes.c_double
    x, y = np.ones(2**25), np.ones(2**25)
    jobs = {
        "flops": lambda: library.multiply_adds(20_000_000, 0.5, y),
        "bytes": lambda: library.stream(len(x), x, y),
    }
    seconds = time_in_turns(jobs, turn=0)
    return jobs["flops"]() / seconds["flops"], jobs["bytes"]() / seconds["bytes"]
