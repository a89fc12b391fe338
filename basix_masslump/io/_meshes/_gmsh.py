"""Gmsh's MSH format, versions 2.2 and 4.1, as text or binary."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import numpy.typing as npt

from basix_masslump.io._meshes._raw import UNTAGGED, Block, RawMesh, index_of, runs
from basix_masslump.io._text import decode, numbers, unix_lines, without_mark

# For each shape, the node count of each of Gmsh's element types.
_NODES = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 25: 21},
    "quadrilateral": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
    "prism": {6: 6, 13: 18, 18: 15},
    "pyramid": {7: 5, 14: 14, 19: 13},
}
_TYPES = {code: (shape, n) for shape, codes in _NODES.items() for code, n in codes.items()}


class _Section:
    """The numbers of one section, handed out in order."""

    def __init__(self, name: str, body: bytes, types: dict[str, np.dtype] | None):
        self.name, self._types, self._at = f"${name}", types, 0
        self._body = body
        if types is None:
            self._values = numbers(body, np.int64 if name == "Elements" else float, self.name)

    def take(self, count: int, kind: str = "size") -> npt.NDArray:
        """Return the next values of a kind: "int", "size", "real" or "node"."""
        if self._types is None:
            values = self._values[self._at : self._at + max(count, 0)]
            self._at += len(values)
        else:
            dtype = self._types[kind]
            left = (len(self._body) - self._at) // dtype.itemsize
            values = np.frombuffer(self._body, dtype, min(max(count, 0), left), self._at)
            self._at += values.nbytes
        self.expect(count, len(values), "more values")
        return values.astype(np.int64, copy=False) if kind in ("int", "size") else values

    def integers(self, count: int, kind: str = "size") -> list[int]:
        """Return a few Python integers, which cannot overflow."""
        return self.take(count, kind).tolist()

    def counted(self, kind: str) -> list[int]:
        """Return a list that follows its length."""
        return self.integers(self.integers(1)[0], kind)

    def count_line(self) -> int:
        """Return the count that opens a section of version 2. It is text even in binary files."""
        if self._types is None:
            return self.integers(1)[0]
        self._at = self._body.index(b"\n") + 1
        return int(self._body[: self._at])

    def rest(self) -> npt.NDArray:
        """Return all integers that are left."""
        if self._types is None:
            return self.take(len(self._values) - self._at, "int")
        return self.take((len(self._body) - self._at) // 4, "int")

    def expect(self, claimed: int, found: int, what: str) -> None:
        """Refuse a count that the content does not bear out."""
        if claimed != found:
            raise ValueError(
                f"{self.name} claims {claimed} {what} but holds {found}: the file is truncated "
                "or corrupt."
            )


def read_gmsh(path: Path) -> RawMesh:
    """Read a `.msh` file."""
    data = without_mark(path.read_bytes())
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])[ \t]*(?:\r\n|\r|\n)", data)
    if not header:
        raise ValueError("it has no complete $MeshFormat: it is truncated, or not a Gmsh mesh.")
    version = decode(header[1])
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise ValueError(f"it has MSH version {version}. Save it as version 4.1 or 2.2.")
    types = None
    if header[2] == b"1":
        end = "<" if data[header.end() : header.end() + 1] == b"\1" else ">"
        codes = {"int": "i4", "size": f"i{int(header[3])}", "real": "f8"}
        types = {kind: np.dtype(end + code) for kind, code in codes.items()}
        types["node"] = np.dtype([("label", types["int"]), ("x", types["real"], 3)])
    bodies = dict(_bodies(data if types else unix_lines(data)))
    for name in ("Nodes", "Elements"):
        if name not in bodies:
            raise ValueError(f"it has no ${name}: it is truncated, or was saved before meshing.")
    nodes, elements = (_Section(name, bodies[name], types) for name in ("Nodes", "Elements"))
    if version == "4.1":
        groups: dict[tuple[int, int], list[int]] = {}
        for name in ("Entities", "PartitionedEntities"):
            if name in bodies:
                groups.update(_entities(_Section(name, bodies[name], types)))
        labels, points = _nodes_4(nodes)
        blocks = list(_elements_4(elements, groups))
    else:
        labels, points = _nodes_2(nodes, binary=bool(types))
        blocks = list(_elements_2(elements, binary=bool(types)))
    find = index_of(labels, "node")
    named = re.findall(rb'(\d)[ \t]+(\d+)[ \t]+"(.*)"', bodies.get("PhysicalNames", b""))
    return RawMesh(
        points,
        [block._replace(nodes=find(block.nodes)) for block in blocks],
        {(int(dim), int(tag)): decode(name) for dim, tag, name in named},
        gmsh_order=True,
    )


def _bodies(data: bytes) -> Iterator[tuple[str, bytes]]:
    opening, at = re.compile(rb"\$(\w+)[ \t\r]*(?:\n|\Z)"), 0
    while match := opening.search(data, at):
        name, closing = decode(match[1]), b"$End" + match[1]
        end = data.find(closing, match.end())
        if end < 0:
            raise ValueError(f"${name} has no $End{name}: the file is truncated.")
        yield name, data[match.end() : end]
        at = end + len(closing)


def _element_type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise ValueError(
            f"it has Gmsh elements of type {code}. Use triangles or tetrahedra of order 1 to 3."
        )
    return _TYPES[code]


def _nodes_2(section: _Section, binary: bool) -> tuple[npt.NDArray, npt.NDArray]:
    count = section.count_line()
    if binary:
        records = section.take(count, "node")
        return records["label"], records["x"]
    table = section.take(4 * count, "real").reshape(-1, 4)
    return table[:, 0], table[:, 1:]


def _elements_2(section: _Section, binary: bool) -> Iterator[Block]:
    # As text, an element is: label, type, number of tags, tags, nodes. In binary files, a head
    # of type, number of elements and number of tags is followed by: label, tags, nodes.
    def width(code: int, *counts: int) -> int:
        element = counts[-1] + _element_type(code)[1]
        return 3 + (counts[0] * (1 + element) if binary else element)

    claimed, found = section.count_line(), 0
    for table in runs(section.rest(), slice(0 if binary else 1, 3), width, section.name):
        shape, size = _element_type(int(table[0, 0 if binary else 1]))
        num_tags = table[0, 2]
        rows = table[:, 3:].reshape(-1, 1 + num_tags + size)[:, 1:] if binary else table[:, 3:]
        tags = np.where(rows[:, 0] == 0, UNTAGGED, abs(rows[:, 0])) if num_tags else UNTAGGED
        found += len(rows)
        yield Block(shape, rows[:, num_tags:], tags)
    section.expect(claimed, found, "elements")


def _entities(section: _Section) -> Iterator[tuple[tuple[int, int], list[int]]]:
    """Yield the physical tags of each geometric entity."""
    partitioned = section.name == "$PartitionedEntities"
    if partitioned:
        section.take(2 * section.integers(2)[1], "int")
    for dim, count in enumerate(section.integers(4)):
        for _ in range(count):
            label, parent_dim = section.integers(1, "int")[0], dim
            if partitioned:
                parent_dim = section.integers(2, "int")[0]
                section.counted("int")
            section.take(6 if dim else 3, "real")
            tags = section.counted("int")
            if dim:
                section.counted("int")
            # A cut between partitions inherits the tags of the volume that it runs through.
            yield (dim, label), [abs(tag) for tag in tags if parent_dim == dim]


def _nodes_4(section: _Section) -> tuple[npt.NDArray, npt.NDArray]:
    num_blocks, claimed, _, _ = section.integers(4)
    labels, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
    for _ in range(num_blocks):
        dim, _, parametric = section.integers(3, "int")
        count, width = section.integers(1)[0], 3 + dim * parametric
        labels.append(section.take(count))
        points.append(section.take(count * width, "real").reshape(count, width)[:, :3])
    section.expect(claimed, sum(map(len, labels)), "nodes")
    return np.concatenate(labels), np.concatenate(points)


def _elements_4(section: _Section, groups: dict[tuple[int, int], list[int]]) -> Iterator[Block]:
    (num_blocks, claimed, _, _), found = section.integers(4), 0
    for _ in range(num_blocks):
        dim, entity, code = section.integers(3, "int")
        count, (shape, size) = section.integers(1)[0], _element_type(code)
        nodes = section.take(count * (1 + size)).reshape(count, 1 + size)[:, 1:]
        found += count
        for tag in groups.get((dim, entity)) or [UNTAGGED]:
            yield Block(shape, nodes, tag)
    section.expect(claimed, found, "elements")
