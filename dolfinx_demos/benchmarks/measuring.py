"""Timing in turns, and the limits of this core."""

import ctypes
import os
import platform
import shlex
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np


def time_in_turns(
    jobs: dict[str, Callable[[], object]], rounds: int = 7, patience: float = 3.0
) -> dict[str, float]:
    """Return each job's best time. They take turns, so that all see the same machine.

    A job sits out once it has used `patience` seconds.
    """
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            if sum(times[name]) < patience:
                started = time.perf_counter()
                job()
                times[name].append(time.perf_counter() - started)
    return {name: min(seconds) for name, seconds in times.items()}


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
    seconds = time_in_turns(jobs)
    return jobs["flops"]() / seconds["flops"], jobs["bytes"]() / seconds["bytes"]
