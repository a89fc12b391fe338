"""Time series for ParaView, in VTK's XML formats with binary data.

`name.pvd` lists the frames. A frame is a `.pvtu` file in the folder `name_frames`, which lists one
`.vtu` piece per rank. A frame enters the list only when all its pieces are complete.
"""

import math
import xml.etree.ElementTree as ET
from pathlib import Path
from typing import Any, Self

import basix
import basix.ufl
import dolfinx
import numpy as np
import numpy.typing as npt
from dolfinx import fem

from basix_masslump._drafts import PathLike, as_path, replacing
from basix_masslump._parallel import collective_errors
from basix_masslump.io._files import check_writable, reading

_LAGRANGE_CELLS = {"triangle": 69, "tetrahedron": 71}


class SnapshotWriter:
    """Writes a function as a time series that ParaView opens. All calls are collective.

    The function is interpolated into Lagrange cells of its element's degree p. Each frame is
    complete on disk when `write` returns, so a crash costs no earlier frame.

    Args:
        path: The `.pvd` file to open in ParaView. The suffix is added if there is none, and
            missing folders are created.
        u: The function, with current ghost values. Its name is the array's name; the parts of
            a mixed function are `name_0`, `name_1` and so on.
        append: Whether to continue an existing series, as after a restart. Its frames at and
            after the first new time are dropped.

    Raises:
        OSError: If the path cannot be written.
    """

    def __init__(self, path: PathLike, u: fem.Function, *, append: bool = False):
        if not isinstance(u, fem.Function):
            raise TypeError(f"Expected a Function, such as stepper.u, not {u!r}.")
        self._path = as_path(path)
        if not self._path.suffix:
            self._path = self._path.with_suffix(".pvd")
        if self._path.suffix.lower() != ".pvd":
            raise ValueError(f"Cannot write snapshots to '{path}': the suffix must be .pvd.")
        self._path = self._path.absolute()
        self._folder = self._path.with_name(f"{self._path.stem}_frames")
        mesh = u.function_space.mesh
        cell = mesh.topology.cell_name()
        if cell not in _LAGRANGE_CELLS or np.iscomplexobj(u.x.array):
            raise ValueError("Snapshots need a real function on triangles or tetrahedra.")
        self._comm = mesh.comm
        check_writable(self._path, self._comm)
        check_writable(self._folder / "000000.pvtu", self._comm)
        self._frames: list[tuple[float, int]] = []
        with collective_errors(self._comm):
            if append and self._comm.rank == 0 and self._path.exists():
                with reading(self._path, "a series of snapshots"):
                    self._frames = [
                        (float(frame.attrib["timestep"]), int(Path(frame.attrib["file"]).stem))
                        for frame in ET.parse(self._path).iter("DataSet")
                    ]
        self._frames = self._comm.bcast(self._frames)
        self._last, self._closed = -math.inf, False

        parts = _parts(u, u.name)
        elements = [part.ufl_element() for part in parts.values()]
        scalar = basix.ufl.element(
            "Lagrange",
            cell,
            max(mesh.geometry.cmaps[0].degree, *(e.embedded_subdegree for e in elements)),
            basix.LagrangeVariant.equispaced,
            discontinuous=any(e.discontinuous for e in elements),
            dtype=mesh.geometry.x.dtype,
        )
        self._fields = {}
        for name, part in parts.items():
            shape = tuple(part.ufl_shape)
            V = fem.functionspace(
                mesh, basix.ufl.blocked_element(scalar, shape) if shape else scalar
            )
            self._fields[name] = part, fem.Function(V, dtype=u.x.array.dtype)

        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        order = np.argsort(dolfinx.cpp.io.perm_vtk(mesh.topology.cell_type, scalar.dim))
        self._points = V.tabulate_dof_coordinates()
        self._cells = {
            "connectivity": V.dofmap.list[:owned, order].ravel(),
            "offsets": scalar.dim * np.arange(1, owned + 1),
            "types": np.full(owned, _LAGRANGE_CELLS[cell], dtype=np.uint8),
        }
        self._ranks = np.flatnonzero(self._comm.allgather(owned))

    def write(self, t: float) -> None:
        """Add the function's present values as the frame at time `t`, later than the last."""
        t = float(t)
        if self._closed:
            raise ValueError(f"The writer of '{self._path}' is closed.")
        if not self._last < t < math.inf:
            raise ValueError(f"A frame's time must be finite and after {self._last}, not {t}.")
        if self._last == -math.inf:
            # Unlist the frames of an earlier run before any of their files is overwritten.
            self._list([frame for frame in self._frames if frame[0] < t - 1e-12 * abs(t)])
        number = self._frames[-1][1] + 1 if self._frames else 0
        fields = {}
        for name, (part, lagrange) in self._fields.items():
            lagrange.interpolate(part)
            fields[name] = _padded(lagrange)
        arrays = {"Points": {"Points": self._points}, "Cells": self._cells, "PointData": fields}
        pieces = {rank: f"{number:06d}_{rank}.vtu" for rank in self._ranks}
        with collective_errors(self._comm):
            if self._comm.rank in pieces:
                _write_piece(self._folder / pieces[self._comm.rank], arrays)
            if self._comm.rank == 0:
                _write_frame(self._folder / f"{number:06d}.pvtu", arrays, list(pieces.values()))
        self._list([*self._frames, (t, number)])
        self._last = t

    def close(self) -> None:
        """End the series. Nothing is buffered, so nothing is lost if this is never called."""
        self._closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _list(self, frames: list[tuple[float, int]]) -> None:
        with collective_errors(self._comm):
            if self._comm.rank == 0:
                root, collection = _document("Collection")
                for t, number in frames:
                    file = f"{self._folder.name}/{number:06d}.pvtu"
                    ET.SubElement(collection, "DataSet", timestep=repr(t), file=file)
                with replacing(self._path) as draft:
                    draft.write_bytes(_text(root))
        self._frames = frames


def _parts(u: fem.Function, name: str) -> dict[str, fem.Function]:
    if not u.ufl_element().is_mixed:
        return {name: u}
    return {k: v for i, w in enumerate(u.split()) for k, v in _parts(w, f"{name}_{i}").items()}


def _padded(u: fem.Function) -> npt.NDArray:
    """Return one row per node. ParaView takes only three components for a vector."""
    values = u.x.array.reshape(-1, u.function_space.dofmap.bs)
    return np.pad(values, [(0, 0), (0, 1)]) if u.ufl_shape == (2,) else values


def _document(kind: str) -> tuple[ET.Element, ET.Element]:
    order = "LittleEndian" if np.little_endian else "BigEndian"
    root = ET.Element("VTKFile", type=kind, version="2.2", byte_order=order, header_type="UInt64")
    return root, ET.SubElement(root, kind)


def _text(root: ET.Element) -> bytes:
    ET.indent(root)
    return ET.tostring(root, encoding="utf-8", xml_declaration=True)


def _describe(name: str, array: npt.NDArray) -> dict[str, Any]:
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[array.dtype.kind]
    return {
        "Name": "".join(c if c.isprintable() else " " for c in name) or "u",
        "type": f"{kind}{8 * array.itemsize}",
        "NumberOfComponents": str(math.prod(array.shape[1:])),
    }


def _write_piece(path: Path, arrays: dict[str, dict[str, npt.NDArray]]) -> None:
    root, grid = _document("UnstructuredGrid")
    points, cells = len(arrays["Points"]["Points"]), len(arrays["Cells"]["types"])
    piece = ET.SubElement(grid, "Piece", NumberOfPoints=str(points), NumberOfCells=str(cells))
    offset = 0
    for section, members in arrays.items():
        parent = ET.SubElement(piece, section)
        for name, array in members.items():
            where = {"format": "appended", "offset": str(offset)}
            ET.SubElement(parent, "DataArray", _describe(name, array) | where)
            offset += 8 + array.nbytes
    with replacing(path) as draft, open(draft, "wb") as file:
        file.write(_text(root).removesuffix(b"</VTKFile>") + b'<AppendedData encoding="raw">_')
        for members in arrays.values():
            for array in members.values():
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
