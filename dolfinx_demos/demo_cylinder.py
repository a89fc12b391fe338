"""Scatter a plane pulse by a rigid cylinder, on straight and on curved cells.

Straight cells turn the cylinder into a polygon. That error falls as h^2, whatever the degree of
the element, and soon it is all that is left. Moving one node of each cell at the wall onto the
circle removes most of it, and only those cells need the kernel for curved ones.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.spatial
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh
from matplotlib.figure import Figure
from scipy.special import h1vp, hankel1, jvp

import basix_masslump as ml
from basix_masslump import wave
from support.measurements import positive, relative_error, report, save

# The cylinder's radius and the speed of sound are 1. The pulse is Ricker's, and moves along x.
FREQUENCY, START, END = 0.8, -2.8, 4.5

# We look at a polar grid around the cylinder. By the end, no echo of the mesh's rim has reached it.
RADII, ANGLES = np.linspace(1.001, 4, 60), np.linspace(-np.pi, np.pi, 181)
X, Y = np.outer(RADII, np.cos(ANGLES)), np.outer(RADII, np.sin(ANGLES))
RIM = RADII[-1] + END + 0.5


def incident(x: np.ndarray, t: float) -> np.ndarray:
    """Return the pressure without the cylinder."""
    phase = np.pi * FREQUENCY * (x - START - t)
    return (1 - 2 * phase**2) * np.exp(-(phase**2))


def incident_rate(x: np.ndarray) -> np.ndarray:
    """Return its derivative in time, at the start."""
    phase = np.pi * FREQUENCY * (x - START)
    return np.pi * FREQUENCY * (6 * phase - 4 * phase**3) * np.exp(-(phase**2))


def series_solution() -> np.ndarray:
    """Return the pressure on the grid at the end.

    The plane wave exp(i k (x - t)) is the sum of e_n i^n J_n(k r) cos(n angle) exp(-i k t), with
    e_0 = 1 and e_n = 2 otherwise. The wall answers each J_n(k r) with the outgoing wave
    -H_n(k r) J_n'(k) / H_n'(k), which cancels its normal derivative. The pulse is a sum over k.
    """
    spacing, width, pressure = 0.2, 2 * np.pi * FREQUENCY, incident(X, END)
    for k in np.arange(spacing, 4.5 * width, spacing):
        n = np.arange(int(k) + 15)
        weights = -np.where(n, 2, 1) * 1j**n * jvp(n, k) / h1vp(n, k)
        scattered = (weights * hankel1(n, k * RADII[:, None])) @ np.cos(np.outer(n, ANGLES))
        spectrum = 4 / np.sqrt(np.pi) * k**2 / width**3 * np.exp(-((k / width) ** 2))
        pressure += spacing * spectrum * (scattered * np.exp(-1j * k * (START + END))).real
    return pressure


def triangulation(size: float) -> tuple[np.ndarray, np.ndarray]:
    """Return points on rings around the cylinder, and the triangles between them."""
    rings = []
    for number, radius in enumerate(np.arange(1, RIM + size, 0.87 * size)):
        count = round(2 * np.pi * radius / size)
        rings.append(radius * np.exp(2j * np.pi * (np.arange(count) + number / 2) / count))
    points = np.concatenate(rings).view(float).reshape(-1, 2)
    cells = scipy.spatial.Delaunay(points).simplices
    return points, cells[(cells >= len(rings[0])).any(axis=1)]


def create(size: float, curved: bool) -> Mesh:
    """Return the mesh. A cell of second order has a further node on each of its edges."""
    points, cells = triangulation(size)
    element = basix.ufl.element("Lagrange", "triangle", 2 if curved else 1, shape=(2,))
    if curved:
        ends = np.sort(cells[:, element.reference_topology[1]], axis=2).reshape(-1, 2)
        edges, numbers = np.unique(ends, axis=0, return_inverse=True)
        middles = points[edges].mean(axis=1)
        # Those that lie inside the cylinder move out onto its wall.
        middles /= np.minimum(np.linalg.norm(middles, axis=1, keepdims=True), 1)
        cells = np.hstack([cells, len(points) + numbers.reshape(-1, 3)])
        points = np.vstack([points, middles])
    share = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    return create_mesh(MPI.COMM_WORLD, cells[share].astype(np.int64), element, points[share])


def simulate(mesh: Mesh, degree: int) -> np.ndarray:
    """Return the pressure on the grid at the end. Nothing here depends on the cells' shape."""
    V = fem.functionspace(mesh, ml.element("triangle", degree))
    system = wave.acoustic(V, density=1, speed=1)  # A boundary without a condition is rigid.
    stepper = wave.Dablain(
        system, (0, END), u0=lambda x: incident(x[0], 0), v0=lambda x: incident_rate(x[0])
    )
    stepper.run(progress=False)
    grid = wave.Receivers(V, np.column_stack([X.ravel(), Y.ravel()]))
    return grid(stepper.u).reshape(X.shape)


def draw(sizes: Sequence[float], exact: np.ndarray, fields: dict[str, list]) -> Figure:
    """Draw the wave, the errors on the first mesh, and how they fall."""
    figure = Figure(figsize=(10.5, 8.2), layout="constrained")
    (first, rates), pair = figure.subplots(2, 2)
    limit = np.abs(fields["straight"][0] - exact).max() / 2
    panels = [(first, exact, 1, f"Pressure at t = {END}, from the series")]
    for axes, (name, found) in zip(pair, fields.items()):
        panels.append((axes, found[0] - exact, limit, f"Error on {name} cells, h = {sizes[0]}"))
        points, cells = triangulation(sizes[0])
        axes.triplot(*points.T, cells, color="0.5", linewidth=0.25, zorder=2)
        rates.loglog(sizes, [relative_error(field, exact) for field in found], "o-", label=name)
    for axes, values, top, title in panels:
        colours = axes.pcolormesh(X, Y, values, shading="gouraud", cmap="RdBu_r", clim=(-top, top))
        axes.fill(np.cos(ANGLES), np.sin(ANGLES), color="0.7", linewidth=0, zorder=3)
        axes.set(title=title, aspect="equal", xlim=(-4, 4), ylim=(-4, 4))
        figure.colorbar(colours, shrink=0.8, extend="both")
    rates.set(title="Convergence", xlabel="length of an edge, h", ylabel="relative error")
    rates.set_xticks([], minor=True)
    rates.set_xticks(sizes, map(str, sizes))
    rates.legend()
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, list[float]]:
    """Run both kinds of mesh at each size, and return their relative errors."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--degree", type=int, choices=range(1, 7), default=4)
    parser.add_argument("--sizes", type=positive, nargs="+", default=[0.4, 0.28, 0.2, 0.14])
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    args = parser.parse_args(argv)
    if max(args.sizes) > 1:
        parser.error("--sizes must be at most 1, the cylinder's radius")

    exact = series_solution()
    fields = {
        name: [simulate(create(size, name == "curved"), args.degree) for size in args.sizes]
        for name in ("straight", "curved")
    }
    errors = {name: [relative_error(f, exact) for f in found] for name, found in fields.items()}
    for size, straight, curved in zip(args.sizes, *errors.values()):
        report(f"h = {size:<5} error on straight cells {straight:.2e}, on curved {curved:.2e}")
    save(draw(args.sizes, exact, fields), args.output / "cylinder.png")
    return errors


if __name__ == "__main__":
    main()
