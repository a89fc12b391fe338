"""Full-waveform inversion for the speed of sound, with SciPy's L-BFGS-B.

Shots and hydrophones lie along the top of a marine model. Starting from a smoothed copy of it, we
fit the data of ever shorter wavelets, each on a mesh that just carries it: the long waves put the
arrivals within half a period, from where the short ones can go on. The data are made on another,
finer mesh. Under mpirun the shots are spread over the ranks.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize

import basix_masslump as ml
from basix_masslump import adjoint, io, lattice, wave
from support.measurements import positive

# Models are arrays over distance and depth, in m/s. No speed may leave these bounds.
WATER, SLOWEST, FASTEST = 1500.0, 1400.0, 4800.0
#: The depth of shots and hydrophones, and the distance between hydrophones.
DEPTH, INTERVAL = 60.0, 100.0
#: The shots, the peak frequencies, the record after the wavelet's peak, and the start's smoothing.
SYNTHETIC = {"shots": 6, "frequencies": (2, 3.5, 5), "record": 2.4, "smoothing": 250}
FROM_FILE = {"shots": 8, "frequencies": (1, 1.8, 3), "record": 4.5, "smoothing": 400}

world = MPI.COMM_WORLD


def synthetic(spacing: float) -> np.ndarray:
    """Return sediments under 200 m of water, with a slow lens and a fast bed that a fault cuts."""
    x, z = np.meshgrid(np.arange(0, 4001, spacing), np.arange(0, 1401, spacing), indexing="ij")
    vp = 1750 + 1.1 * (z - 200)
    vp -= 300 * (np.hypot((x - 1400) / 400, (z - 480) / 90) < 1)
    vp += 450 * (abs(z - 820 + 160 * (x > 2000 + 0.6 * z)) < 80)
    return np.where(z < 200, WATER, vp)


class Survey:
    """The shots of a group of ranks, for one wavelet and on one mesh."""

    def __init__(self, comm: MPI.Comm, args: argparse.Namespace, frequency: float, fine: float):
        # Quartic triangles with edges of 0.9 wavelengths carry twice the peak frequency to 1 %.
        width = args.extent[0]
        mesh = lattice.create_rectangle(
            comm, [(0, 0), args.extent], 0.45 * WATER / frequency / fine
        )
        mesh.topology.create_connectivity(1, 2)
        self.V = fem.functionspace(mesh, ml.element("triangle", 4))
        self.edge, self.spacing = exterior_facet_indices(mesh.topology), args.spacing
        wavelet, along = wave.Ricker(frequency), np.arange(INTERVAL, width, INTERVAL)
        shots = ((np.arange(args.shots) + 0.5) * width / args.shots)[args.group :: args.groups]
        self.sources = [wave.PointSource(self.V, (x, DEPTH), wavelet) for x in shots]
        self.receivers = wave.Receivers(self.V, [(x, DEPTH) for x in along])
        # The weights undo the spreading of the waves, and leave out the source's own cells.
        offsets = abs(along - shots[:, None])
        self.weights = offsets * (offsets > WATER / frequency / 2)
        # One step for all models keeps the misfit smooth, and saves estimating it for each.
        self.span = (0, wavelet.delay + args.record)
        step = 0.98 * wave.stable_step(self.system(np.full((1, 1), FASTEST)), rtol=1e-2)
        self.dt = self.span[1] / np.ceil(self.span[1] / step)

    def system(self, vp: np.ndarray) -> wave.System:
        """Return the equation for a model. Its waves leave through all four sides."""
        speed = wave.Grid(vp, origin=0, spacing=self.spacing)
        options: dict = {"absorbing": self.edge, "dtype": np.float32}
        return wave.acoustic(self.V, density=1000, speed=speed, **options)

    def record(self, vp: np.ndarray) -> list[wave.Traces]:
        """Return the traces of each shot."""
        system = self.system(vp)
        steppers = (wave.Dablain(system, self.span, sources=[each]) for each in self.sources)
        return [stepper.run(self.receivers, progress=False) for stepper in steppers]

    def total(self, share: float | np.ndarray) -> np.ndarray:
        """Return the sum over the groups of what all ranks of each hold."""
        return world.allreduce(share * (self.V.mesh.comm.rank == 0))


def invert(
    survey: Survey, data: list[wave.Traces], start: np.ndarray, blur: float, iterations: int
) -> tuple[np.ndarray, list[float]]:
    """Return a model that fits the data better, and the relative misfit of each iteration."""
    data = [traces.resample(survey.dt) for traces in data]
    misfits = [adjoint.least_squares(d, weights=w) for d, w in zip(data, survey.weights)]
    squares = (w @ (d.values[:, 0] ** 2).sum(axis=1) for d, w in zip(data, survey.weights))
    energy = survey.total(sum(squares)) * survey.dt / 2

    # The unknowns are smoothed, and count for more at depth, where the data feel the model less.
    # The water is known. The factor makes the optimiser's first step, of length 1, a modest one.
    rock = np.logical_or.accumulate(start != WATER, axis=1)
    scale = 30 * np.sqrt(start.size) * rock * np.linspace(0, 1, start.shape[1])

    def model(x: np.ndarray) -> np.ndarray:
        return (start + scale * gaussian_filter(x.reshape(start.shape), blur)).clip(
            SLOWEST, FASTEST
        )

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        vp, value, by_vp = model(x), 0.0, np.zeros(start.shape)
        system, options = survey.system(vp), {"dt": survey.dt, "check_dt": False}
        for source, misfit in zip(survey.sources, misfits):
            shot = system, survey.span, [source], survey.receivers, misfit
            more, gradients = adjoint.gradient(*shot, wrt="speed", **options)
            value, by_vp = value + more, by_vp + gradients["speed"]
        by_vp = survey.total(by_vp) * (vp > SLOWEST) * (vp < FASTEST)
        values.append(float(survey.total(value) / energy))
        return values[-1], gaussian_filter(scale * by_vp, blur).ravel() / energy

    values: list[float] = []
    limits = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 0, "gtol": 0}
    result = minimize(objective, np.zeros(start.size), jac=True, method="L-BFGS-B", options=limits)
    return model(result.x), np.minimum.accumulate(values).tolist()


def draw(path: Path, models: dict[str, np.ndarray], extent: np.ndarray) -> None:
    """Draw the models side by side, on one scale."""
    figure = Figure(figsize=(13, 2.35), layout="constrained")
    panels, true = figure.subplots(1, len(models), sharey=True), models["true"] / 1e3
    for axes, (name, vp) in zip(panels, models.items()):
        box = (0, extent[0] / 1e3, extent[1] / 1e3, 0)
        image = axes.imshow(vp.T / 1e3, "turbo", vmin=true.min(), vmax=true.max(), extent=box)
        axes.set(title=name, xlabel="distance (km)")
    panels[0].set(ylabel="depth (km)")
    figure.colorbar(image, ax=panels, label="vp (km/s)", shrink=0.7, aspect=12, pad=0.01)
    figure.savefig(path, dpi=110)


def main(argv: Sequence[str] | None = None) -> list[tuple[float, float, float]]:
    """Invert, and return for each wavelet the misfit before and after, and the model's error."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--model", type=Path, metavar="FILE", help="vp as raw float32, depth fastest: Marmousi2")
    add("--shape", type=int, nargs=2, default=(500, 174), help="of that file (500 174)")
    add("--spacing", type=positive, default=20.0, help="of the model's samples (20 m)")
    add("--shots", type=int, help="their number (6; with --model 8)")
    add("--frequencies", type=positive, nargs="+", help="peaks in Hz (2 3.5 5; or 1 1.8 3)")
    add("--record", type=positive, help="seconds after the wavelet's peak (2.4; or 4.5)")
    add("--smoothing", type=positive, help="of the start, in metres (250; or 400)")
    add("--iterations", type=int, default=10, help="for each frequency (10)")
    add("--output", type=Path, default=Path("output"), metavar="DIR")
    parser.set_defaults(**FROM_FILE if parser.parse_args(argv).model else SYNTHETIC)
    args = parser.parse_args(argv)
    if min(args.shots, args.iterations) < 1:
        parser.error("--shots and --iterations must be at least 1")
    result, picture = args.output / "inversion.npz", args.output / "inversion.png"
    io.check_writable(result)
    io.check_writable(picture)

    true = synthetic(args.spacing)
    if args.model:
        place = {"origin": 0, "spacing": args.spacing, "shape": args.shape}
        true = np.array(io.read_grid(args.model, world, **place).values, dtype=float)
    args.extent = args.spacing * (np.array(true.shape) - 1)
    water = np.logical_and.accumulate(true == WATER, axis=1)
    vp = start = np.where(water, WATER, gaussian_filter(true, args.smoothing / args.spacing))

    def error(vp: np.ndarray) -> float:
        return float(np.sqrt(np.mean((vp - true)[~water] ** 2)))

    def say(text: str) -> None:
        if world.rank == 0:
            print(text, flush=True)

    # Shots are independent, so each gets as few ranks as possible.
    args.groups = min(world.size, args.shots)
    args.group = world.rank % args.groups
    comm, history = world.Split(args.group), []
    say(f"The start is off by {error(start):.0f} m/s (root mean square under the sea bed).")
    for frequency in args.frequencies:
        data = Survey(comm, args, frequency, fine=1.4).record(true)
        blur = WATER / frequency / 8 / args.spacing
        vp, values = invert(Survey(comm, args, frequency, fine=1), data, vp, blur, args.iterations)
        history.append((values[0], values[-1], error(vp)))
        say(
            f"{frequency:g} Hz: in {len(values)} evaluations the misfit fell from {values[0]:.2%} "
            f"to {values[-1]:.2%} of the data's energy. The model is off by {error(vp):.0f} m/s."
        )
        if world.rank == 0:
            np.savez(result, true=true, start=start, result=vp, history=history)
            draw(picture, {"true": true, "start": start, "result": vp}, args.extent)
    comm.Free()
    say(f"Wrote {result} and {picture}")
    return history


if __name__ == "__main__":
    main()
