"""A mesh as a file lists it: what every format's reader returns."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from basix_masslump._parallel import require_memory

Integers = npt.NDArray[np.int64]

UNTAGGED = np.iinfo(np.int64).min

#: Rows that are worked on, or sent, at once.
PIECE = 2**15

PERIODIC = (
    "the periodic boundaries are dropped: DOLFINx's meshes have none, so those sides are free "
    "unless you give them a condition."
)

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
        arrays: By name, a number or a row of numbers for each entity.
    """

    shape: str
    nodes: Integers
    tags: Integers | int = UNTAGGED
    arrays: Mapping[str, npt.NDArray] = {}


@dataclass
class RawMesh:
    """A rank's part of a file. The ranks hold stretches, in order, of the points and each block.

    Attributes:
        points: Their coordinates.
        blocks: Entities of all dimensions.
        names: Those of the groups, by dimension and tag.
        gmsh_order: Whether high-order nodes come in Gmsh's order, or else in VTK's.
        choices: In a format without groups, lists of blocks that take their tags from one array.
        not_tags: The arrays that give tags only on request.
        unlisted: The tags of groups that a mesher added for its own use.
        notes: Warnings about what was left out.
    """

    points: npt.NDArray[np.floating]
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    gmsh_order: bool = False
    choices: list[list[int]] = field(default_factory=list)
    not_tags: set[str] = field(default_factory=set)
    unlisted: set[int] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)

    def add_group(self, tag: int, name: str, parts: Iterable[Block]) -> None:
        """List entities again, as members of a group."""
        for shape, nodes, *_ in parts:
            if len(nodes):
                self.blocks.append(Block(shape, nodes, tag))
                self.names[DIMENSIONS[shape], tag] = name


class Part(NamedTuple):
    """Which of several equal stretches of each table a rank reads."""

    rank: int = 0
    size: int = 1

    def of(self, count: int) -> slice:
        """Return this rank's rows."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)


def require_room_for(cells: int, corners: int, ranks: int, on_machine: int = 1) -> None:
    """Refuse a mesh of which a machine cannot hold the shares of its ranks."""
    what, cure = f"its {cells:,} cells", "Use more machines, or a coarser mesh."
    # DOLFINx needs more than this while it builds a mesh and its facets.
    require_memory(64 * corners * (cells / ranks) * on_machine, what, cure)
    if corners * (cells / ranks) >= 2**31:
        raise MemoryError(f"{what} are more than DOLFINx can number on {ranks} ranks. Use more.")


def select(blocks: Iterable[Block], rows: Integers) -> Iterator[Block]:
    """Yield the entities with the given numbers, which are counted through all blocks."""
    for shape, nodes, *_ in blocks:
        yield Block(shape, nodes[rows[(rows >= 0) & (rows < len(nodes))]])
        rows = rows - len(nodes)


def index_of(
    labels: npt.NDArray, what: str, stride: int | None = None
) -> Callable[[npt.NDArray], Integers]:
    """Return the map from a file's own numbers, which may have gaps, to positions in `labels`.

    Messages leave out multiples of `stride`, which the file does not have.
    """

    def named(label: int) -> str:
        return f"{what} {label % stride if stride else label}"

    order = np.argsort(labels, kind="stable")
    ordered = labels[order].astype(np.int64)
    repeated = ordered[1:][np.diff(ordered) == 0]
    if repeated.size:
        raise ValueError(f"{named(repeated[0])} is defined twice.")
    if not labels.size:
        raise ValueError(f"the file has no {what}s.")
    gapless = ordered[-1] - ordered[0] == len(ordered) - 1

    def find(wanted: npt.NDArray) -> Integers:
        found = np.empty(wanted.shape, dtype=np.int64)
        for start in range(0, len(wanted), PIECE):
            piece = wanted[start : start + PIECE].astype(np.int64)
            at = piece - ordered[0] if gapless else np.searchsorted(ordered, piece)
            unknown = piece[ordered.take(at, mode="clip") != piece]
            if unknown.size:
                raise ValueError(f"{named(unknown[0])} is used but not defined.")
            found[start : start + PIECE] = order[at]
        return found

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
            raise ValueError(f"{where} ends inside an entry: the file is corrupt.")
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
