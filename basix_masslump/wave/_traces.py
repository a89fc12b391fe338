"""Recorded seismograms."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt


@dataclass(frozen=True, eq=False)
class Traces:
    """What a set of receivers has recorded.

    Attributes:
        times: The sample times, shape `(time,)`.
        points: The receivers' positions, shape `(receiver, dimension)`.
        values: The field, shape `(receiver, component, time)`.
    """

    times: npt.NDArray[np.float64]
    points: npt.NDArray[np.float64]
    values: npt.NDArray[np.float64]
