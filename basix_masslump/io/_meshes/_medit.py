"""Medit's text format.

meshio reads version 1 in single precision and lacks second-order cells, so it is parsed here.
"""

import re
from pathlib import Path

import numpy as np

from basix_masslump.io._meshes._raw import DIMENSIONS, UNTAGGED, Block, RawMesh
from basix_masslump.io._text import decode, numbers, read_text

_ENTITIES = {
    "edges": ("interval", 2),
    "edgesp2": ("interval", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quadrilateral", 4),
    "quadrilateralsq2": ("quadrilateral", 9),
    "tetrahedra": ("tetrahedron", 4),
    "tetrahedrap2": ("tetrahedron", 10),
    "prisms": ("prism", 6),
    "pyramids": ("pyramid", 5),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "hexahedraq2": ("hexahedron", 27),
}


def read_medit(path: Path) -> RawMesh:
    """Read a `.mesh` file."""
    text = b"\n" + re.sub(rb"#.*", b"", read_text(path))
    parts = re.split(rb"\n[ \t]*([A-Za-z]\w*)", text)
    sections = [(decode(key).lower(), body) for key, body in zip(parts[1::2], parts[2::2])]
    bodies = dict(sections)
    if not {"dimension", "vertices"} <= bodies.keys():
        raise ValueError("it has no Dimension or no Vertices: it is truncated, or not Medit's.")
    if "end" not in bodies:
        raise ValueError("it has no End: the file is truncated.")

    def table(key: str, body: bytes, width: int, dtype: type) -> np.ndarray:
        values = numbers(body, dtype, key.title())
        if len(values) != 1 + int(values[0]) * width:
            raise ValueError(
                f"{key.title()} claims {int(values[0])} entries but holds "
                f"{(len(values) - 1) // width}: the file is truncated or corrupt."
            )
        return values[1:].reshape(-1, width)

    points = table("vertices", bodies["vertices"], int(bodies["dimension"]) + 1, float)[:, :-1]
    blocks = []
    for key, body in sections:
        if key in _ENTITIES:
            shape, size = _ENTITIES[key]
            rows = table(key, body, size + 1, np.int64)
            blocks.append(Block(shape, rows[:, :-1] - 1, rows[:, -1]))
    return RawMesh(points, without_blank_references(blocks))


def without_blank_references(blocks: list[Block]) -> list[Block]:
    """Drop the tags of each dimension in which all are zero: Medit cannot leave them out."""
    tagged = {DIMENSIONS[block.shape] for block in blocks if np.any(block.tags)}
    return [b if DIMENSIONS[b.shape] in tagged else b._replace(tags=UNTAGGED) for b in blocks]
