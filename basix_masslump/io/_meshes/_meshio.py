"""The formats that meshio reads for us, and what it needs to read them rightly."""

import functools
import gzip
import io
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree as ET

import numpy as np

from basix_masslump._parallel import require
from basix_masslump.io._meshes._arrays import by_cell
from basix_masslump.io._meshes._medit import without_blank_references
from basix_masslump.io._meshes._raw import DIMENSIONS, PERIODIC, UNTAGGED, Block, RawMesh, select
from basix_masslump.io._text import decode, unix_lines, without_mark, xml_text

_SHAPES = {
    "bezier|strip": None,
    "vertex": "point",
    "line|curve|edge": "interval",
    "tetra": "tetrahedron",
    "triangle": "triangle",
    "hexahedron|voxel": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
    "polygon": "polygon",
    "quad|pixel": "quadrilateral",
}
_NETGEN_NAMES = ["materials", "bcnames", "cd2names", "cd3names"]


class _Bounded(io.FileIO):
    """A file that raises if it is read again and again at its end, as meshio's loops would."""

    _ends = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self._ends += not count
        if self._ends > 100:
            raise EOFError("it ends too early")
        return count


def shape_of(kind: str) -> str:
    """Return the shape of a type of cell, by meshio's or VTK's name for it."""
    shape = next((s for pattern, s in _SHAPES.items() if re.search(pattern, kind.lower())), None)
    if shape is None:
        raise ValueError(f"it has cells of type {kind}. Use triangles or tetrahedra.")
    return shape


def through_meshio(reader: str, source: bytes | Path, *, mode: str = "", name: str = "m") -> Any:
    """Return meshio's mesh. With the `mode` "r" or "rb" its reader gets an open file."""
    # meshio.read would exit the process on a bad file, and the readers behind it need a real one.
    read = getattr(require("meshio", "this format"), reader).read
    with tempfile.TemporaryDirectory() as folder:
        path = source if isinstance(source, Path) else Path(folder) / name
        if isinstance(source, bytes):
            path.write_bytes(source)
        try:
            if not mode:
                return read(str(path))
            file = io.BufferedReader(_Bounded(path))
            with io.TextIOWrapper(file, "utf-8") if mode == "r" else file as stream:
                return read(stream)
        except Exception as error:
            # What NumPy and meshio say if there are too few values.
            if re.search(r"reshape|buffer size|len\(offsets\)", str(error)):
                raise EOFError(str(error)) from error
            raise RuntimeError(str(error)) if isinstance(error, ValueError) else error from None


def converted(mesh: Any, tags: str | None = None) -> RawMesh:
    """Return meshio's mesh as ours, with tags from the array `tags`, or else yet to be chosen."""
    raw = RawMesh(np.asarray(mesh.points), [])
    for i, cells in enumerate(mesh.cells):
        arrays = {name: by_cell(parts[i]) for name, parts in mesh.cell_data.items()}
        values = arrays.pop(tags).astype(np.int64) if tags in arrays else UNTAGGED
        arrays = {name: a for name, a in arrays.items() if a.dtype.kind in "iuf"}
        nodes = np.asarray(cells.data, dtype=np.int64)
        raw.blocks.append(Block(shape_of(cells.type), nodes, values, arrays))
    if tags is None:
        raw.choices = [list(range(len(raw.blocks)))]
    return raw


def read_fluent(data: bytes) -> RawMesh:
    """Read a Fluent file that lists its cells, and not only their faces."""
    raw = converted(through_meshio("ansys", data, mode="rb"))
    raw.notes.append("the zones are left out: meshio does not read those of Fluent.")
    return raw


def _binary_medit(path: Path) -> RawMesh:
    data = path.read_bytes()
    if b"\x36" not in data[-12:]:  # The keyword End has the code 54.
        raise ValueError("it has no End: the file is truncated.")
    return _blank_zeros(converted(through_meshio("medit", data, name="m.meshb"), "medit:ref"))


def _nastran(path: Path) -> RawMesh:
    text = re.sub(rb"\$.*", b"", _text(path).upper().expandtabs(8))
    text = re.split(rb"(?m)^ *BEGIN +BULK.*", text, maxsplit=1)[-1]
    # meshio passes over these.
    unread = rb"(?m)^(INCLUDE|GRDSET|EGRID|BEGIN|=|C(?:TETRA|TRIA|QUAD|HEXA|PENTA|PYRA)\w*\*"
    if card := re.search(unread + rb"|C(?:PLST[NS]|TRAX3|QUADX|TETR[\d ])\w*)", text):
        raise ValueError(f"it has {decode(card[1])} cards. Export plain GRID and element cards.")
    mesh = through_meshio("nastran", b"BEGIN BULK\n" + text + b"\nENDDATA\n", mode="r")
    if np.any(mesh.point_data.get("nastran:ref", 0)):
        raise ValueError("its GRID cards name coordinate systems. Export them in the basic one.")
    raw = converted(mesh, "nastran:ref")
    if not re.search(rb"(?m)^ENDDATA", text):
        raw.notes.append("there is no ENDDATA, so a cut between two cards would not be noticed.")
    if card := re.search(rb"(?m)^(MPC|RBE\d|RBAR|BGSET)\b", text):
        raw.notes.append(f"the constraints of {decode(card[1])} are dropped: no wave passes them.")
    return raw


def _netgen(path: Path) -> RawMesh:
    parts = re.split(rb"(?m)^([a-z]\w*)[ \t]*$", _text(path).partition(b"\nendmesh")[0])
    sections = dict(zip(map(decode, parts[1::2]), parts[2::2]))
    if "points" not in sections:
        raise ValueError("it has no points: it is truncated, or not a Netgen mesh.")
    # meshio refuses sections that it does not know, and loses names that several groups have.
    wanted = r"mesh3d|dimension|points|(point|surface|volume)elements.*|edgesegments.*"
    text = b"".join(k.encode() + body for k, body in sections.items() if re.fullmatch(wanted, k))
    raw = converted(through_meshio("netgen", text, mode="r"), "netgen:index")
    dim = raw.points.shape[1]
    # The numbers of edges in 3D are those of the geometry, and mark nothing.
    raw.blocks = [b for b in raw.blocks if DIMENSIONS[b.shape] >= dim - 1]
    for codimension, key in enumerate(_NETGEN_NAMES):
        for tag, name in re.findall(rb"(?m)^ *(\d+)[ \t]+(\S.*)", sections.get(key, b"")):
            raw.names[dim - codimension, int(tag)] = decode(name).strip()
    # Type 2 is periodic, which is also the default. The others join the sides of thin layers.
    types = sections.get("identificationtypes", b"1 2").split()[1:]
    if sections.get("identifications", b"0").split()[0] != b"0" and b"2" in types:
        raw.notes.append(PERIODIC)
    return _blank_zeros(raw)


def _su2(path: Path) -> RawMesh:
    names: list[str] = []

    def number(match: re.Match[bytes]) -> bytes:
        names.append(decode(match[1]).strip())
        return b"MARKER_TAG= %d" % len(names)

    text = re.sub(rb"MARKER_TAG\s*=(.*)", number, _text(path))
    if re.search(rb"NZONE\s*=\s*(?!1\b)\d", text):
        raise ValueError("it has several zones (NZONE). Write each to a file of its own.")
    if int((re.findall(rb"NMARK\s*=\s*(\d+)", text) or [0])[0]) > len(names):
        raise ValueError("it has fewer markers than NMARK claims: the file is truncated.")
    raw = _blank_zeros(converted(through_meshio("su2", text), "su2:tag"))
    raw.names = {(raw.points.shape[1] - 1, tag): name for tag, name in enumerate(names, start=1)}
    return raw


def _flac3d(path: Path) -> RawMesh:
    data = path.read_bytes()
    mesh = through_meshio("flac3d", data if b"\0" in without_mark(data)[:8] else _text(path))
    raw = converted(mesh, "cell_ids")
    blocks = [Block(block.shape, block.nodes) for block in raw.blocks]
    raw.blocks = list(blocks)
    for tag, (name, rows) in enumerate(mesh.cell_sets.items(), start=1):
        # They are called like "zone:granite:slot", and count the cells through all blocks.
        raw.add_group(tag, name.split(":")[1], select(blocks, np.concatenate(rows)))
    return raw


def _ugrid(path: Path) -> RawMesh:
    return _blank_zeros(converted(through_meshio("ugrid", path), "ugrid:ref"))


def _dolfin(path: Path) -> RawMesh:
    """Read legacy DOLFIN's XML, with the cell tags that dolfin-convert puts beside it."""
    raw = converted(through_meshio("dolfin", xml_text(_text(path))))
    stem, dot, suffix = re.split(r"(?i)(\.xml)(?=(?:\.gz)?$)", path.name)
    cells, facets = (
        path.with_name(f"{stem}_{n}_region{dot}{suffix}") for n in ("physical", "facet")
    )
    if cells.is_file():
        rows = [
            (e.get("index"), e.get("value")) for e in ET.XML(xml_text(_text(cells))).iter("entity")
        ]
        (index, values), tags = (
            np.array(rows, np.int64).T,
            np.full(len(raw.blocks[0].nodes), UNTAGGED),
        )
        tags[index] = values
        raw.blocks[0] = raw.blocks[0]._replace(tags=tags)
    if facets.is_file():
        raw.notes.append(f"'{facets.name}' is left out: it needs DOLFIN's numbers of the facets.")
    return raw


def _plain(reader: str, mode: str, lost: bytes, path: Path) -> RawMesh:
    """Read a format with cell arrays at most, and warn if the file has what `lost` matches."""
    data = b"" if not mode else path.read_bytes() if reader == "ply" else _text(path)
    raw = converted(through_meshio(reader, data or path, mode=mode))
    if lost and (found := re.search(lost, data)):
        raw.notes.append(f"each {decode(found[0])} is left out: meshio does not read them.")
    return raw


def _text(path: Path) -> bytes:
    """Return a file, which may be compressed, as UTF-8 with Unix line ends."""
    data = path.read_bytes()
    data = gzip.decompress(data) if path.suffix.lower() == ".gz" else data
    return decode(unix_lines(without_mark(data))).encode()


def _blank_zeros(raw: RawMesh) -> RawMesh:
    raw.blocks = without_blank_references(raw.blocks)
    return raw


MESHIO_READERS: dict[str, Callable[[Path], RawMesh]] = {
    ".meshb": _binary_medit,
    **dict.fromkeys([".bdf", ".nas", ".fem"], _nastran),
    **dict.fromkeys([".vol", ".vol.gz"], _netgen),
    ".su2": _su2,
    ".f3grid": _flac3d,
    ".ugrid": _ugrid,
    **dict.fromkeys([".xml", ".xml.gz"], _dolfin),
    **{
        suffix: functools.partial(_plain, reader, mode, lost)
        for suffixes, reader, mode, lost in [
            (".avs", "avsucd", "r", b""),
            (".cgns", "cgns", "", b""),
            (".dat .tec", "tecplot", "r", rb"ZONE(?=(?s:.*)\n *ZONE\b)"),
            (".h5m", "h5m", "", b""),
            (".mdpa", "mdpa", "rb", b"SubModelPart"),
            (".obj", "obj", "r", b""),
            (".off", "off", "r", b""),
            (".ply", "ply", "rb", b""),
            (".post .post.gz .dato .dato.gz", "permas", "r", rb"\$[EN]SET"),
        ]
        for suffix in suffixes.split()
    },
}
