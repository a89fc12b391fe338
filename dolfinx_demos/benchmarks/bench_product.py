"""Time the product K u: our kernels, FFCx and an assembled matrix, in turns on one core.

All contenders get the same element, rule and material per point, and must give the same answer.
The times are in nanoseconds per cell.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import problems
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from measuring import native_flag, roofline, time_in_turns

import basix_masslump as ml

Product = Callable[[], np.ndarray]

STEPS = 5  # in one call of run(), which also brings stepper.u up to date once


def bilinear_form(V: fem.FunctionSpace, element: ml.Definition) -> ufl.Form:
    """Return the stiffness as a user would write it, with the material stored at the points."""
    rule, count = ml.stiffness_rule(element), 2 if V.value_shape else 1
    stored = basix.ufl.quadrature_element(
        element.cell, (count,), points=np.array(rule.points), weights=np.array(rule.weights)
    )
    c = fem.Function(fem.functionspace(V.mesh, stored))
    c.interpolate(lambda x: np.tile(problems.modulus(x), (count, 1)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    flux = c[0] * ufl.grad(u)
    if V.value_shape:
        flux = c[0] * ufl.div(u) * ufl.Identity(len(u)) + 2 * c[1] * ufl.sym(ufl.grad(u))
    return ufl.inner(flux, ufl.grad(v)) * ml.dx_stiffness(V)


def by_matrix(matrix: PETSc.Mat, u: fem.Function) -> Product:
    """Return the product with a PETSc matrix."""
    y = matrix.createVecLeft()

    def product() -> np.ndarray:
        matrix.mult(u.x.petsc_vec, y)
        return y.array_r

    return product


def by_ffcx(a: ufl.Form, u: fem.Function, flags: list[str], packed: bool = False) -> Product:
    """Return the product by assembly. If `packed`, gathering u and the material is left out."""
    form = fem.form(
        ufl.action(a, u), jit_options={"cffi_extra_compile_args": flags} if flags else {}
    )
    coefficients, y = fem.pack_coefficients(form) if packed else None, np.empty_like(u.x.array)

    def product() -> np.ndarray:
        y[:] = 0
        return fem.assemble_vector(y, form, coeffs=coefficients)

    return product


def require_equal(name: str, product: Product, expected: Product, tolerance: float) -> None:
    """Stop the benchmark if a contender computes something else."""
    reference = expected().copy()
    error = np.abs(product() - reference).max() / np.abs(reference).max()
    if not error < tolerance:
        raise SystemExit(f"{name} differs from the fast kernel by {error:.1e}")


def random_field(element: ml.Definition, elastic: bool, cells: float) -> fem.Function:
    """Return noise on a new mesh."""
    mesh = problems.tiled_mesh(MPI.COMM_SELF, element.dimension, cells)
    u = fem.Function(problems.space(mesh, element, elastic))
    u.x.array[:] = np.random.default_rng(0).normal(size=len(u.x.array))
    return u


def work_per_cell(element: ml.Definition, elastic: bool, nodes: float) -> tuple[float, float]:
    """Return the FLOP of the products and the flux, and the bytes that must cross the bus."""
    d, n, points = element.dimension, element.nodes, len(ml.stiffness_rule(element))
    components, characters = d if elastic else 1, 2 ** (d - 1)
    products = 2 * 2 * components * d * n * points / characters
    flux = 2 * d * d * (2 * d - 1) + d * d + 2 * d if elastic else 2 * d * d
    reals = (d * d if elastic else d * (d + 1) / 2) + (1 + elastic) * points
    return products + points * flux, 4 * n + 8 * reals + 3 * 8 * components * nodes


def measure(element: ml.Definition, elastic: bool, megabytes: float) -> dict[str, float]:
    """Return the nanoseconds per cell of each contender, with the work and the number of cells."""
    size = work_per_cell(element, elastic, element.nodes / 3)[1]
    u = random_field(element, elastic, 1e6 * megabytes / size)
    V, best = u.function_space, ["-O3", native_flag(), "-ffast-math"]
    a, fast = bilinear_form(V, element), problems.system(V)
    single = problems.system(V, dtype=np.float32)
    products = {
        "fast": by_matrix(fast.stiffness, u),
        "float32": by_matrix(single.stiffness, u),
        "exact": by_matrix(problems.system(V, kernel="exact").stiffness, u),
        "FFCx": by_ffcx(a, u, []),
        "FFCx best": by_ffcx(a, u, best),
        "packed": by_ffcx(a, u, best, packed=True),
    }
    # "exact" has another discretisation, so it is checked on the small mesh below.
    for name in "FFCx", "FFCx best", "packed", "float32":
        require_equal(name, products[name], products["fast"], 1e-5 if name == "float32" else 1e-8)
    steps = {
        "step": problems.stepping(fast, steps=STEPS),
        "step32": problems.stepping(single, steps=STEPS),
    }
    cells = problems.cell_count(V.mesh)
    seconds = time_in_turns(steps | products, turn=megabytes / 300)
    row = {name: 1e9 * t / cells / (STEPS if name in steps else 1) for name, t in seconds.items()}
    row["flop"], row["bytes"] = work_per_cell(
        element, elastic, V.dofmap.index_map.size_local / cells
    )
    return row | {"cells": cells, "matrix": measure_matrix(element, elastic, megabytes)}


def measure_matrix(element: ml.Definition, elastic: bool, megabytes: float) -> float:
    """Time the assembled matrix on a mesh of its own: on the others it would not fit in memory."""
    entries = (element.nodes * (element.dimension if elastic else 1)) ** 2
    u = random_field(element, elastic, 1e6 * megabytes / (8 * entries))
    V = u.function_space
    form = fem.form(bilinear_form(V, element), jit_options={"cffi_extra_compile_args": ["-O3"]})
    matrix = assemble_matrix(form, kind="baij" if elastic else "aij")
    matrix.assemble()
    product = by_matrix(matrix, u)
    require_equal("matrix", product, by_matrix(problems.system(V).stiffness, u), 1e-8)
    seconds = time_in_turns({"matrix": product}, turn=0)["matrix"]
    matrix.destroy()
    # Both integrate a polynomial field of degree p in a uniform medium exactly.
    u.interpolate(lambda x: np.tile((x[0] + 2 * x[1]) ** element.degree, (V.value_size, 1)))
    exact, fast = (
        by_matrix(problems.system(V, 1, kernel=k).stiffness, u) for k in ("exact", "fast")
    )
    require_equal("exact", exact, fast, 1e-8)
    return 1e9 * seconds / problems.cell_count(V.mesh)


def plot(rows: dict[str, dict[str, float]], peak: float, bandwidth: float, path: Path) -> None:
    """Draw the times, and the fast kernel under the roofline."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(13, 6), layout="constrained")
    for name, marker in zip(("float32", "fast", "exact", "FFCx best", "FFCx", "matrix"), "<osD^x"):
        left.plot([row[name] for row in rows.values()], list(rows), marker, label=name)
    left.set(xscale="log", xlabel="ns per cell for K u")
    left.invert_yaxis()
    left.grid(alpha=0.3)
    figure.legend(loc="outside upper left", ncols=6)
    intensity = np.geomspace(0.5, 30, 200)
    right.loglog(intensity, np.minimum(peak, bandwidth * intensity) / 1e9, "k")
    for name, row in rows.items():
        point = (row["flop"] / row["bytes"], row["flop"] / row["fast"])
        right.plot(*point, "o" if "tet" in name else "^", color="C1" if "elastic" in name else "C0")
        right.annotate(name.split()[1], point, (4, 3), textcoords="offset points", fontsize=7)
    right.set(xlabel="FLOP per byte", ylabel="GFLOP/s", title="scalar (blue) and elastic (orange)")
    figure.savefig(path, dpi=110)


def main(argv: list[str] | None = None) -> None:
    """Print the table and draw the plot."""
    known = {d.name: d for d in ml.definitions()[::-1] if d.degree > 1}
    order = sorted(known, key=lambda name: (-known[name].dimension, known[name].nodes))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--elements", nargs="+", choices=order, default=order)
    parser.add_argument("--megabytes", type=float, default=150, help="data that a product touches")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    args = parser.parse_args(argv)
    if MPI.COMM_WORLD.size > 1:
        parser.error("this benchmark times one core; run it without mpirun")
    args.output.mkdir(parents=True, exist_ok=True)
    peak, bandwidth = roofline()
    print(f"This core: {peak / 1e9:.1f} GFLOP/s, {bandwidth / 1e9:.1f} GB/s\n")
    times = [
        "cells",
        "fast",
        "float32",
        "exact",
        "FFCx",
        "FFCx best",
        "packed",
        "matrix",
        "step",
        "step32",
    ]
    ratios = ["best/fast", "packed/fast", "exact/fast", "step/2 fast", "step/step32", "roofline"]
    print(f"{'':17}", *(f"{name:>{max(7, len(name))}}" for name in times + ratios))
    rows = {}
    for name in args.elements:
        for field in "scalar", "elastic":
            label = f"{known[name].cell[:3]} {name} {field}"
            rows[label] = row = measure(known[name], field == "elastic", args.megabytes)
            bound = 1e9 * max(row["flop"] / peak, row["bytes"] / bandwidth)
            values = [row[k] / row["fast"] for k in ("FFCx best", "packed", "exact")]
            values += [
                row["step"] / (2 * row["fast"]),
                row["step"] / row["step32"],
                bound / row["fast"],
            ]
            print(
                f"{label:17}",
                *(f"{row[k]:{max(7, len(k))}.0f}" for k in times),
                *(f"{value:{len(k)}.2f}" for k, value in zip(ratios, values)),
                flush=True,
            )
    plot(rows, peak, bandwidth, args.output / "product.png")


if __name__ == "__main__":
    main()
