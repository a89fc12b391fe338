"""Stations from a table: CSV with a header, or the STATIONS file of SPECFEM3D."""

import csv
import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump._drafts import PathLike, as_path
from basix_masslump._parallel import warn
from basix_masslump._types import Array
from basix_masslump.io._files import reading
from basix_masslump.io._text import decode, read_text

#: The headings that each column may have, the most telling first.
_HEADINGS = {
    "name": "station stationcode sta code name stationname stationid receiver id",
    "network": "network networkcode net",
    "x": "x easting east utmx utmeasting",
    "y": "y northing north utmy utmnorthing",
    "longitude": "longitude lon long lng",
    "latitude": "latitude lat",
    "depth": "depth burial burialdepth",
    "z": "z",
}
_SPECFEM = ["station", "network", "latitude", "longitude", "elevation", "burial"]
#: The most lines that may come before the header.
_TITLES = 200
_UNIT = r"\s*[(\[](.*?)[)\]]|[_ /](k?m|[cm]m|ft|deg)$"

#: A line's number and its cells.
_Row = tuple[int, list[str]]


class Stations(NamedTuple):
    """Stations in the order of their table.

    Attributes:
        names: Their names, as `NETWORK.STATION` if the table has networks.
        positions: x and y, shape `(station, 2)`; or x alone, `(station, 1)`.
        depths: How deep each is buried, shape `(station,)`.
    """

    names: tuple[str, ...]
    positions: Array
    depths: Array


def read_stations(
    path: PathLike,
    *,
    project: Callable[[Array, Array], tuple[npt.ArrayLike, npt.ArrayLike]] | None = None,
    decimal: str | None = None,
) -> Stations:
    """Read stations for `wave.on_surface` and `wave.Receivers`. Not collective.

    A header names the columns, in any order: `name`, `x`, and optionally `y`, `depth` and
    `network`. `longitude` and `latitude` may stand for x and y. Other columns are ignored. Without
    a header the columns are SPECFEM3D's: station, network, latitude (y), longitude (x), elevation
    and burial. Commas, semicolons, tabs, bars or spaces separate them; `#` starts a comment line.

    Args:
        path: The file.
        project: Maps longitudes and latitudes to the mesh's x and y, as a `pyproj.Proj` does.
        decimal: "." or ",", for a table in which a number such as 1,250 can be read both ways.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is no such table, with the line and the cause.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if not (project is None or callable(project)):
        raise TypeError(f"project must be a function, such as pyproj.Proj(...), not {project!r}.")
    with reading(path, "stations"):
        text = decode(content := read_text(as_path(path)))
        if "\0" in text:
            raise ValueError(
                "it is a workbook, or UTF-16 without a byte-order mark. Save it as CSV in UTF-8."
            )
        separator, header, rows = _table(text)
        columns = _columns(header)
        rows = _entries(rows, header, separator, max(columns.values()) + 1)
        names = _names(rows, columns)
        axes = [key for key in ("x", "y", "longitude", "latitude") if key in columns]
        numbers = _numbers(rows, columns, [*axes, "depth"], separator, decimal)
    positions, depths = numbers[:, :-1], numbers[:, -1]
    if project is not None:
        if "longitude" not in columns:
            raise ValueError(f"'{path}' has x and no longitude, so there is nothing to project.")
        mapped = np.array(project(*positions.T), dtype=np.float64).T
        if mapped.shape != positions.shape or not np.isfinite(mapped).all():
            raise ValueError("project must return two arrays, a finite x and y for each station.")
        positions = mapped
    elif "longitude" in columns and (abs(positions) <= [360, 90]).all():
        warn(
            f"The stations of '{path}' seem to be in degrees. Pass project=, a function from "
            "longitude and latitude to the mesh's x and y; lambda x, y: (x, y) keeps them.",
            MPI.COMM_WORLD,
        )
    if text.encode() != content and (odd := [name for name in names if not name.isascii()]):
        warn(
            f"'{path}' is not in UTF-8, and was read as Latin-1. If the name {odd[0]!r} looks "
            "wrong, save it as UTF-8.",
            MPI.COMM_WORLD,
        )
    if "z" in columns and "depth" not in columns:
        warn(
            f"The column z of '{path}' is ignored: stations are placed by their depth under the "
            "surface. Give a column depth, or call z elevation if they are on it.",
            MPI.COMM_WORLD,
        )
    return Stations(names, positions, depths)


def _table(text: str) -> tuple[str, list[str], list[_Row]]:
    """Return the separator, the headings and the rows under them."""
    splits = {separator: _split(text, separator) for separator in ",;\t| "}
    for separator, rows in splits.items():
        for i, (_, cells) in enumerate(rows[:_TITLES]):
            # Between spaces, the words of a title or a comment can look like a header.
            if _is_header(cells) and (separator != " " or _fits(cells, rows[i + 1 :])):
                return separator, cells, rows[i + 1 :]
    for separator, rows in splits.items():
        if any(_is_specfem(cells) for _, cells in rows):
            return separator, _SPECFEM, list(itertools.dropwhile(lambda r: not _is_data(r), rows))
    raise ValueError(
        "no line is a header with the columns name and x (or longitude), such as "
        f"'name,x,y,depth', and none has SPECFEM's six: {', '.join(_SPECFEM)}."
    )


def _split(text: str, separator: str) -> list[_Row]:
    """Return the rows that are not empty, without the empty cells at their ends."""
    lines, rows = text.split("\n"), []
    if separator == " ":
        for number, line in enumerate(lines, start=1):
            cells = re.findall(r'"[^"]*"|\S+(?:\s[(\[]\S*[)\]])?', re.sub(r"^\s*#\s+", "#", line))
            rows.append((number, [cell.strip('"') for cell in cells]))
    else:
        reader = csv.reader(
            (f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True
        )
        try:
            rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:
            return []
    for _, cells in rows:
        while cells and not cells[-1]:
            cells.pop()
    return [row for row in rows if row[1]]


def _is_header(cells: list[str]) -> bool:
    found = _find(cells)
    return "name" in found and ("x" in found or "longitude" in found)


def _fits(header: list[str], rows: list[_Row]) -> bool:
    first = next((cells for _, cells in rows if not cells[0].startswith("#")), [])
    return len(first) == len(header) and any(map(_is_number, first))


def _is_data(row: _Row) -> bool:
    return not row[1][0].startswith("#") and sum(map(_is_number, row[1])) >= 2


def _is_specfem(cells: list[str]) -> bool:
    return (
        len(cells) == 6
        and all(map(_is_number, cells[2:]))
        and (len(cells[1]) <= 2 or not _is_number(cells[1]))
    )


def _is_number(cell: str) -> bool:
    return any(_number(cell, mark) is not None for mark in ".,")


def _find(header: list[str]) -> dict[str, list[int]]:
    """Return the places of each known column's most telling heading."""
    words = [re.sub(r"[\W_]", "", re.sub(_UNIT, "", cell.lower())) for cell in header]
    best = {key: [w for w in known.split() if w in words] for key, known in _HEADINGS.items()}
    return {
        key: [i for i, word in enumerate(words) if word == found[0]]
        for key, found in best.items()
        if found
    }


def _columns(header: list[str]) -> dict[str, int]:
    found = _find(header)
    for key in ("longitude", "latitude") if "x" in found else ("y",):
        found.pop(key, None)
    if twice := [header[places[0]] for places in found.values() if len(places) > 1]:
        raise ValueError(f"it has two columns {twice[0]!r}.")
    if "longitude" in found and "latitude" not in found:
        raise ValueError("it has a column longitude but none latitude.")
    lengths = [header[found[key][0]] for key in ("x", "y", "depth") if key in found]
    units = {(m[1] or m[2])[:1] for cell in lengths if (m := re.search(_UNIT, cell.lower()))}
    if len(units) > 1:
        raise ValueError(f"the columns {lengths} differ in unit. Give all in the mesh's.")
    return {key: places[0] for key, places in found.items()}


def _entries(rows: list[_Row], header: list[str], separator: str, needed: int) -> list[_Row]:
    """Return the rows of stations, each with all its cells."""
    entries = []
    for number, cells in rows:
        if re.fullmatch(r"#\d+", cells[0]):
            raise ValueError(f"line {number}: {cells[0]!r} may be a name or a comment. Remove '#'.")
        if cells[0].startswith("#") or cells == header:
            continue
        # Between spaces, an empty cell would shift the others.
        if len(cells) > len(header) or (separator == " " and len(cells) < len(header)):
            hint = " Decimal commas need another separator." if separator == "," else ""
            raise ValueError(f"line {number} has {len(cells)} cells, not {len(header)}.{hint}")
        entries.append((number, cells + [""] * (needed - len(cells))))
    if not entries:
        raise ValueError("it has a header but no station.")
    return entries


def _names(rows: list[_Row], columns: dict[str, int]) -> tuple[str, ...]:
    lines: dict[str, int] = {}
    for number, cells in rows:
        if not (name := cells[columns["name"]]):
            raise ValueError(f"line {number} has no name. Is it a station?")
        if number == rows[-1][0] and name.rstrip(":") in ("Total", "Sum"):
            raise ValueError(f"line {number}, {name!r}, seems to add up the others. Remove it.")
        if "network" in columns and (network := cells[columns["network"]]):
            name = f"{network}.{name}"
        if lines.setdefault(name, number) != number:
            raise ValueError(f"lines {lines[name]} and {number} both have the station {name!r}.")
    return tuple(lines)


def _numbers(
    rows: list[_Row], columns: dict[str, int], keys: list[str], separator: str, decimal: str | None
) -> Array:
    """Return these columns, read with one decimal mark. A depth that is left out is 0."""
    cells = [
        (number, key, (row[columns[key]] if key in columns else "") or "0" * (key == "depth"))
        for number, row in rows
        for key in keys
    ]
    usual = "," if separator == ";" else "."
    marks = decimal or usual + ".,".replace(usual, "")
    readings = {mark: [_number(cell, mark) for *_, cell in cells] for mark in marks}
    mark = min(marks, key=lambda mark: readings[mark].count(None))
    values = readings.pop(mark)
    if None in values:
        number, key, cell = cells[values.index(None)]
        why = f" with the decimal mark {mark!r}" if _is_number(cell) else ""
        raise ValueError(f"line {number} has {cell!r} as its {key}, which is not a number{why}.")
    for other in readings.values():
        doubtful = [(number, cell) for number, _, cell in cells if marks[1] in cell]
        if None not in other and doubtful:
            raise ValueError(
                f"line {doubtful[0][0]} has {doubtful[0][1]!r}, whose mark may set off decimals or "
                "thousands. Pass decimal='.' or decimal=','."
            )
    return np.array(values).reshape(len(rows), len(keys))


def _number(cell: str, mark: str) -> float | None:
    """Return a finite number whose thousands may be set off, or None."""
    gap = rf"[{'.,'.replace(mark, '')}\s'\u2019]"
    whole = rf"\d*|[1-9]\d{{0,2}}(?:{gap}\d{{3}})+"
    text = cell.replace("\u2212", "-").lower()
    if not re.fullmatch(rf"[-+]?(?=[{mark}]?\d)(?:{whole})(?:[{mark}]\d*)?(?:[ed][-+]?\d+)?", text):
        return None
    value = float(re.sub(gap, "", text).replace(mark, ".").replace("d", "e"))
    return value if np.isfinite(value) else None
