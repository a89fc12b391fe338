"""Exodus II, as Cubit writes it: element blocks, side sets and node sets."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.io

from basix_masslump._parallel import require
from basix_masslump.io._meshes._raw import (
    DIMENSIONS,
    Block,
    Integers,
    RawMesh,
    require_room_for,
    select,
)
from basix_masslump.io._text import decode

_SHAPES = {
    ("TET",): "tetrahedron",
    ("TRI",): "triangle",
    ("HEX",): "hexahedron",
    ("QUAD", "SHELL"): "quadrilateral",
    ("WEDGE",): "prism",
    ("PYRAMID",): "pyramid",
    ("BAR", "BEAM", "TRUSS", "EDGE", "LINE"): "interval",
    ("SPHERE", "CIRCLE"): "point",
}
_WANTED = r"coord|connect|attrib|name_elem_var|[a-z]+_(prop1|names)|(elem|side)_ss|node_ns|elem_els"
_TETRAHEDRON_SIDES = np.array([[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]])
_TRIANGLE_SIDES = np.array([[0, 1], [1, 2], [2, 0]])


def read_exodus(path: Path) -> RawMesh:
    """Read an Exodus II file."""
    arrays, kinds = _variables(path)
    if "coord" in arrays:
        points = arrays["coord"].T
    else:
        points = np.column_stack([arrays[f"coord{a}"] for a in "xyz" if f"coord{a}" in arrays])
    raw = RawMesh(points, [])

    def name_of(variable: str, i: int) -> str:
        text = arrays[variable][i].tobytes() if variable in arrays else b""
        return decode(text.partition(b"\0")[0]).strip()

    def sets(prefix: str, variable: str) -> Iterator[tuple[int, int, str]]:
        """Yield the position, tag and name of each set that is not empty."""
        for i in sorted(
            int(k[len(variable) :]) for k in arrays if re.fullmatch(rf"{variable}\d+", k)
        ):
            tags = arrays.get(f"{prefix}_prop1")
            yield i, i if tags is None else int(tags[i - 1]), name_of(f"{prefix}_names", i - 1)

    blocks = []
    for i, tag, name in sets("eb", "connect"):
        kind, nodes = kinds[f"connect{i}"].upper(), arrays[f"connect{i}"].astype(np.int64) - 1
        shape = next((shape for start, shape in _SHAPES.items() if kind.startswith(start)), None)
        if shape is None:
            raise ValueError(f"block {tag} has {kind} elements. Use triangles or tetrahedra.")
        shape = "triangle" if shape == "quadrilateral" and nodes.shape[1] in (3, 6) else shape
        fields = {
            name_of(f"attrib_name{i}", k) or f"attribute {k + 1}": values
            for k, values in enumerate(arrays.get(f"attrib{i}", np.empty((0, 0))).T)
        } | {
            name_of("name_elem_var", k): arrays[f"vals_elem_var{k + 1}eb{i}"]
            for k in range(len(arrays.get("name_elem_var", ())))
            if f"vals_elem_var{k + 1}eb{i}" in arrays
        }
        blocks.append((Block(shape, nodes, tag, fields), name))

    elements = [block for block, _ in blocks]
    side_sets = list(sets("ss", "elem_ss"))
    solid = any(block.shape == "tetrahedron" for block in elements)
    # A triangle in space is a shell, with faces 1 and 2 and edges 3 to 5. Some programs number
    # the edges of a flat mesh 1 to 3 all the same, and some have shells in two dimensions.
    used = {side for i, *_ in side_sets for side in np.unique(arrays[f"side_ss{i}"]).tolist()}
    may_be = points.shape[1] == 3 or any("SHELL" in kind.upper() for kind in kinds.values())
    shell = solid or max(used, default=0) > 3 or (may_be and min(used, default=3) >= 3)
    for i, tag, name in side_sets:
        members, sides = (arrays[f"{v}_ss{i}"].astype(np.int64) - 1 for v in ("elem", "side"))
        parts = _sides(elements, members, sides, shell)
        raw.add_group(tag, name, (b for b in parts if solid or b.shape == "interval"))
    for i, tag, name in sets("ns", "node_ns"):
        nodes = arrays[f"node_ns{i}"].astype(np.int64)[:, None] - 1
        raw.add_group(tag, name, [Block("point", nodes)])

    # Blocks and each kind of set are numbered on their own, but a dimension has one set of tags.
    spare = itertools.count(1 + max([0, *(int(b.tags) for b in elements + raw.blocks)]))
    cells = []
    for block, name in blocks:
        dim, tag = DIMENSIONS[block.shape], int(block.tags)
        if (dim, tag) in raw.names:
            name, old, tag = name or f"block {tag}", tag, next(spare)
            raw.notes.append(f"block {old} has the number of a set, and gets the tag {tag}.")
        cells.append(block._replace(tags=tag))
        raw.names[dim, tag] = name
    raw.blocks = cells + raw.blocks
    for i, tag, name in sets("els", "elem_els"):
        rows = arrays[f"elem_els{i}"].astype(np.int64) - 1
        raw.add_group(next(spare), name or f"element set {tag}", select(elements, rows))
    if any(re.fullmatch("(ed|fa|es|fs)_prop1", name) for name in arrays):
        raw.notes.append("the blocks and sets of edges and faces are left out. Use side sets.")
    return raw


def _sides(blocks: list[Block], members: Integers, sides: Integers, shell: bool) -> Iterator[Block]:
    """Yield the sides of elements, which are counted through all blocks."""
    if ((members < 0) | (members >= sum(len(b.nodes) for b in blocks)) | (sides < 0)).any():
        raise ValueError("a side set names an element or a side that does not exist.")
    for shape, nodes, *_ in blocks:
        here = (members >= 0) & (members < len(nodes))
        rows, side = members[here, None], sides[here]
        if shape == "tetrahedron":
            yield Block("triangle", nodes[rows, _TETRAHEDRON_SIDES[side]])
        elif shape == "triangle":
            edge = side - 2 * shell
            yield Block("triangle", nodes[rows[edge < 0, 0]])
            yield Block("interval", nodes[rows[edge >= 0], _TRIANGLE_SIDES[edge[edge >= 0]]])
        members = members - len(nodes)


def _variables(path: Path) -> tuple[dict[str, npt.NDArray], dict[str, str]]:
    """Return the arrays that describe the mesh, and the element type of each block."""
    with open(path, "rb") as stream:
        start = stream.read(4)
    if start in (b"CDF\1", b"CDF\2"):
        # SciPy notices a truncated file, where the netCDF library would make up zeros.
        try:
            file = scipy.io.netcdf_file(path, mmap=False)
        except (ValueError, IndexError) as error:
            raise EOFError(str(error)) from error
    elif start in (b"CDF\5", b"\x89HDF"):
        netcdf = require("netCDF4", "an Exodus file of this kind")
        try:
            file = netcdf.Dataset("mesh", memory=np.memmap(path, mode="r"))
        except OSError as error:
            raise EOFError(error.strerror) from error
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
    else:
        raise ValueError("it is not an Exodus II (netCDF) file.")
    with file:
        try:
            return _contents(file.variables)
        except RuntimeError as error:  # netCDF was asked for what lies beyond the end.
            raise EOFError(str(error)) from error


def _contents(variables: dict[str, Any]) -> tuple[dict[str, npt.NDArray], dict[str, str]]:
    arrays, kinds = {}, {}
    for name, variable in variables.items():
        if name.startswith("connect"):
            require_room_for(variable.shape[0], 1, 1)
            kind = variable.elem_type
            kinds[name] = (kind if isinstance(kind, str) else decode(kind)).strip()
        if re.match(_WANTED, name):
            arrays[name] = np.array(variable[:])
        elif name.startswith("vals_elem_var") and variable.shape[0]:
            arrays[name] = np.array(variable[0])
    return arrays, kinds
