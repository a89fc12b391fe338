"""Measure convergence for a standing wave in a heterogeneous fluid, on unstructured meshes.

This is the acoustic test of Geevers, Mulder and van der Vegt. Density and speed vary inside the
cells. Sampled at the quadrature points, they leave the order at p + 1. Frozen in each cell, as
exact integration needs them, they give order 2 at every degree. The quick default meshes are too
coarse for the rates to settle; --sizes 0.18 0.14 0.11 are not. Units are km, s and g/cm^3.
"""

import argparse
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from matplotlib.figure import Figure

import basix_masslump as ml
from basix_masslump import wave
from support.convergence import ELEMENTS, Run, draw, rate
from support.gmsh_meshes import unstructured_box
from support.measurements import clock, report, save

# The wave is a product of sines in the distorted coordinates X = x + A / M cos(M x).
A, M, K = 0.2, np.pi / 2, 3 * np.pi / 2
DENSITY, SPEED = 2.0, 2.0
OMEGA = SPEED * np.sqrt(3) * K

Kernel = Literal["fast", "exact"]
MATERIALS: dict[Kernel, str] = {"fast": "sampled", "exact": "frozen"}
# The paper's fits, error = constant nodes^(-rate / 3), as (constant, rate).
PAPER = {
    "2n15": {"fast": (2.9e2, 3.2), "exact": (12, 2.4)},
    "3n32": {"fast": (1.9e3, 4.1), "exact": (2.8, 2.1)},
    "4n60": {"fast": (5.8e4, 5.3), "exact": (5.3, 2.1)},
    "4n61": {"fast": (7.9e4, 5.3), "exact": (5.4, 2.1)},
    "4n65": {"fast": (7.3e4, 5.3), "exact": (5.7, 2.1)},
}


def stretch(x: np.ndarray) -> np.ndarray:
    """Return dX / dx along each axis."""
    return 1 - A * np.sin(M * x)


def standing_wave(x: np.ndarray) -> np.ndarray:
    """Return the exact pressure at the start, and after whole periods."""
    return np.sin(K * (x + A / M * np.cos(M * x))).prod(axis=0)


def simulate(mesh: Mesh, element: ml.Definition, kernel: Kernel) -> Run:
    """Run two periods, and measure the root mean square of the error at the nodes."""
    start = clock()
    V = fem.functionspace(mesh, ml.element(element))
    system = wave.acoustic(
        V,
        density=lambda x: DENSITY * stretch(x).prod(axis=0),
        speed=lambda x: SPEED / np.sqrt((stretch(x) ** 2).mean(axis=0)),
        kernel=kernel,
    )
    exact = fem.Function(V)
    exact.interpolate(standing_wave)
    stepper = wave.Dablain(system, (0, 4 * np.pi / OMEGA), u0=exact)
    ready = clock()
    stepper.run(progress=False)
    end = clock()

    nodes = V.dofmap.index_map
    difference = (stepper.u.x.array - exact.x.array)[: nodes.size_local]
    error = np.sqrt(mesh.comm.allreduce(difference @ difference) / nodes.size_global)
    return Run(nodes.size_global, stepper.num_steps, ready - start, end - ready, error)


def main(argv: Sequence[str] | None = None) -> dict[tuple[str, Kernel], list[Run]]:
    """Run every element on every mesh, and return the runs by element and kernel."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--elements", nargs="+", choices=ELEMENTS, default=list(ELEMENTS))
    parser.add_argument(
        "--sizes",
        nargs="+",
        type=float,
        default=[0.3, 0.24, 0.19],
        help="cell edges in km at degree 4; at lower degrees they shrink in proportion",
    )
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    args = parser.parse_args(argv)
    if not all(size > 0 for size in args.sizes):
        parser.error("--sizes must be positive")
    box = functools.cache(lambda h: unstructured_box(MPI.COMM_WORLD, [(-1,) * 3, (1,) * 3], h))

    figure = Figure(figsize=(11, 9), layout="constrained")
    results: dict[tuple[str, Kernel], list[Run]] = {}
    report(f"| element | material | {Run.COLUMNS} | paper's fit |\n" + "|---" * 8 + "|")
    for (kernel, material), panels in zip(MATERIALS.items(), figure.subplots(2, 2, sharey="row")):
        panels[0].set_title(f"Material {material}: RMS error (dotted: the paper's fits)")
        for colour, name in enumerate(args.elements):
            constant, order = PAPER[name][kernel]
            runs = results[name, kernel] = []
            fits = []
            for size in args.sizes:
                mesh = box(size * ELEMENTS[name].degree / 4)
                runs.append(run := simulate(mesh, ELEMENTS[name], kernel))
                fits.append(constant * run.nodes ** (-order / 3))
                report(f"| {name} | {material} | {run} | {fits[-1]:.2e} |")
            draw(panels, runs, f"C{colour}o-", name)
            panels[0].plot(np.cbrt([run.nodes for run in runs]), fits, f"C{colour}:")

    report("\n| element | rate, sampled | paper | rate, frozen | paper |\n" + "|---" * 5 + "|")
    for name in args.elements:
        rates = (f"{rate(results[name, k]):.1f} | {PAPER[name][k][1]}" for k in MATERIALS)
        report(f"| {name} | {' | '.join(rates)} |")
    save(figure, args.output / "acoustic_convergence.png")
    return results


if __name__ == "__main__":
    main()
