"""Trace files: the choice of format, and NumPy's."""

import zipfile
from pathlib import Path

from mpi4py import MPI

import numpy as np

from basix_masslump._drafts import PathLike, as_path, replacing
from basix_masslump._parallel import collective_errors
from basix_masslump.io._files import reading, require_version
from basix_masslump.io._traces._csv import read_csv, write_csv
from basix_masslump.io._traces._segy import write_segy
from basix_masslump.wave._acquisition import Traces

_VERSION = 1
_ARRAYS = ("times", "points", "values")


def write_traces(path: PathLike, traces: Traces, comm: MPI.Comm = MPI.COMM_SELF) -> None:
    """Write traces as `.npz`, `.csv` or SEG-Y (`.sgy`, `.segy`).

    Missing folders are created, and an earlier file is replaced only by a complete one. So it is
    safe to call this on one rank or on all. `.npz` and `.csv` keep every bit. SEG-Y holds single
    precision, resampled at the sample interval rounded down to whole microseconds.

    Args:
        path: The file; its suffix gives the format.
        traces: The traces.
        comm: If given, the call is collective and only rank 0 writes. That spares the file
            system when there are many ranks.

    Raises:
        ValueError: If the format cannot hold the traces.
        OSError: If the file cannot be written.
    """
    writers = {".npz": _write_npz, ".csv": write_csv, ".sgy": write_segy, ".segy": write_segy}
    with collective_errors(comm):
        suffix = as_path(path).suffix.lower()
        if suffix not in writers:
            raise ValueError(f"Cannot write traces to '{path}': use one of {', '.join(writers)}.")
        if not isinstance(traces, Traces):
            raise TypeError(f"Expected the Traces that run(receivers) returns, not {traces!r}.")
        if comm.rank == 0:
            with replacing(path) as draft:
                writers[suffix](draft, traces)


def read_traces(path: PathLike) -> Traces:
    """Read a `.npz` or `.csv` file that `write_traces` wrote. Not collective.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, of a newer format, or not a file of traces.
    """
    readers = {".npz": _read_npz, ".csv": read_csv}
    with reading(path, "traces"):
        file = as_path(path)
        if file.suffix.lower() not in readers:
            raise ValueError("only .npz and .csv can be read. For SEG-Y, use segyio or ObsPy.")
        return readers[file.suffix.lower()](file)


def _write_npz(path: Path, traces: Traces) -> None:
    with open(path, "wb") as file:
        np.savez(file, version=_VERSION, **{name: getattr(traces, name) for name in _ARRAYS})


def _read_npz(path: Path) -> Traces:
    if not zipfile.is_zipfile(path):
        raise ValueError("it is truncated, or not an .npz archive.")
    with np.load(path, allow_pickle=False) as archive:
        if "version" in archive:
            require_version(int(archive["version"]), _VERSION)
        if missing := [name for name in ("version", *_ARRAYS) if name not in archive]:
            raise ValueError(f"it lacks the arrays {missing}, which write_traces stores.")
        return Traces(*(archive[name] for name in _ARRAYS))
