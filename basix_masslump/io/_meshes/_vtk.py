"""VTK's formats: through meshio where it can read them, and else through the vtk package."""

import base64
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree as ET

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from basix_masslump._parallel import require
from basix_masslump.io._meshes._arrays import by_cell
from basix_masslump.io._meshes._meshio import converted, shape_of, through_meshio
from basix_masslump.io._meshes._raw import Block, Integers, RawMesh
from basix_masslump.io._text import decode, unix_lines, without_mark, xml_text

# Each piece of a partitioned mesh has its own copy of the points that it shares.
_Pieces = list[RawMesh]


def _xml(path: Path) -> _Pieces:
    """Read a `.vtu` or `.vtp` file."""
    data = xml_text(path.read_bytes())
    if b"</VTKFile>" not in data[-1000:]:
        fault = "the file is truncated" if b"<VTKFile" in data else "it is not a VTK XML file"
        raise ValueError(f"it does not end in </VTKFile>: {fault}.")
    declared = re.findall(rb"<Piece\s[^>]*NumberOfCells\s*=\s*[\"']\s*(\d+)", data)
    if declared and not any(map(int, declared)):
        return []

    def with_meshio() -> _Pieces:
        # Later versions differ only in the nodes of high-order hexahedra.
        older = re.sub(rb"(<VTKFile[^>]*version=.)2\.\d", rb"\g<1>1.0", data, count=1)
        return _counted(converted(through_meshio("vtu", _inline(older))), declared)

    def with_vtk() -> _Pieces:
        kind = "PolyData" if path.suffix.lower() == ".vtp" else "UnstructuredGrid"
        return _through_vtk("vtkIOXML", f"vtkXML{kind}Reader", data, max(len(declared), 1))

    if len(declared) != 1:
        return with_vtk()
    # meshio can mix up arrays that are appended raw.
    raw = re.search(rb"<AppendedData\s+encoding=.raw", data)
    return _first_of(with_vtk, with_meshio) if raw else _first_of(with_meshio, with_vtk)


def _inline(data: bytes) -> bytes:
    """Put each uncompressed binary array into its own element, as one run of base64.

    Otherwise meshio counts on decoding to stop at the first padding, as only older Pythons do.
    """
    head, appended, tail = data.partition(b"<AppendedData")
    padded_within = appended or re.search(rb"=\s*[A-Za-z0-9+/]", head)
    if re.search(rb"<VTKFile[^>]*compressor", head) or not padded_within:
        return data
    root = ET.fromstring(head + b"</VTKFile>" * bool(appended))
    tag, _, rest = tail.partition(b">")
    blob = rest.partition(b"_")[2].rpartition(b"</AppendedData>")[0]
    arrays = [a for a in root.iter("DataArray") if a.get("format") in ("binary", "appended")]
    starts = sorted({int(a.attrib["offset"]) for a in arrays if a.get("format") == "appended"})
    blocks = {start: blob[start:end] for start, end in zip(starts, [*starts[1:], len(blob)])}
    for array in arrays:
        outside = array.get("format") == "appended"
        block = blocks[int(array.attrib["offset"])] if outside else (array.text or "").encode()
        if not (outside and b"raw" in tag):
            block = b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", block.strip())))
        array.text, array.attrib["format"] = base64.b64encode(block).decode(), "binary"
    return ET.tostring(root)


def _legacy(path: Path) -> _Pieces:
    """Read a `.vtk` file."""
    data = without_mark(path.read_bytes())
    if not re.match(rb"\s*# vtk DataFile", data):
        raise ValueError("it does not begin like a legacy VTK file.")
    if re.search(rb"[\r\n]ASCII\s", data[:500]):
        data = decode(unix_lines(data)).encode()
    for count in re.findall(rb"\n(?:POINTS|CELLS) +(\d+)", data):
        if int(count) > len(data):
            raise ValueError(f"it claims {int(count)} points or cells: the file is truncated.")
    declared = re.findall(rb"\nCELL_TYPES +(\d+)", data)
    if not declared and b"UNSTRUCTURED_GRID" in data[:500]:
        raise ValueError("it has no CELL_TYPES: the file is truncated.")
    # In version 5, meshio takes "int" for 64 bits.
    sized = data
    if re.match(rb".*Version 5", data):
        sized = re.sub(
            rb"(\n(?:SCALARS \S+|\S+ \d+ \d+|OFFSETS|CONNECTIVITY)) int\b",
            rb"\1 vtktypeint32",
            data,
        )
    return _first_of(
        lambda: _counted(converted(through_meshio("vtk", sized)), declared),
        lambda: _through_vtk("vtkIOLegacy", "vtkDataSetReader", data),
    )


def _listed(path: Path) -> _Pieces:
    """Read the pieces that a `.pvtu` file lists, or the first frame of a `.pvd` series."""
    text = xml_text(path.read_bytes())
    if b"<VTKFile" in text and b"</VTKFile>" not in text:
        raise ValueError("it does not end in </VTKFile>: the file is truncated.")
    root = ET.fromstring(text)
    frames = list(root.iter("DataSet"))
    names = [f.attrib["file"] for f in frames if f.get("timestep") == frames[0].get("timestep")]
    files = [
        path.parent / name for name in names or [p.attrib["Source"] for p in root.iter("Piece")]
    ]
    for file in files:
        if not file.is_file():
            raise ValueError(f"its piece '{file}' is missing.")

    def one_by_one() -> _Pieces:
        return [p for f in files for p in (_listed if names and f.suffix == ".pvtu" else _xml)(f)]

    if names or len(files) < 2 or files[0].read_bytes().find(b"<AppendedData") < 0:
        return one_by_one()
    # Such pieces go to VTK, and starting it once is quicker.
    return _first_of(
        lambda: _through_vtk("vtkIOXML", "vtkXMLPUnstructuredGridReader", path, len(files)),
        one_by_one,
    )


def _hdf(path: Path) -> _Pieces:
    """Read the first frame of a VTKHDF file."""
    return _through_vtk("vtkIOHDF", "vtkHDFReader", path)


def _counted(raw: RawMesh, declared: list[bytes]) -> _Pieces:
    found = sum(len(block.nodes) for block in raw.blocks)
    if declared and int(declared[0]) != found:
        raise RuntimeError(f"meshio reads only {found} of its {int(declared[0])} cells.")
    return [raw]


def _first_of(*readers: Callable[[], _Pieces]) -> _Pieces:
    """Return what the first reader to succeed gives, or else raise the most telling error."""
    errors: list[Exception] = []
    for read in readers:
        try:
            return read()
        except Exception as error:
            errors.append(error)
    missing = [error for error in errors if isinstance(error, ImportError)]
    if len(missing) == 1:
        (fault,) = (error for error in errors if error not in missing)
        if isinstance(fault, EOFError):
            raise fault
        raise ValueError(f"it is damaged ({fault!r}), or else {missing[0]}") from fault
    raise min(
        errors, key=lambda error: (type(error) is not EOFError, type(error) is not ValueError)
    )


def _through_vtk(module: str, reader: str, source: bytes | Path, count: int = 1) -> _Pieces:
    require("vtkmodules", "this file")
    pieces: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    with tempfile.TemporaryDirectory() as folder:
        path, archive = Path(folder, "mesh"), Path(folder, "mesh.npz")
        if isinstance(source, bytes):
            path.write_bytes(source)
        file = path if isinstance(source, bytes) else source
        program = [sys.executable, "-P", Path(__file__).with_name("_vtk_program.py")]
        command = [*program, module, reader, file, count, archive]
        run = subprocess.run(list(map(str, command)), capture_output=True, stdin=subprocess.DEVNULL)
        if run.returncode:
            said = decode(run.stderr).strip().rpartition("\n")[2] or "it crashed"
            short = re.search("(?i)error reading (ascii|binary)|cannot read|premature|short", said)
            raise (EOFError if short else RuntimeError)(f"VTK's reader: {said}")
        with np.load(archive) as arrays:
            for name, values in arrays.items():
                piece, _, key = name.partition("/")
                pieces[piece][key] = values
    return list(map(_from_arrays, pieces.values()))


def _from_arrays(piece: dict[str, np.ndarray]) -> RawMesh:
    arrays = {key[5:]: by_cell(values) for key, values in piece.items() if key.startswith("cell/")}
    raw, offsets = RawMesh(piece["points"], []), piece["offsets"]
    kinds = 256 * np.diff(offsets) + piece["kinds"]
    for kind in np.unique(kinds):
        rows, shape = np.flatnonzero(kinds == kind), shape_of(piece["names"][kind % 256])
        nodes = piece["nodes"][offsets[rows, None] + np.arange(kind // 256)].astype(np.int64)
        raw.blocks.append(Block(shape, nodes, arrays={k: v[rows] for k, v in arrays.items()}))
    return raw


def _joined(read: Callable[[Path], _Pieces]) -> Callable[[Path], RawMesh]:
    """Return a reader that makes one mesh of the pieces."""

    def join(path: Path) -> RawMesh:
        pieces = read(path)
        if not pieces:
            raise ValueError("it has no cells.")
        sizes = [len(piece.points) for piece in pieces]
        points = np.vstack([piece.points for piece in pieces])
        blocks = [
            block._replace(nodes=block.nodes + start) if start else block
            for piece, start in zip(pieces, np.cumsum([0, *sizes]))
            for block in piece.blocks
        ]
        owners = np.repeat(np.arange(len(pieces)), sizes)
        # Files of discontinuous fields give every cell points of its own.
        apart = sum(block.nodes.size for block in blocks) <= len(points)
        if apart or len(pieces) > 1:
            same = _first_copies(points, np.arange(len(points)) if apart else owners)
            blocks = [block._replace(nodes=same[block.nodes]) for block in blocks]
        return RawMesh(points, blocks, choices=[list(range(len(blocks)))])

    return join


def _first_copies(points: np.ndarray, owners: Integers) -> Integers:
    """Return for each point the first that is the same, to round-off, by way of other owners."""
    reach = 16 * np.finfo(np.result_type(points, np.float32)).eps * abs(points).max()
    pairs = KDTree(points).query_pairs(reach, output_type="ndarray")
    pairs = pairs[owners[pairs[:, 0]] != owners[pairs[:, 1]]]
    links = scipy.sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(points),) * 2)
    labels = connected_components(links)[1]
    return np.unique(labels, return_index=True)[1][labels]


VTK_READERS = {
    **dict.fromkeys([".vtu", ".vtp"], _joined(_xml)),
    **dict.fromkeys([".pvtu", ".pvd"], _joined(_listed)),
    **dict.fromkeys([".vtkhdf", ".hdf"], _joined(_hdf)),
    ".vtk": _joined(_legacy),
}
