"""The writer of a series of snapshots, in either format."""

import math
from typing import Any, Self

from basix_masslump._drafts import PathLike, as_path
from basix_masslump._parallel import collective_errors
from basix_masslump.io._files import check_writable
from basix_masslump.io._snapshots._fields import Fields
from basix_masslump.io._snapshots._pvd import PvdSeries
from basix_masslump.io._snapshots._vtkhdf import HdfSeries

_FORMATS: dict[str, type[PvdSeries | HdfSeries]] = {".pvd": PvdSeries, ".vtkhdf": HdfSeries}


class SnapshotWriter:
    """Writes a field as a time series that ParaView opens. All calls are collective.

    The field is interpolated into Lagrange cells. Each frame is complete on disk when `write`
    returns. The writer can be the `callback` of `stepper.run`.

    Args:
        path: A `.vtkhdf` file, which holds the whole series and its mesh once; or a `.pvd` file,
            with a folder of frames beside it. `.pvd` is added if there is no suffix, and missing
            folders are created.
        u: A Function with current ghost values, a UFL expression of Functions, or a dictionary of
            these by name. The parts of a mixed function are `name_0`, `name_1` and so on.
        append: Whether to continue an existing series, as after a restart. Its frames at and
            after the first new time are dropped.
        name: The array's name. By default that of the Function, or "u".
        degree: The cells' degree. By default the highest degree p of the Functions' elements.

    Raises:
        OSError: If the path cannot be written.
    """

    def __init__(
        self,
        path: PathLike,
        u: Any,
        *,
        append: bool = False,
        name: str | None = None,
        degree: int | None = None,
    ):
        self._path = as_path(path).absolute()
        if not self._path.suffix:
            self._path = self._path.with_suffix(".pvd")
        if (kind := _FORMATS.get(self._path.suffix.lower())) is None:
            raise ValueError(
                f"Cannot write snapshots to '{path}': the suffix must be .pvd or .vtkhdf."
            )
        fields = Fields(u, name, degree)
        check_writable(self._path, fields.space.mesh.comm)
        self._series: PvdSeries | HdfSeries | None = kind(self._path, fields, append)
        self._last = -math.inf

    def write(self, t: float) -> None:
        """Add the field's present values as the frame at time `t`, later than the last."""
        if (series := self._series) is None:
            raise ValueError(f"The writer of '{self._path}' is closed.")
        with collective_errors(series.comm):
            t = next_time(t, self._last)
        keep = len(series.times)
        if self._last == -math.inf:
            keep = series.comm.bcast(sum(old < t - 1e-12 * abs(t) for old in series.times))
        series.add(t, keep)
        self._last = t

    def __call__(self, stepper: Any) -> None:
        """Write the frame at `stepper.t`."""
        self.write(stepper.t)

    def close(self) -> None:
        """End the series and free its memory. Nothing is lost if this is never called."""
        self._series = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def next_time(t: float, last: float) -> float:
    """Return the time of a frame, which must come after the last."""
    if hasattr(t, "t"):
        raise TypeError("write takes a time. As a callback, pass the writer and not its write.")
    if not last < (t := float(t)) < math.inf:
        raise ValueError(f"A frame's time must be finite and after {last}, not {t}.")
    return t
