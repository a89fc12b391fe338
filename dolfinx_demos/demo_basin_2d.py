"""A shot beside a sedimentary basin with topography, in plane strain.

An explosion under the hills sends P waves into three layers of soft sediment, where they slow
down, turn into S waves and ring. The picture shows the wavefield at one time, and the shot gather.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

from mpi4py import MPI

import matplotlib.style
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgb
from matplotlib.figure import Figure
from scipy.interpolate import griddata

import basix_masslump as ml
from basix_masslump import io, lattice, wave

# The model, in SI units: three sediments from the top down, and the bedrock.
WIDTH, DEPTH, MARGIN = 8000.0, 2200.0, 700.0
DENSITY = (2000.0, 2150.0, 2300.0, 2650.0)
VP = (2200.0, 2700.0, 3300.0, 4500.0)
VS = (1200.0, 1500.0, 1900.0, 2600.0)
SOURCE = (2150.0, -250.0)
NIGHT, P_COLOUR, S_COLOUR = "#0b1020", "#ff9433", "#2fc4ff"


def surface(x: np.ndarray) -> np.ndarray:
    """Return the height of the ground."""
    hills = [(450, 300, 520), (1500, 470, 560), (2450, 170, 380), (7450, 360, 620)]
    return np.sum([h * np.exp(-(((x - at) / width) ** 2)) for at, h, width in hills], axis=0)


def horizons(x: np.ndarray) -> np.ndarray:
    """Return the height of the base of each sediment. Beside the basin they lie above ground."""
    s = (x - 4900) / 2100
    return np.array([-depth + 1250 * s**2 + 80 * np.sin(4 * s) for depth in (380, 760, 1200)])


def layer(x: np.ndarray) -> np.ndarray:
    """Return the number of the layer at each point."""
    return (x[1] < horizons(x[0])).sum(axis=0)


def material(values: Sequence[float]) -> Callable[[np.ndarray], np.ndarray]:
    """Return a material with one value per layer. It is sampled at the quadrature points."""
    return lambda x: np.take(values, layer(x))


def simulate(size: float, degree: int, frequency: float, moment: float, end: float) -> tuple:
    """Return the traces, and on rank 0 rows of x, y, divergence and curl at the time `moment`."""
    # The mesh is a lattice, stretched upwards to meet the ground.
    corners = [(-MARGIN, -DEPTH - MARGIN), (WIDTH + MARGIN, 0)]
    mesh = lattice.create_rectangle(MPI.COMM_WORLD, corners, size)
    x = mesh.geometry.x
    x[:, 1] += surface(x[:, 0]) * (1 + x[:, 1] / (DEPTH + MARGIN))

    # Outside the picture, a sponge and absorbing edges let the waves go.
    V = fem.functionspace(mesh, ml.element("triangle", degree, shape=(2,)))
    system = wave.elastic(
        V,
        density=material(DENSITY),
        vp=material(VP),
        vs=material(VS),
        absorbing=wave.buried_facets(mesh),
        damping=wave.sponge([(0, -DEPTH), (WIDTH, DEPTH)], MARGIN, 40),
    )
    source = wave.MomentSource(system, SOURCE, wave.Ricker(frequency), moment=1e12 * np.eye(2))
    stepper = wave.Dablain(system, (0, end), sources=[source])

    # The mesh's top is a polygon through points of the ground, so the receivers follow that.
    receivers = wave.Receivers(system, wave.on_surface(mesh, np.linspace(0, WIDTH, 641)))

    # We pause for the picture. The divergence shows the P waves, and the curl the S waves.
    stepper.run(receivers, until=moment)
    W = fem.functionspace(mesh, ("Lagrange", degree, (2,)))
    parts = fem.Function(W)
    split = ufl.as_vector([ufl.div(stepper.u), ufl.curl(stepper.u)])
    parts.interpolate(fem.Expression(split, W.element.interpolation_points))
    rows = np.column_stack([W.tabulate_dof_coordinates()[:, :2], parts.x.array.reshape(-1, 2)])
    field = mesh.comm.gather(rows[: W.dofmap.index_map.size_local])
    return stepper.run(receivers), field and np.vstack(field)


def draw_field(axes: Axes, field: np.ndarray) -> None:
    """Draw the layers in shades of slate, and the waves as light upon them."""
    x, y = np.meshgrid(np.linspace(0, WIDTH, 1300), np.linspace(-DEPTH, 600, 455))
    waves = abs(griddata(field[:, :2], field[:, 2:], (x, y), fill_value=0))
    glow = (waves / np.percentile(abs(field[:, 2:]), 99.7, axis=0)) ** 0.9
    slate = np.array([to_rgb(c) for c in ("#333d58", "#29324b", "#20283f", "#151c30")])
    light = 1.9 * glow @ [to_rgb(P_COLOUR), to_rgb(S_COLOUR)]
    image = 1 - (1 - slate[layer(np.array([x, y]))]) * np.exp(-light)
    axes.imshow(image, origin="lower", extent=(0, WIDTH / 1e3, -DEPTH / 1e3, 0.6))

    km, ground = x[0] / 1e3, surface(x[0]) / 1e3
    axes.plot(km, horizons(x[0]).T / 1e3, color="white", alpha=0.3, linewidth=0.6)
    axes.fill_between(km, ground, 0.7, color=NIGHT, zorder=3)
    axes.plot(km, ground, color="#dfe6f5", linewidth=1.1, zorder=4)
    axes.plot(*np.divide(SOURCE, 1e3), "*", color="white", markersize=11, markeredgewidth=0)
    axes.text(4.45, 0.3, "P waves", color=P_COLOUR, ha="right", size=12, zorder=4)
    axes.text(4.65, 0.3, "S waves", color=S_COLOUR, size=12, zorder=4)
    axes.set(ylim=(-DEPTH / 1e3, 0.6), ylabel="height (km)")


def draw_gather(axes: Axes, traces: wave.Traces, moment: float) -> None:
    """Draw the vertical displacement under the receivers, with weak arrivals lifted."""
    values = traces.values[:, 1].T
    values = np.tanh(values / np.percentile(abs(values), 97))
    colours = LinearSegmentedColormap.from_list("gather", ["#7f8cff", NIGHT, "#fff1d6"], N=63)
    extent = (0, WIDTH / 1e3, traces.times[-1], 0)
    axes.imshow(values, colours, vmin=-1, vmax=1, extent=extent, aspect="auto")
    axes.axhline(moment, color="white", alpha=0.5, linewidth=0.7, linestyle=(0, (5, 4)))
    axes.annotate(
        "the moment above", (7.95, moment), (0, 4), textcoords="offset points", ha="right", size=9
    )
    axes.set(xlabel="distance (km)", ylabel="time (s)")


def main(argv: Sequence[str] | None = None) -> None:
    """Run the shot, and write its traces and its picture."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--degree", type=int, choices=range(1, 7), default=4)
    parser.add_argument("--size", type=float, default=80.0, help="the cell size in metres (80)")
    parser.add_argument("--frequency", type=float, default=7.0, help="the peak frequency (7 Hz)")
    parser.add_argument("--moment", type=float, default=1.25, help="the picture's time (1.25 s)")
    parser.add_argument("--end", type=float, default=3.5, help="the end time (3.5 s)")
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    args = parser.parse_args(argv)
    if not 0 < args.moment <= args.end:
        parser.error("--moment must lie between 0 and --end")
    record, picture = args.output / "basin.npz", args.output / "basin.png"
    io.check_writable(record)
    io.check_writable(picture)

    traces, field = simulate(args.size, args.degree, args.frequency, args.moment, args.end)
    io.write_traces(record, traces)
    if MPI.COMM_WORLD.rank == 0:
        style = dict.fromkeys(["figure.facecolor", "axes.facecolor", "axes.edgecolor"], NIGHT)
        style |= dict.fromkeys(
            ["text.color", "axes.labelcolor", "xtick.color", "ytick.color"], "#aab4cc"
        )
        with matplotlib.style.context(style):
            figure = Figure(figsize=(11, 6.7))
            upper = figure.add_axes((0.065, 0.41, 0.92, 0.575), anchor="S")
            lower = figure.add_axes((0.065, 0.075, 0.92, 0.315), sharex=upper)
            upper.tick_params(bottom=False, labelbottom=False)
            draw_field(upper, field)
            draw_gather(lower, traces, args.moment)
            figure.savefig(picture, dpi=120)
        print(f"Wrote {record} and {picture}")


if __name__ == "__main__":
    main()
