"""Run the SCEC benchmarks LOH.1 and LOH.3: an earthquake under a soft layer.

A layer of 1 km lies on a half-space, with z down and a free surface at z = 0. A strike-slip point
source acts at a depth of 2 km, and the receiver is on the surface at (6, 8) km. LOH.3 adds
attenuation. The source reaches 6 Hz. The default mesh resolves half of that, and the rest rings:
compare smoothed seismograms, or pass --fine. The result is held to a wavenumber integration, and
with --reference to a published seismogram as well.

The source is symmetric about the vertical planes x = y and x = -y. The mesh is therefore turned by
45 degrees and covers one quarter of the ground, which changes nothing in the solution.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, sosfiltfilt

import basix_masslump as ml
from basix_masslump import io, lattice, meshing, wave
from support.layered_ground import strike_slip_under_a_layer
from support.measurements import clock, relative_error, report, save
from support.mirrors import mirror_conditions

THICKNESS, DEPTH, DURATION = 1000.0, 2000.0, 9.0
MEDIA = {"density": (2600, 2700), "vp": (4000, 6000), "vs": (2000, 3464)}
MOMENT = 1e18 * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
RECEIVER = np.array([6000.0, 8000.0, 0.0])
# The rows are the mesh's axes. Along them the receiver is at (9.9, 1.4, 0) km.
AXES = np.array([[1, 1, 0], [-1, 1, 0], [0, 0, np.sqrt(2)]]) / np.sqrt(2)
# The far corner of the box that holds the source and the receiver. The rest is a PML.
CORNER = np.array([10400.0, 2000.0, 2700.0])
# The speeds of LOH.3 are phase speeds at one frequency.
QUALITIES, FREQUENCY = {"qp": (120, 155.9), "qs": (40, 69.3)}, 2.5
WAVELET, BAND = wave.Gaussian(0.06, delay=0.36), (0.3, 5.0)


def layered(pair: tuple[float, float]) -> Callable[[np.ndarray], np.ndarray]:
    """Return the material that has one value in the layer and another below."""
    return lambda x: np.where(x[2] < THICKNESS, *pair)


def planes(start: float, end: float, size: float, more: int = 0) -> np.ndarray:
    """Return evenly spaced planes from start to end, and `more` beyond."""
    count = int(np.ceil((end - start) / size))
    return start + (end - start) / count * np.arange(count + more + 1)


def lattice_mesh(size: float) -> Mesh:
    """Return a lattice with four cells around the box. They are taller in the fast half-space."""
    layer, below = planes(0, THICKNESS, size), planes(THICKNESS, CORNER[2], 1.5 * size, 4)
    axes = [*(planes(0, end, size, 4) for end in CORNER[:2]), np.append(layer, below[1:])]
    counts = [len(along) - 1 for along in axes]
    mesh = lattice.create_box(MPI.COMM_WORLD, [(0, 0, 0), counts], 1, interfaces=[len(layer) - 1])
    for coordinate, along in zip(mesh.geometry.x.T, axes):
        coordinate[:] = np.interp(coordinate, np.arange(len(along)), along)
    return mesh


def create_stepper(degree: int, size: float, *, lossy: bool, gmsh: bool) -> wave.Dablain:
    """Set the problem up, and print what it will take."""
    element = ml.element("tetrahedron", degree, shape=(3,))
    density, vp, vs = map(layered, MEDIA.values())
    if gmsh:  # The mirrors get no PML, so the other sides get theirs from a larger box.
        box, frequency = [np.zeros(3), CORNER + 5 * size], MEDIA["vs"][0] / size
        mesh = meshing.for_waves(
            MPI.COMM_WORLD, box, vs, frequency, element, interfaces=[THICKNESS], up=-1
        ).mesh
    else:
        mesh = lattice_mesh(size)
    V = fem.functionspace(mesh, element)
    qualities = {name: layered(pair) for name, pair in QUALITIES.items()}
    loss = wave.Attenuation((0.25, 6), reference=FREQUENCY, **qualities)
    system = wave.elastic(
        V,
        density=density,
        vp=vp,
        vs=vs,
        bcs=mirror_conditions(V),
        attenuation=loss if lossy else None,
        pml=wave.PML([np.zeros(3), CORNER], frequency=1),
        dtype=np.float32,
    )
    # A quarter of the ground takes a quarter of the moment.
    source = wave.MomentSource(system, (0, 0, DEPTH), WAVELET, moment=AXES @ MOMENT @ AXES.T / 4)
    stepper = wave.Dablain(system, (0, DURATION), sources=[source], local_steps=True)
    report(
        f"degree {degree}, {mesh.topology.index_map(3).size_global:,} cells, "
        f"{V.dofmap.index_map.size_global:,} nodes, {stepper.num_steps} steps"
    )
    return stepper


def exact(times: np.ndarray, *, lossy: bool) -> np.ndarray:
    """Return the three components of the seismogram, by wavenumber integration."""
    media = {**MEDIA, **(QUALITIES if lossy else {})}
    return MOMENT[0, 1] * strike_slip_under_a_layer(
        RECEIVER[:2],
        times,
        WAVELET,
        thickness=THICKNESS,
        depth=DEPTH,
        media=media,
        reference=FREQUENCY,
    )


def band_passed(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Apply a Butterworth band-pass of order 4 forwards and backwards, and keep t <= 8 s."""
    sections = butter(4, BAND, "bandpass", fs=1 / np.diff(times).mean(), output="sos")
    return sosfiltfilt(sections, values)[:, times <= 8]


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
    if len(steps) < 30 or steps.mean() >= 0.5 / BAND[1]:
        raise ValueError(f"it has too few samples for a filter at {BAND[1]:g} Hz")
    return table[:, 0], table[:, 1:].T


def plot(times: np.ndarray, seismograms: dict[str, np.ndarray], name: str) -> Figure:
    """Draw each component as recorded and smoothed."""
    figure = Figure(figsize=(13, 7), layout="constrained")
    axes = figure.subplots(3, 2, sharex=True)
    for (label, values), style in zip(seismograms.items(), ("C3-", "k--", "C0:")):
        for column, curves in zip(axes.T, (values, smoothed(times, values))):
            for panel, curve, axis in zip(column, curves, "xyz"):
                panel.plot(times[: len(curve)], curve, style, linewidth=1, label=label)
                panel.set_ylabel(f"{axis} displacement (m)")
    for column, title in zip(axes.T, (f"{name} at (6, 8, 0) km", "Smoothed over 0.12 s")):
        column[0].set_title(title)
        column[-1].set_xlabel("time (s)")
    axes[0, 0].legend()
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    """Run the benchmark, and return its misfits."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--reference", type=Path, metavar="FILE", help="CSV with a header: t, x, y, z in s and m"
    )
    parser.add_argument("--loh3", action="store_true", help="add attenuation")
    parser.add_argument(
        "--gmsh", action="store_true", help="mesh with Gmsh, for S waves as short as --size"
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
    stepper = create_stepper(
        args.degree or degree, args.size or size, lossy=args.loh3, gmsh=args.gmsh
    )
    receiver = wave.Receivers(stepper.system, [AXES @ RECEIVER])
    ready = clock()
    turned = stepper.run(receiver)
    report(f"set-up {ready - start:.1f} s, time loop {clock() - ready:.1f} s")
    assert turned is not None
    traces = wave.Traces(turned.times, RECEIVER[None], AXES.T @ turned.values)
    case = "loh3" if args.loh3 else "loh1"
    io.write_traces(args.output / f"{case}.npz", traces, MPI.COMM_WORLD)

    times = reference[0] if reference else traces.times
    ours = CubicSpline(traces.times, traces.values[0], axis=1)(times)
    seismograms, misfits = {"computed": ours, "exact": exact(times, lossy=args.loh3)}, {}
    if traces.dt < 0.5 / BAND[1]:
        misfits["exact, band-passed"] = relative_error(
            *(band_passed(times, v) for v in seismograms.values())
        )
    if reference:
        seismograms["reference"] = theirs = reference[1]
        misfits["band-passed"] = relative_error(*(band_passed(times, v) for v in (ours, theirs)))
        misfits["smoothed"] = relative_error(smoothed(times, ours), smoothed(times, theirs))
        misfits["unsmoothed"] = relative_error(ours, theirs)
    for name, misfit in misfits.items():
        report(f"{name} misfit {misfit:.4f}")
    save(plot(times, seismograms, "LOH.3" if args.loh3 else "LOH.1"), args.output / f"{case}.png")
    return misfits


if __name__ == "__main__":
    main()
