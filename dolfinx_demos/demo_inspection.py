"""An ultrasonic inspection: the thickness of a steel wall with a pit of corrosion in its back.

A probe sends a tone burst into the wall, and its A-scan shows the echo of the pit before that of
the back wall. The model is a section in plane strain, in SI units, and y is the depth. The results
are inspection.csv, inspection.png, and snapshots of the stress for ParaView in inspection.pvd.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from scipy.signal import find_peaks, hilbert

import basix_masslump as ml
from basix_masslump import io, meshing, wave
from support.measurements import positive, report, save

DENSITY, VP, VS = 7850.0, 5900.0, 3230.0
WIDTH, THICKNESS, PIT, RADIUS = 50e-3, 25e-3, 7e-3, 6e-3
CYCLES, PRESSURE, STROKE = 3, 1e5, 1e-9


def back_wall(x: np.ndarray) -> np.ndarray:
    """Return the depth of the back wall. The pit's floor is flat, and narrower than the beam."""
    return THICKNESS - PIT * np.exp(-(((x[0] - 2e-3) / 4e-3) ** 6))


def stress(u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return the stress in steel."""
    lam, mu = DENSITY * (VP**2 - 2 * VS**2), DENSITY * VS**2
    return lam * ufl.div(u) * ufl.Identity(2) + 2 * mu * ufl.sym(ufl.grad(u))


def set_up(args: argparse.Namespace) -> tuple[wave.Dablain, wave.Probe]:
    """Return the stepper, and the probe as a receiver."""
    # The back wall is the mesher's surface, so the probe sits on its bottom: the facets with tag 3.
    burst, box = wave.ToneBurst(args.frequency, CYCLES), [(-WIDTH / 2, 0), (WIDTH / 2, THICKNESS)]
    element, highest = ml.element("triangle", args.degree, shape=(2,)), 5 / 3 * args.frequency
    mesh, _, facets = meshing.for_waves(
        MPI.COMM_WORLD, box, VS, highest, element, surface=back_wall
    )
    V = fem.functionspace(mesh, element)
    v, face = ufl.TestFunction(V), ml.ds_mass(V, subdomain_data=facets)(3)

    # The probe's grip fades towards its rim, so the mesh need not know where that is.
    grip = fem.Function(V)
    grip.interpolate(lambda x: np.outer([0, 1], (1 - np.minimum(abs(x[0]) / RADIUS, 1) ** 4) ** 2))
    mean = grip / (64 / 45 * RADIUS)
    if args.drive == "traction":
        # A soft probe presses on the wall, and reads how far its face moves.
        bcs, source = [], wave.Load(PRESSURE * ufl.dot(grip, v) * face, burst)
        probe = wave.Probe([ufl.dot(mean, v) * face], names=["displacement (m)"])
    else:
        # A stiff one moves the wall, and reads the stress on its face.
        stroke = fem.Function(V)
        stroke.x.array[:] = STROKE * grip.x.array
        held = fem.locate_dofs_geometrical(V, lambda x: (abs(x[0]) < RADIUS) & (x[1] < 1e-9))
        bcs = [fem.dirichletbc(stroke, held)]
        source = wave.Driven(bcs[0], burst)
        probe = wave.Probe([stress(v)[1, 1] * mean[1] * face], names=["stress (Pa)"])
    system = wave.elastic(V, density=DENSITY, vp=VP, vs=VS, bcs=bcs, absorbing=facets.find(2))
    report(wave.survey(system))
    end = 2.2 * THICKNESS / VP + 1.5 * CYCLES / args.frequency
    return wave.Dablain(system, (0, end), sources=[source], local_steps=True), probe


def echoes(scan: wave.Traces, frequency: float) -> np.ndarray:
    """Return the depths of the two strongest echoes: half the way that sound covers until then."""
    envelope, length = abs(hilbert(scan.differentiate().values[0, 0])), CYCLES / frequency
    peaks = find_peaks(envelope, distance=length / scan.dt / 2)[0]
    peaks = peaks[scan.times[peaks] > 1.5 * length]
    strongest = np.sort(peaks[np.argsort(envelope[peaks])[-2:]])
    return VP * (scan.times[strongest] - length / 2) / 2


def plot(scan: wave.Traces, frames: dict[float, np.ndarray], frequency: float) -> Figure:
    """Draw frames, which are rows of x, y and stress, over the A-scan."""
    figure = Figure(figsize=(13, 6), layout="constrained")
    upper, lower = figure.subfigures(2, height_ratios=[1, 1.1])
    limit = 0.5 * max(abs(rows[:, 2]).max() for rows in frames.values()) / 1e3
    line = np.linspace(-WIDTH / 2, WIDTH / 2, 400)
    panels = upper.subplots(1, len(frames), sharey=True)
    for panel, (t, rows) in zip(panels, frames.items()):
        x, y, values = rows.T * [[1e3], [1e3], [1e-3]]
        image = panel.tripcolor(
            x, y, values, shading="gouraud", cmap="RdBu_r", clim=(-limit, limit)
        )
        panel.fill_between(1e3 * line, 1e3 * back_wall([line]), 1e3 * THICKNESS + 1, color="0.3")
        panel.plot([-1e3 * RADIUS, 1e3 * RADIUS], [y.min()] * 2, "k", linewidth=5, clip_on=False)
        panel.set(title=f"{1e6 * t:.1f} µs", xlabel="x (mm)", aspect="equal")
        panel.set(xlim=1e3 * line[[0, -1]], ylim=(1e3 * THICKNESS + 1, y.min()))
    panels[0].set_ylabel("depth (mm)")
    upper.colorbar(image, ax=panels, label="stress yy (kPa)", shrink=0.8)
    axes = lower.subplots()
    axes.plot(1e6 * scan.times, scan.values[0, 0], "k", linewidth=1)
    for name, depth in (("pit", THICKNESS - PIT), ("back wall", THICKNESS)):
        arrival = 1e6 * (2 * depth / VP + np.array([0, CYCLES / frequency]))
        axes.axvspan(*arrival, color="C1" if name == "pit" else "C0", alpha=0.2, label=name)
    axes.set(xlabel="time (µs)", ylabel=f"mean {scan.names[0]}", title="A-scan")
    axes.legend(title="expected echo")
    return figure


def main(argv: Sequence[str] | None = None) -> np.ndarray:
    """Run the inspection, and return the depths of the pit and the back wall by their echoes."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drive", choices=["traction", "displacement"], default="traction")
    parser.add_argument("--frequency", type=positive, default=2.25e6, help="in Hz (2.25e6)")
    parser.add_argument("--degree", type=int, choices=range(1, 7), default=4)
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    args = parser.parse_args(argv)
    io.check_writable(record := args.output / "inspection.csv")
    stepper, probe = set_up(args)

    # Any UFL expression can be written. We pause three times, and keep one component to draw.
    sigma, mesh, frames = stress(stepper.u), stepper.u.function_space.mesh, {}
    snapshots = io.SnapshotWriter(args.output / "inspection.pvd", sigma, name="stress")
    W = fem.functionspace(mesh, ("Lagrange", args.degree))
    normal, expression = (
        fem.Function(W),
        fem.Expression(sigma[1, 1], W.element.interpolation_points),
    )
    for way in (0.5, 0.95, 1.4):
        stepper.run(probe, until=way * THICKNESS / VP + CYCLES / args.frequency / 2)
        snapshots.write(stepper.t)
        normal.interpolate(expression)
        rows = np.column_stack([W.tabulate_dof_coordinates()[:, :2], normal.x.array])
        frames[stepper.t] = np.vstack(mesh.comm.allgather(rows[: W.dofmap.index_map.size_local]))
    scan = stepper.run(probe)

    io.write_traces(record, scan)
    depths = echoes(scan, args.frequency)
    report(f"Echoes from {np.round(1e3 * depths, 2)} mm; the wall is 18 and 25 mm thick")
    save(plot(scan, frames, args.frequency), args.output / "inspection.png")
    return depths


if __name__ == "__main__":
    main()
