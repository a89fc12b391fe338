"""The `.node` and `.ele` files of TetGen and Triangle, with the markers in `.face` or `.edge`.

meshio reads neither the markers nor Triangle's files, so they are parsed here.
"""

import re
from pathlib import Path

import numpy as np
import numpy.typing as npt

from basix_masslump.io._meshes._raw import UNTAGGED, Block, RawMesh, index_of
from basix_masslump.io._text import numbers, read_text


def read_tetgen(path: Path) -> RawMesh:
    """Read the files with the stem of `path`. The nodes of second order are left out."""
    (_, dim, *_), nodes = _table(path, ".node")
    (_, size, *_), cells = _table(path, ".ele")
    attributes, find = cells.shape[1] - 1 - size, index_of(nodes[:, 0], "node")
    if dim not in (2, 3) or size not in ((3, 6) if dim == 2 else (4, 10)):
        raise ValueError(f"it has cells of {size} nodes in {dim} dimensions.")
    # Both programs only put nodes in the middle of straight edges.
    block = Block(["triangle", "tetrahedron"][dim - 2], find(cells[:, 1 : dim + 2]))
    arrays = {f"attribute {i + 1}": cells[:, 1 + size + i] for i in range(attributes)}
    if arrays:
        arrays["region"] = arrays.pop(f"attribute {attributes}")
    raw = RawMesh(nodes[:, 1 : 1 + dim], [block._replace(arrays=arrays)], choices=[[0]])
    suffix = [".edge", ".face"][dim - 2]
    if _sibling(path, suffix).is_file():
        (_, *marked), facets = _table(path, suffix)
        if any(marked[:1]) and len(facets):
            # The marker follows the nodes, of which TetGen lists those of second order too.
            tags = facets[:, 7 if size == 10 and facets.shape[1] > 7 else 1 + dim].astype(np.int64)
            shape, tags = ["interval", "triangle"][dim - 2], np.where(tags, tags, UNTAGGED)
            raw.blocks.append(Block(shape, find(facets[:, 1 : 1 + dim]), tags))
    return raw


def _sibling(path: Path, suffix: str) -> Path:
    return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)


def _table(path: Path, suffix: str) -> tuple[list[int], npt.NDArray]:
    """Return the numbers in a file's first line, and the rows that follow."""
    path = _sibling(path, suffix)
    if not path.is_file():
        raise ValueError(f"'{path}', which belongs to it, is missing.")
    first, _, body = re.sub(rb"#.*", b"", read_text(path)).lstrip().partition(b"\n")
    header, values = numbers(first, np.int64, path.name).tolist(), numbers(body, float, path.name)
    width = len(body.lstrip().partition(b"\n")[0].split())
    if not header or header[0] * max(width, 1) != len(values):
        fault = "corrupt" if header and header[0] * width < len(values) else "truncated"
        raise ValueError(f"'{path.name}' does not hold the rows that it claims: it is {fault}.")
    return header, values.reshape(header[0], width)
