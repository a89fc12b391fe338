"""XDMF, as DOLFINx and meshio write it.

DOLFINx puts each set of tags in a grid of its own, which meshio does not read, while DOLFINx's
reader must be told the grids' names and does not read mixed topologies. So it is parsed here.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree as ET

import numpy as np
import numpy.typing as npt

from basix_masslump._parallel import require
from basix_masslump.io._meshes._arrays import by_cell
from basix_masslump.io._meshes._puml import add_boundary
from basix_masslump.io._meshes._raw import DIMENSIONS, Block, Part, RawMesh, require_room_for, runs
from basix_masslump.io._text import numbers, xml_text

# The code in a mixed topology, the name, the shape and the node count.
_TYPES = [
    (1, "polyvertex", "point", 1),
    (2, "polyline", "interval", 2),
    (4, "triangle", "triangle", 3),
    (5, "quadrilateral", "quadrilateral", 4),
    (6, "tetrahedron", "tetrahedron", 4),
    (7, "pyramid", "pyramid", 5),
    (8, "wedge", "prism", 6),
    (9, "hexahedron", "hexahedron", 8),
    (34, "edge_3", "interval", 3),
    (36, "triangle_6", "triangle", 6),
    (36, "tri_6", "triangle", 6),
    (38, "tetrahedron_10", "tetrahedron", 10),
    (38, "tet_10", "tetrahedron", 10),
    # DOLFINx's own, which have no code.
    (None, "edge_4", "interval", 4),
    (None, "triangle_10", "triangle", 10),
    (None, "tetrahedron_20", "tetrahedron", 20),
]


def read_xdmf(path: Path, part: Part) -> RawMesh:
    """Read the mesh of an XDMF file, and the cell arrays in all its grids."""
    if part.size > 1 and path.stat().st_size > 10**7:
        raise ValueError("its data is text, which cannot be read in parts.")
    text = xml_text(path.read_bytes())
    if b"<Xdmf" in text and b"</Xdmf" not in text:
        raise ValueError("it does not end in </Xdmf>: the file is truncated.")
    root = ET.fromstring(text)
    data = _Data(root, path, part)
    geometries = [g for g in root.iter("Geometry") if not g.get("Reference")]
    if not geometries or root.find(".//Grid/Topology") is None:
        raise ValueError("it has no grid with a topology and a geometry.")
    if len({data.source(geometry) for geometry in geometries}) > 1:
        raise ValueError("it holds several meshes. Write each to a file of its own.")
    raw = RawMesh(_points(geometries[0], data), [])

    # A grid without a topology includes the mesh's, and adds the fields of one time.
    grids: dict[tuple[str, ...], tuple[ET.Element, dict[str, ET.Element]]] = {}
    for grid in root.iter("Grid"):
        topology = grid.find("Topology")
        fields = {
            f.get("Name", ""): f for f in grid.findall("Attribute") if f.get("Center") == "Cell"
        }
        if topology is not None and not topology.get("Reference"):
            grids.setdefault(data.source(topology), (topology, {}))[1].update(fields)
        elif grids:
            known = next(iter(grids.values()))[1]
            raw.not_tags |= fields.keys() - known.keys()
            known.update(fields)

    # Tags are chosen for each dimension: those of cells and of facets may have different names.
    raw.choices = [[], [], [], []]
    for topology, fields in grids.values():
        blocks = list(_blocks(topology, data))
        ends = np.cumsum([0, *(len(block.nodes) for block in blocks)])
        arrays = {}
        for name, field in fields.items():
            try:
                values = by_cell(data.rows(field))
                if len(values) != ends[-1]:
                    raise ValueError(f"{name!r} has {len(values)} values for {ends[-1]} cells.")
                arrays[name] = values
            except (ValueError, KeyError) as error:
                if name not in raw.not_tags or part.size > 1:
                    raise
                raw.notes.append(f"the field {name!r} is left out: {error}")
        dim = max((DIMENSIONS[block.shape] for block in blocks), default=0)
        for block, start, end in zip(blocks, ends, ends[1:]):
            raw.choices[dim].append(len(raw.blocks))
            raw.blocks.append(block._replace(arrays={k: v[start:end] for k, v in arrays.items()}))
        # PUMGen describes its files in this way.
        if data.source(topology)[0].endswith(":/connect") and fields.keys() >= {
            "group",
            "boundary",
        }:
            add_boundary(raw, blocks[0], arrays["boundary"])
            raw.not_tags.add("boundary")
    if sets := [element.get("Name", "") for element in root.iter("Set")]:
        raw.notes.append(f"the sets {sets} are left out. Store them as cell arrays.")
    return raw


def _points(geometry: ET.Element, data: "_Data") -> npt.NDArray:
    layout = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    if layout not in ("XY", "XYZ", "X_Y", "X_Y_Z"):
        raise ValueError(f"its geometry has the type {layout}, which is not a list of points.")
    if "_" in layout:
        points = np.column_stack([data.rows(geometry, 1, i) for i in range(layout.count("_") + 1)])
    else:
        points = data.rows(geometry, len(layout))
    origin = numbers(geometry.get("Origin", "").encode(), float, "the geometry's Origin")
    return points + origin[: points.shape[1]] if origin.any() else points


def _blocks(topology: ET.Element, data: "_Data") -> Iterator[Block]:
    def describe(kind: str | int) -> tuple[str, int]:
        for code, name, shape, size in _TYPES:
            if kind in (code, name):
                return shape, size
        raise ValueError(f"it has cells of type {kind}. Use triangles or tetrahedra.")

    def width(code: int) -> int:
        return 1 + (code <= 2) + describe(code)[1]  # Points and lines state their node count.

    if topology.get("Order"):
        raise ValueError("its topology has an Order. Write the nodes in XDMF's own order.")
    kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    base = int(topology.get("BaseOffset", 0))
    if kind == "mixed":
        if data.part.size > 1:
            raise ValueError("a mixed topology cannot be read in parts.")
        stream = data.rows(topology).astype(np.int64).ravel()
        for table in runs(stream, slice(0, 1), width, "the topology"):
            shape, size = describe(int(table[0, 0]))
            yield Block(shape, table[:, -size:] - base)
    else:
        shape, size = describe(kind)
        declared = data.shape(topology)
        size = declared[1] if len(declared) == 2 else int(topology.get("NodesPerElement", size))
        require_room_for(math.prod(declared) // size, DIMENSIONS[shape] + 1, data.part.size)
        yield Block(shape, data.rows(topology, size).astype(np.int64, copy=False) - base)


class _Data:
    """The DataItems of a document, of which a rank reads its part."""

    def __init__(self, root: ET.Element, path: Path, part: Part):
        self._root, self._folder, self.part = root, path.parent, part

    def source(self, parent: ET.Element) -> tuple[str, ...]:
        """Return what tells the data of one element from that of another."""
        return tuple((item.text or "").strip() for item in self._items(parent))

    def shape(self, parent: ET.Element, number: int = 0) -> list[int]:
        """Return the shape that an element's DataItem declares."""
        return [int(n) for n in self._items(parent)[number].get("Dimensions", "-1").split()]

    def rows(self, parent: ET.Element, width: int | None = None, number: int = 0) -> npt.NDArray:
        """Return this rank's rows of an element's DataItem, as it declares them or `width` wide."""
        item, shape = self._items(parent)[number], self.shape(parent, number)
        text, storage = self.source(parent)[number], item.get("Format", "XML")
        number_type = item.get("DataType") or item.get("NumberType") or ""
        kind = {"Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}.get(number_type, "f")
        width = width or math.prod(shape[1:])

        def part_of(values: Any) -> npt.NDArray:
            if -1 not in shape and values.size != math.prod(shape):
                raise ValueError(
                    f"a DataItem claims the shape {shape} but holds {values.size} values."
                )
            rows = self.part.of(values.size // width)
            if values.shape[1:] == (width,):
                return np.asarray(values[rows])
            flat = values if values.ndim == 1 else np.ravel(values)
            return np.array(flat[rows.start * width : rows.stop * width]).reshape(-1, width)

        if storage == "XML":
            return part_of(numbers(text.encode(), float if kind == "f" else np.int64, "a DataItem"))
        name, _, dataset = text.rpartition(":") if storage == "HDF" else (text, "", "")
        other = self._folder / name
        if not other.is_file():
            raise ValueError(f"its data file '{other}' is missing.")
        if storage == "HDF":
            with require("h5py", "XDMF with HDF5 data").File(other, "r") as file:
                return part_of(file[dataset])
        if item.get("Compression", "Raw") != "Raw":
            raise ValueError(f"its binary data has the Compression {item.get('Compression')}.")
        size = 1 if number_type.endswith("Char") else item.get("Precision", 4)
        dtype = f"{'>' if item.get('Endian') == 'Big' else '<'}{kind}{size}"
        return part_of(np.memmap(other, dtype, "r", int(item.get("Seek", 0)))[: math.prod(shape)])

    def _items(self, parent: ET.Element) -> list[ET.Element]:
        items = []
        for item in parent.findall("DataItem"):
            if link := item.get("Reference"):
                link = (item.text or "").strip() if link == "XML" else link
                if (target := self._root.find(link.replace("/Xdmf", ".", 1))) is None:
                    raise ValueError(f"a DataItem refers to {link}, which it does not have.")
                item = target
            kind = item.get("ItemType") or item.get("Type") or "Uniform"
            if kind.lower() != "uniform":
                raise ValueError(f"it has a DataItem of the type {kind}. Store the values instead.")
            items.append(item)
        return items
