"""The array types and the chunk size that all layers share."""

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[np.float64]
#: Local numbers of cells or nodes, as DOLFINx stores them.
Index = npt.NDArray[np.int32]
Mask = npt.NDArray[np.bool_]

#: Cells per chunk during set-up: few enough to stay in the cache, and a multiple of any batch.
CHUNK = 1536
