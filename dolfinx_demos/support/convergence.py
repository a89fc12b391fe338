"""The elements that the convergence demos compare, and their plots of error against cost."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, ScalarFormatter

import basix_masslump as ml
from support.measurements import fitted_rate

ELEMENTS = {each.name: each for each in ml.definitions("tetrahedron") if each.degree > 1}


@dataclass(frozen=True)
class Run:
    """The size of one run, the seconds of its set-up and its time loop, and its error."""

    nodes: int
    steps: int
    setup: float
    loop: float
    error: float

    COLUMNS = "nodes | steps | set-up (s) | time loop (s) | error"

    def __str__(self) -> str:
        return (
            f"{self.nodes:,} | {self.steps} | {self.setup:.1f} | {self.loop:.2f} | {self.error:.2e}"
        )


def rate(runs: Sequence[Run]) -> float:
    """Return the order of convergence that fits the runs."""
    return fitted_rate([run.nodes for run in runs], [run.error for run in runs])


def draw(panels: Sequence[Axes], runs: Sequence[Run], style: str, label: str) -> None:
    """Draw the error against size in the first panel, and against time in the second."""
    errors = [run.error for run in runs]
    panels[0].loglog(np.cbrt([run.nodes for run in runs]), errors, style, label=label)
    panels[1].loglog([run.loop for run in runs], errors, style)
    panels[0].set(xlabel="cube root of the number of nodes", ylabel="error")
    panels[1].set(xlabel="time loop (s)", ylabel="error")
    panels[0].xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=ScalarFormatter())
    panels[1].xaxis.set(minor_formatter=NullFormatter())
    panels[0].legend(fontsize="small")
