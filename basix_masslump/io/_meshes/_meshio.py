"""The formats that meshio reads for us: VTU, legacy VTK and binary Medit."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from basix_masslump.io._files import require
from basix_masslump.io._meshes._arrays import choose_tags
from basix_masslump.io._meshes._medit import without_blank_references
from basix_masslump.io._meshes._raw import UNTAGGED, Block, RawMesh
from basix_masslump.io._text import decode, unix_lines, without_mark, xml_text

_SHAPES = {
    "vertex": "point",
    "line|curve": "interval",
    "triangle": "triangle",
    "quad|pixel": "quadrilateral",
    "polygon": "polygon",
    "tetra": "tetrahedron",
    "hexahedron|voxel": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}


def read_vtu(path: Path, tag_array: str | None) -> RawMesh:
    """Read a `.vtu` file."""
    data = xml_text(path.read_bytes())
    declared = re.findall(rb"<Piece\s[^>]*NumberOfCells\s*=\s*[\"']\s*(\d+)", data)
    if len(declared) > 1:
        raise ValueError("it has several pieces. Merge them: Clean to Grid in ParaView.")
    if b"</VTKFile>" not in data[-1000:]:
        raise ValueError("it does not end in </VTKFile>: it is truncated, or not a VTU file.")
    return _convert(_read("vtu", data, "mesh.vtu"), tag_array, declared)


def read_vtk(path: Path, tag_array: str | None) -> RawMesh:
    """Read a legacy `.vtk` file."""
    data = without_mark(path.read_bytes())
    if re.search(rb"[\r\n]ASCII\s", data[:500]):
        data = decode(unix_lines(data)).encode()
    for count in re.findall(rb"\n(?:POINTS|CELLS) +(\d+)", data):
        if int(count) > len(data):
            raise ValueError(f"it claims {int(count)} points or cells, more than it can hold.")
    declared = re.findall(rb"\nCELL_TYPES +(\d+)", data)
    return _convert(_read("vtk", data, "mesh.vtk"), tag_array, declared)


def read_binary_medit(path: Path) -> RawMesh:
    """Read a `.meshb` file."""
    data = path.read_bytes()
    if b"\x36" not in data[-12:]:  # The keyword End has the code 54.
        raise ValueError("it has no End: the file is truncated.")
    raw = _convert(_read("medit", data, "mesh.meshb"), "medit:ref", [])
    return RawMesh(raw.points, without_blank_references(raw.blocks))


def _read(reader: str, data: bytes, name: str) -> Any:
    # meshio.read would exit the process on a bad file, and the readers behind it need a real one.
    read = getattr(require("meshio", "this format"), reader).read
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / name).write_bytes(data)
        try:
            return read(str(Path(folder) / name))
        except ValueError as error:
            raise EOFError(str(error)) from error


def _convert(mesh: Any, tag_array: str | None, declared: list[bytes]) -> RawMesh:
    ends = np.cumsum([0, *map(len, mesh.cells)])
    if declared and int(declared[0]) != ends[-1]:
        raise ValueError(
            f"only {ends[-1]} of its {int(declared[0])} cells could be read: it is truncated, or "
            "has cells other than triangles and tetrahedra."
        )
    arrays = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}
    _, tags = choose_tags(arrays, tag_array) or ("", np.full(ends[-1], UNTAGGED))
    blocks = []
    for cells, start, end in zip(mesh.cells, ends, ends[1:]):
        kind = cells.type.lower()
        shape = next((s for pattern, s in _SHAPES.items() if re.search(pattern, kind)), None)
        if shape is None:
            raise ValueError(f"it has cells of type {cells.type}. Use triangles or tetrahedra.")
        nodes = np.asarray(cells.data, dtype=np.int64)
        blocks.append(Block(shape, nodes, tags[start:end]))
    return RawMesh(mesh.points, blocks)
