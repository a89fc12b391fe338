"""Traces as a table, which can still be read after a spreadsheet has saved it again."""

import csv
import re
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from basix_masslump.io._text import decode, read_text
from basix_masslump.io._traces._versions import require_known, version_of
from basix_masslump.wave import Traces

_SIZES = ("receivers", "dimensions", "components", "samples")


def write_csv(path: Path, traces: Traces) -> None:
    """Write comment lines with the sizes and the receivers, a header, and one row per time."""
    receivers, components, samples = traces.values.shape
    sizes = (receivers, traces.points.shape[1], components, samples)
    table = np.vstack([traces.times, traces.values.reshape(receivers * components, samples)]).T
    with open(path, "w", encoding="ascii", newline="\n") as file:
        file.write(f"# basix-masslump traces version {version_of(traces)}\n")
        file.write(f"# {' '.join(f'{name} {size}' for name, size in zip(_SIZES, sizes))}\n")
        for i, point in enumerate(traces.points.tolist()):
            file.write(f"# r{i} at {' '.join(map(repr, point))}\n")
        if version_of(traces) > 1:
            file.writelines(f"# {line}\n" for line in _describe(traces))
        file.write(",".join(_columns(receivers, components)) + "\n")
        file.writelines(",".join(map(repr, row.tolist())) + "\n" for row in table)
        # Without it, a file that was cut inside its last number would look whole.
        file.write("# end\n")


def read_csv(path: Path) -> Traces:
    """Read what `write_csv` wrote. Columns are found by name."""
    comments, lines = [], []
    for number, line in enumerate(decode(read_text(path)).split("\n"), start=1):
        content = line.strip(' \t\xa0",;|')
        if content.startswith("# "):
            comments.append(content)
        elif content and not content.startswith("sep="):
            lines.append((number, line))
    notes = "\n".join(comments)
    version = re.search(r"basix-masslump traces version (\d+)", notes)
    if not version:
        raise ValueError("it lacks the line '# basix-masslump traces version 1' of write_traces.")
    require_known(int(version[1]))
    sizes = re.search(" ".join(rf"{name} (\d+)" for name in _SIZES), notes)
    if not (sizes and lines):
        raise ValueError("its header is incomplete: the file is truncated.")
    receivers, dimensions, components, samples = map(int, sizes.groups())
    points = {int(i): text.split() for i, text in re.findall(r"# r(\d+) at(.*)", notes)}
    if len(points) != receivers or any(len(point) != dimensions for point in points.values()):
        raise ValueError(f"it does not list {receivers} points of {dimensions} coordinates.")

    # A title may have been typed above the header.
    is_header = re.compile(r'(^|[,;\t|])[ "]*t[ "]*([,;\t|]|$)', re.IGNORECASE).search
    lines = lines[next((i for i, (_, line) in enumerate(lines) if is_header(line)), 0) :]
    delimiter = max(",;\t|", key=lines[0][1].count)
    rows = csv.reader((line for _, line in lines), delimiter=delimiter, skipinitialspace=True)
    header = [name.strip().lower() for name in next(rows)]
    if len(header) <= receivers * components:
        raise ValueError(f"line {lines[0][0]} must name {1 + receivers * components} columns.")
    names, position = _columns(receivers, components), {n: i for i, n in enumerate(header)}
    if missing := [name for name in names if name not in position]:
        raise ValueError(f"line {lines[0][0]} lacks the column {missing[0]!r}.")
    if "# end" not in comments:
        raise ValueError("it lacks its last line, '# end': the file is truncated.")
    if len(lines) - 1 != samples:
        raise ValueError(
            f"it declares {samples} samples but has {len(lines) - 1} rows: it is truncated or "
            "was edited."
        )
    table = np.empty((len(names), samples))
    for sample, ((number, _), row) in enumerate(zip(lines[1:], rows)):
        if len(row) <= max(position[name] for name in names) or any(row[len(header) :]):
            raise ValueError(f"line {number} has {len(row)} columns, not {len(header)}.")
        cells = [row[position[name]] for name in names]
        try:
            table[:, sample] = [
                float(c if delimiter == "," else c.replace(",", ".")) for c in cells
            ]
        except ValueError as error:
            raise ValueError(f"line {number}: {error}.") from None
    coordinates = np.array([points[i] for i in range(receivers)], dtype=float)
    return Traces(
        table[0],
        coordinates.reshape(receivers, dimensions),
        table[1:].reshape(receivers, components, samples),
        **(_description(notes, receivers) if int(version[1]) > 1 else {}),
    )


def _describe(traces: Traces) -> list[str]:
    """Return the lines that version 2 adds."""
    source = (
        "none" if traces.source is None else " ".join(["at", *map(repr, traces.source.tolist())])
    )
    lines = [f"quantity {traces.quantity} derivative {traces.derivative}", f"source {source}"]
    # Escaped as in a URL and inside a comment, a name is nothing that a spreadsheet would split,
    # evaluate or convert.
    return lines + [
        f"r{i} named {quote(name, safe='')}" for i, name in enumerate(traces.names or ())
    ]


def _description(notes: str, receivers: int) -> dict[str, Any]:
    quantity = re.search(r"# quantity (\w+) derivative (\d+)", notes)
    source = re.search(r"# source (?:none|at(.*))", notes)
    if not (quantity and source):
        raise ValueError("it lacks the line '# quantity ...' or '# source ...' of version 2.")
    names = {int(i): unquote(text.strip()) for i, text in re.findall(r"# r(\d+) named(.*)", notes)}
    if names and sorted(names) != list(range(receivers)):
        raise ValueError(f"it does not name each of its {receivers} receivers.")
    return {
        "names": [names[i] for i in range(receivers)] if names else None,
        "quantity": quantity[1],
        "source": None if source[1] is None else np.array(source[1].split(), dtype=float),
        "derivative": int(quantity[2]),
    }


def _columns(receivers: int, components: int) -> list[str]:
    return ["t", *(f"r{i}_c{k}" for i in range(receivers) for k in range(components))]
