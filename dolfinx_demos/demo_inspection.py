"""An ultrasonic inspection: the thickness of a steel wall with a pit of corrosion in its back.

A probe sends a tone burst into the wall, and its A-scan shows the echo of the pit before that of
the back wall. The probe touches the steel, or with `--immersion` stands off in water. The model is
a section in plane strain, in SI units, and y is the depth. The results are inspection.csv,
inspection.png, and snapshots of the stress for ParaView in inspection.pvd.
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
WATER, SOUND, GAP = 1000.0, 1480.0, 9e-3
CYCLES, PRESSURE, STROKE = 3, 1e5, 1e-9
BAND = 1 + 2 / CYCLES  # How far the burst's spectrum reaches, over its frequency.
AREA = 64 / 45 * RADIUS  # The integral of `grip`.
COMM, EYE = MPI.COMM_WORLD, ufl.Identity(2)


def back_wall(x: np.ndarray) -> np.ndarray:
    """Return the depth of the back wall. The pit's floor is flat, and narrower than the beam."""
    return THICKNESS - PIT * np.exp(-(((x[0] - 2e-3) / 4e-3) ** 6))


def stress(u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return the stress in steel."""
    lam, mu = DENSITY * (VP**2 - 2 * VS**2), DENSITY * VS**2
    return lam * ufl.div(u) * EYE + 2 * mu * ufl.sym(ufl.grad(u))


def grip(x: np.ndarray) -> np.ndarray:
    """Return the probe's strength. It fades towards the rim, so no cell needs to end there."""
    return (1 - np.minimum(abs(x[0]) / RADIUS, 1) ** 4) ** 2


def in_contact(args: argparse.Namespace, burst: wave.ToneBurst) -> tuple:
    """Return the system, the probe as a source and as a receiver, and the stepper's stress."""
    # The back wall is the mesher's surface, so the probe sits on its bottom: the facets with tag 3.
    element, highest = ml.element("triangle", args.degree, shape=(2,)), BAND * args.frequency
    box = [(-WIDTH / 2, 0), (WIDTH / 2, THICKNESS)]
    mesh, _, facets = meshing.for_waves(COMM, box, VS, highest, element, surface=back_wall)
    V = fem.functionspace(mesh, element)
    v, face, push = ufl.TestFunction(V), ml.ds_mass(V, subdomain_data=facets)(3), fem.Function(V)
    push.interpolate(lambda x: np.outer([0, 1], grip(x)))
    source: wave.Load | wave.Driven
    if args.drive == "traction":
        # A soft probe presses on the wall, and reads how far its face moves.
        bcs, source = [], wave.Load(PRESSURE * ufl.dot(push, v) * face, burst)
        probe = wave.Probe(ufl.dot(push, v) / AREA * face, names=["mean displacement (m)"])
    else:
        # A stiff one moves the wall, and reads the stress on its face.
        held = fem.locate_dofs_geometrical(V, lambda x: (abs(x[0]) < RADIUS) & (x[1] < 1e-9))
        bcs = [fem.dirichletbc(push, held)]
        source = wave.Driven(bcs[0], lambda t: STROKE * burst(t))
        probe = wave.Probe(stress(v)[1, 1] * push[1] / AREA * face, names=["mean stress (Pa)"])
    system = wave.elastic(V, density=DENSITY, vp=VP, vs=VS, bcs=bcs, absorbing=facets.find(2))
    return system, source, probe, lambda stepper: stress(stepper.u)


def immersed(args: argparse.Namespace, burst: wave.ToneBurst) -> tuple:
    """Return the same for a probe in a rigid baffle, with water between it and the wall."""
    element, highest = ml.element("triangle", args.degree, shape=(2,)), BAND * args.frequency
    box = [(-WIDTH / 2, -GAP), (WIDTH / 2, THICKNESS)]
    slowest = (lambda x: VS * (x[1] > 0), SOUND)
    mesh, cells, facets = meshing.for_waves(
        COMM, box, slowest, highest, element, surface=back_wall, interfaces=[0]
    )
    pairs = {"density": (DENSITY, WATER), "vp": (VP, SOUND), "vs": (VS, 0)}
    materials = {name: wave.by_tag(cells, {1: a, 2: b}) for name, (a, b) in pairs.items()}
    V = fem.functionspace(mesh, element)
    system = wave.elastoacoustic(V, **materials, rigid=facets.find(3), absorbing=facets.find(2))

    # The face's acceleration is a load on the pressure, which has the scalar element.
    Q = fem.functionspace(mesh, ml.element("triangle", args.degree))
    push, solid = fem.Function(Q), fem.Function(fem.functionspace(mesh, ("DG", 0)))
    push.interpolate(grip)
    mean = push / AREA * ufl.TestFunction(Q) * ml.ds_mass(Q, subdomain_data=facets)(3)
    strength = AREA * PRESSURE * 2 * np.pi * args.frequency / (WATER * SOUND)
    source = wave.Load(mean, lambda t: strength * burst(t))
    probe = wave.Probe(mean, names=["mean pressure (Pa)"])
    solid.interpolate(lambda x: x[1] > 0)
    return system, source, probe, lambda s: solid * stress(s.u) - (1 - solid) * s.pressure * EYE


def echoes(scan: wave.Traces, length: float, delay: float) -> np.ndarray:
    """Return the depths of the two strongest echoes from within the steel.

    The burst lasts for `length`, and takes the time `delay` to reach the steel.
    """
    envelope, times = abs(hilbert(scan.differentiate().values[0, 0])), scan.times - 2 * delay
    peaks = find_peaks(envelope, distance=length / scan.dt / 2)[0]
    peaks = peaks[times[peaks] > 1.5 * length]
    strongest = np.sort(peaks[np.argsort(envelope[peaks])[-2:]])
    return VP * (times[strongest] - length / 2) / 2


def plot(scan: wave.Traces, frames: dict, length: float, delay: float) -> Figure:
    """Draw frames, which are rows of x, y and stress, over the A-scan."""
    figure = Figure(figsize=(13, 6), layout="constrained")
    upper, lower = np.asarray(figure.subfigures(2, height_ratios=[1, 1.1]))
    limit = 0.5 * max(abs(rows[:, 2]).max() for rows in frames.values()) / 1e3
    line = np.linspace(-WIDTH / 2, WIDTH / 2, 400)
    panels = upper.subplots(1, len(frames), sharey=True)
    for panel, (t, rows) in zip(panels, frames.items()):
        x, y, values = rows.T * [[1e3], [1e3], [1e-3]]
        image = panel.tripcolor(
            x, y, values, shading="gouraud", cmap="RdBu_r", clim=(-limit, limit)
        )
        panel.fill_between(
            1e3 * line, 1e3 * back_wall(line[None]), 1e3 * THICKNESS + 1, color="0.3"
        )
        panel.plot([-1e3 * RADIUS, 1e3 * RADIUS], [y.min()] * 2, "k", linewidth=5, clip_on=False)
        panel.set(title=f"{1e6 * t:.1f} µs", xlabel="x (mm)", aspect="equal")
        panel.set(xlim=1e3 * line[[0, -1]], ylim=(1e3 * THICKNESS + 1, y.min()))
    panels[0].set_ylabel("depth (mm)")
    upper.colorbar(image, ax=panels, label="stress yy (kPa)", shrink=0.8)
    axes = lower.subplots()
    axes.plot(1e6 * scan.times, scan.values[0, 0], "k", linewidth=1)
    for name, depth in (("pit", THICKNESS - PIT), ("back wall", THICKNESS)):
        arrival = 1e6 * (2 * (delay + depth / VP) + np.array([0, length]))
        axes.axvspan(*arrival, color="C1" if name == "pit" else "C0", alpha=0.2, label=name)
    axes.set(xlabel="time (µs)", ylabel="".join(scan.names or ()), title="A-scan")
    if delay:  # Most of the sound returns from the front wall, and dwarfs the rest.
        late = scan.times > 2 * delay + 1.5 * length
        axes.set_ylim(3 * abs(scan.values[0, 0, late]).max() * np.array([-1, 1]))
    axes.legend(title="expected echo")
    return figure


def main(argv: Sequence[str] | None = None) -> np.ndarray:
    """Run the inspection, and return the depths of the pit and the back wall by their echoes."""
    parser = argparse.ArgumentParser(description=__doc__)
    coupling = parser.add_mutually_exclusive_group()
    coupling.add_argument("--drive", choices=["traction", "displacement"], default="traction")
    coupling.add_argument("--immersion", action="store_true", help="send the burst through water")
    parser.add_argument("--frequency", type=positive, default=2.25e6, help="in Hz (2.25e6)")
    parser.add_argument("--degree", type=int, choices=range(1, 7), default=4)
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    args = parser.parse_args(argv)
    io.check_writable(record := args.output / "inspection.csv")

    burst, length = wave.ToneBurst(args.frequency, CYCLES), CYCLES / args.frequency
    system, source, probe, stress_of = (immersed if args.immersion else in_contact)(args, burst)
    report(wave.survey(system))
    delay = GAP / SOUND if args.immersion else 0
    end = 2 * delay + 2.1 * THICKNESS / VP + length  # Just after the back wall's echo.
    stepper = wave.Dablain(system, (0, end), sources=[source], local_steps=True)

    # Any UFL expression can be written. We pause three times, and keep one component to draw.
    sigma, mesh, frames = stress_of(stepper), stepper.u.function_space.mesh, {}
    snapshots = io.SnapshotWriter(args.output / "inspection.pvd", sigma, name="stress")
    W = fem.functionspace(mesh, ("Lagrange", args.degree))
    normal, expression = (
        fem.Function(W),
        fem.Expression(sigma[1, 1], W.element.interpolation_points),
    )
    for way in (0.5, 0.95, 1.4):
        stepper.run(probe, until=delay + way * THICKNESS / VP + length / 2)
        snapshots.write(stepper.t)
        normal.interpolate(expression)
        rows = np.column_stack([W.tabulate_dof_coordinates()[:, :2], normal.x.array])
        frames[stepper.t] = np.vstack(mesh.comm.allgather(rows[: W.dofmap.index_map.size_local]))
    scan = stepper.run(probe)

    io.write_traces(record, scan)
    depths = echoes(scan, length, delay)
    report(f"Echoes from {np.round(1e3 * depths, 2)} mm; the wall is 18 and 25 mm thick")
    save(plot(scan, frames, length, delay), args.output / "inspection.png")
    return depths


if __name__ == "__main__":
    main()
