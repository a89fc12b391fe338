"""A picture of traces."""

from typing import TYPE_CHECKING, Any

import numpy as np

from basix_masslump._parallel import require
from basix_masslump.wave._acquisition._traces._components import labels

if TYPE_CHECKING:
    from basix_masslump.wave._acquisition._traces._series import Traces

#: The most receivers that are drawn as wiggles, and that have their names written.
_WIGGLES, _NAMES = 60, 25


def plot_gather(traces: "Traces", component: int | None, normalize: bool, ax: Any) -> Any:
    """Do the work of `Traces.plot`."""
    plt = require("matplotlib.pyplot", "Plotting")
    count, size, _ = traces.values.shape
    if count * size == 0:
        raise ValueError("These traces have no receivers to plot.")
    if component is not None and component not in range(-size, size):
        raise ValueError(f"component must be between 0 and {size - 1}, not {component!r}.")
    components = list(range(size)) if component is None else [component % size]
    if ax is None:
        figure = plt.figure(figsize=(2 + 4 * len(components), 6), layout="constrained")
        ax = figure.subplots(1, len(components), sharey=True)
    if len(axes := np.ravel(ax)) != len(components):
        raise ValueError(f"Pass {len(components)} axes, or choose one component.")
    times, values = traces.times, traces.values[:, components]
    peak = abs(values).max(axis=(1, 2) if normalize else None, keepdims=True)
    values = values / np.where(peak > 0, peak, 1)
    for axis, k, panel in zip(axes, components, values.swapaxes(0, 1)):
        if count <= _WIGGLES:
            for i, trace in enumerate(panel):
                axis.plot(i + trace, times, color="black", linewidth=0.6)
                axis.fill_betweenx(times, i, i + trace.clip(0), color="black", lw=0)
        else:
            # Clipping the strongest arrivals lets the weaker ones show.
            limit = max(float(np.percentile(abs(values), 99)), 1e-3)
            colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "rasterized": True}
            axis.pcolormesh(np.arange(count), times, panel.T, **colours)
        axis.set(xlabel="receiver", ylim=times[[-1, 0]])
        if traces.names and count <= _NAMES:
            axis.set_xticks(range(count), traces.names, rotation=90, parse_math=False)
        else:
            axis.locator_params(axis="x", integer=True)
        if title := _title(traces, k):
            axis.set_title(title)
    axes[0].set_ylabel("time")
    return axes[0].figure


def _title(traces: "Traces", component: int) -> str:
    """Return a panel's title, such as "strain rate xy". The plain field goes unnamed."""
    names, n, quantity = labels(traces), traces.derivative, traces.quantity
    if n == 0:
        what = "" if quantity == "field" else quantity
    elif quantity == "field" and names and n <= 2:
        what = "velocity" if n == 1 else "acceleration"
    else:
        what = f"{quantity} rate" if n == 1 else f"{quantity}, time derivative {n}"
    number = f"component {component}" if traces.values.shape[1] > 1 else ""
    return f"{what} {names[component] if names else number}".strip()
