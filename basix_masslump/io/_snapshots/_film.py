"""Drawing frames of pixels into a GIF, with Matplotlib and the Pillow that comes with it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from basix_masslump._drafts import replacing
from basix_masslump._types import Array

#: The colours of the scale. Few compress well; an odd number has one for zero.
_LEVELS = 31
#: The pixels left of, under, right of and above the field.
_MARGINS = (72, 44, 92, 30)


@dataclass
class Film:
    """Frames by their time, with NaN outside the mesh, and how to draw them."""

    shape: tuple[int, int]
    corners: Array
    labels: list[str]
    flipped: bool
    signed: bool
    limit: float | None
    colours: Any
    title: str
    draw: Callable[[Any], object] | None
    frames: dict[float, npt.NDArray[np.float32]] = field(default_factory=dict)

    def prepare(self) -> None:
        """Lay out the figure, so that an error in `draw` comes before the run."""
        self._canvas, self._image, self._heading = self._figure()

    def save(self, path: Path, fps: float) -> None:
        """Write the frames, if there are any, and forget them."""
        if not self.frames:
            return
        from PIL import Image

        frames, self.frames = self.frames, {}
        peaks = [
            np.percentile(abs(f[np.isfinite(f)]), 99.8)
            for f in frames.values()
            if np.isfinite(f).any()
        ]
        limit = self.limit or float(np.median([peak for peak in peaks if peak > 0] or 1))
        canvas, image, heading = self._canvas, self._image, self._heading
        image.set_clim(-limit if self.signed else 0, limit)

        def picture(t: float) -> Any:
            image.set_data(frames[t])
            heading.set_text(f"{self.title}   t = {t:.4g}".strip())
            canvas.draw()
            return np.array(canvas.buffer_rgba())[..., :3]

        # One palette for all frames keeps them from flickering: the scale, and the rest of a frame.
        rest = Image.fromarray(picture(max(frames))).quantize(93, Image.Quantize.MAXCOVERAGE)
        scale = image.cmap(np.arange(_LEVELS), bytes=True)[:, :3]
        fixed = np.concatenate([scale, [(255, 255, 255), (0, 0, 0)]], axis=None)
        palette = np.append(fixed, rest.getpalette() or []).astype(np.uint8).reshape(-1, 3)
        first, *others = (Image.fromarray(_nearest(picture(t), palette)) for t in frames)
        for indexed in (first, *others):
            indexed.putpalette(palette.tobytes())
        with replacing(path) as draft:
            options = {"duration": 10 * round(100 / fps), "loop": 0}
            first.save(draft, "GIF", save_all=True, append_images=others, **options)

    def _figure(self) -> tuple[Any, Any, Any]:
        """Lay out a figure in which each value is one pixel. Return its canvas, image and title."""
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        (rows, columns), (left, bottom, right, top) = self.shape, _MARGINS
        size = np.array([left + columns + right, bottom + rows + top])
        figure = Figure(size / 64, dpi=64, facecolor="white")
        figure.set_layout_engine("none")
        axes = figure.add_axes(tuple(np.array([left, bottom, columns, rows]) / np.tile(size, 2)))
        bar = figure.add_axes(
            tuple(np.array([left + columns + 14, bottom, 10, rows]) / np.tile(size, 2))
        )
        (x0, y0), (x1, y1) = self.corners
        image = axes.imshow(
            np.zeros(self.shape),
            self.colours.resampled(_LEVELS).with_extremes(bad="white"),
            vmin=0,
            vmax=1,
            origin="lower",
            extent=(x0, x1, y0, y1),
            interpolation="nearest",
            aspect="auto",
        )
        figure.colorbar(image, bar, format="%.3g")
        axes.set(xlabel=self.labels[0], ylabel=self.labels[1], autoscale_on=False)
        if self.flipped:
            axes.invert_yaxis()
        if self.draw:
            self.draw(axes)
        return FigureCanvasAgg(figure), image, axes.set_title("", loc="left", parse_math=False)


def _nearest(picture: npt.NDArray[np.uint8], palette: npt.NDArray[np.uint8]) -> npt.NDArray:
    """Return each pixel's number in the palette. Pillow's own search misses even exact colours."""
    _, first, pixels = np.unique(picture @ [1, 2**8, 2**16], return_index=True, return_inverse=True)
    gaps = picture.reshape(-1, 1, 3)[first].astype(int) - palette
    return (gaps**2).sum(axis=2).argmin(axis=1).astype(np.uint8)[pixels].reshape(picture.shape[:2])
