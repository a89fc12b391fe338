"""Run the SCEC benchmark LOH.1: an earthquake under a soft layer.

A layer of 1 km lies on a half-space, with z down and a free surface at z = 0. A strike-slip point
source acts at a depth of 2 km, and the receiver is on the surface at (6, 8) km. The source reaches
6 Hz. The default mesh resolves half of that, and the rest rings: compare smoothed seismograms, or
pass --fine.

The source is symmetric about the vertical planes x = y and x = -y. The mesh is therefore turned by
45 degrees and covers one quarter of the ground, which changes nothing in the solution.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

import basix_masslump as ml
from basix_masslump import io, lattice, wave
from support.measurements import clock, relative_error, report, save
from support.mirrors import far_facets, mirror_conditions

THICKNESS, DEPTH, DURATION = 1000.0, 2000.0, 9.0
MEDIA = {"density": (2600, 2700), "vp": (4000, 6000), "vs": (2000, 3464)}
MOMENT = 1e18 * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
RECEIVER = np.array([6000.0, 8000.0, 0.0])
# The rows are the mesh's axes. Along them the receiver is at (9.9, 1.4, 0) km.
AXES = np.array([[1, 1, 0], [-1, 1, 0], [0, 0, np.sqrt(2)]]) / np.sqrt(2)
# The far corners of three nested boxes. The direct waves travel in CORE, which has the finest
# cells. Growing cells reflect short waves, but from outside NEAR the layer's slow waves return
# too late. Beyond it the cells grow quickly, in a sponge, up to the absorbing walls at CORNER.
CORE = np.array([10500.0, 2500.0, 2500.0])
NEAR = np.array([13000.0, 7200.0, 6000.0])
CORNER = np.array([20000.0, 14500.0, 15000.0])
NEAR_EDGES, CORNER_EDGES = (560.0, 560.0, 900.0), (2200.0, 1300.0, 2200.0)
# A sponge reflects waves whose angular frequency is below its rate, so this one is weak.
SPONGE = wave.sponge([np.zeros(3), NEAR], width=8000, rate=1.5)


def graded(axis: int, first: Sequence[float], size: float) -> np.ndarray:
    """Continue the positions of the first planes along an axis, with cells that grow from size."""
    ends = [CORE[axis], NEAR[axis], CORNER[axis]]
    edges = np.maximum(size, [0, NEAR_EDGES[axis], CORNER_EDGES[axis]])
    planes = list(first)
    while planes[-1] < ends[-1]:
        planes.append(planes[-1] + np.interp(planes[-1], ends, edges))
    return np.array(planes)


def create_mesh(size: float) -> Mesh:
    """Return a lattice whose planes are moved to be dense along the path of the waves."""
    layers = int(np.ceil(THICKNESS / size))
    # The gradient is least accurate at vertices, so the source lies halfway between two planes.
    step = (DEPTH - THICKNESS) / (np.ceil((DEPTH - THICKNESS) / (1.5 * size) - 0.5) + 0.5)
    layer = np.linspace(0, THICKNESS, layers + 1).tolist()
    planes = [graded(0, [0], size), graded(1, [0], size), graded(2, layer, step)]
    counts = [len(along) - 1 for along in planes]
    mesh = lattice.create_box(MPI.COMM_WORLD, [(0, 0, 0), counts], 1, interfaces=[layers])
    for coordinate, along in zip(mesh.geometry.x.T, planes):
        coordinate[:] = np.interp(coordinate, np.arange(len(along)), along)
    return mesh


def create_stepper(degree: int, size: float) -> wave.Dablain:
    """Set the problem up, and print what it will take."""
    mesh = create_mesh(size)
    V = fem.functionspace(mesh, ml.element("tetrahedron", degree, shape=(3,)))
    density, vp, vs = (
        lambda x, pair=pair: np.where(x[2] < THICKNESS, *pair) for pair in MEDIA.values()
    )
    system = wave.elastic(
        V,
        density=density,
        vp=vp,
        vs=vs,
        bcs=mirror_conditions(V),
        absorbing=far_facets(mesh),
        damping=SPONGE,
        dtype=np.float32,
    )
    # A quarter of the ground takes a quarter of the moment.
    wavelet = wave.Gaussian(0.06, delay=0.36)
    source = wave.MomentSource(V, (0, 0, DEPTH), wavelet, moment=AXES @ MOMENT @ AXES.T / 4)
    stepper = wave.Dablain(system, (0, DURATION), sources=[source])
    report(
        f"degree {degree}, {mesh.topology.index_map(3).size_global:,} cells, "
        f"{V.dofmap.index_map.size_global:,} nodes, {stepper.num_steps} steps"
    )
    return stepper


def smoothed(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Convolve with a Gaussian of standard deviation 0.12 s, and keep t <= 8.5 s."""
    width = 0.12 / np.diff(times).mean()
    return gaussian_filter1d(values, width, mode="nearest")[:, times <= 8.5]


def read_reference(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the times and the three components of a reference seismogram."""
    table = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)
    if table.shape[1] != 4 or not np.isfinite(table).all():
        raise ValueError("it needs a header line and four columns of numbers: t, x, y, z")
    table = table[table[:, 0] <= DURATION + 1e-3]
    steps = np.diff(table[:, 0])
    if len(steps) < 1 or steps.min() <= 0 or np.ptp(steps) > 0.01 * steps.mean():
        raise ValueError("its times must increase in even steps")
    return table[:, 0], table[:, 1:].T


def plot(times: np.ndarray, seismograms: dict[str, np.ndarray]) -> Figure:
    """Draw each component as recorded and smoothed."""
    figure = Figure(figsize=(13, 7), layout="constrained")
    axes = figure.subplots(3, 2, sharex=True)
    for (label, values), style in zip(seismograms.items(), ("C3-", "k--")):
        for column, curves in zip(axes.T, (values, smoothed(times, values))):
            for panel, curve, name in zip(column, curves, "xyz"):
                panel.plot(times[: len(curve)], curve, style, linewidth=1, label=label)
                panel.set_ylabel(f"{name} displacement (m)")
    for column, title in zip(axes.T, ("LOH.1 at (6, 8, 0) km", "Smoothed over 0.12 s")):
        column[0].set_title(title)
        column[-1].set_xlabel("time (s)")
    axes[0, 0].legend()
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    """Run the benchmark, and return its misfits if there is a reference."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--reference", type=Path, metavar="FILE", help="CSV with a header: t, x, y, z in s and m"
    )
    parser.add_argument("--fine", action="store_true", help="resolve the whole source: a long run")
    parser.add_argument("--degree", type=int, choices=(2, 3, 4), help="3, or 4 with --fine")
    parser.add_argument(
        "--size", type=float, help="edge of the cubes in m: 500, or 300 with --fine"
    )
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    args = parser.parse_args(argv)
    degree, size = (4, 300.0) if args.fine else (3, 500.0)
    if args.size is not None and not args.size > 0:
        parser.error("--size must be positive")
    try:
        reference = read_reference(args.reference) if args.reference else None
    except (OSError, ValueError) as error:
        parser.error(f"cannot use {args.reference}: {error}")
    args.output.mkdir(parents=True, exist_ok=True)

    start = clock()
    stepper = create_stepper(args.degree or degree, args.size or size)
    receiver = wave.Receivers(stepper.system.function_space, [AXES @ RECEIVER])
    ready = clock()
    turned = stepper.run(receiver)
    report(f"set-up {ready - start:.1f} s, time loop {clock() - ready:.1f} s")
    assert turned is not None
    traces = wave.Traces(turned.times, RECEIVER[None], AXES.T @ turned.values)
    io.write_traces(args.output / "loh1.npz", traces, MPI.COMM_WORLD)

    times = reference[0] if reference else traces.times
    ours = CubicSpline(traces.times, traces.values[0], axis=1)(times)
    seismograms, misfits = {"computed": ours}, {}
    if reference:
        seismograms["reference"] = theirs = reference[1]
        misfits["smoothed"] = relative_error(smoothed(times, ours), smoothed(times, theirs))
        misfits["unsmoothed"] = relative_error(ours, theirs)
    for name, misfit in misfits.items():
        report(f"{name} misfit {misfit:.4f}")
    save(plot(times, seismograms), args.output / "loh1.png")
    return misfits


if __name__ == "__main__":
    main()
