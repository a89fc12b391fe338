"""Solve Lamb's problem, a vertical force on a half-space, and compare with its closed form.

The force acts on the free surface z = 0, with z down. The largest arrival is the Rayleigh wave, at
0.919 times the speed of S waves. By symmetry, the mesh covers one quarter of the ground.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

import basix_masslump as ml
from basix_masslump import lattice, wave
from support.exact_solutions import lamb
from support.measurements import clock, relative_error, report, save
from support.mirrors import far_facets, mirror_conditions
from support.seismograms import overlay

DENSITY, VS = 2000.0, 1000.0
VP = np.sqrt(3) * VS
WAVELET = wave.Ricker(4, delay=0.3)
AZIMUTH = np.radians(30)


def main(argv: Sequence[str] | None = None) -> float:
    """Run the benchmark, and return the relative error of the vertical displacement."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--degree", type=int, choices=(2, 3, 4), default=3)
    parser.add_argument("--size", type=float, default=60, help="edge of the cubes in m")
    parser.add_argument("--offset", type=float, default=800, help="of the last receiver, in m")
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    args = parser.parse_args(argv)
    if not (args.size > 0 and args.offset > 0):
        parser.error("--size and --offset must be positive")

    distances = np.linspace(0.3, 1, 8) * args.offset
    points = np.outer(distances, [np.cos(AZIMUTH), np.sin(AZIMUTH), 0])
    # The far walls absorb, and what they echo reaches the last receiver after the Rayleigh wave.
    passage = args.offset / (0.919 * VS) + 0.15
    corner = (VP * passage + points[-1]) / 2

    start = clock()
    mesh = lattice.create_box(MPI.COMM_WORLD, [(0, 0, 0), corner], args.size)
    V = fem.functionspace(mesh, ml.element("tetrahedron", args.degree, shape=(3,)))
    system = wave.elastic(
        V,
        density=DENSITY,
        vp=VP,
        vs=VS,
        bcs=mirror_conditions(V),
        absorbing=far_facets(mesh),
        dtype=np.float32,
    )
    # A quarter of the ground takes a quarter of the unit force.
    source = wave.PointSource(system, (0, 0, 0), WAVELET, amplitude=(0, 0, 1 / 4))
    stepper = wave.Dablain(system, (0, WAVELET.delay + passage + 0.1), sources=[source])
    receivers = wave.Receivers(system, points)
    ready = clock()
    traces = stepper.run(receivers)
    end = clock()
    assert traces is not None

    exact = lamb(distances, traces.times, WAVELET, density=DENSITY, vs=VS)[:, 0]
    error = relative_error(traces.values[:, 2], exact)
    report(
        f"{V.dofmap.index_map.size_global:,} nodes, {stepper.num_steps} steps, "
        f"set-up {ready - start:.1f} s, time loop {end - ready:.1f} s, error {error:.2e}"
    )

    figure = Figure(figsize=(9, 7), layout="constrained")
    axes = figure.subplots()
    overlay(axes, traces.times, distances, traces.values[:, 2], exact)
    for name, speed in (("P", VP), ("S", VS), ("Rayleigh", 0.919 * VS)):
        axes.plot(WAVELET.delay + distances / speed, distances, ":", label=name)
    axes.set(title="Lamb's problem: vertical displacement", ylabel="distance (m)")
    axes.legend(loc="upper left")
    save(figure, args.output / "lamb.png")
    return error


if __name__ == "__main__":
    main()
