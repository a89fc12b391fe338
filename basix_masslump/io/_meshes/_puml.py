"""SeisSol's PUML: HDF5 with the arrays geometry, connect, group and boundary."""

from pathlib import Path

import numpy as np

from basix_masslump.io._files import require
from basix_masslump.io._meshes._raw import Block, RawMesh

_FACES = np.array([[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]])


def read_puml(path: Path) -> RawMesh:
    """Read a PUML file: groups tag the cells, and boundary codes other than 0 the facets."""
    with require("h5py", "a PUML file").File(path, "r") as file:
        points, cells, groups, codes = (
            file[name][()] for name in ("geometry", "connect", "group", "boundary")
        )
    cells = cells.astype(np.int64)
    if codes.ndim == 1:
        codes = codes.astype(f"<u{codes.itemsize}").view(f"<u{codes.itemsize // 4}").reshape(-1, 4)
    cell, face = np.nonzero(codes)
    facets = Block("triangle", cells[cell[:, None], _FACES[face]], codes[cell, face].astype(int))
    return RawMesh(points, [Block("tetrahedron", cells, groups.astype(np.int64)), facets])
