"""Compare fitted points with the basis of their cell, where the ground makes a fit hard.

In each situation a wave passes receivers that lie on and around the obstacle. Their error, against
a run on a finer mesh with a higher degree, is given for the field and for its gradient. By
reciprocity these are also the errors of a force and of a moment at those points.

With --setup, it times the making of a thousand points instead, and steps with a thousand wavelets.
"""

import argparse
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import basix_masslump as ml
from basix_masslump import lattice, wave

CELLS = {2: "triangle", 3: "tetrahedron"}
#: By dimension and degree, the boxes to a wavelength at the peak frequency, for errors of a few %.
RESOLUTION = {2: (30, 8, 4, 2.8, 2.2, 1.8), 3: (20, 4.4, 2.7, 2)}


@dataclass(frozen=True)
class Situation:
    """Ground in the box from -1 to 1. A function takes x and z, the first and last coordinate.

    Attributes:
        speed: The slowest wave's.
        height: Where the mesh's z goes. Its lines z = 0, z = 1 and x = 0 stay straight.
        level: The z of the receivers before that, give or take a cell and a half.
        slit: Whether the mesh is cut along z = 0, for x > 0.
        held: Whether the field is zero on the top.
    """

    speed: Callable = lambda x, z: 1 + 0 * x
    height: Callable = lambda x, z: z
    level: float = 0
    slit: bool = False
    held: bool = False


def situations(n: int) -> dict[str, Situation]:
    """Return the situations, for a mesh of n boxes along each side."""
    h, rng = 2 / n, np.random.default_rng(1)

    def rough(size: float, spacing: float) -> Callable:
        count = round(2 / spacing) + 2
        values = 1 + size * rng.uniform(-1, 1, (count, count))
        grid = wave.Grid(values, origin=(-1.01, -1.01), spacing=spacing)
        return lambda x, z: grid(np.array([x, z, 0 * x]))

    def kinked(slope: float) -> Callable:
        return lambda x, z: z + slope * np.abs(x) * (z + 1) / 2

    def squeezed(to: float) -> Callable:
        return lambda x, z: np.interp(z, [-1, 0, h, 1], [-1, 0, to * h, 1 - h + to * h])

    def layer(to: float) -> Callable:
        return lambda x, z: np.where((z > 0) & (z < to * h), 1, 1.5)

    def graded(x: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.interp(z, [-1, -h, 0, h, 2 * h, 1], [-1, -h, -0.7 * h, -0.6 * h, -0.3 * h, 0.6])

    return {
        "uniform": Situation(),
        "smooth": Situation(lambda x, z: 1.3 + 0.3 * np.sin(2 * x - 3 * z)),
        "surface": Situation(level=1),
        "held": Situation(level=1, held=True),
        "valley": Situation(height=kinked(0.4), level=1),
        "dip": Situation(height=kinked(0.1), level=1),
        "ridge": Situation(height=kinked(-0.4), level=1),
        "jump": Situation(lambda x, z: np.where(z > 0, 1, 1.8)),
        "weak jump": Situation(lambda x, z: np.where(z > 0, 1, 1.008)),
        "kink": Situation(lambda x, z: 1 + np.abs(z)),
        "corner": Situation(lambda x, z: np.where((z > 0) & (x > 0), 1, 1.8)),
        "cut cells": Situation(lambda x, z: np.where(z > 0.3 * x + 0.02, 1, 1.3)),
        "crack": Situation(slit=True),
        "layer": Situation(layer(1)),
        "thin layer": Situation(layer(0.25), squeezed(0.25)),
        "rough": Situation(rough(0.1, h / 2)),
        "less rough": Situation(rough(0.01, h)),
        "graded": Situation(height=graded),
    }


def create_mesh(comm: MPI.Comm, dim: int, n: int, situation: Situation, shake: float) -> mesh.Mesh:
    """Return the ground, in n boxes along each side, with vertices moved by `shake` boxes."""
    grid = np.indices([n + 1] * dim).reshape(dim, -1).T
    rng, loose = np.random.default_rng(0), (grid % (n // 2) > 0)
    loose[:, -1] &= grid[:, -1] != n // 2 + 1
    points = (grid + shake * rng.uniform(-1, 1, grid.shape) * loose) * 2 / n - 1
    steps = np.eye(dim, dtype=int)
    paths = [np.cumsum([0 * steps[0], *order], axis=0) for order in itertools.permutations(steps)]
    corners = np.indices([n] * dim).reshape(dim, -1).T[:, None, None] + np.array(paths)
    cells = np.ravel_multi_index(tuple(corners.reshape(-1, dim + 1, dim).T), [n + 1] * dim).T
    if situation.slit:
        cut = (grid[:, -1] == n // 2) & (grid[:, 0] > n // 2)
        above = grid[cells, -1].max(axis=1, keepdims=True) > n // 2
        cells = np.where(above & cut[cells], len(points) + cut.cumsum()[cells] - 1, cells)
        points = np.vstack([points, points[cut]])
    points[:, -1] = situation.height(points[:, 0], points[:, -1])
    keep = slice(None) if comm.rank == 0 else slice(0)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", CELLS[dim], 1, shape=(dim,)))
    return mesh.create_mesh(comm, np.ascontiguousarray(cells[keep]), domain, points[keep])


def create_system(box: mesh.Mesh, degree: int, situation: Situation, elastic: bool) -> wave.System:
    """Return the equation of a situation."""
    dim = box.topology.dim
    V, bcs = fem.functionspace(box, ml.element(CELLS[dim], degree, shape=(dim,) * elastic)), []
    if situation.held:
        top = mesh.locate_entities_boundary(box, dim - 1, lambda x: np.isclose(x[dim - 1], 1))
        zero = np.zeros(V.value_shape)
        bcs = [fem.dirichletbc(zero, fem.locate_dofs_topological(V, dim - 1, top), V)]

    def speed(x: np.ndarray) -> np.ndarray:
        return situation.speed(x[0], x[dim - 1])

    if elastic:
        return wave.elastic(V, density=1, vp=lambda x: 1.8 * speed(x), vs=speed, bcs=bcs)
    return wave.scalar(V, density=1, modulus=lambda x: speed(x) ** 2, bcs=bcs)


def create_load(V: fem.FunctionSpace, centre: np.ndarray, frequency: float) -> wave.Load:
    """Return a smooth force, which is the same on any mesh, so that only the receivers differ."""
    force, direction = fem.Function(V), np.array([[1], [0.6], [-0.8]])[: V.value_size]

    def bump(x: np.ndarray) -> np.ndarray:
        return direction * np.exp(-((4 * frequency * (x[: len(centre)].T - centre)) ** 2).sum(1))

    force.interpolate(bump)
    L = ufl.inner(force, ufl.TestFunction(V)) * ml.dx_mass(V)
    return wave.Load(L, wave.Ricker(frequency, delay=1.2 / frequency))


def errors(
    name: str,
    dim: int = 2,
    degree: int = 3,
    n: int = 16,
    *,
    elastic: bool = True,
    finer: int = 3,
    slower: float = 1,
    count: int = 60,
) -> np.ndarray:
    """Return the relative errors of receivers as `[cell or fitted, field or gradient, point]`."""
    situation = situations(n)[name]
    points = np.random.default_rng(2).uniform(-5 / n, 5 / n, (count, dim))
    depths = 0.6 * np.abs(points[:, -1])
    depths[: count // 4] = 0.1 / n if situation.held else 1e-7
    depths[::2] *= 1 if situation.level else -1
    points[:, -1] = situation.height(points[:, 0], situation.level - depths)
    frequency = n / 2 / RESOLUTION[dim][degree - 1] / slower
    centre = np.array([-0.45, *[0.2] * (dim - 2), situation.level - 0.6])
    end, steps, traces = 0.9 + 2 / frequency, 1, []
    for boxes, p, coarse in (n, degree, True), (finer * n, max(degree, 6 - dim), False):
        box = create_mesh(MPI.COMM_WORLD, dim, boxes, situation, 0.2 * coarse)
        system = create_system(box, p, situation, elastic)
        V = system.function_space
        sets = [
            wave.Receivers(where, points, quantity=quantity)
            for where in [V, system][: 1 + coarse]
            for quantity in ("field", "gradient")
        ]
        # The reference takes a whole number of steps to each of the first run.
        every = math.ceil(end / steps / (0.99 * wave.stable_step(system)))
        steps, load = steps * every, create_load(V, centre, frequency)
        stepper = wave.Dablain(system, (0, end), dt=end / steps, sources=[load], check_dt=False)
        recorded = stepper.run(sets, progress=False)
        traces += [each.values[..., :: 1 if coarse else every] for each in recorded]
    found = np.zeros((2, 2, count))
    for way, quantity in np.ndindex(2, 2):
        values, exact = traces[2 * way + quantity], traces[4 + quantity]
        found[way, quantity] = ((values - exact) ** 2).mean(axis=(1, 2)) / (exact**2).mean()
    return np.sqrt(found)


def rms(values: np.ndarray) -> np.ndarray:
    """Return the root mean square over the last axis."""
    return np.sqrt((values**2).mean(axis=-1))


def time_setup(size: float, count: int) -> None:
    """Print what many points and many wavelets cost, beside the same work without them."""
    box = lattice.create_box(MPI.COMM_WORLD, [(0, 0, 0), (1, 1, 1)], size)
    points, t = np.random.default_rng(0).random((count, 3)), np.linspace(0, 1, 501)
    ricker = wave.Ricker(4)
    for degree in 4, 3:
        V = fem.functionspace(box, ml.element("tetrahedron", degree, shape=(3,)))
        system = wave.elastic(V, density=1, vp=lambda x: 2 + x[2], vs=1)
        for label, where in ("cell", V), ("fitted", system):
            start = time.perf_counter()
            wave.MomentSource(where, points, ricker, moment=np.eye(3))
            say(f"degree {degree}, {count} moments, {label}: {time.perf_counter() - start:.2f} s")
    sampled, force = [wave.Sampled(t, (1 + k) * ricker(t)) for k in range(count)], (0, 0, 1)
    for label, sources in {
        "one wavelet": [wave.PointSource(V, points, ricker, amplitude=force)],
        "a batch of sampled ones": [wave.PointSource(V, points, sampled, amplitude=force)],
        "separate": [wave.PointSource(V, x, w, amplitude=force) for x, w in zip(points, sampled)],
    }.items():
        stepper = wave.Dablain(system, (0, 1), sources=sources)
        start = time.perf_counter()
        stepper.run(progress=False)
        say(f"{label}: {(time.perf_counter() - start) / stepper.num_steps * 1e3:.2f} ms a step")


def say(text: str) -> None:
    """Print on rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def main(argv: list[str] | None = None) -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(situations(2))}; all by default")
    parser.add_argument("--dim", type=int, default=2, choices=(2, 3))
    parser.add_argument("--degree", type=int, default=3)
    parser.add_argument("--boxes", type=int, default=16, help="along each side; even")
    parser.add_argument("--finer", type=int, default=3, help="the reference's boxes to one")
    parser.add_argument("--slower", type=float, default=1, help="divides the frequency")
    parser.add_argument("--scalar", action="store_true", help="in place of elastic waves")
    parser.add_argument("--setup", type=int, nargs="?", const=1000, metavar="POINTS")
    args = parser.parse_args(argv)
    if args.setup:
        return time_setup(1 / args.boxes, args.setup)
    say(" " * 13 + "field: cell  fitted  ratio   gradient: cell  fitted  ratio")
    options = {"elastic": not args.scalar, "finer": args.finer, "slower": args.slower}
    for name in args.names or situations(2):
        (u, g), (fitted_u, fitted_g) = rms(
            errors(name, args.dim, args.degree, args.boxes, **options)
        )
        say(
            f"{name:12}{u:12.2%}{fitted_u:8.2%}{fitted_u / u:7.2f}"
            f"{g:17.2%}{fitted_g:8.2%}{fitted_g / g:7.2f}"
        )


if __name__ == "__main__":
    main()
