"""The array types and the chunk size that all layers share."""

from collections.abc import Iterator

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[np.float64]
#: Local numbers of cells or nodes, as DOLFINx stores them.
Index = npt.NDArray[np.int32]
Mask = npt.NDArray[np.bool_]

#: Cells per chunk during set-up: few enough to stay in the cache, and a multiple of any batch.
CHUNK = 1536


def chunks(cells: Index) -> Iterator[Index]:
    """Yield cells a chunk at a time."""
    for start in range(0, len(cells), CHUNK):
        yield cells[start : start + CHUNK]
