"""I-DEAS universal files, as Salome and Gmsh write them: nodes, elements and groups."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from basix_masslump.io._meshes._raw import Block, Integers, RawMesh, index_of, runs, select
from basix_masslump.io._text import decode, numbers, read_text

_GROUPS = ("2435", "2452", "2467", "2477")
_NODE, _ELEMENT = 7, 8
# Nodes go round an element. These are their places in VTK's order.
_ORDER = {
    ("interval", 3): [0, 2, 1],
    ("triangle", 6): [0, 2, 4, 1, 3, 5],
    ("tetrahedron", 10): [0, 2, 4, 9, 1, 3, 5, 6, 7, 8],
}


def read_unv(path: Path) -> RawMesh:
    """Read a `.unv` file."""
    parts = re.split(rb"(?m)^ {0,4}-1[ \t]*$", read_text(path))
    if len(parts) % 2 == 0:
        raise ValueError("its last dataset has no end: the file is truncated.")
    datasets = [part.lstrip().partition(b"\n")[::2] for part in parts[1::2]]

    def bodies(*codes: str) -> list[bytes]:
        return [body for code, body in datasets if decode(code).strip() in codes]

    if not (bodies("2411") and bodies("2412")):
        raise ValueError("it lacks the datasets 2411 and 2412, of nodes and elements.")
    text = b"".join(bodies("2411")).translate(bytes.maketrans(b"Dd", b"ee"))
    nodes = numbers(text, float, "dataset 2411").reshape(-1, 7)
    find_node = index_of(nodes[:, 0], "node")
    # An element is: label, type, two properties, colour, node count, for beams three more, nodes.
    values = numbers(b"".join(bodies("2412")), np.int64, "dataset 2412")
    tables = list(runs(values, slice(1, 6), lambda c, *n: 6 + 3 * (c < 40) + n[-1], "dataset 2412"))
    elements = []
    for table in tables:
        size = int(table[0, 5])
        shape = _shape(int(table[0, 1]), size)
        order = _ORDER.get((shape, size), slice(None))
        elements.append(Block(shape, find_node(table[:, -size:][:, order])))
    labels = np.concatenate([table[:, 0] for table in tables])
    find_element, raw = index_of(labels, "element"), RawMesh(nodes[:, 4:], list(elements))
    for tag, name, rows in _groups(b"".join(bodies(*_GROUPS))):
        # Gmsh's groups of points name elements that it does not write.
        members = rows[(rows[:, 0] == _ELEMENT) & np.isin(rows[:, 1], labels), 1]
        points = Block("point", find_node(rows[rows[:, 0] == _NODE, 1:2]))
        name = "" if re.fullmatch(rf"Physical(Point|Line|Surface|Volume){tag}", name) else name
        raw.add_group(tag, name, [*select(elements, find_element(members)), points])
    if bodies("2417", "2429", "2430", "2432"):
        raw.notes.append("the groups are left out: save them as dataset 2467 or 2477.")
    return raw


def _shape(code: int, size: int) -> str:
    if code < 40:
        return "interval"
    if code < 100:
        return "triangle" if code % 10 in (1, 2, 3) and size != 9 else "quadrilateral"
    if code in (111, 118):
        return "tetrahedron"
    if 112 <= code <= 117:
        return "prism" if code < 115 else "hexahedron"
    raise ValueError(f"it has elements of type {code}. Use triangles or tetrahedra.")


def _groups(body: bytes) -> Iterator[tuple[int, str, Integers]]:
    """Yield each group's number, name, and rows of an entity's kind and label."""
    lines, at = body.rstrip().splitlines(), 0
    while at < len(lines):
        tag, *_, count = numbers(lines[at], np.int64, "a group").tolist()
        end = at + 2 + (max(count, 0) + 1) // 2
        rows = numbers(b" ".join(lines[at + 2 : end]), np.int64, "a group").reshape(count, 4)
        yield tag, decode(lines[at + 1]).strip(), rows
        at = end
