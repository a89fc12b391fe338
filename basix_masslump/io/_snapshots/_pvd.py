"""Time series for ParaView, in VTK's XML formats with binary data.

`name.pvd` lists the frames. A frame is a `.pvtu` file in the folder `name_frames`, which lists one
`.vtu` piece per rank. A frame enters the list only when all its pieces are complete.
"""

import math
import xml.etree.ElementTree as ET
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump._drafts import replacing
from basix_masslump._parallel import collective_errors
from basix_masslump.io._files import check_writable, reading
from basix_masslump.io._snapshots._fields import Fields


class PvdSeries:
    """The frames of a `.pvd` file. All calls are collective.

    Attributes:
        comm: The mesh's communicator.
    """

    def __init__(self, path: Path, fields: Fields, append: bool):
        self._path, self._fields = path, fields
        self._folder = path.with_name(f"{path.stem}_frames")
        self.comm: MPI.Comm = fields.space.mesh.comm
        check_writable(self._folder / "000000.pvtu", self.comm)
        self._frames: list[tuple[float, int]] = []
        with collective_errors(self.comm):
            if append and self.comm.rank == 0 and path.exists():
                with reading(path, "a series of snapshots"):
                    self._frames = [
                        (float(frame.attrib["timestep"]), int(Path(frame.attrib["file"]).stem))
                        for frame in ET.parse(path).iter("DataSet")
                    ]
        self._frames, self._listed = self.comm.bcast(self._frames), False
        owned, size = fields.cells.shape
        self._points = fields.space.tabulate_dof_coordinates()
        self._cells = {
            "connectivity": fields.cells.ravel(),
            "offsets": size * np.arange(1, owned + 1),
            "types": np.full(owned, fields.cell_type, dtype=np.uint8),
        }
        self._ranks = np.flatnonzero(self.comm.allgather(owned)).tolist()

    @property
    def times(self) -> list[float]:
        """The times of the frames."""
        return [t for t, _ in self._frames]

    def add(self, t: float, keep: int) -> None:
        """Put a frame after the first `keep` frames."""
        if not self._listed:
            # Unlist the frames of an earlier run before any of their files is overwritten.
            self._list(self._frames[:keep])
        number = self._frames[-1][1] + 1 if self._frames else 0
        values = self._fields.values()
        arrays = {"Points": {"Points": self._points}, "Cells": self._cells, "PointData": values}
        pieces = {rank: f"{number:06d}_{rank}.vtu" for rank in self._ranks}
        with collective_errors(self.comm):
            if self.comm.rank in pieces:
                _write_piece(self._folder / pieces[self.comm.rank], arrays)
            if self.comm.rank == 0:
                _write_frame(self._folder / f"{number:06d}.pvtu", arrays, list(pieces.values()))
        self._list([*self._frames, (t, number)])

    def _list(self, frames: list[tuple[float, int]]) -> None:
        with collective_errors(self.comm):
            if self.comm.rank == 0:
                root, collection = _document("Collection")
                for t, number in frames:
                    file = f"{self._folder.name}/{number:06d}.pvtu"
                    ET.SubElement(collection, "DataSet", timestep=repr(t), file=file)
                with replacing(self._path) as draft:
                    draft.write_bytes(_text(root))
        self._frames, self._listed = frames, True


def _document(kind: str) -> tuple[ET.Element, ET.Element]:
    order = "LittleEndian" if np.little_endian else "BigEndian"
    # meshio knows no later version, and those changed only the order of a hexahedron's nodes.
    root = ET.Element("VTKFile", type=kind, version="1.0", byte_order=order, header_type="UInt64")
    return root, ET.SubElement(root, kind)


def _text(root: ET.Element) -> bytes:
    ET.indent(root)
    return ET.tostring(root, encoding="utf-8", xml_declaration=True)


def _describe(name: str, array: npt.NDArray) -> dict[str, Any]:
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[array.dtype.kind]
    described = {"Name": name, "type": f"{kind}{8 * array.itemsize}"}
    components = math.prod(array.shape[1:])
    return described | ({"NumberOfComponents": str(components)} if components > 1 else {})


def _write_piece(path: Path, arrays: dict[str, dict[str, npt.NDArray]]) -> None:
    root, grid = _document("UnstructuredGrid")
    points, cells = len(arrays["Points"]["Points"]), len(arrays["Cells"]["types"])
    piece = ET.SubElement(grid, "Piece", NumberOfPoints=str(points), NumberOfCells=str(cells))
    # meshio renumbers the offsets as it looks them up, and confuses them unless they descend.
    blocks = [array for members in arrays.values() for array in members.values()][::-1]
    offset = sum(8 + array.nbytes for array in blocks)
    for section, members in arrays.items():
        parent = ET.SubElement(piece, section)
        for name, array in members.items():
            offset -= 8 + array.nbytes
            where = {"format": "appended", "offset": str(offset)}
            ET.SubElement(parent, "DataArray", _describe(name, array) | where)
    with replacing(path) as draft, open(draft, "wb") as file:
        file.write(_text(root).removesuffix(b"</VTKFile>") + b'<AppendedData encoding="raw">_')
        for array in blocks:
            file.write(np.uint64(array.nbytes).tobytes())
            file.write(np.ascontiguousarray(array).data)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


def _write_frame(path: Path, arrays: dict[str, dict[str, npt.NDArray]], pieces: list[str]) -> None:
    root, grid = _document("PUnstructuredGrid")
    for section in ("Points", "PointData"):
        parent = ET.SubElement(grid, f"P{section}")
        for name, array in arrays[section].items():
            ET.SubElement(parent, "PDataArray", _describe(name, array))
    for piece in pieces:
        ET.SubElement(grid, "Piece", Source=piece)
    with replacing(path) as draft:
        draft.write_bytes(_text(root))
