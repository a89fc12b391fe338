"""Exodus II, as Cubit writes it: element blocks, side sets and node sets."""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import numpy.typing as npt
import scipy.io

from basix_masslump.io._files import require
from basix_masslump.io._meshes._raw import DIMENSIONS, Block, Integers, RawMesh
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

    def sets(prefix: str, variable: str) -> Iterator[tuple[int, int, str]]:
        """Yield the position, tag and name of each set that is not empty."""
        names = arrays.get(f"{prefix}_names")
        for i, tag in enumerate(arrays.get(f"{prefix}_prop1", ())):
            name = b"" if names is None else names[i].tobytes().partition(b"\0")[0]
            if f"{variable}{i + 1}" in arrays:
                yield i + 1, int(tag), decode(name).strip()

    def add(block: Block, tag: int, name: str) -> None:
        raw.blocks.append(block._replace(tags=tag))
        if name:
            raw.names[DIMENSIONS[block.shape], tag] = name

    for i, tag, name in sets("eb", "connect"):
        kind, nodes = kinds[f"connect{i}"].upper(), arrays[f"connect{i}"].astype(np.int64) - 1
        shape = next((shape for start, shape in _SHAPES.items() if kind.startswith(start)), None)
        if shape is None:
            raise ValueError(f"block {tag} has {kind} elements. Use triangles or tetrahedra.")
        add(Block("triangle" if kind == "SHELL3" else shape, nodes), tag, name)

    elements = list(raw.blocks)
    side_sets = list(sets("ss", "elem_ss"))
    solid = any(block.shape == "tetrahedron" for block in elements)
    # A triangle in space is a shell, with faces 1 and 2 and edges 3 to 5. Some programs number
    # the edges of a flat mesh 1 to 3 all the same.
    used = {side for i, *_ in side_sets for side in np.unique(arrays[f"side_ss{i}"]).tolist()}
    shell = points.shape[1] == 3 and (solid or min(used, default=3) >= 3 or max(used) > 3)
    for i, tag, name in side_sets:
        members, sides = (arrays[f"{v}_ss{i}"].astype(np.int64) - 1 for v in ("elem", "side"))
        for block in _sides(elements, members, sides, shell):
            if solid or block.shape == "interval":
                add(block, tag, name)
    for i, tag, name in sets("ns", "node_ns"):
        add(Block("point", arrays[f"node_ns{i}"].astype(np.int64)[:, None] - 1), tag, name)
    return raw


def _sides(blocks: list[Block], members: Integers, sides: Integers, shell: bool) -> Iterator[Block]:
    """Yield the sides of elements, which are counted through all blocks."""
    if ((members < 0) | (members >= sum(len(b.nodes) for b in blocks)) | (sides < 0)).any():
        raise ValueError("a side set names an element or a side that does not exist.")
    for shape, nodes, _ in blocks:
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
    data = path.read_bytes()
    if data.startswith((b"CDF\1", b"CDF\2")):
        # SciPy notices a truncated file, where the netCDF library would make up zeros.
        try:
            file = scipy.io.netcdf_file(io.BytesIO(data))
        except ValueError as error:
            raise EOFError(str(error)) from error
    elif data.startswith((b"CDF\5", b"\x89HDF")):
        netcdf = require("netCDF4", "an Exodus file of this kind")
        try:
            file = netcdf.Dataset("mesh", memory=data)
        except OSError as error:
            raise EOFError(error.strerror) from error
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
    else:
        raise ValueError("it is not an Exodus II (netCDF) file.")
    with file:
        wanted = ("coord", "connect", "eb_", "ss_", "ns_", "elem_ss", "side_ss", "node_ns")
        variables = {name: v for name, v in file.variables.items() if name.startswith(wanted)}
        kinds = {name: v.elem_type for name, v in variables.items() if name.startswith("connect")}
        return (
            {name: np.array(v[:]) for name, v in variables.items()},
            {name: k if isinstance(k, str) else decode(k) for name, k in kinds.items()},
        )
