"""Computed seismograms drawn over exact ones."""

import numpy as np
from matplotlib.axes import Axes


def overlay(
    axes: Axes, times: np.ndarray, positions: np.ndarray, computed: np.ndarray, exact: np.ndarray
) -> None:
    """Draw both sets of traces, `[receiver, time]`, on one scale at the receivers' positions."""
    scale = 1.2 * np.diff(positions).mean() / abs(exact).max()
    for label, values, style in (("computed", computed, "C3-"), ("exact", exact, "k--")):
        lines = axes.plot(times, positions + scale * values.T, style, linewidth=1)
        lines[0].set_label(label)
    axes.set_xlabel("time (s)")
