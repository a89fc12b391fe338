"""Abaqus input files: nodes, elements, sets and surfaces.

meshio drops surfaces, lacks the common plane elements, and gives sets to the wrong elements when
only some `*ELEMENT` lines name one, so the format is parsed here.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from basix_masslump.io._meshes._raw import DIMENSIONS, Block, Integers, RawMesh, index_of
from basix_masslump.io._text import decode, numbers, read_text

# The pattern of an element type, whose group is its node count, and the shape for each count.
_TYPES = {
    r"[A-Z]*C3D(\d+)": {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid"}
    | {6: "prism", 15: "prism", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"},
    r"(?:CPEG?|CPS|CAX|[AD]C2D|M3D|SFM3D|R3D|STRI|D?S)(\d)": {3: "triangle", 6: "triangle"}
    | {4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"},
    r"(?:T[23]D|R2D)(\d)": {2: "interval", 3: "interval"},
}
_FACES = {
    "tetrahedron": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
    "triangle": ("interval", [[0, 1], [1, 2], [2, 0]]),
}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")


class _Sets(defaultdict[str, list[Integers]]):
    """Sets of labels by their upper-case name."""

    def __init__(self) -> None:
        super().__init__(list)

    def labels(self, word: str) -> Integers:
        """Return what a label or a set's name stands for, with or without an instance's name."""
        for key in (word.strip('" ').upper(), word.rpartition(".")[2].strip('" ').upper()):
            if key.isdigit():
                return np.array([int(key)])
            if key in self:
                return np.concatenate(self[key])
        raise ValueError(f"the set {word.strip()!r} is used but not defined.")

    def parse(self, body: bytes, generate: bool) -> Integers:
        """Return the labels that the data lines of a set list."""
        if generate:
            rows = [_values(line, np.int64, "GENERATE").tolist() for line in body.splitlines()]
            return np.concatenate([np.arange(r[0], r[1] + 1, *r[2:]) for r in rows if r])
        if re.search(rb"[^\d\s,]", body):
            words = filter(str.strip, re.split(r"[,\n]", decode(body)))
            return np.concatenate([self.labels(word) for word in words])
        return _values(body, np.int64, "a set")


def read_abaqus(path: Path) -> RawMesh:
    """Read an `.inp` file that holds one part. Its sets are numbered from 1."""
    nodes, elements = [], []
    sets = {"ELSET": _Sets(), "NSET": _Sets()}
    spelling: dict[str, str] = {}
    # The lowest tag wins, so sets with a material come first, then those defined on their own.
    sections, explicit = [], []
    surfaces: dict[str, list[tuple[str, str]]] = {}
    seen: set[str] = set()
    for keyword, options, body in _cards(_with_includes(path)):
        if keyword in _GENERATORS or (keyword in ("SYSTEM", "INSTANCE") and body.strip()):
            raise ValueError(f"*{keyword} moves or generates nodes. Export a flat input file.")
        if keyword in ("PART", "INSTANCE") and keyword in seen:
            raise ValueError(f"it has more than one *{keyword}. Merge them into one part.")
        seen.add(keyword)
        kind = "NSET" if keyword in ("NODE", "NSET") else "ELSET"
        name = options.get(kind, "")
        labels = None
        if keyword == "NODE" and body.strip():
            width = len(_values(body.lstrip().partition(b"\n")[0], float, "*NODE"))
            nodes.append(_table(_values(body, float, "*NODE"), width, keyword))
            if len(nodes[-1]) != len(re.findall(rb"\n[ \t]*\S", body)):
                raise ValueError("the lines of a *NODE must all have as many coordinates.")
            labels = nodes[-1][:, 0].astype(np.int64)
        elif keyword == "ELEMENT":
            shape, size = _element_type(options.get("TYPE", "").upper())
            table = _table(_values(body, np.int64, "*ELEMENT"), 1 + size, keyword)
            if (shape, size) == ("interval", 3):  # The middle node is listed between the ends.
                table = table[:, [0, 1, 3, 2]]
            elements.append((shape, table))
            labels = table[:, 0]
        elif keyword in sets and "ELSET" not in options.keys() - {keyword}:
            labels = sets[kind].parse(body, "GENERATE" in options)
            explicit += [name.upper()] * (kind == "ELSET" and "INTERNAL" not in options)
        elif keyword.endswith(" SECTION"):
            sections.append(name.upper())
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            lines = [line.split(",") for line in decode(body).splitlines() if line.strip()]
            surfaces[options["NAME"]] = [(w[0], "".join(w[1:2]).strip().upper()) for w in lines]
        if name and labels is not None:
            sets[kind][name.upper()].append(labels)
            spelling.setdefault(name.upper(), name)
    if not (nodes and elements):
        raise ValueError("it has no *NODE or no *ELEMENT: it is truncated, or not an Abaqus mesh.")

    width = min(4, max(table.shape[1] for table in nodes))
    points = np.vstack([np.pad(table, [(0, 0), (0, width)])[:, :width] for table in nodes])
    find_node = index_of(points[:, 0], "node")
    find_element = index_of(np.concatenate([table[:, 0] for _, table in elements]), "element")
    blocks = [Block(shape, find_node(table[:, 1:])) for shape, table in elements]

    def members(word: str) -> Iterator[Block]:
        rows = find_element(sets["ELSET"].labels(word))
        for shape, table, _ in blocks:
            yield Block(shape, table[rows[(rows >= 0) & (rows < len(table))]])
            rows = rows - len(table)

    # Sets that only serve to define a surface are not materials.
    helpers = {word.strip('" ').upper() for rows in surfaces.values() for word, f in rows if f}
    order = [*sections, *(key for key in [*explicit, *sets["ELSET"]] if key not in helpers)]
    groups = [(spelling[k], list(members(k))) for k in dict.fromkeys(order) if k in sets["ELSET"]]
    for name, rows in surfaces.items():
        faces = [_face(b, face, name) for word, face in rows for b in members(word) if len(b.nodes)]
        groups.append((name, faces))
    for key in sets["NSET"]:
        groups.append(
            (spelling[key], [Block("point", find_node(sets["NSET"].labels(key))[:, None])])
        )

    raw = RawMesh(points[:, 1:], list(blocks))
    for tag, (name, parts) in enumerate(groups, start=1):
        for block in parts:
            if len(block.nodes):
                raw.blocks.append(block._replace(tags=tag))
                raw.names[DIMENSIONS[block.shape], tag] = name
    return raw


def _with_includes(path: Path, parents: tuple[Path, ...] = ()) -> bytes:
    """Return the text without comments, and with included files in their place."""
    if path.resolve() in parents:
        raise ValueError(f"'{path.name}' includes itself.")

    def include(match: re.Match[bytes]) -> bytes:
        other = path.parent / decode(match[1]).strip('" \t')
        if not other.is_file():
            raise ValueError(f"the included file '{other}' is missing.")
        return _with_includes(other, (*parents, path.resolve()))

    text = re.sub(rb"\n[ \t]*\*\*.*", b"", b"\n" + read_text(path))
    return re.sub(rb"(?i)\n[ \t]*\*INCLUDE\s*,\s*INPUT\s*=(.*)", include, text)


def _cards(text: bytes) -> Iterator[tuple[str, dict[str, str], bytes]]:
    """Yield each keyword with its options and its data lines."""
    parts = re.split(rb"\n[ \t]*\*((?:.*,[ \t]*\n(?=.*=)(?![ \t]*\*))*.*)", text)
    for line, body in zip(parts[1::2], parts[2::2]):
        keyword, *words = re.findall(r'(?:"[^"]*"|[^,])+', decode(line)) or [""]
        pairs = (word.partition("=") for word in words)
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        yield keyword.strip().upper(), options, body


def _values(body: bytes, dtype: type, where: str) -> np.ndarray:
    return numbers(body.translate(bytes.maketrans(b",Dd", b" ee")), dtype, where)


def _table(values: np.ndarray, width: int, keyword: str) -> np.ndarray:
    if len(values) % width:
        raise ValueError(f"*{keyword} has an incomplete line: the file is truncated or corrupt.")
    return values.reshape(-1, width)


def _element_type(name: str) -> tuple[str, int]:
    if beam := re.match(r"B[23]([123])", name):
        return "interval", 3 if beam[1] == "2" else 2
    for pattern, shapes in _TYPES.items():
        if (match := re.match(pattern, name)) and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    raise ValueError(f"it has elements of type {name!r}. Use triangles or tetrahedra.")


def _face(block: Block, face: str, surface: str) -> Block:
    """Return a face, such as "S2", of each element."""
    if block.shape not in _FACES or face in ("SPOS", "SNEG"):
        return block
    shape, faces = _FACES[block.shape]
    if not re.fullmatch(f"[SE][1-{len(faces)}]", face):
        raise ValueError(f"the surface {surface!r} must name a face, such as S1, on each line.")
    return Block(shape, block.nodes[:, faces[int(face[1]) - 1]])
