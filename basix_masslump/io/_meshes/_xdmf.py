"""XDMF, as DOLFINx and meshio write it.

DOLFINx puts each set of tags in a grid of its own, which meshio does not read, while DOLFINx's
reader must be told the grids' names and does not read mixed topologies. So it is parsed here.
"""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree as ET

import numpy as np
import numpy.typing as npt

from basix_masslump.io._files import require
from basix_masslump.io._meshes._arrays import choose_tags
from basix_masslump.io._meshes._raw import DIMENSIONS, Block, RawMesh, runs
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
]


def read_xdmf(path: Path, tag_array: str | None) -> RawMesh:
    """Read the mesh of an XDMF file, and the tags in all its grids."""
    root = ET.fromstring(xml_text(path.read_bytes()))
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometries = list(root.iter("Geometry"))
    if not (grids and geometries):
        raise ValueError("it has no grid with a topology and a geometry.")
    if len({tuple(item.text for item in geometry) for geometry in geometries}) > 1:
        raise ValueError("it holds several meshes. Write each to a file of its own.")
    axes = [_array(item, path) for item in geometries[0].findall("DataItem")]
    layout = geometries[0].get("GeometryType") or geometries[0].get("Type") or "XYZ"
    points = np.column_stack(axes) if "_" in layout else axes[0].reshape(-1, len(layout))

    listed = [list(_blocks(grid.findall("Topology")[0], path)) for grid in grids]
    fields = [
        {
            field.get("Name", ""): _array(field.findall("DataItem")[0], path)
            for field in grid.findall("Attribute")
            if field.get("Center") == "Cell"
        }
        for grid in grids
    ]
    if tag_array is not None and not any(tag_array in arrays for arrays in fields):
        names = [name for arrays in fields for name in arrays]
        raise ValueError(f"it has no cell array {tag_array!r}, only {names}.")
    raw = RawMesh(points, list(listed[0]))
    for dim in range(4):
        # The choice is made per dimension: cell tags and facet tags may have different names.
        owners = {
            name: (blocks, values)
            for blocks, arrays in zip(listed, fields)
            for name, values in arrays.items()
            if max((DIMENSIONS[block.shape] for block in blocks), default=0) == dim
        }
        candidates = {name: values for name, (_, values) in owners.items()}
        choice = choose_tags(candidates, tag_array if tag_array in owners else None)
        if choice is not None:
            name, tags = choice
            blocks = owners[name][0]
            ends = np.cumsum([len(block.nodes) for block in blocks])
            if ends[-1] != len(tags):
                raise ValueError(f"{name!r} has {len(tags)} values for {ends[-1]} cells.")
            raw.blocks += [b._replace(tags=t) for b, t in zip(blocks, np.split(tags, ends[:-1]))]
    return raw


def _blocks(topology: ET.Element, path: Path) -> Iterator[Block]:
    def describe(kind: str | int) -> tuple[str, int]:
        for code, name, shape, size in _TYPES:
            if kind in (code, name):
                return shape, size
        raise ValueError(f"it has cells of type {kind}. Use triangles or tetrahedra.")

    def width(code: int) -> int:
        return 1 + (code <= 2) + describe(code)[1]  # Points and lines state their node count.

    kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    nodes = _array(topology.findall("DataItem")[0], path).astype(np.int64)
    if kind == "mixed":
        for table in runs(nodes.ravel(), slice(0, 1), width, "the topology"):
            shape, size = describe(int(table[0, 0]))
            yield Block(shape, table[:, -size:])
    else:
        shape, size = describe(kind)
        yield Block(shape, nodes if nodes.ndim == 2 else nodes.reshape(-1, size))


def _array(item: ET.Element, path: Path) -> npt.NDArray:
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    shape = [int(n) for n in item.get("Dimensions", "-1").split()]
    kind = {"Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}.get(
        item.get("DataType") or item.get("NumberType") or "", "f"
    )
    if storage == "XML":
        values = numbers(text.encode(), float if kind == "f" else np.int64, "a DataItem")
    else:
        name, _, dataset = text.rpartition(":") if storage == "HDF" else (text, "", "")
        other = path.parent / name
        if not other.is_file():
            raise ValueError(f"its data file '{other}' is missing.")
        if storage == "HDF":
            with require("h5py", "XDMF with HDF5 data").File(other, "r") as file:
                values = file[dataset][()]
        else:
            end = ">" if item.get("Endian") == "Big" else "<"
            dtype = f"{end}{kind}{item.get('Precision', 4)}"
            values = np.fromfile(other, dtype, offset=int(item.get("Seek", 0)))[: np.prod(shape)]
    if -1 not in shape and values.size != np.prod(shape, dtype=float):
        raise ValueError(f"a DataItem claims the shape {shape} but holds {values.size} values.")
    return values.reshape(shape)
