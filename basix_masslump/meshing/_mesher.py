"""Gmsh, in a process of its own."""

import contextlib
import importlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import numpy.typing as npt

from basix_masslump._types import Array

Integers = npt.NDArray[np.int64]

#: `fill(points, faces, box, sizes)` of `_gmsh_process`.
Fill = Callable[[Array, Integers | None, Array, Array], tuple[Array, Integers]]


@contextlib.contextmanager
def mesher(folder: Path) -> Iterator[Fill]:
    """Start Gmsh with a folder for its files, and yield the call that gives it work."""
    try:
        importlib.import_module("gmsh")
    except (ImportError, OSError) as error:
        raise ImportError(
            f"Meshing needs Gmsh ({error}): pip install 'basix-masslump[meshing]'. Its wheel loads "
            "OpenGL and X11; on Debian or Ubuntu, apt-get install libglu1-mesa libgl1 libxcursor1 "
            "libxft2 libxinerama1 libgomp1."
        ) from error
    command = [sys.executable, "-P", str(Path(__file__).with_name("_gmsh_process.py"))]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    log, pipe = folder / "log", subprocess.PIPE
    with log.open("wb") as errors:
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=errors, env=environment)

    def fill(*job: object) -> tuple[Array, Integers]:
        assert process.stdin and process.stdout
        try:
            pickle.dump((*job, folder), process.stdin)
            process.stdin.flush()
            answer = pickle.load(process.stdout)
        except (BrokenPipeError, EOFError, pickle.UnpicklingError):
            last = "".join(log.read_text(errors="replace").splitlines()[-1:])
            answer = f"it ended with status {process.wait()} {last}"
        if isinstance(answer, str):
            raise RuntimeError(
                f"Gmsh failed: {answer.strip()}. The usual cause is a layer that is far thinner "
                "than its cells, or a surface that is rough on their scale. Smooth it, or leave "
                "the interface out."
            )
        return answer

    with contextlib.suppress(BrokenPipeError), process:
        try:
            yield fill
        finally:
            process.kill()
