"""An elastic shot: a buried vertical force under a slow layer, recorded along the surface.

The mesh is a lattice box, or any file of tetrahedra or triangles in metres whose last coordinate
points up. The layer, the source and the receivers follow from its shape, and the frequency from
what its cells resolve. The results are elastic_shot.npz and elastic_shot.png.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem

import basix_masslump as ml
from basix_masslump import io, lattice, wave

# The top quarter of the model and the rest, in SI units.
LAYER = {"density": 2600.0, "vp": 4000.0, "vs": 2000.0}
BEDROCK = {"density": 2700.0, "vp": 6000.0, "vs": 3464.0}
RECEIVERS = 41
FRAMES = 20


class Outline:
    """The boundary of a mesh: where it is, and which way it faces."""

    def __init__(self, mesh: dolfinx.mesh.Mesh):
        self.comm, dim = mesh.comm, mesh.topology.dim
        if mesh.geometry.dim != dim:
            raise ValueError("The shot needs a solid, but this mesh is a surface in space.")
        x = mesh.geometry.x[:, :dim]
        self.low = np.min(self.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
        self.high = np.max(self.comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)

        mesh.topology.create_connectivity(dim - 1, dim)
        self.facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        nodes = dolfinx.mesh.entities_to_geometry(mesh, dim - 1, self.facets)
        self.curved = nodes.shape[1] > dim
        self.corners = x[nodes[:, :dim]]

        # A normal is orthogonal to its facet's edges, and points away from its cell.
        links = mesh.topology.connectivity(dim - 1, dim)
        cells = links.array[links.offsets[self.facets]]
        outward = self.corners[:, 0] - x[mesh.geometry.dofmaps[0][cells, : dim + 1]].mean(axis=1)
        normals = np.linalg.svd(self.corners[:, 1:] - self.corners[:, :1]).Vh[:, -1]
        self.upward = normals[:, -1] * np.sign((normals * outward).sum(axis=1))

    def drill(self, position: np.ndarray) -> tuple[float, float]:
        """Return the heights at which a vertical well enters and leaves the mesh, or -inf."""
        corners = self.corners[abs(self.upward) > 1e-6]
        edges = corners[:, 1:] - corners[:, :1]
        offsets = position - corners[:, 0, :-1]
        weights = np.linalg.solve(edges[..., :-1].transpose(0, 2, 1), offsets[..., None])[..., 0]
        hit = (weights.min(axis=1) > -1e-12) & (weights.sum(axis=1) < 1 + 1e-12)
        heights = corners[:, 0, -1] + (weights * edges[..., -1]).sum(axis=1)
        if self.curved:
            # The true surface may sag below the plane through a facet's corners.
            heights -= 0.1 * np.linalg.norm(edges, axis=2).max(axis=1)
        floor = self.upward[abs(self.upward) > 1e-6] < 0
        top = self.comm.allreduce(heights[hit & ~floor].max(initial=-np.inf), MPI.MAX)
        below = heights[hit & floor & (heights < top)]
        return top, self.comm.allreduce(below.max(initial=-np.inf), MPI.MAX)

    def acquisition(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a buried source, and receivers on the surface along the middle line in x."""
        line = np.tile((self.low + self.high)[:-1] / 2, (RECEIVERS, 1))
        line[:, 0] = self.low[0] + np.linspace(0.1, 0.9, RECEIVERS) * (self.high - self.low)[0]
        top, bottom = np.transpose([self.drill(position) for position in line])
        inside = np.isfinite(bottom)
        if not inside.any():
            raise ValueError("The line of receivers, along x through the middle, misses the mesh.")
        stations = np.column_stack([line, top])[inside]
        shot = len(stations) // 5
        source = stations[shot].copy()
        source[-1] -= 0.15 * (source[-1] - bottom[inside][shot])
        return source, stations


def shoot(mesh: dolfinx.mesh.Mesh, args: argparse.Namespace) -> wave.Traces:
    """Run the shot on a mesh, and return the displacement at the receivers."""

    def say(text: object) -> None:
        if mesh.comm.rank == 0:
            print(text, flush=True)

    dim = mesh.topology.dim
    outline = Outline(mesh)
    extent = outline.high - outline.low
    position, stations = outline.acquisition()

    # What faces up is the free surface. Waves leave through the rest of the boundary.
    def layered(name: str) -> object:
        interface = outline.high[-1] - extent[-1] / 4
        return lambda x: np.where(x[dim - 1] > interface, LAYER[name], BEDROCK[name])

    V = fem.functionspace(mesh, ml.element(mesh.basix_cell(), args.degree, shape=(dim,)))
    system = wave.elastic(
        V,
        density=layered("density"),
        vp=layered("vp"),
        vs=layered("vs"),
        absorbing=outline.facets[outline.upward < 0.1],
        kernel=args.kernel,
    )

    # A Ricker wavelet reaches 2.5 times its peak frequency, and the mesh must resolve that.
    survey = wave.survey(system, error=0.01)
    frequency = args.frequency or float(f"{survey.max_frequency / 2.5:.2g}")
    end = args.end or 3 / frequency + 0.7 * extent[0] / LAYER["vs"]
    say(f"{survey}\nA Ricker wavelet of {frequency:g} Hz, until {end:.3g} s")
    source = wave.PointSource(
        V, position, wave.Ricker(frequency), amplitude=-1e12 * np.eye(dim)[-1]
    )
    stepper = wave.Dablain(system, (0, end), dt=survey.dt, check_dt=False, sources=[source])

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
    traces = stepper.run(wave.Receivers(V, stations), callback=save, every=every)
    if stepper.step % every:
        save(stepper)
    assert traces is not None
    return traces


def positive(text: str) -> float:
    """Parse a positive number."""
    if not 0 < float(text) < np.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a positive number")
    return float(text)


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
