"""Gmsh's MSH format, versions 1, 2, 4.0 and 4.1, as text or binary."""

import io
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import numpy.typing as npt

from basix_masslump.io._meshes._arrays import by_cell
from basix_masslump.io._meshes._meshio import read_fluent
from basix_masslump.io._meshes._raw import (
    PERIODIC,
    UNTAGGED,
    Block,
    Integers,
    RawMesh,
    index_of,
    runs,
)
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

# Elements of one shape: their labels, their nodes' labels, and their tags in each of their groups.
_Elements = tuple[str, Integers, Integers, list]


class _Section:
    """The numbers of one section, handed out in order."""

    def __init__(self, name: str, body: bytes, types: dict[str, np.dtype] | None):
        self.name, self._types, self._at = f"${name}", types, 0
        self.binary = types is not None
        if types is None:
            whole = name in ("Elements", "ELM")
            self._values = numbers(body, np.int64 if whole else float, self.name)
        else:
            self._body = body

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
        """Return all that is left: in a binary file, integers."""
        if self._types is None:
            return self.take(len(self._values) - self._at, "real")
        return self.take((len(self._body) - self._at) // 4, "int")

    def expect(self, claimed: int, found: int, what: str) -> None:
        """Refuse a count that the content does not bear out."""
        if claimed != found:
            raise ValueError(
                f"{self.name} claims {claimed} {what} but holds {found}: the file is corrupt."
            )


def read_gmsh(path: Path) -> RawMesh:
    """Read a `.msh` file. As in Gmsh, a section may occur several times."""
    data = without_mark(path.read_bytes())
    if re.match(rb"\s*\(\d", data):
        return read_fluent(data)
    version, types = _format(data)
    bodies = defaultdict(list)
    for name, body in _bodies(data if types else unix_lines(data)):
        bodies[name].append(body)
    del data, body

    def sections(*names: str) -> Iterator[_Section]:
        for name in names:
            while bodies[name]:
                yield _Section(name, bodies[name].pop(0), types)

    listings = ("Nodes", "ParametricNodes", "NOD"), ("Elements", "ELM")
    for names in listings:
        if not any(bodies[name] for name in names):
            raise ValueError(
                f"it has no ${names[0]}: it is truncated, or was saved before meshing."
            )
    groups: dict[tuple[int, int], list[int]] = {}
    for section in sections("Entities", "PartitionedEntities"):
        groups.update(_entities(section, version))
    nodes = [_nodes_2(s) if version < 4 else _nodes_4(s, version) for s in sections(*listings[0])]
    labels, points = map(np.concatenate, zip(*nodes))
    del nodes
    find, raw = index_of(labels, "node"), RawMesh(points, [], gmsh_order=True)
    try:
        fields = dict(_fields(bodies.pop("ElementData", []), types))
    except ValueError as error:
        fields = {}
        raw.notes.append(f"$ElementData is corrupt, and is left out ({error}).")
    for section in sections(*listings[1]):
        listed = _elements_2(section) if version < 4 else _elements_4(section, version, groups)
        for shape, elements, table, tags in listed:
            arrays = {name: _values_of(elements, *field) for name, field in fields.items()}
            arrays = {name: values for name, values in arrays.items() if np.isfinite(values).any()}
            table = find(table)
            raw.blocks += [Block(shape, table, each, arrays) for each in tags]
    named = re.findall(rb'(\d)[ \t]+(\d+)[ \t]+"(.*)"', b"".join(bodies["PhysicalNames"]))
    raw.names = {(int(dim), int(tag)): decode(name) for dim, tag, name in named}
    if any(body[:8].strip(b"0\0 \r\n") for body in bodies["Periodic"]):
        raw.notes.append(PERIODIC)
    return raw


def _format(data: bytes) -> tuple[float, dict[str, np.dtype] | None]:
    """Return the version, and for a binary file the type of each kind of value."""
    header = re.search(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+([48])[ \t]*(?:\r\n|\r|\n)", data)
    if not header:
        if re.match(rb"\s*\$NOD\s", data):
            return 1, None
        fault = "the file is truncated" if b"$Mesh" in data else "it is not a Gmsh mesh"
        raise ValueError(f"it has no complete $MeshFormat: {fault}.")
    version, binary = float(header[1]), header[2] == b"1"
    if version not in (2, 2.1, 2.2, 4, 4.1):
        raise ValueError(f"it has MSH version {version:g}. Save it as version 4.1 or 2.2.")
    if not binary:
        return version, None
    end = "<" if data[header.end() : header.end() + 1] == b"\1" else ">"
    codes = {"int": "i4", "size": f"i{int(header[3])}", "real": "f8"}
    types = {kind: np.dtype(end + code) for kind, code in codes.items()}
    return version, types | {"node": np.dtype([("label", types["int"]), ("x", types["real"], 3)])}


def _bodies(data: bytes) -> Iterator[tuple[str, bytes]]:
    opening, at = re.compile(rb"\$(\w+)[ \t\r]*(?:\n|\Z)"), 0
    while match := opening.search(data, at):
        name = decode(match[1])
        closing = ("$END" if name in ("NOD", "ELM") else "$End") + name
        end = data.find(closing.encode(), match.end())
        if end < 0:
            raise ValueError(f"${name} has no {closing}: the file is truncated.")
        yield name, data[match.end() : end]
        at = end + len(closing)


def _element_type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise ValueError(
            f"it has Gmsh elements of type {code}. Use triangles or tetrahedra of order 1 to 3."
        )
    return _TYPES[code]


def _node_records(section: _Section, count: int, width: int = 4) -> tuple[npt.NDArray, npt.NDArray]:
    if section.binary and width == 4:
        records = section.take(count, "node")
        return records["label"], records["x"]
    if section.binary:
        raise ValueError("it is binary with parametric nodes. Save it as version 4.1.")
    table = section.take(width * count, "real").reshape(-1, width)
    return table[:, 0], table[:, 1:4]


def _nodes_2(section: _Section) -> tuple[npt.NDArray, npt.NDArray]:
    count = section.count_line()
    if section.name != "$ParametricNodes":
        return _node_records(section, count)
    if section.binary:
        return _node_records(section, count, 6)
    # A node is followed by its entity's dimension and tag, and on curves and surfaces by u and v.
    tables = runs(section.rest(), slice(4, 5), lambda dim: 6 + int(dim) % 3, section.name)
    table = np.vstack([table[:, :4] for table in tables])
    section.expect(count, len(table), "nodes")
    return table[:, 0], table[:, 1:]


def _elements_2(section: _Section) -> Iterator[_Elements]:
    # As text, an element is: label, type, number of tags, tags, nodes. In binary files, a head
    # of type, number of elements and number of tags is followed by: label, tags, nodes.
    # Version 1 has: label, type, physical tag, entity, number of nodes, nodes.
    binary, oldest = section.binary, section.name == "$ELM"

    def width(code: int, *counts: int) -> int:
        element = (2 if oldest else counts[-1]) + _element_type(code)[1]
        return 3 + (counts[0] * (1 + element) if binary else element)

    claimed, found = section.count_line(), 0
    for table in runs(section.rest(), slice(0 if binary else 1, 3), width, section.name):
        shape, size = _element_type(int(table[0, 0 if binary else 1]))
        if binary:
            table, first = table[:, 3:].reshape(-1, 1 + table[0, 2] + size), 1
        else:
            first = 2 if oldest else 3
        tags = abs(table[:, first]) * (table.shape[1] > first + size)
        found += len(table)
        yield shape, table[:, 0], table[:, -size:], [np.where(tags, tags, UNTAGGED)]
    section.expect(claimed, found, "elements")


def _entities(section: _Section, version: float) -> Iterator[tuple[tuple[int, int], list[int]]]:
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
            section.take(6 if dim or version == 4 else 3, "real")
            tags = section.counted("int")
            if dim:
                section.counted("int")
            # A cut between partitions inherits the tags of the volume that it runs through.
            yield (dim, label), [abs(tag) for tag in tags if parent_dim == dim]


def _nodes_4(section: _Section, version: float) -> tuple[npt.NDArray, npt.NDArray]:
    num_blocks, claimed, *_ = section.integers(2 if version == 4 else 4)
    parts = [(np.empty(0, dtype=np.int64), np.empty((0, 3)))]
    for _ in range(num_blocks):
        dim, _, parametric = _block_head(section, version)
        count, width = section.integers(1)[0], 3 + dim * parametric
        if version == 4:
            parts.append(_node_records(section, count, 1 + width))
        else:
            labels = section.take(count)
            parts.append((labels, section.take(count * width, "real").reshape(count, width)[:, :3]))
    labels, points = map(np.concatenate, zip(*parts))
    section.expect(claimed, len(labels), "nodes")
    return labels, points


def _elements_4(
    section: _Section, version: float, groups: dict[tuple[int, int], list[int]]
) -> Iterator[_Elements]:
    (num_blocks, claimed, *_), found = section.integers(2 if version == 4 else 4), 0
    for _ in range(num_blocks):
        dim, entity, code = _block_head(section, version)
        count, (shape, size) = section.integers(1)[0], _element_type(code)
        values = section.take(count * (1 + size), "int" if version == 4 else "size")
        table = values.reshape(count, 1 + size)
        found += count
        yield shape, table[:, 0], table[:, 1:], groups.get((dim, entity)) or [UNTAGGED]
    section.expect(claimed, found, "elements")


def _block_head(section: _Section, version: float) -> tuple[int, int, int]:
    """Return the dimension and tag of a block's entity, and the kind of its content."""
    first, second, kind = section.integers(3, "int")
    return (second, first, kind) if version == 4 else (first, second, kind)


def _fields(
    bodies: list[bytes], types: dict[str, np.dtype] | None
) -> Iterator[tuple[str, tuple[Integers, npt.NDArray]]]:
    """Yield the name, the sorted elements and the values of each view, at its first time step."""
    views: dict[str, dict[int, list[npt.NDArray]]] = defaultdict(lambda: defaultdict(list))
    for body in bodies:
        lines, heads = io.BytesIO(body), []
        for _ in range(3):  # Strings, reals and integers, each list after its length.
            heads.append([lines.readline().strip() for _ in range(int(lines.readline()))])
        step, width, count = map(int, heads[2][:3])
        if types:
            records = np.frombuffer(
                lines.read(), [("", types["int"]), ("", types["real"], (width,))], count
            )
            table = np.column_stack([records["f0"], records["f1"]])
        else:
            table = numbers(lines.read(), float, "$ElementData").reshape(count, 1 + width)
        views[decode(b"".join(heads[0][:1])).strip('"')][step].append(table)
    for name, steps in views.items():
        table = np.vstack(steps[min(steps)])
        table = table[np.argsort(table[:, 0])]
        if len(table):
            yield name, (table[:, 0].astype(np.int64), by_cell(table[:, 1:]))


def _values_of(elements: Integers, labels: Integers, values: npt.NDArray) -> npt.NDArray:
    at = np.searchsorted(labels, elements).clip(max=len(labels) - 1)
    found = values[at]
    found[labels[at] != elements] = np.nan
    return found
