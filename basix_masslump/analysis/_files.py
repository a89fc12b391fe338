"""Rules as text files."""

import codecs
import re

from basix_masslump._drafts import PathLike, as_path, replacing
from basix_masslump.reference import Rule

_VERSION = 1
_HEADER = re.compile(r"basix-masslump rule version (\d+) points (\d+)", re.IGNORECASE)


def save_rule(path: PathLike, rule: Rule) -> None:
    """Write a rule as text, from which `load_rule` restores every bit.

    Missing folders are created, and an earlier file is replaced only by a complete one.
    """
    if not isinstance(rule, Rule):
        raise TypeError(f"save_rule takes a path and then a Rule, not {rule!r}.")
    lines = [
        f"# basix-masslump rule version {_VERSION} points {len(rule)}",
        f"# {' '.join('xyz'[: rule.points.shape[1]])} weight",
        *(" ".join(f"{v:.16e}" for v in (*x, w)) for x, w in zip(rule.points, rule.weights)),
        "# end",
    ]
    with replacing(path) as draft:
        draft.write_text("\n".join(lines) + "\n", encoding="utf-8")


def load_rule(path: PathLike) -> Rule:
    """Read a rule that `save_rule` wrote, or that was typed in its format."""
    data = as_path(path).read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only comments can hold anything but ASCII, so their code page does not matter.
    lines = data.decode("utf-16" if wide else "utf-8-sig", errors="replace").splitlines()
    comments = [" ".join(line.partition("#")[2].split()) for line in lines]
    header = next(filter(None, map(_HEADER.fullmatch, comments)), None)
    if header is None:
        raise ValueError(
            f"{path} is not a rule file: it lacks the line "
            f"'# basix-masslump rule version {_VERSION} points <number>'."
        )
    if int(header[1]) != _VERSION:
        raise ValueError(
            f"{path} has format version {header[1]}, but this basix-masslump reads version "
            f"{_VERSION}. Upgrade the package."
        )
    rows: list[list[float]] = []
    for number, line in enumerate(lines, 1):
        if not (words := line.partition("#")[0].split()):
            continue
        try:
            rows.append([float(word) for word in words])
            if len(words) != len(rows[0]):
                raise ValueError
        except ValueError:
            raise ValueError(
                f"{path}, line {number}: cannot read {line!r}. Each line holds one point's "
                "coordinates and weight, with decimal points, separated by spaces."
            ) from None
    if len(rows) != int(header[2]):
        raise ValueError(f"{path} announces {header[2]} points but holds {len(rows)}.")
    if "end" not in map(str.lower, comments):
        raise ValueError(f"{path} lacks its last line, '# end', so it may have been cut short.")
    try:
        return Rule([row[:-1] for row in rows], [row[-1] for row in rows])
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
