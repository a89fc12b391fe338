"""Medit's text format.

meshio reads version 1 in single precision and lacks second-order cells, so it is parsed here.
"""

import itertools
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
_OTHER_CELLS = r"(triangles|tetrahedra|quadrilaterals|prisms|pyramids|hexahedra)[pq]\d\w*"


def read_medit(path: Path) -> RawMesh:
    """Read a `.mesh` file."""
    text = b"\n" + re.sub(rb"#.*", b"", read_text(path))
    if text.lstrip().startswith(b"MFEM"):
        raise ValueError("it is in MFEM's format, not Medit's. Save it as VTK from MFEM.")
    parts = re.split(rb"([A-Za-z](?<!\S.)\w*)", text)
    sections = [(decode(key).lower(), body) for key, body in zip(parts[1::2], parts[2::2])]
    sections = list(itertools.takewhile(lambda section: section[0] != "end", sections))
    bodies, ended = dict(sections), len(sections) < len(parts) // 2
    if not {"dimension", "vertices"} <= bodies.keys():
        cut = "meshversionformatted" in bodies and not ended
        fault = "the file is truncated" if cut else "it is not Medit's"
        raise ValueError(f"it has no Dimension or no Vertices: {fault}.")
    for key, _ in sections:
        if key not in _ENTITIES and re.fullmatch(_OTHER_CELLS, key):
            raise ValueError(f"it has {key.title()}. Use triangles or tetrahedra of order 1 or 2.")
    if [key for key, _ in sections].count("vertices") > 1:
        raise ValueError("it has Vertices twice. Write each mesh to a file of its own.")

    def table(key: str, body: bytes, width: int, dtype: type) -> np.ndarray:
        values = numbers(body, dtype, key.title())
        count = int(values[0]) if len(values) else 0
        if len(values) != 1 + count * width:
            cut = not ended and key == sections[-1][0] and len(values) <= count * width
            raise ValueError(
                f"{key.title()} claims {count} entries but holds {len(values[1:]) // width}: "
                f"the file is {'truncated' if cut else 'corrupt'}."
            )
        return values[1:].reshape(-1, width)

    points = table("vertices", bodies["vertices"], int(bodies["dimension"]) + 1, float)[:, :-1]
    blocks = []
    for key, body in sections:
        if key in _ENTITIES:
            shape, size = _ENTITIES[key]
            rows = table(key, body, size + 1, np.int64)
            blocks.append(Block(shape, rows[:, :-1] - 1, rows[:, -1]))
    notes = ["there is no End, so a cut after the last entry would not be noticed."] * (not ended)
    return RawMesh(points, without_blank_references(blocks), notes=notes)


def without_blank_references(blocks: list[Block]) -> list[Block]:
    """Drop the tags of each dimension in which all are zero: Medit cannot leave them out."""
    tagged = {DIMENSIONS[block.shape] for block in blocks if np.any(block.tags)}
    return [b if DIMENSIONS[b.shape] in tagged else b._replace(tags=UNTAGGED) for b in blocks]
