"""Compare the elastic waves of a point force with the exact ones, by element and stiffness rule.

This is the elastic test of Geevers, Mulder and van der Vegt, here on the body-centred cubic
lattice. A vertical force acts in the middle of a box, and the record ends before echoes reach the
line of receivers. The stiffness is integrated exactly, by the element's own rule, or by Basix's
general rule of degree p + p' - 2, where p' is the highest degree in the element.

The default is a quick version, at half the frequency and in half the box. --paper is the paper's
problem, and --full runs that once, with degree 3 and at least the paper's 10.4 million nodes.
"""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

import basix_masslump as ml
from basix_masslump import lattice, wave
from support.convergence import ELEMENTS, Run, draw, rate
from support.exact_solutions import point_force
from support.measurements import clock, relative_error, report, save
from support.seismograms import overlay

DENSITY, VP, VS = 2000.0, 2000.0, 1200.0
SOURCE, FORCE = np.array([0.0, 0.0, 1000.0]), (0, 0, 1)
STYLES = {"own": "o-", "exact": "x--", "general": "+:"}


@dataclass(frozen=True)
class Problem:
    """A box of 2 km in y and z, with receivers every 50 m along x, 283 m from the source's axis.

    Attributes:
        half_length: The box ends at this x and at its negative, rounded up to whole cubes.
        last_receiver: The line of receivers ends at this x and at its negative.
        frequency: The Ricker wavelet's, whose peak is at t = 0.
        end: The last time.
        cubes: By degree, the meshes to run: the number of cubes across the box.
    """

    half_length: float
    last_receiver: float
    frequency: float
    end: float
    cubes: dict[int, tuple[int, ...]]

    def exact(self, traces: wave.Traces) -> np.ndarray:
        """Return the exact values of some traces."""
        offsets, wavelet = traces.points - SOURCE, wave.Ricker(self.frequency, delay=0)
        return point_force(offsets, traces.times, wavelet, FORCE, density=DENSITY, vp=VP, vs=VS)


QUICK = Problem(1000, 375, 3.5, 0.5, {2: (9, 13, 17), 3: (7, 9, 13), 4: (5, 7)})
PAPER = Problem(2000, 1375, 7, 0.6, {2: (21, 29, 37), 3: (15, 21, 27), 4: (11, 15, 19)})
FULL_CUBES = 33


def stiffness_rule(element: ml.Definition, kind: str) -> ml.Rule | None:
    """Return the rule of one kind, or None for exact integration."""
    if kind == "general":
        degree = element.degree + ml.element(element).embedded_superdegree - 2
        return ml.Rule(*basix.make_quadrature(basix.CellType.tetrahedron, degree))
    return ml.stiffness_rule(element) if kind == "own" else None


def simulate(
    problem: Problem, element: ml.Definition, rule: ml.Rule | None, cubes: int, dtype: str
) -> tuple[Run, wave.Traces]:
    """Run on one mesh. The error is over all receivers, components and times."""
    start = clock()
    # With an even number of cubes along x and an odd one across, the source lies in the middle of
    # an edge. On a vertex it would about double the error.
    size = 2000 / cubes
    x = size * np.ceil(problem.half_length * cubes / 2000)
    mesh = lattice.create_box(MPI.COMM_WORLD, [(-x, -1000, 0), (x, 1000, 2000)], size)
    V = fem.functionspace(mesh, ml.element(element, shape=(3,)))
    system = wave.elastic(
        V, density=DENSITY, vp=VP, vs=VS, rule=rule, kernel="fast" if rule else "exact", dtype=dtype
    )
    source = wave.PointSource(V, SOURCE, wave.Ricker(problem.frequency, delay=0), amplitude=FORCE)
    # Until 1.35 periods before its peak, the wavelet stays below a millionth of it.
    stepper = wave.Dablain(system, (-1.35 / problem.frequency, problem.end), sources=[source])
    line = np.arange(-problem.last_receiver, problem.last_receiver + 1, 50)
    receivers = wave.Receivers(V, [(x, 200, 800) for x in line])
    ready = clock()
    traces = stepper.run(receivers, progress=None if problem is PAPER else False)
    end = clock()
    assert traces is not None
    error = relative_error(traces.values, problem.exact(traces))
    nodes = V.dofmap.index_map.size_global
    return Run(nodes, stepper.num_steps, ready - start, end - ready, error), traces


def plot_traces(problem: Problem, traces: wave.Traces, title: str) -> Figure:
    """Draw every second receiver over the exact solution."""
    figure = Figure(figsize=(13, 7), layout="constrained")
    figure.suptitle(title)
    panels, exact = figure.subplots(1, 3, sharey=True), problem.exact(traces)
    for k, panel in enumerate(panels):
        overlay(panel, traces.times, traces.points[::2, 0], traces.values[::2, k], exact[::2, k])
        panel.set_title(f"{'xyz'[k]} displacement")
    panels[0].set_ylabel("receiver's x (m)")
    panels[0].legend(loc="upper left")
    return figure


def main(argv: Sequence[str] | None = None) -> dict[tuple[str, str], list[Run]]:
    """Run the benchmark, and return the runs by element and kind of rule."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", action="store_true", help="the paper's problem: a long run")
    parser.add_argument("--full", action="store_true", help="one run at the paper's size: minutes")
    parser.add_argument("--elements", nargs="+", choices=ELEMENTS, help="default: all")
    parser.add_argument("--rules", nargs="+", choices=STYLES, help="default: all")
    parser.add_argument("--cubes", nargs="+", type=int, help="across the box, per mesh; best odd")
    parser.add_argument("--dtype", choices=("float32", "float64"), default="float32")
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    args = parser.parse_args(argv)
    if args.cubes and min(args.cubes) < 1:
        parser.error("--cubes must be positive")
    problem = PAPER if args.paper or args.full else QUICK
    names = args.elements or (["3n32"] if args.full else list(ELEMENTS))
    kinds = args.rules or (["own"] if args.full else list(STYLES))
    args.output.mkdir(parents=True, exist_ok=True)

    figure = Figure(figsize=(11, 5), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    results: dict[tuple[str, str], list[Run]] = {}
    recorded = []
    report(f"| element | rule | points | cubes | {Run.COLUMNS} |\n" + "|---" * 9 + "|")
    for colour, name in enumerate(names):
        element = ELEMENTS[name]
        meshes = args.cubes or ([FULL_CUBES] if args.full else problem.cubes[element.degree])
        for kind in kinds:
            rule = stiffness_rule(element, kind)
            runs = results[name, kind] = []
            # The quick version compares the rules on its middle mesh alone.
            brief = problem is QUICK and not args.cubes and kind != "own"
            for cubes in meshes[1:2] if brief else meshes:
                run, traces = simulate(problem, element, rule, cubes, args.dtype)
                runs.append(run)
                recorded.append((run.error, f"{name}, {run.nodes:,} nodes", traces))
                report(f"| {name} | {kind} | {len(rule) if rule else '-'} | {cubes} | {run} |")
            draw(panels, runs, f"C{colour}{STYLES[kind]}", f"{name}, {kind}")

    for (name, kind), runs in results.items():
        if len(runs) > 1:
            report(f"{name}, {kind}: rate {rate(runs):.1f}")
    if len(recorded) > 1:
        save(figure, args.output / "elastic_convergence.png")
    _, title, traces = min(recorded, key=lambda entry: entry[0])
    save(plot_traces(problem, traces, title), args.output / "elastic_point_force.png")
    return results


if __name__ == "__main__":
    main()
