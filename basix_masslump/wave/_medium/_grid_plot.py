"""A picture of a gridded model."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from basix_masslump._parallel import require
from basix_masslump._types import Array

_PIXELS = 800


def plot_grid(
    sample: Callable[[Array], Array],
    axes: Sequence[Array],
    point: npt.ArrayLike | None,
    up: int,
    label: str,
) -> Any:
    """Return a figure of a profile or of sections. It reads only the samples that it shows."""
    colours, figures = (require(f"matplotlib.{name}", "Plotting") for name in ("colors", "figure"))
    centre = np.array([(a[0] + a[-1]) / 2 for a in axes] if point is None else point, dtype=float)
    if centre.shape != (len(axes),):
        raise ValueError(f"point must have {len(axes)} coordinates, not {point!r}.")
    names = "xz" if len(axes) == 2 else "xyz"
    varying = [k for k, axis in enumerate(axes) if len(axis) > 1] or [0]
    views = list(itertools.combinations(varying, min(len(varying), 2)))
    lines = [np.linspace(axis.min(), axis.max(), _PIXELS) for axis in axes]
    images = []
    for view in views:
        x = [lines[k] if k in view else centre[k] for k in range(len(axes))]
        images.append(sample(np.array(np.meshgrid(*x, indexing="ij"))).squeeze())

    figure = figures.Figure(figsize=(9, 1 + 3 * len(views)), layout="constrained")
    panels = figure.subplots(len(views), squeeze=False)[:, 0]
    if len(varying) == 1:
        panels[0].plot(lines[varying[0]], images[0])
        panels[0].set(xlabel=names[varying[0]], ylabel=label)
        return figure
    shown = np.ma.masked_invalid(images)
    scale = colours.Normalize(shown.min(), shown.max())
    for panel, (i, j), image in zip(panels, views, shown):
        extent = (*lines[i][[0, -1]], *lines[j][[0, -1]])
        drawn = panel.imshow(image.T, norm=scale, origin="lower", extent=extent, aspect="auto")
        cut = [f"{names[k]} = {centre[k]:.9g}" for k in varying if k not in (i, j)]
        panel.set(xlabel=names[i], ylabel=names[j], title="".join(cut))
        if up < 0 and j == len(axes) - 1:
            panel.invert_yaxis()
    figure.colorbar(drawn, ax=panels, label=label)
    return figure
