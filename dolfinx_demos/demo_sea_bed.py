"""A shot in the sea over an elastic sea bed, recorded on a streamer and by geophones on the bed.

`--model marmousi_II_marine.vp` reads elastic Marmousi2 with its layer of water. The results are
streamer.sgy, sea_bed.sgy and sea_bed.png.
"""

import argparse
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

import basix_masslump as ml
from basix_masslump import io, meshing, wave
from support import marine
from support.measurements import report, save

TOW_DEPTH, GROUP_SPACING = 15.0, 25.0


def simulate(model: marine.Model, args: argparse.Namespace) -> tuple[wave.Traces, wave.Traces]:
    """Return the pressure on the streamer, and the velocity of the sea bed."""
    vp, vs, density, box, bed = model
    if bed is None:
        raise SystemExit("error: the model needs water, where vs is 0, along its whole top.")

    # Cell faces follow the sea bed. The cells follow the S wavelength, or in water that of sound.
    element, highest = ml.element("triangle", args.degree, shape=(2,)), 2.5 * args.frequency
    data = meshing.for_waves(
        MPI.COMM_WORLD, box, (vs, vp), highest, element, interfaces=[bed], pml=4
    )
    V = fem.functionspace(data.mesh, element)
    pml = wave.PML(box, args.frequency)
    system = wave.elastoacoustic(V, density=density, vp=vp, vs=vs, pml=pml)
    report(wave.survey(system))

    # The geophones are dug in, since water slips along the bed: on it there are two displacements.
    gun = wave.PointSource(system, (0.4 * box[1, 0], -TOW_DEPTH), wave.Ricker(args.frequency))
    line = np.arange(0.05 * box[1, 0], 0.95 * box[1, 0], GROUP_SPACING)
    streamer = wave.Receivers(system, [(at, -TOW_DEPTH) for at in line], quantity="pressure")
    geophones = wave.Receivers(system, np.column_stack([line, bed([line]) - 1]))
    stepper = wave.Dablain(system, (0, args.end), sources=[gun], local_steps=True)
    pressure, displacement = stepper.run([streamer, geophones])
    return pressure, displacement.differentiate()


def plot(model: marine.Model, pressure: wave.Traces, velocity: wave.Traces) -> Figure:
    """Draw vs with the source and the receivers, over their gathers."""
    figure = Figure(figsize=(12, 9), layout="constrained")
    upper, lower = np.asarray(figure.subfigures(2))
    section = upper.subplots()
    marine.draw_model(section, model.vs, "vs (m/s)")
    section.plot(*pressure.points[::8].T / 1e3, "w.", *velocity.points[::8].T / 1e3, "wv")
    section.plot(*np.asarray(pressure.source) / 1e3, "r*", markersize=14, clip_on=False)
    panels = lower.subplots(1, 3, sharey=True)
    marine.draw_gather(panels[0], pressure, "streamer: pressure")
    marine.draw_gather(panels[1], velocity, "sea bed: vertical velocity", 1)
    marine.draw_gather(panels[2], velocity, "sea bed: horizontal velocity", 0)
    panels[0].set_ylabel("time (s)")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    """Run the shot, and write its traces and their picture."""
    parser = argparse.ArgumentParser(description=__doc__)
    marine.add_options(parser, frequency=5.0, end=4.0)
    args = parser.parse_args(argv)
    records = [args.output / "streamer.sgy", args.output / "sea_bed.sgy"]
    for record in records:
        io.check_writable(record)

    model = marine.load(args, elastic=True)
    gathers = [traces.resample(0.004) for traces in simulate(model, args)]
    for record, traces in zip(records, gathers):
        io.write_traces(record, traces)
        report(f"Wrote {record}")
    save(plot(model, *gathers), args.output / "sea_bed.png")


if __name__ == "__main__":
    main()
