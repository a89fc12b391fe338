"""Recompute the dispersion constants and time steps of Geevers, Mulder and van der Vegt.

The script prints their two tables beside the computed values, draws their dispersion figure, and
compares the triangles' stiffness rules with the mass rule and with Basix's general rule.
It needs no DOLFINx, and under mpirun only the first rank works.
"""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import basix
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import basix_masslump as ml
from basix_masslump import analysis

# For each element and kind of rule: the constant in e_disp = constant N_E^(-2p), and the time
# step, from "Efficient quadrature rules for computing the stiffness matrices of mass-lumped
# tetrahedral elements for linear wave problems".
PAPER = {
    "2n15": {"exact": (1.89, 0.291), "own": (1.86, 0.280), "mass": (1.88, 0.181)},
    "3n32": {"exact": (1.20, 0.128), "own": (1.09, 0.136), "general": (1.19, 0.135)},
    "4n60": {"exact": (0.865, 0.0508), "own": (0.842, 0.0580), "general": (0.861, 0.0578)},
    "4n61": {"exact": (0.854, 0.0721), "own": (0.854, 0.0796), "general": (0.851, 0.0792)},
    "4n65": {"exact": (0.825, 0.0932), "own": (0.827, 0.0936), "general": (0.825, 0.0935)},
}
# The paper's general rules are exact for all polynomials of a degree. Rules of the same degree
# and size come from the search, with these orbits.
GENERAL = {
    6: {"31": 3, "211": 1},
    9: {"4": 1, "31": 4, "22": 1, "211": 3},
    10: {"4": 1, "31": 3, "22": 1, "211": 5},
}
STYLES = {"exact": "-", "own": ":", "mass": "-.", "general": "--"}


def stiffness(element: ml.Definition, kind: str) -> ml.Rule | Literal["exact"]:
    """Return one of the rules that are compared."""
    if kind == "exact":
        return "exact"
    if kind != "general":
        return ml.stiffness_rule(element) if kind == "own" else ml.mass_rule(element)
    degree = element.degree + ml.element(element).embedded_superdegree - 2
    if element.cell == "triangle":
        return ml.Rule(*basix.make_quadrature(basix.CellType.triangle, degree))
    rules = analysis.search_rules(element, orbits=GENERAL[degree], space=f"P{degree}", trials=3000)
    return max(rules, key=lambda rule: rule.weights.min())


def label(element: ml.Definition, rule: ml.Rule | str) -> str:
    """Return the paper's name for an element with a rule, such as 3n32q21."""
    return element.name + ("" if isinstance(rule, str) else f"q{len(rule)}")


def tetrahedra(elements: Sequence[ml.Definition], axes: Axes) -> None:
    """Print the paper's tables beside the computed values, and draw its figure."""
    print("| method | rule | constant | paper | time step | paper |\n" + "|---" * 6 + "|")
    for index, element in enumerate(elements):
        # The constant is read off at the finest mesh. At degree 4 it is still growing there.
        resolutions = (4, 8, 16) if element.degree == 4 else (4, 8, 16, 32, 64)
        for kind, (constant, step) in PAPER[element.name].items():
            rule = stiffness(element, kind)
            errors = [analysis.dispersion_error(element, n, rule=rule) for n in resolutions]
            name = label(element, rule)
            axes.loglog(resolutions, errors, STYLES[kind], color=f"C{index}", label=name)
            print(
                f"| {name} | {kind} | {errors[-1] * resolutions[-1] ** (2 * element.degree):#.4g} "
                f"| {constant:#.3g} | {analysis.max_step(element, rule=rule):#.4g} | {step:#.3g} |",
                flush=True,
            )


def triangles(elements: Sequence[ml.Definition], axes: Axes) -> None:
    """Compare each triangle's rule with the others that one might use."""
    print("\n| method | rule | fails | time step | elastic step | error at N_E = 5 |")
    print("|---" * 6 + "|")
    for index, element in enumerate(elements):
        for kind in ("own", "mass", "general", "exact"):
            rule = stiffness(element, kind)
            failed = ", ".join(analysis.check(element, rule=rule).failed)
            steps = [analysis.max_step(element, rule=rule, vp_vs=ratio) for ratio in (None, 2)]
            print(
                f"| {label(element, rule)} | {kind} | {failed} | {steps[0]:#.4g} "
                f"| {steps[1]:#.4g} | {analysis.dispersion_error(element, 5, rule=rule):.2e} |"
            )
        resolutions = np.geomspace(3, 8 if element.degree > 4 else 20, 5)
        errors = [analysis.dispersion_error(element, n) for n in resolutions]
        name = label(element, ml.stiffness_rule(element))
        axes.loglog(resolutions, errors, color=f"C{index}", label=name)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the demo."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--max-degree", type=int, choices=range(2, 7), default=6)
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    args = parser.parse_args(argv)
    if os.environ.get("PMI_RANK", os.environ.get("PMIX_RANK", "0")) != "0":
        return
    args.output.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(11, 5), layout="constrained")
    tables = {"tetrahedron": tetrahedra, "triangle": triangles}
    for axes, (cell, table) in zip(figure.subplots(1, 2), tables.items()):
        table([e for e in ml.definitions(cell) if 1 < e.degree <= args.max_degree], axes)
        axes.set(title=cell, xlabel="elements per wavelength $N_E$", ylabel="dispersion error")
        ticks = [n for n in (4, 8, 16, 32, 64) if n < axes.get_xlim()[1]]
        axes.set_xticks(ticks, map(str, ticks))
        axes.minorticks_off()
        axes.grid(alpha=0.3)
        axes.legend(fontsize="x-small", ncols=3)
    figure.savefig(args.output / "dispersion.png", dpi=120)


if __name__ == "__main__":
    main()
