"""Find the stiffness rules of the built-in elements from random starts, and look for smaller ones.

By default this finds the tetrahedra's rules again, in the configurations of Geevers, Mulder and
van der Vegt, and derives the triangles' rules. It saves each rule, and says whether it is the one
in the package's table. With --smaller it tries every configuration with fewer points instead.
It needs no DOLFINx, and under mpirun only the first rank works.
"""

import argparse
import itertools
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import basix_masslump as ml
from basix_masslump import analysis

# The paper's configurations, each with the space that it makes its rule exact for. That space is
# larger than C8 asks for 2n15, 4n61 and 4n65, whose rules are therefore members of a family.
SIXTY = ({"31": 3, "22": 2, "211": 3}, "P8 + Bf*Bf*P3 + Be*(P5 + Bf*P3)")
PAPER = {
    "2n15": ({"31": 2, "22": 1}, "P5"),
    "3n32": ({"4": 1, "31": 2, "211": 1}, "P5 + Bf*P3"),
    "4n60": ({"4": 1, "31": 2, "22": 1, "211": 3}, "P7 + Bf*(P5 + Bf*P3) + Be*P5"),
    "4n61": SIXTY,
    "4n65": SIXTY,
}
ELEMENTS = {element.name: element for element in ml.definitions() if element.degree > 1}


def same(a: ml.Rule, b: ml.Rule) -> bool:
    """Return whether two rules agree to 12 decimals, in any order of their points."""
    rows, others = (np.column_stack([rule.points, rule.weights]) for rule in (a, b))
    gaps = np.abs(rows[:, None] - others).max(axis=2).min(axis=1)
    return len(a) == len(b) and bool(gaps.max() < 1e-12)


def derive(element: ml.Definition, trials: int) -> list[ml.Rule]:
    """Return the admissible rules with the fewest points, the largest time step first."""
    orbits, space = PAPER.get(element.name, (None, None))
    rules = analysis.search_rules(element, orbits=orbits, space=space, trials=trials)

    # At degrees 2 and 3 many rules share the largest step. The elastic step decides between them.
    def steps(rule: ml.Rule) -> list[float]:
        media = (None, 2.0) if element.cell == "triangle" else (None,)
        return [round(analysis.max_step(element, rule=rule, vp_vs=ratio), 7) for ratio in media]

    return sorted(rules, key=steps, reverse=True)


def describe(element: ml.Definition, rule: ml.Rule) -> str:
    """Return one line on a rule: why it is rejected, or how well it does."""
    report = analysis.check(element, rule=rule)
    if report.failed:
        return f"{len(rule)} points, fails {', '.join(report.failed)}: {report['C7'].margins}"
    step = analysis.max_step(element, rule=rule)
    error = analysis.dispersion_error(element, 8, rule=rule)
    return f"{len(rule)} points, time step {step:.4g}, dispersion error {error:.3g} at N_E = 8"


def reproduce(elements: Sequence[ml.Definition], trials: int | None, output: Path) -> None:
    """Derive, save and draw each element's rule."""
    columns = min(len(elements), 5)
    rows = -(-len(elements) // columns)
    figure = Figure(figsize=(2.6 * columns, 2.6 * rows), layout="constrained")
    for index, element in enumerate(elements, 1):
        rules = derive(element, trials or default_trials(element))
        if not rules:
            print(f"{element.name}: no rule found; raise --trials")
            continue
        own = [rule for rule in rules if same(rule, ml.stiffness_rule(element))]
        place = f"number {rules.index(own[0]) + 1}" if own else "not among them"
        print(f"{element.name}: {len(rules)} found; by time step, the table's rule is {place}")
        for rule in dict.fromkeys([rules[0], *own]):
            print(f"  {rules.index(rule) + 1}: {describe(element, rule)}", flush=True)
        rule = (own or rules)[0]
        analysis.save_rule(output / f"{element.name}q{len(rule)}.txt", rule)

        # A regular cell; a tetrahedron is seen from a little off one vertex.
        corners = np.array([(0, 0), (1, 0), (0.5, 0.866), (0.56, 0.36)])[: element.dimension + 1]
        axes = figure.add_subplot(rows, columns, index, aspect="equal")
        for edge in itertools.combinations(corners, 2):
            axes.plot(*np.transpose(edge), color="0.6", linewidth=0.8)
        x, y = (rule.points @ corners[1:]).T
        axes.scatter(x, y, s=500 * rule.weights / rule.weights.sum())
        axes.set_title(f"{element.name}q{len(rule)}")
        axes.set_axis_off()
    figure.savefig(output / "rules.png", dpi=120)


def default_trials(element: ml.Definition) -> int:
    """Return enough starts: few of them reach a rule of many points."""
    return (
        {2: 40, 3: 40, 4: 100, 5: 500, 6: 500}[element.degree] if element.dimension == 2 else 3000
    )


def look_for_smaller(elements: Sequence[ml.Definition], trials: int, output: Path) -> None:
    """Try every configuration with fewer points than the element's rule, and save what turns up."""
    for element in elements:
        for points in range(1, len(ml.stiffness_rule(element))):
            for orbits in analysis.configurations(element, points=points):
                rules = analysis.search_rules(
                    element, orbits=orbits, trials=trials, keep_rejected=True
                )
                print(
                    f"{element.name}, {points} points, {orbits}: {len(rules)} from {trials} starts"
                )
                label = "_".join(f"{count}x{name}" for name, count in orbits.items())
                for number, rule in enumerate(rules, 1):
                    print(f"  {describe(element, rule)}", flush=True)
                    analysis.save_rule(output / f"{element.name}_{label}_{number}.txt", rule)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the demo."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--elements", nargs="+", choices=ELEMENTS, default=list(ELEMENTS))
    parser.add_argument("--smaller", action="store_true", help="look for rules of fewer points")
    parser.add_argument("--trials", type=int, help="random starts for each configuration")
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    args = parser.parse_args(argv)
    if args.trials is not None and args.trials < 1:
        parser.error("--trials must be positive")
    if os.environ.get("PMI_RANK", os.environ.get("PMIX_RANK", "0")) != "0":
        return
    args.output.mkdir(parents=True, exist_ok=True)
    elements = [ELEMENTS[name] for name in args.elements]
    if args.smaller:
        look_for_smaller(elements, args.trials or 1000, args.output)
    else:
        reproduce(elements, args.trials, args.output)


if __name__ == "__main__":
    main()
