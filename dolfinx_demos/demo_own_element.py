"""Define an element of your own, check it, find its stiffness rule, and run a wave with it.

The element is Mulder's 23-node tetrahedron of degree 2, the forerunner of the built-in 15-node
one. Nothing in the package knows of it: it is a value that is handed from call to call.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

import basix_masslump as ml
from basix_masslump import analysis, lattice, wave


def define() -> ml.Definition:
    """Return the element: a space, and for each orbit of nodes its weight and one point."""
    root = np.sqrt(13)
    a = (7 - root) / 18
    return ml.Definition(
        "tetrahedron",
        degree=2,
        space="P2 + Bf*P1 + Be",
        mass=[
            ((13 - 3 * root) / 10080, (1, 0, 0, 0)),
            ((4 - root) / 315, (1 / 2, 1 / 2, 0, 0)),
            ((29 + 17 * root) / 10080, (a, a, 1 - 2 * a, 0)),
            (16 / 315, (1 / 4, 1 / 4, 1 / 4, 1 / 4)),
        ],
    )


def complete(element: ml.Definition) -> ml.Definition:
    """Return the element with the smallest stiffness rule that has the largest time step."""
    rules = analysis.search_rules(element, trials=100)
    best = max(rules, key=lambda rule: analysis.max_step(element, rule=rule))
    return ml.Definition(element.cell, element.degree, element.space, element.mass, best)


def main(argv: Sequence[str] | None = None) -> float:
    """Run the demo, and return the largest error at the receiver."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=0.125, help="the cell size")
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    args = parser.parse_args(argv)
    comm = MPI.COMM_WORLD

    # The analysis is serial. One rank does it, and all ranks get the same element.
    element = define()
    if comm.rank == 0:
        args.output.mkdir(parents=True, exist_ok=True)
        element = complete(element)
        print(analysis.check(element))
        analysis.save_rule(args.output / f"{element.name}.txt", ml.stiffness_rule(element))
        for candidate in (element, ml.definition("tetrahedron", 2)):
            print(
                f"{candidate.name}: time step {analysis.max_step(candidate):.3f}, "
                f"{analysis.elements_per_wavelength(candidate):.1f} elements per wavelength"
            )
    element = comm.bcast(element)

    # A standing wave in the unit cube, whose natural boundary conditions it meets. The fast
    # kernel is generated from the definition, as it is for a built-in element.
    def mode(x: np.ndarray) -> np.ndarray:
        return np.prod(np.cos(np.pi * x), axis=0)

    mesh = lattice.create_box(comm, [(0, 0, 0), (1, 1, 1)], args.size)
    V = fem.functionspace(mesh, ml.element(element))
    system = wave.scalar(V, density=1, modulus=1, kernel="fast")
    point = np.array([0.1, 0.2, 0.15])
    traces = wave.Dablain(system, (0, 2), u0=mode).run(wave.Receivers(V, [point]))
    assert traces is not None
    exact = mode(point) * np.cos(np.sqrt(3) * np.pi * traces.times)
    error = float(np.abs(traces.values[0, 0] - exact).max())

    if comm.rank == 0:
        print(f"largest error at the receiver: {error:.2e}")
        figure = Figure(figsize=(7, 4.5), layout="constrained")
        top, bottom = figure.subplots(2, sharex=True)
        top.plot(traces.times, exact, color="0.7", linewidth=4, label="exact")
        top.plot(traces.times, traces.values[0, 0], "--", label=element.name)
        top.set(title="A standing wave with a user's element", ylabel="u")
        top.legend(loc="lower right")
        bottom.plot(traces.times, traces.values[0, 0] - exact)
        bottom.set(xlabel="time", ylabel="error")
        figure.savefig(args.output / "own_element.png", dpi=120)
    return error


if __name__ == "__main__":
    main()
