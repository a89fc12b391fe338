"""A mesh as a file lists it: what every format's reader returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

Integers = npt.NDArray[np.int64]

UNTAGGED = np.iinfo(np.int64).min

DIMENSIONS = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "polygon": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
    "pyramid": 3,
    "polyhedron": 3,
}


class Block(NamedTuple):
    """Entities of one shape. An entity is listed again for each further group that it is in.

    Attributes:
        shape: A key of `DIMENSIONS`.
        nodes: One row of indices into the points per entity, vertices first.
        tags: One tag for all, or one each; `UNTAGGED` stands for none.
    """

    shape: str
    nodes: Integers
    tags: Integers | int = UNTAGGED


@dataclass
class RawMesh:
    """Points, entities of all dimensions, and the groups' names by dimension and tag."""

    points: npt.NDArray[np.floating]
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    gmsh_order: bool = False  # Whether high-order nodes come in Gmsh's order or in VTK's.


def index_of(labels: npt.NDArray, what: str) -> Callable[[npt.NDArray], Integers]:
    """Return the map from a file's own numbers, which may have gaps, to positions in `labels`."""
    order = np.argsort(labels, kind="stable")
    ordered = labels[order].astype(np.int64)
    repeated = ordered[1:][np.diff(ordered) == 0]
    if repeated.size:
        raise ValueError(f"{what} {repeated[0]} is defined twice.")
    if not labels.size:
        raise ValueError(f"the file has no {what}s.")
    gapless = ordered[-1] - ordered[0] == len(ordered) - 1

    def find(wanted: npt.NDArray) -> Integers:
        wanted = wanted.astype(np.int64)
        at = wanted - ordered[0] if gapless else np.searchsorted(ordered, wanted)
        unknown = wanted[ordered.take(at, mode="clip") != wanted]
        if unknown.size:
            raise ValueError(f"{what} {unknown[0]} is used but not defined.")
        return order[at]

    return find


def runs(
    values: npt.NDArray, key: slice, width_of: Callable[..., int], where: str
) -> Iterator[npt.NDArray]:
    """Cut a stream of records of varying width into tables of like records.

    A record's entries `key` fix its width, which is `width_of(*record[key])`.
    """
    while values.size:
        head = values[key]
        width = width_of(*head.tolist()) if len(values) >= key.stop else 0
        if not key.stop <= width <= len(values):
            raise ValueError(f"{where} ends inside an entry: the file is truncated or corrupt.")
        table = values[: len(values) // width * width].reshape(-1, width)
        count = 1
        while count < len(table):  # Doubling keeps the work in proportion to the run.
            alike = (table[count : 2 * count, key] == head).all(axis=1)
            if not alike.all():
                count += int(alike.argmin())
                break
            count += len(alike)
        yield table[:count]
        values = values[count * width :]


def row_keys(rows: Integers) -> Integers:
    """Return one integer per row, the same for rows that hold the same set of indices."""
    keys = np.zeros(len(rows), dtype=np.int64)
    base = int(rows.max(initial=0)) + 1
    for column in np.sort(rows, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys
