"""An elastic shot: a buried vertical force under a slow layer, recorded along the surface.

The mesh is a lattice box, or any file of tetrahedra or triangles in metres whose last coordinate
points up. The layer, the source and the receivers follow from its shape, and the frequency from
what its cells resolve. The results are elastic_shot.npz and elastic_shot.png.
"""

import argparse
import contextlib
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem

import basix_masslump as ml
from basix_masslump import io, lattice, wave
from support.measurements import positive

# The top quarter of the model and the rest, in SI units.
LAYER = {"density": 2600.0, "vp": 4000.0, "vs": 2000.0}
BEDROCK = {"density": 2700.0, "vp": 6000.0, "vs": 3464.0}
RECEIVERS = 41
FRAMES = 20


def acquisition(mesh: dolfinx.mesh.Mesh, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a buried source, and receivers on the surface along the middle line in x."""
    line = np.tile(box.mean(axis=0)[:-1], (RECEIVERS, 1))
    line[:, 0] = box[0, 0] + np.linspace(0.1, 0.9, RECEIVERS) * np.ptp(box[:, 0])
    try:
        stations = wave.on_surface(mesh, line)
    except ValueError as error:
        # The mesh does not fill its box, so we keep the positions that have ground under them.
        found = []
        for position in line:
            with contextlib.suppress(ValueError):
                found.append(wave.on_surface(mesh, [position]))
        if not found:
            raise error
        stations = np.vstack(found)
    top = stations[len(stations) // 5]
    (bottom,) = wave.on_surface(mesh, [top[:-1]], up=-1)
    return top + 0.15 * (bottom - top), stations


def shoot(mesh: dolfinx.mesh.Mesh, args: argparse.Namespace) -> wave.Traces:
    """Run the shot on a mesh, and return the displacement at the receivers."""

    def say(text: object) -> None:
        if mesh.comm.rank == 0:
            print(text, flush=True)

    dim = mesh.topology.dim
    if mesh.geometry.dim != dim:
        raise ValueError("The shot needs a solid, but this mesh is a surface in space.")
    x = mesh.geometry.x[:, :dim]
    low = np.min(mesh.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(mesh.comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
    extent = high - low
    position, stations = acquisition(mesh, np.array([low, high]))

    # What faces up is the free surface. Waves leave through the rest of the boundary.
    def layered(name: str) -> object:
        interface = high[-1] - extent[-1] / 4
        return lambda x: np.where(x[dim - 1] > interface, LAYER[name], BEDROCK[name])

    V = fem.functionspace(mesh, ml.element(mesh.basix_cell(), args.degree, shape=(dim,)))
    system = wave.elastic(
        V,
        density=layered("density"),
        vp=layered("vp"),
        vs=layered("vs"),
        absorbing=wave.buried_facets(mesh),
        kernel=args.kernel,
    )

    # A Ricker wavelet reaches 2.5 times its peak frequency, and the mesh must resolve that.
    survey = wave.survey(system, error=0.01)
    frequency = args.frequency or float(f"{survey.max_frequency / 2.5:.2g}")
    end = args.end or 3 / frequency + 0.7 * extent[0] / LAYER["vs"]
    say(f"{survey}\nA Ricker wavelet of {frequency:g} Hz, until {end:.3g} s")
    source = wave.PointSource(
        system, position, wave.Ricker(frequency), amplitude=-1e12 * np.eye(dim)[-1]
    )
    stepper = wave.Dablain(system, (0, end), sources=[source], local_steps=True)

    if args.checkpoint and mesh.comm.bcast(args.checkpoint.exists()):
        io.read_checkpoint(args.checkpoint, stepper)
        say(f"Resuming from {args.checkpoint} at {stepper.t:.3g} s")
    snapshots = None
    if args.snapshots:
        stepper.u.name = "displacement"
        snapshots = io.SnapshotWriter(args.snapshots, stepper.u, append=stepper.step > 0)

    # The frame comes first, so that a run killed between the two repeats it and loses none.
    def save(stepper: wave.Dablain) -> None:
        if snapshots:
            snapshots.write(stepper.t)
        if args.checkpoint:
            io.write_checkpoint(args.checkpoint, stepper)

    every = max(stepper.num_steps // FRAMES, 1)
    traces = stepper.run(wave.Receivers(system, stations), callback=save, every=every)
    if stepper.step % every:
        save(stepper)
    assert traces is not None
    return traces


def parse(argv: Sequence[str] | None = None) -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--mesh", type=Path, metavar="FILE", help="a mesh file to use in place of the lattice")
    add("--size", type=positive, default=300.0, help="the lattice's cell size in metres (300)")
    add("--degree", type=int, default=3, help="the element's degree (3)")
    add("--kernel", choices=["fast", "forms", "exact"], default="fast")
    add("--frequency", type=positive, help="the peak frequency in Hz (what the mesh resolves)")
    add("--end", type=positive, help="the end time in seconds (when the S wave has crossed)")
    add("--checkpoint", type=Path, metavar="FILE", help="save the run here; resume if it exists")
    add("--snapshots", type=Path, metavar="FILE", help="write frames for ParaView to this .pvd")
    add("--output", type=Path, default=Path("output"), metavar="DIR")
    return parser.parse_args(argv)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the shot, and write its traces and their picture."""
    args, comm = parse(argv), MPI.COMM_WORLD
    record, picture = args.output / "elastic_shot.npz", args.output / "elastic_shot.png"
    try:
        for path in filter(None, (record, picture, args.checkpoint, args.snapshots)):
            io.check_writable(path, comm)
        if args.mesh:
            mesh = io.read_mesh(args.mesh, comm).mesh
        else:
            box = [(0, 0, -2400), (6000, 3000, 0)]
            mesh = lattice.create_box(comm, box, args.size, interfaces=[-600])
        traces = shoot(mesh, args)
    except (OSError, ValueError) as error:
        # The library raises on every rank, so one of them can speak for all.
        raise SystemExit(f"error: {error}" if comm.rank == 0 else 1) from error

    io.write_traces(record, traces, comm)
    if comm.rank == 0:
        figure = traces.plot(normalize=True)
        figure.suptitle("Displacement along the surface; each receiver is scaled by its peak")
        figure.savefig(picture, dpi=130)
        print(f"Wrote {record} and {picture}")


if __name__ == "__main__":
    main()
