"""The method on one page: a wave with plain DOLFINx forms and a loop over PETSc vectors.

We solve `density u'' = div(modulus grad u)` in the unit cube. A pulse starts at rest on the free
face z = 0, and the face x = 1 is held at zero. Only the element and its two measures come from
basix_masslump, so the same page serves any other equation.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

import basix_masslump as ml


def pulse(x: np.ndarray) -> np.ndarray:
    """Return the initial field."""
    return np.exp(-50 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 + x[2] ** 2))


def solve(mesh: dolfinx.mesh.Mesh, degree: int, end: float) -> tuple[fem.Function, float]:
    """Return the field at the time `end`, and the time step."""
    V = fem.functionspace(mesh, ml.element("tetrahedron", degree))
    x = ufl.SpatialCoordinate(mesh)
    density, modulus = 1 + x[0], 1 + 2 * x[1]
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1)), V)
    u, v = fem.Function(V), ufl.TestFunction(V)

    # The points of dx_mass are the nodes, so the mass matrix is diagonal: a vector holds it.
    def assemble(form: fem.Form, vector: PETSc.Vec) -> None:
        with vector.localForm() as local:
            local.set(0)
        fem.petsc.assemble_vector(vector, form)
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)

    mass, acceleration, velocity = (fem.petsc.create_vector(V) for _ in range(3))
    assemble(fem.form(density * v * ml.dx_mass(V)), mass)

    # dx_stiffness has few points, and yet keeps the order. The matrix K is never formed.
    force = fem.form(-modulus * ufl.dot(ufl.grad(u), ufl.grad(v)) * ml.dx_stiffness(V))

    def accelerate() -> None:
        u.x.scatter_forward()
        assemble(force, acceleration)
        acceleration.pointwiseDivide(acceleration, mass)
        bc.set(acceleration.array_w, alpha=0.0)

    # Leapfrog is stable while dt^2 s <= 4, for the largest eigenvalue s of M^-1 K. Power iteration
    # approaches s from below, hence the margin.
    u.interpolate(lambda x: np.sin(1e4 * (x[0] + np.e * x[1] + np.pi * x[2]) ** 2))
    for _ in range(40):
        accelerate()
        largest = acceleration.normalize()
        acceleration.copy(u.x.petsc_vec)
    steps = int(np.ceil(end / (0.8 * 2 / np.sqrt(largest))))
    dt = end / steps

    # The velocity lives at half steps, so its first update is half as long.
    u.interpolate(pulse)
    bc.set(u.x.array)
    velocity.set(0)
    for step in range(steps):
        accelerate()
        velocity.axpy(dt if step else dt / 2, acceleration)
        u.x.petsc_vec.axpy(dt, velocity)
    u.x.scatter_forward()
    return u, dt


def draw(u: fem.Function, title: str, path: Path) -> None:
    """Draw the face z = 0. The degrees of freedom are values at nodes, so nothing is evaluated."""
    V = u.function_space
    nodes = np.column_stack([V.tabulate_dof_coordinates(), u.x.array])
    parts = V.mesh.comm.gather(nodes[np.isclose(nodes[:, 2], 0)])
    if V.mesh.comm.rank == 0:
        x, y, _, values = np.vstack(parts).T
        figure = Figure(figsize=(5.4, 4.4), layout="constrained")
        axes = figure.add_subplot(aspect=1, xlabel="x", ylabel="y", title=title)
        levels = np.linspace(-1, 1, 42) * abs(values).max()
        contours = axes.tricontourf(x, y, values, levels, cmap="RdBu_r")
        figure.colorbar(contours, label="u", format="%.3f")
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=130)
        print(f"{title}: see {path}")


def main(argv: Sequence[str] | None = None) -> None:
    """Solve and draw."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--degree", type=int, choices=range(1, 5), default=3)
    parser.add_argument("--cubes", type=int, default=10, help="cubes along an edge (10)")
    parser.add_argument("--end", type=float, default=0.3, help="the end time (0.3)")
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    args = parser.parse_args(argv)
    if args.cubes < 1 or not 0 < args.end < np.inf:
        parser.error("--cubes and --end must be positive")

    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, *[args.cubes] * 3)
    u, dt = solve(mesh, args.degree, args.end)
    draw(u, f"t = {args.end:g}, after {args.end / dt:.0f} steps", args.output / "one_page.png")


if __name__ == "__main__":
    main()
