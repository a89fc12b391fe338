"""Traces as NumPy's archive, with an array for each attribute."""

import zipfile
from pathlib import Path

import numpy as np

from basix_masslump.io._traces._versions import require_known, version_of
from basix_masslump.wave import Traces

_ARRAYS = {1: ["times", "points", "values"]}
_ARRAYS[2] = [*_ARRAYS[1], "quantity", "derivative"]
_OPTIONAL = ["names", "source"]


def write_npz(path: Path, traces: Traces) -> None:
    """Write the attributes that are not None."""
    version = version_of(traces)
    arrays = {name: getattr(traces, name) for name in _ARRAYS[version] + _OPTIONAL}
    with open(path, "wb") as file:
        np.savez(file, version=version, **{k: v for k, v in arrays.items() if v is not None})


def read_npz(path: Path) -> Traces:
    """Read what `write_npz` wrote."""
    if not zipfile.is_zipfile(path):
        raise ValueError("it is truncated, or not an .npz archive.")
    with np.load(path, allow_pickle=False) as archive:
        require_known(version := int(archive.get("version", 1)))
        if missing := [name for name in ("version", *_ARRAYS[version]) if name not in archive]:
            raise ValueError(f"it lacks the arrays {missing}, which write_traces stores.")
        names = _ARRAYS[version] + [name for name in _OPTIONAL if version > 1 and name in archive]
        arrays = {name: archive[name] for name in names}
    return Traces(**{name: a if a.ndim else a.item() for name, a in arrays.items()})
