"""How the benchmarks measure errors, rates and times, and how they report them."""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from matplotlib.figure import Figure


def relative_error(values: np.ndarray, reference: np.ndarray) -> float:
    """Return the L2 norm of the difference over all entries, divided by that of the reference."""
    return float(np.linalg.norm(values - reference) / np.linalg.norm(reference))


def fitted_rate(nodes: npt.ArrayLike, errors: npt.ArrayLike) -> float:
    """Return the r of the least-squares fit `error = constant nodes^(-r / 3)`, or NaN for one."""
    if np.unique(nodes).size < 2:
        return np.nan
    return float(-3 * np.polyfit(np.log(nodes), np.log(errors), 1)[0])


def clock() -> float:
    """Return the time in seconds, once all ranks have arrived. Collective."""
    MPI.COMM_WORLD.barrier()
    return time.perf_counter()


def report(text: object) -> None:
    """Print on the first rank."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def save(figure: Figure, path: Path) -> None:
    """Write a figure from the first rank."""
    if MPI.COMM_WORLD.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=120)
    report(f"Wrote {path}")


def positive(text: str) -> float:
    """Parse a positive number on the command line."""
    if not 0 < float(text) < np.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a positive number")
    return float(text)
