"""Abaqus input files: parts and their instances, with nodes, elements, sets and surfaces.

meshio drops surfaces, lacks the common plane elements, and gives sets to the wrong elements when
only some `*ELEMENT` lines name one, so the format is parsed here.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from basix_masslump.io._meshes._raw import Block, Integers, RawMesh, index_of, select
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
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPERFECTION", "IMPORT")
_CONSTRAINTS = ("TIE", "EQUATION", "MPC", "EMBEDDED ELEMENT", "CONTACT PAIR", "PERIODIC MEDIA")
_DISCRETE = r"MASS|ROTARYI|SPRING.|DASHPOT.|CONN.D2|DCOUP.D"
#: Each instance numbers its own nodes and elements. Their labels are set apart by this much.
_STRIDE = 2**32

_Card = tuple[str, dict[str, str], bytes]


class _Instance(NamedTuple):
    """Where cards apply. The model's own have no name, and the offset 0."""

    name: str
    offset: int
    cards: list[_Card]
    placement: bytes = b""

    def key(self, word: str) -> str:
        """Return the full name of one of its sets."""
        return (f"{self.name}.{word}" if self.name else word).replace('"', "").strip().upper()


class _Model:
    """The nodes, elements, sets and surfaces of all instances. Sets go by their full name."""

    def __init__(self, instances: list[_Instance]):
        self._instances = {instance.name.upper(): instance for instance in instances}
        self._only = instances[0] if len(instances) == 2 else None
        self.nodes: list[tuple[Integers, np.ndarray]] = []
        self.elements: list[tuple[str | None, Integers]] = []
        self.sets: dict[str, dict[str, list[Integers]]] = {"ELSET": {}, "NSET": {}}
        self.spelling: dict[str, str] = {}
        self.sections: list[str] = []
        self.explicit: list[str] = []
        self.surfaces: list[tuple[str, list[tuple[Integers, str]]]] = []
        self.helpers: set[str] = set()  # Sets that only serve to define a surface.
        self.notes: list[str] = []
        self._own: set[str] = set()  # Whether the model has nodes or elements outside instances.
        for instance in instances:
            for card in instance.cards:
                self._read(instance, *card)

    def _read(self, scope: _Instance, keyword: str, options: dict[str, str], body: bytes) -> None:
        if keyword == "NODE" and options.get("SYSTEM", "R").upper() != "R":
            raise ValueError("its *NODE has a SYSTEM that is not Cartesian. Export a flat file.")
        if keyword in _GENERATORS or (keyword == "SYSTEM" and body.strip()):
            raise ValueError(f"*{keyword} moves or generates nodes. Export a flat input file.")
        nodal = keyword == "SURFACE" and options.get("TYPE", "").upper() == "NODE"
        kind = "NSET" if keyword in ("NODE", "NSET") or nodal else "ELSET"
        name, labels = options.get("NAME" if nodal else kind, ""), None
        if keyword in ("NODE", "ELEMENT") and body.strip():
            labels = (
                self._nodes(scope, body) if kind == "NSET" else self._elements(scope, options, body)
            )
            self._own |= set() if scope.name else {kind}
        elif keyword in self.sets:
            labels = self._members(scope, kind, options, body)
            self.explicit += [scope.key(name)] * (kind == "ELSET" and "INTERNAL" not in options)
        elif keyword.endswith(" SECTION"):
            self.sections.append(self._key(scope, kind, name))
        elif nodal:
            parts = [self._labels(scope, kind, words[0]) for words in _lines(body)]
            labels = np.concatenate([np.empty(0, np.int64), *parts])
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            if cause := {"COMBINE", "CROP"} & options.keys():
                raise ValueError(
                    f"the surface {options['NAME']!r} uses {min(cause)}. List its faces."
                )
            rows = [(words[0], "".join(words[1:2]).strip().upper()) for words in _lines(body)]
            faces = [(self._labels(scope, kind, word), face) for word, face in rows]
            self.surfaces.append((self._shown(scope, options["NAME"]), faces))
            self.helpers |= {self._key(scope, kind, word) for word, face in rows if face}
        elif keyword in _CONSTRAINTS:
            self.notes.append(f"each *{keyword} is dropped, so no wave passes by way of it.")
        if name and labels is not None:
            self.sets[kind].setdefault(scope.key(name), []).append(labels)
            self.spelling.setdefault(scope.key(name), self._shown(scope, name))

    def _nodes(self, scope: _Instance, body: bytes) -> Integers:
        width = len(_values(body.lstrip().partition(b"\n")[0], float, "*NODE"))
        values, lines = _values(body, float, "*NODE"), len(re.findall(rb"\n[ \t]*\S", body))
        if len(values) != width * lines or re.search(rb",[ \t]*,", body):
            # Coordinates that are left out are zero.
            rows = [
                [word.strip() or "0" for word in [*words, "", "", ""][:4]] for words in _lines(body)
            ]
            values, width = _values(" ".join(map(" ".join, rows)).encode(), float, "*NODE"), 4
        table = np.pad(_table(values, width, "NODE"), [(0, 0), (0, 3)])
        labels = table[:, 0].astype(np.int64) + scope.offset
        self.nodes.append((labels, _placed(table[:, 1:4], scope.placement)))
        return labels

    def _elements(self, scope: _Instance, options: dict[str, str], body: bytes) -> Integers:
        kind = options.get("TYPE", "").upper()
        if re.fullmatch(_DISCRETE, kind):
            self.notes.append(f"the elements of type {kind} are left out.")
            labels = np.array([[int(words[0])] for words in _lines(body)]) + scope.offset
            self.elements.append((None, labels))
            return labels[:, 0]
        if kind.startswith("CAX"):
            self.notes.append(f"the axisymmetric elements {kind} are read as plane ones.")
        shape, size = _element_type(kind)
        table = _table(_values(body, np.int64, "*ELEMENT"), 1 + size, "ELEMENT") + scope.offset
        if (shape, size) == ("interval", 3):  # The middle node is listed between the ends.
            table = table[:, [0, 1, 3, 2]]
        self.elements.append((shape, table))
        return table[:, 0]

    def _members(
        self, scope: _Instance, kind: str, options: dict[str, str], body: bytes
    ) -> Integers:
        """Return the labels that a set lists."""
        if "INSTANCE" in options:
            scope = self._instance(options["INSTANCE"])
        parts = [np.empty(0, np.int64)]
        if kind == "NSET" and "ELSET" in options:
            elements = self._labels(scope, "ELSET", options["ELSET"])
            parts += [
                table[np.isin(table[:, 0], elements), 1:].ravel() for _, table in self.elements
            ]
        elif "GENERATE" in options:
            rows = [_values(line, np.int64, "GENERATE").tolist() for line in body.splitlines()]
            parts += [
                np.arange(r[0], r[1] + 1, *r[2:]) + self._offset(scope, kind) for r in rows if r
            ]
        elif re.search(rb"[^\d\s,]", body):
            words = (word for words in _lines(body) for word in words if word.strip())
            parts += [self._labels(scope, kind, word) for word in words]
        else:
            parts.append(_values(body, np.int64, "a set") + self._offset(scope, kind))
        return np.concatenate(parts)

    def _labels(self, scope: _Instance, kind: str, word: str) -> Integers:
        """Return what a label or a set's name stands for, with or without an instance's name."""
        if (key := self._key(scope, kind, word)) in self.sets[kind]:
            return np.concatenate(self.sets[kind][key])
        owner, _, label = word.replace('"', "").strip().rpartition(".")
        if not label.isdigit():
            raise ValueError(f"the set {word.strip()!r} is used but not defined.")
        return np.array(
            [int(label) + self._offset(self._instance(owner) if owner else scope, kind)]
        )

    def _key(self, scope: _Instance, kind: str, word: str) -> str:
        """Return a set's full name. Those of the only instance can also go without its name."""
        keys = [scope.key(word.strip())]
        keys += [self._only.key(word.strip().rpartition(".")[2])] if self._only else []
        return next((key for key in keys if key in self.sets[kind]), keys[0])

    def _offset(self, scope: _Instance, kind: str) -> int:
        return (scope if scope.name or kind in self._own else self._only or scope).offset

    def _instance(self, name: str) -> _Instance:
        if (found := self._instances.get(name.upper(), self._only)) is None:
            raise ValueError(f"the instance {name!r} is used but not defined.")
        return found

    def _shown(self, scope: _Instance, name: str) -> str:
        return f"{scope.name}.{name}" if scope.name and not self._only else name


def read_abaqus(path: Path) -> RawMesh:
    """Read an `.inp` file. Its sets are numbered from 1."""
    model = _Model(_instances(_cards(_with_includes(path))))
    if not (model.nodes and model.elements):
        raise ValueError("it has no *NODE or no *ELEMENT: it is truncated, or not an Abaqus mesh.")
    labels, points = map(np.concatenate, zip(*model.nodes))
    find_node = index_of(labels, "node", _STRIDE)
    tables = sorted(model.elements, key=lambda element: element[0] is None)
    find_element = index_of(np.concatenate([t[:, 0] for _, t in tables]), "element", _STRIDE)
    blocks = [Block(shape, find_node(table[:, 1:])) for shape, table in tables if shape]
    raw = RawMesh(points, list(blocks), notes=list(dict.fromkeys(model.notes)))
    tags = itertools.count(1)

    # The lowest tag wins, so sets with a material come first, then those defined on their own.
    sets = model.sets["ELSET"]
    order = [
        *model.sections,
        *(key for key in [*model.explicit, *sets] if key not in model.helpers),
    ]
    for key in filter(sets.__contains__, dict.fromkeys(order)):
        rows = find_element(np.concatenate(sets[key]))
        raw.add_group(tag := next(tags), model.spelling[key], select(blocks, rows))
        # Beside its physical groups, Gmsh writes a set for each entity of its geometry.
        if model.explicit and re.fullmatch(r"(Line|Surface|Volume)\d+", model.spelling[key]):
            raw.unlisted |= set() if key in model.explicit + model.sections else {tag}
    for name, faces in model.surfaces:
        sides = defaultdict(list)
        for elements, face in faces:
            sides[face].append(elements)
        parts = [
            _face(block, face, name)
            for face, elements in sides.items()
            for block in select(blocks, find_element(np.concatenate(elements)))
            if len(block.nodes)
        ]
        raw.add_group(next(tags), name, parts)
    # An assembly's reference points are nodes of its own, outside the mesh.
    meshed = (labels >= _STRIDE) | (labels.max() < _STRIDE)
    for block in blocks:
        meshed[block.nodes] = True
    for key, members in model.sets["NSET"].items():
        nodes = find_node(np.concatenate(members))
        raw.add_group(next(tags), model.spelling[key], [Block("point", nodes[meshed[nodes], None])])
    return raw


def _instances(cards: Iterator[_Card]) -> list[_Instance]:
    """Sort the cards into instances, each with a copy of its part's, and last the model's own."""
    parts: dict[str, _Instance] = {}
    instances: list[_Instance] = []
    model = scope = _Instance("", 0, [])
    for keyword, options, body in cards:
        if keyword == "PART":
            name = options.get("NAME", "Part")
            scope = parts[name.upper()] = _Instance(name, _STRIDE * (1 + len(parts)), [])
        elif keyword == "INSTANCE":
            if (part := parts.get(options.get("PART", "").upper())) is None:
                raise ValueError(f"the *INSTANCE {options.get('NAME')!r} has no part in the file.")
            offset = _STRIDE * (1 + len(instances))
            scope = _Instance(options.get("NAME", part.name), offset, list(part.cards), body)
            instances.append(scope)
        elif keyword in ("END PART", "END INSTANCE"):
            scope = model
        else:
            scope.cards.append((keyword, options, body))
    return [*(instances or parts.values()), model]


def _placed(points: np.ndarray, placement: bytes) -> np.ndarray:
    """Shift an instance by its first data line, then turn it about the axis in its second."""
    for words in _lines(placement):
        values = _values(" ".join(w.strip() or "0" for w in words).encode(), float, "*INSTANCE")
        if len(values) < 7:
            points = points + np.append(values, [0, 0])[:3]
        elif values[6]:
            axis = values[3:6] - values[:3]
            turn = Rotation.from_rotvec(values[6] * axis / np.linalg.norm(axis), degrees=True)
            points = turn.apply(points - values[:3]) + values[:3]
    return points


def _lines(body: bytes) -> list[list[str]]:
    return [line.split(",") for line in decode(body).split("\n") if line.strip()]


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
    # A card whose data lines are in another file is that card, and then an *INCLUDE.
    elsewhere = rb"(?i)(\n[ \t]*\*(?:NODE|ELEMENT)[ \t]*(?:,.*)?),[ \t]*(INPUT[ \t]*=[^,\n]*)(.*)"
    text = re.sub(elsewhere, rb"\1\3\n*INCLUDE, \2", text)
    return re.sub(rb"(?i)\n[ \t]*\*INCLUDE\s*,\s*INPUT\s*=(.*)", include, text)


def _cards(text: bytes) -> Iterator[_Card]:
    """Yield each keyword with its options and its data lines."""
    parts = re.split(rb"\n[ \t]*\*((?:.*,[ \t]*\n(?=.*=)(?![ \t]*\*))*.*)", text)
    for line, body in zip(parts[1::2], parts[2::2]):
        keyword, *words = re.findall(r'(?:"[^"]*"|[^,])+', decode(line)) or [""]
        pairs = (word.partition("=") for word in words)
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        yield " ".join(keyword.upper().split()), options, body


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
