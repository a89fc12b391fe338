"""Search for the cheapest run that brings an earthquake's seismograms to within 1 %.

A moment radiates in an elastic cube of 12 km, and 24 receivers record it until just before the
first reflection. The misfit is the relative L2 difference from the solution in a full space. Each
run is timed from its mesh to its traces, in float32 and with a warm cache. The baseline is 4n65 on
a lattice of 28^3 cubes, with each point in its cell's basis.
"""

import argparse
import resource
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import problems
from dolfinx.mesh import Mesh

import basix_masslump as ml
from basix_masslump import lattice, wave
from support.exact_solutions import point_moment
from support.gmsh_meshes import unstructured_box
from support.measurements import clock, report

SIDE, END = 12_000, 3.0
CUBE = np.array([[-SIDE / 2] * 3, [SIDE / 2] * 3])
MEDIUM: dict[str, Any] = {"density": 2600.0, "vp": 3464.0, "vs": 2000.0}
HYPOCENTRE = np.array([37.0, -61.0, 83.0])
MOMENT = 1e14 * np.array([[1, 0.4, -0.7], [0.4, -2, 0.2], [-0.7, 0.2, 0.6]])
WAVELET = wave.Ricker(2, delay=0.6)


def stations(count: int = 24) -> np.ndarray:
    """Return points in the directions of a Fibonacci spiral, as far out as reflections allow."""
    z, angle = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - np.sqrt(5)) * np.arange(count)
    n = np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])
    return 8400 * n / (MEDIUM["vp"] / MEDIUM["vs"] + np.abs(n).max(axis=1, keepdims=True))


def misfits(traces: wave.Traces) -> tuple[float, float]:
    """Return the misfit of all traces, and that of the worst receiver."""
    exact = point_moment(traces.points - HYPOCENTRE, traces.times, WAVELET, MOMENT, **MEDIUM)
    walls = np.vstack([np.eye(3), -np.eye(3)])
    images = HYPOCENTRE + walls * (SIDE - 2 * walls @ HYPOCENTRE)[:, None]
    paths = np.linalg.norm(traces.points[:, None] - images, axis=2).min(axis=1)
    kept = traces.times <= (WAVELET.delay + paths / MEDIUM["vp"] - 0.5)[:, None, None]
    errors, norms = (((x * kept) ** 2).sum(axis=(1, 2)) for x in (traces.values - exact, exact))
    return float(np.sqrt(errors.sum() / norms.sum())), float(np.sqrt(errors / norms).max())


@dataclass(frozen=True)
class Run:
    """What one run has cost, and what it has reached."""

    name: str
    seconds: float
    misfit: float


def run(name: str, mesh: Mesh, degree: int, *, baseline: bool = False) -> Run:
    """Simulate, and print a row of the table."""
    started = clock()
    V = problems.space(mesh, ml.definition("tetrahedron", degree), elastic=True)
    system = wave.elastic(V, **MEDIUM, dtype=np.float32)
    where = V if baseline else system
    source = wave.MomentSource(where, HYPOCENTRE, WAVELET, moment=MOMENT)
    receivers = wave.Receivers(where, stations())
    stepper = wave.Dablain(system, (0, END), sources=[source], local_steps=not baseline)
    ready = clock()
    traces = stepper.run(receivers, progress=False)
    seconds, (misfit, worst) = clock() - started, misfits(traces)
    peak = mesh.comm.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    unknowns = 3 * V.dofmap.index_map.size_global
    report(
        f"{name:22} {unknowns / 1e6:8.1f} {stepper.num_steps:6} {misfit:8.2%} {worst:7.2%} "
        f"{ready - started:7.1f} {seconds - ready + started:7.1f} {peak / 1e6:8.0f}"
    )
    return Run(name, seconds, misfit)


def cheapest(kind: str, create: Callable[[int], Mesh], degree: int, n: int, goal: float) -> Run:
    """Return the run with the fewest cells n along a side that meets the goal, starting from n."""
    runs: dict[int, Run] = {}
    while n not in runs:
        runs[n] = run(f"{kind} {n}, degree {degree}", create(n), degree)
        passed = min((m for m in runs if runs[m].misfit <= goal), default=None)
        failed = max((m for m in runs if m < (passed or np.inf)), default=0)
        # The error falls about as the fifth power of the size.
        n = max(failed + 1, int(np.ceil(n * (runs[n].misfit / goal) ** (1 / 5))))
        n = min(n, passed or n)
    return runs[n]


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__)
    kinds = ["lattice", "gmsh", "baseline"]
    parser.add_argument("--runs", nargs="+", choices=kinds, default=kinds)
    parser.add_argument("--degrees", nargs="+", type=int, choices=[3, 4], default=[3])
    parser.add_argument("--goal", type=float, default=0.01, help="the misfit to reach")
    parser.add_argument("--start", type=float, default=1, help="scales the first meshes tried")
    options, comm = parser.parse_args(), MPI.COMM_WORLD
    meshes: dict[str, tuple[Callable[[int], Mesh], int]] = {
        "lattice": (lambda n: lattice.create_box(comm, CUBE, 1.000001 * SIDE / n), 36),
        "gmsh": (lambda n: unstructured_box(comm, CUBE, SIDE / n, optimiser="default"), 54),
    }
    for degree in {*options.degrees, *[4] * ("baseline" in options.runs)}:  # Compile.
        V = problems.space(meshes["lattice"][0](1), ml.definition("tetrahedron", degree), True)
        wave.elastic(V, density=1, vp=2, vs=1, dtype=np.float32)
    report(f"{'':22} millions  steps   misfit   worst  set-up    loop  peak MB")
    best = [
        cheapest(kind, create, p, round(options.start * n * (1 if p == 3 else 0.72)), options.goal)
        for kind, (create, n) in meshes.items()
        for p in options.degrees
        if kind in options.runs
    ]
    if "baseline" in options.runs:
        baseline = run("baseline", meshes["lattice"][0](28), 4, baseline=True)
        for each in best:
            report(f"{each.name}: {baseline.seconds / each.seconds:.2f} times as fast")


if __name__ == "__main__":
    main()
