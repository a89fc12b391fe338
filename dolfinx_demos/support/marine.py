"""Models under water for the marine demos: a made-up one, or files like those of Marmousi2."""

import argparse
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from matplotlib.axes import Axes

from basix_masslump import io, wave
from support.measurements import positive


class Model(NamedTuple):
    """Grids in SI units over x and the height above the sea, their corners, and the sea bed."""

    vp: wave.Grid
    vs: wave.Grid
    density: wave.Grid
    box: np.ndarray
    bed: wave.Grid | None


def add_options(parser: argparse.ArgumentParser, *, frequency: float, end: float) -> None:
    """Add the options of the model, which `load` reads, and those of a shot."""
    add = parser.add_argument
    add(
        "--model",
        type=Path,
        metavar="FILE",
        help="vp in m/s, with depth as its last axis: raw float32, .npy or SEG-Y. vs and density "
        "are the files with vs and rho for the last vp in the name (default: a synthetic model)",
    )
    add("--shape", type=int, nargs=2, default=(500, 174), help="of a raw model (500 174)")
    add("--spacing", type=positive, default=20.0, help="of the model's samples (20 m)")
    add("--frequency", type=positive, default=frequency, help="the peak, in Hz (%(default)g)")
    add("--end", type=positive, default=end, help="the end time in seconds (%(default)g)")
    add("--degree", type=int, choices=range(1, 7), default=4)
    add("--output", type=Path, default=Path("output"), metavar="DIR")


def load(args: argparse.Namespace, *, elastic: bool) -> Model:
    """Return the model. Unless it has to be `elastic`, it is all fluid and needs only vp."""
    place: dict = {"origin": (0, 0), "spacing": (args.spacing, -args.spacing), "method": "nearest"}
    if args.model is None:
        vp, vs, density = (wave.Grid(values, **place) for values in _synthetic(args.spacing))
    else:
        raw = args.model.suffix.lower() not in (".npy", ".sgy", ".segy")

        def read(name: str, default: float | None = None) -> wave.Grid:
            path = args.model.with_name(name.join(args.model.name.rsplit("vp", 1)))
            if name != "vp" and (path == args.model or not path.exists()):
                if default is None:
                    raise ValueError(f"There is no file of {name} beside '{args.model}'.")
                return wave.Grid([[default]], **place)
            return io.read_grid(path, MPI.COMM_WORLD, shape=args.shape if raw else None, **place)

        try:
            vp = read("vp")
            vs = read("vs") if elastic else wave.Grid([[0]], **place)
            density = read("rho", None if elastic else 1000)
        except (OSError, ValueError) as error:
            raise SystemExit(f"error: {error}" if MPI.COMM_WORLD.rank == 0 else 1) from error
    x, z = vp.axes
    # The sea bed lies half a sample above the first of each column that is not water.
    first = (vs.values > 0 if elastic else vp.values != vp.values[0, 0]).argmax(axis=1)
    bed = wave.Grid(z[first] + args.spacing / 2, axes=[x]) if first.min() > 1 else None
    return Model(vp, vs, density, np.array([(x[0], z[-1]), (x[-1], z[0])]), bed)


def _synthetic(spacing: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return folded and faulted sediments with a dome of salt, under 440 m of water."""
    x, depth = np.meshgrid(np.arange(0, 8001, spacing), np.arange(0, 3001, spacing), indexing="ij")
    dome = np.exp(-(((x - 5000) / 1100) ** 2))
    folded = depth * (1 + 0.4 * dome) + 60 * np.sin(x / 600) - 180 * (x < 1500 + 0.5 * depth)
    bed = np.floor(folded / 260)
    vp = np.where(depth > 3100 - 1500 * dome, 4400, 1750 + 170 * bed + 130 * (bed % 2))
    water = depth < 440
    vs, density = 0.7 * vp - 550, 310 * vp**0.25  # The latter is Gardner's relation.
    return np.where(water, 1500, vp), np.where(water, 0, vs), np.where(water, 1000, density)


def draw_model(axes: Axes, grid: wave.Grid, label: str) -> None:
    """Draw a grid in kilometres."""
    x, z = (axis / 1e3 for axis in grid.axes)
    image = axes.pcolormesh(x, z, grid.values.T, cmap="YlGnBu_r", rasterized=True)
    axes.figure.colorbar(image, ax=axes, label=label, pad=0.01)
    axes.set(xlabel="x (km)", ylabel="height (km)", aspect="equal")


def draw_gather(axes: Axes, traces: wave.Traces, title: str, component: int = 0) -> None:
    """Draw traces under their receivers' x, with a gain that grows with time."""
    values = traces.values[:, component] * traces.times
    limit = np.percentile(abs(values), 97)
    x = traces.points[:, 0] / 1e3
    extent = (x[0], x[-1], traces.times[-1], traces.times[0])
    axes.imshow(values.T, "gray", vmin=-limit, vmax=limit, extent=extent, aspect="auto")
    axes.set(xlabel="x (km)", title=title, xlim=(x.min(), x.max()))
