"""A marine seismic survey: from a gridded model to one SEG-Y file of shots.

A ship tows a source and a streamer of hydrophones over a 2D model, which is treated as a fluid.
`--model marmousi_II_marine.vp` reads Marmousi2. The results are survey.sgy and survey.png.
"""

import argparse
from collections.abc import Sequence

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

import basix_masslump as ml
from basix_masslump import io, meshing, wave
from support import marine
from support.measurements import report, save

TOW_DEPTH, GROUP_SPACING, NEAR_OFFSET = 15.0, 25.0, 100.0


def simulate(model: marine.Model, args: argparse.Namespace) -> tuple[list, dolfinx.mesh.Mesh]:
    """Return the pressure on the streamer, shot by shot, and the mesh."""
    # A Ricker wavelet reaches 2.5 times its peak frequency. The cells follow that wavelength, and
    # their faces the sea bed. Four more cells lie outside the model, where waves are absorbed.
    element, highest = ml.element("triangle", args.degree), 2.5 * args.frequency
    interfaces = [model.bed] if model.bed else []
    mesh, _, facets = meshing.for_waves(
        MPI.COMM_WORLD, model.box, model.vp, highest, element, interfaces=interfaces, pml=4
    )

    # The pressure vanishes on the sea's surface, whose tag is 1. That gives each wave its ghost.
    V = fem.functionspace(mesh, element)
    sea = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, facets.find(1)), V)
    pml = wave.PML(model.box, args.frequency)
    system = wave.acoustic(V, density=model.density, speed=model.vp, bcs=[sea], pml=pml)
    report(wave.survey(system))

    # The system serves all shots. The streamer, a third of the model long, trails the source.
    width = model.box[1, 0]
    offsets = np.arange(NEAR_OFFSET, NEAR_OFFSET + width / 3, GROUP_SPACING)
    shots = []
    for x in np.linspace(0.4, 0.95, args.shots) * width:
        gun = wave.PointSource(system, (x, -TOW_DEPTH), wave.Ricker(args.frequency))
        streamer = wave.Receivers(system, [(x - offset, -TOW_DEPTH) for offset in offsets])
        stepper = wave.Dablain(system, (0, args.end), sources=[gun], local_steps=True)
        shots.append(stepper.run(streamer))
    return shots, mesh


def plot(model: marine.Model, shots: list[wave.Traces], triangles: np.ndarray) -> Figure:
    """Draw the model with its mesh and the shots' positions, and up to five gathers."""
    figure = Figure(figsize=(12, 9), layout="constrained")
    upper, lower = np.asarray(figure.subfigures(2))
    section = upper.subplots()
    marine.draw_model(section, model.vp, "vp (m/s)")
    corners = np.arange(3 * len(triangles)).reshape(-1, 3)
    section.triplot(*triangles.reshape(-1, 2).T / 1e3, corners, "k-", linewidth=0.15)
    section.plot(*np.transpose([shot.source for shot in shots]) / 1e3, "r*", markersize=12)
    numbers = range(0, len(shots), (len(shots) + 4) // 5)
    panels = lower.subplots(1, len(numbers), sharey=True, squeeze=False)[0]
    for panel, number in zip(panels, numbers):
        marine.draw_gather(panel, shots[number], f"shot {number + 1}")
    panels[0].set_ylabel("time (s)")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    """Run the survey, and write its shots and their picture."""
    parser = argparse.ArgumentParser(description=__doc__)
    marine.add_options(parser, frequency=7.0, end=3.5)
    parser.add_argument("--shots", type=int, default=4, help="the number of shots (4)")
    args = parser.parse_args(argv)
    if args.shots < 1:
        parser.error("--shots must be at least 1")
    io.check_writable(record := args.output / "survey.sgy")

    model = marine.load(args, elastic=False)
    shots, mesh = simulate(model, args)
    # A list becomes one file, with shot numbers, positions and offsets in the headers.
    shots = [shot.resample(0.004) for shot in shots]
    io.write_traces(record, shots)
    report(f"Wrote {record}")
    triangles = mesh.comm.allgather(mesh.geometry.x[mesh.geometry.dofmaps[0], :2])
    save(plot(model, shots, np.vstack(triangles)), args.output / "survey.png")


if __name__ == "__main__":
    main()
