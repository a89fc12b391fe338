"""SeisSol's PUML: HDF5 with the arrays geometry, connect, group and boundary."""

from pathlib import Path

import numpy as np
import numpy.typing as npt

from basix_masslump._parallel import require
from basix_masslump.io._meshes._raw import PERIODIC, Block, Part, RawMesh, require_room_for

_FACES = np.array([[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]])
_PERIODIC_CODE = 6


def read_puml(path: Path, part: Part) -> RawMesh:
    """Read a PUML file: groups tag the cells, and boundary codes other than 0 the facets."""
    with require("h5py", "a PUML file").File(path, "r") as file:
        if not {"geometry", "connect"} <= file.keys():
            raise ValueError(
                f"it has {list(file)} and not PUML's geometry and connect. If it is the data of an "
                "XDMF file, read that."
            )
        count = len(file["connect"])
        require_room_for(count, 4, part.size)
        if file["connect"].shape[1:] != (4,) or "geometry_ho" in file:
            raise ValueError("its cells are not straight tetrahedra, as PUML's are.")
        points = file["geometry"][part.of(len(file["geometry"]))]
        arrays = {}
        for name in {"connect", "group", "boundary"} & file.keys():
            if len(file[name]) != count:
                raise ValueError(f"{name!r} has {len(file[name])} values for {count} cells.")
            arrays[name] = file[name][part.of(count)]
        raw = RawMesh(points, [Block("tetrahedron", arrays["connect"].astype(np.int64))])
        if "group" in arrays:
            raw.blocks[0] = raw.blocks[0]._replace(tags=arrays["group"].astype(np.int64).ravel())
        if "boundary" in arrays:
            add_boundary(raw, raw.blocks[0], arrays["boundary"])
        return raw


def add_boundary(raw: RawMesh, cells: Block, codes: npt.NDArray) -> None:
    """Add the faces that have a code. A cell's four are a row, or share 32 or 64 bits."""
    if codes.ndim == 1 and codes.itemsize >= 4:
        codes = codes.astype(f"<u{codes.itemsize}").view(f"<u{codes.itemsize // 4}").reshape(-1, 4)
    if codes.shape[1:] != (4,):
        raise ValueError("its boundary is in none of PUML's formats: i32, i64 or i32x4.")
    cell, face = np.nonzero(codes)
    tags = codes[cell, face].astype(np.int64)
    raw.blocks.append(Block("triangle", cells.nodes[cell[:, None], _FACES[face]], tags))
    if (tags == _PERIODIC_CODE).any():
        raw.notes.append(PERIODIC)
