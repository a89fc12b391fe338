"""An earthquake under mountains: from a CMT solution to miniSEED and SAC.

x points east, y north and z up, in metres. Stations on the surface record the ground's velocity.
The results are earthquake.mseed, a SAC file for each channel in sac/, and earthquake.png.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure
from obspy.imaging.beachball import beach
from scipy.special import ndtr

import basix_masslump as ml
from basix_masslump import io, meshing, wave
from support.measurements import positive, report, save

# A made-up oblique thrust of magnitude 4.6: Mrr, Mtt, Mpp, Mrt, Mrp and Mtp in N m, where r, t and
# p point up, south and east. Catalogues often give dyne cm, which are 1e-7 N m.
CMT = 1e15 * np.array([7.2, -1.5, -5.7, 2.1, -4.4, 5.3])
HYPOCENTRE, ORIGIN_TIME = (-2000.0, -1000.0, -5000.0), "2024-03-01T12:00:00"
STATIONS = {
    "PEAK": (-7000, 6000),
    "PASS": (-3000, 2500),
    "TOWN": (5000, -4000),
    "LAKE": (8500, -7500),
    "EAST": (9000, 6000),
    "FARM": (-8000, -8000),
}
BOX = [(-12e3, -12e3, -10e3), (12e3, 12e3, 2e3)]

# The model is a set of arrays, as it would come from `io.read_grid`: a range of mountains, and
# rock that stiffens with depth and holds a basin of sediments.
X, Y, Z = np.ogrid[-12e3:12e3:97j, -12e3:12e3:97j, -10e3:2e3:49j]
RANGE = np.exp(-(((Y - 0.4 * X - 7500) / 4000) ** 2)) * (1100 + 400 * np.cos((X + 7000) / 1500))
BASIN = np.exp(-(((X - 6000) / 4500) ** 2) - ((Y + 5000) / 4500) ** 2 - (Z / 1800) ** 2)
SHEAR = (2900 - 0.07 * Z) * (1 - 0.55 * BASIN)
ELEVATION = wave.Grid(RANGE[..., 0], origin=BOX[0][:2], spacing=250)
VP, VS, DENSITY = (
    wave.Grid(values, origin=BOX[0], spacing=250)
    for values in (500 + 1.6 * SHEAR, SHEAR, 1700 + 0.3 * SHEAR)
)


def simulate(stations: Sequence, args: argparse.Namespace) -> wave.Traces:
    """Return the velocity at the stations, which are names, horizontal positions and depths."""
    # The cells follow the S wavelength, and their top follows the ground.
    element = ml.element("tetrahedron", args.degree, shape=(3,))
    mesh = meshing.for_waves(
        MPI.COMM_WORLD, BOX, VS, args.frequency, element, surface=ELEVATION
    ).mesh
    V = fem.functionspace(mesh, element)
    system = wave.elastic(V, density=DENSITY, vp=VP, vs=VS, absorbing=wave.buried_facets(mesh))
    report(wave.survey(system))

    # The moment grows from 0 to that of the CMT solution. Its rate is a Gaussian about t = 0, whose
    # spectrum has fallen to 1 % at the mesh's frequency.
    width, moment = 0.48 / args.frequency, wave.moment_from_cmt(CMT, axes="ENU")
    quake = wave.MomentSource(system, HYPOCENTRE, lambda t: ndtr(t / width), moment=moment)

    # The meshed surface is made of flat facets, so the stations are put on those.
    names, positions, depths = stations
    receivers = wave.Receivers(system, wave.on_surface(mesh, positions, depth=depths), names=names)
    stepper = wave.Dablain(system, (-5 * width, args.end), sources=[quake], local_steps=True)
    return stepper.run(receivers).differentiate()


def plot(stream: Sequence) -> Figure:
    """Draw a map, and the seismograms of an ObsPy stream in the order of their distance."""
    figure = Figure(figsize=(14, 5.5), layout="constrained")
    chart, *panels = figure.subplots(1, 4, width_ratios=[2.2, 1, 1, 1])
    x, y = X.ravel() / 1e3, Y.ravel() / 1e3
    relief = chart.contourf(x, y, ELEVATION.values.T, 15, cmap="gist_earth", vmin=-1500, vmax=1600)
    figure.colorbar(relief, label="elevation (m)", location="bottom", shrink=0.7)
    contours = chart.contour(x, y, SHEAR[..., 40].T, [1700, 2300], colors="w", linewidths=0.7)
    chart.clabel(contours, fmt="vs %d m/s", fontsize=8)
    chart.add_collection(beach(CMT, xy=np.divide(HYPOCENTRE[:2], 1e3), width=2.6, facecolor="C3"))
    chart.set(xlabel="east (km)", ylabel="north (km)", aspect="equal")
    peak = max(abs(trace.data).max() for trace in stream)
    for panel, component in zip(panels, "ENZ"):
        traces = [trace for trace in stream if trace.stats.channel[-1] == component]
        traces.sort(key=lambda trace: trace.stats.distance)
        for row, trace in enumerate(traces):
            times = trace.times(reftime=trace.stats.origin_time)
            panel.plot(times, row + trace.data / peak, "k", linewidth=0.9)
        names = [trace.stats.station for trace in traces]
        panel.set_yticks(range(len(names)), names if component == "E" else [""] * len(names))
        panel.set(title=trace.stats.channel, xlabel="time (s)", ylim=(-1, len(names)))
    for trace in traces:
        position = np.divide(trace.stats.position[:2], 1e3)
        chart.plot(*position, "kv")
        chart.annotate(trace.stats.station, position, (5, 4), textcoords="offset points")
    figure.suptitle(f"Ground velocity; the rows are {1e3 * peak:.2g} mm/s apart")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    """Run the earthquake, and write its seismograms and their picture."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--stations", type=Path, metavar="FILE", help="a table of name, x, y and depth in metres")
    add("--frequency", type=positive, default=1.2, help="the highest frequency (1.2 Hz)")
    add("--end", type=positive, default=12.0, help="the end time (12 s)")
    add("--degree", type=int, choices=range(1, 5), default=3)
    add("--output", type=Path, default=Path("output"), metavar="DIR")
    args = parser.parse_args(argv)
    records = [args.output / "earthquake.mseed", args.output / "sac" / "earthquake.sac"]
    for record in records:
        io.check_writable(record)

    default = list(STATIONS), list(STATIONS.values()), 0
    velocity = simulate(io.read_stations(args.stations) if args.stations else default, args)
    velocity = velocity.resample(0.05)
    for record in records:
        io.write_traces(record, velocity, origin_time=ORIGIN_TIME)
    report(f"Wrote {records[0]} and {records[1].parent}")
    save(plot(velocity.to_obspy(origin_time=ORIGIN_TIME)), args.output / "earthquake.png")


if __name__ == "__main__":
    main()
