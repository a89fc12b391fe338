"""Salome's MED: nodes, cells and the groups of their families.

meshio fails on names that are not ASCII and on families without groups, so it is read here.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from basix_masslump._parallel import require
from basix_masslump.io._meshes._raw import Block, RawMesh
from basix_masslump.io._text import decode

_SHAPES = {
    "PO1": "point",
    r"SE\d": "interval",
    r"TR\d": "triangle",
    r"QU\d": "quadrilateral",
    "TE4|T10": "tetrahedron",
    r"HE8|H\d\d": "hexahedron",
    "PE6|P15|P18": "prism",
    "PY5|P13": "pyramid",
}


def read_med(path: Path) -> RawMesh:
    """Read a `.med` file. Its groups are numbered from 1, in the order of their names."""
    with require("h5py", "a MED file").File(path, "r") as file:
        names = list(file.get("ENS_MAA", ()))
        if len(names) != 1:
            raise ValueError(f"it has the MED meshes {names}, where there must be one.")
        mesh = file["ENS_MAA"][names[0]]
        if mesh.attrs.get("TYP", 0) or mesh.attrs.get("REP", 0):
            raise ValueError("its mesh is structured, or its coordinates are not Cartesian.")
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{names[0]}", {})
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        points = step["NOE/COO"][()].reshape(mesh.attrs["ESP"], -1).T
        raw, numbers = RawMesh(points, []), []
        for kind, cells in step.get("MAI", {}).items():
            shape = next((s for key, s in _SHAPES.items() if re.fullmatch(key, kind)), None)
            if shape is None or "NOD" not in cells:
                raise ValueError(f"it has cells of type {kind}. Use triangles or tetrahedra.")
            nodes = cells["NOD"][()].astype(np.int64).reshape(-1, cells["NOD"].attrs["NBR"]).T
            raw.blocks.append(Block(shape, nodes - 1))
            numbers.append(cells["FAM"][()] if "FAM" in cells else np.zeros(len(nodes)))
        listed = list(zip(raw.blocks, numbers))
        if "FAM" in step["NOE"]:
            listed.append((Block("point", np.arange(len(points))[:, None]), step["NOE/FAM"][()]))
        groups = defaultdict(list)
        for name, number in _memberships(families):
            groups[name].append(number)

    # Gmsh makes up the name G_3D_7 for its group 7.
    made_up = {name: int(m[1]) for name in groups if (m := re.fullmatch(r"G_\dD_(\d+)", name))}
    free = (tag for tag in itertools.count(1) if tag not in made_up.values())
    for name in sorted(groups):
        parts = [Block(b.shape, b.nodes[np.isin(family, groups[name])]) for b, family in listed]
        raw.add_group(*((made_up[name], "") if name in made_up else (next(free), name)), parts)
    return raw


def _memberships(families: Any) -> Iterator[tuple[str, int]]:
    """Yield a group's name with the number of each family that is in it."""
    for kind in ("ELEME", "NOEUD"):
        for family in families.get(kind, {}).values():
            text = family["GRO/NOM"][()].tobytes() if "GRO" in family else b""
            for start in range(0, len(text), 80):
                name = decode(text[start : start + 80].partition(b"\0")[0]).strip()
                yield name, int(family.attrs["NUM"])
