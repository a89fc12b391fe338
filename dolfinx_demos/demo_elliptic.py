"""The elements and their rules in an elliptic problem, with plain DOLFINx.

We solve `-div(c grad u) = f` in the unit cube or square, with a variable coefficient c and u = 0 on
the boundary. Neither rule integrates its term exactly, and yet the error falls with order p in H1
and p + 1 in L2. The analysis of the wave equation rests on this result.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

import basix_masslump as ml

NORMS = ("H1", "L2")


def errors(cell: str, degree: int, n: int) -> list[float]:
    """Solve with n cubes or squares along an edge, and return the errors in H1 and L2."""
    comm = MPI.COMM_WORLD
    if cell == "triangle":
        mesh = dolfinx.mesh.create_unit_square(comm, n, n)
    else:
        mesh = dolfinx.mesh.create_unit_cube(comm, n, n, n)
    V = fem.functionspace(mesh, ml.element(cell, degree))

    # We choose the solution, and let UFL derive the load that gives it.
    x = ufl.SpatialCoordinate(mesh)
    c = 2 + ufl.sin(2 * sum(x))
    exact = ufl.product([ufl.sin(ufl.pi * coordinate) for coordinate in x])
    f = -ufl.div(c * ufl.grad(exact))

    # The two measures are all that differs from a problem with Lagrange elements.
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = c * ufl.dot(ufl.grad(u), ufl.grad(v)) * ml.dx_stiffness(V)
    L = f * v * ml.dx_mass(V)

    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    boundary = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, dim - 1, boundary), V)
    options = {
        "ksp_type": "cg",
        "pc_type": "jacobi",
        "ksp_rtol": 1e-13,
        "ksp_error_if_not_converged": True,
    }
    problem = LinearProblem(a, L, bcs=[bc], petsc_options_prefix="elliptic_", petsc_options=options)
    error = problem.solve() - exact

    dx = ufl.dx(degree=2 * degree + 4)
    squares = (error**2 + ufl.grad(error) ** 2, error**2)
    return [np.sqrt(comm.allreduce(fem.assemble_scalar(fem.form(s * dx)))) for s in squares]


def main(argv: Sequence[str] | None = None) -> None:
    """Print and draw the errors and their rates."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cell", choices=["tetrahedron", "triangle"], default="tetrahedron")
    parser.add_argument("--degrees", type=int, nargs="+", default=[1, 2, 3, 4], metavar="P")
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    args = parser.parse_args(argv)
    if unknown := set(args.degrees) - {e.degree for e in ml.definitions() if e.cell == args.cell}:
        parser.error(f"there is no {args.cell} of degree {min(unknown)}")

    figure = Figure(figsize=(9, 4.2), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for degree in args.degrees:
        counts = np.array([2, 3, 4]) * {1: 4, 2: 3}.get(degree, 2)
        table = np.array([errors(args.cell, degree, int(n)) for n in counts])
        for axes, norm, order, values in zip(panels, NORMS, (degree, degree + 1), table.T):
            rate = -np.polyfit(np.log(counts), np.log(values), 1)[0]
            label = f"degree {degree}: rate {rate:.2f} (theory {order})"
            axes.loglog(1 / counts, values, "o-", label=label)
            if MPI.COMM_WORLD.rank == 0:
                print(f"{norm} {label}, smallest error {values[-1]:.2e}", flush=True)

    if MPI.COMM_WORLD.rank == 0:
        for axes, norm in zip(panels, NORMS):
            axes.set(xlabel="h", title=f"Error in {norm}")
            axes.set_xticks([1 / 16, 1 / 8, 1 / 4], ["1/16", "1/8", "1/4"])
            axes.xaxis.set_minor_formatter(NullFormatter())
            axes.legend(fontsize="small")
        args.output.mkdir(parents=True, exist_ok=True)
        figure.savefig(args.output / "elliptic.png", dpi=130)


if __name__ == "__main__":
    main()
