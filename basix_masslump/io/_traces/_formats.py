"""Trace files: the choice of format, and of the rank that writes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

from basix_masslump._drafts import PathLike, as_path, replacing
from basix_masslump._parallel import collective_errors, require_comm
from basix_masslump.io._files import reading
from basix_masslump.io._traces._csv import read_csv, write_csv
from basix_masslump.io._traces._mseed import read_mseed, write_mseed
from basix_masslump.io._traces._npz import read_npz, write_npz
from basix_masslump.io._traces._sac import read_sac, sac_files, write_sac
from basix_masslump.io._traces._segy import read_segy, write_segy
from basix_masslump.wave import Traces


class _Format(NamedTuple):
    read: Callable[..., Any]
    write: Callable[..., None]
    options: tuple[str, ...] = ()


_SEED = ("origin_time", "network", "location", "channel", "up", "axes")
_FORMATS = {
    ".npz": _Format(read_npz, write_npz),
    ".csv": _Format(read_csv, write_csv),
    **dict.fromkeys([".sgy", ".segy"], _Format(read_segy, write_segy, ("up", "axes"))),
    **dict.fromkeys([".mseed", ".miniseed"], _Format(read_mseed, write_mseed, _SEED)),
    ".sac": _Format(read_sac, write_sac, _SEED),
}


def write_traces(
    path: PathLike,
    traces: Traces | Sequence[Traces | None] | None,
    comm: MPI.Comm = MPI.COMM_SELF,
    **options: Any,
) -> None:
    """Write traces as `.npz`, `.csv`, SEG-Y (`.sgy`, `.segy`), miniSEED (`.mseed`) or `.sac`.

    Missing folders are created, and an earlier file is replaced only by a complete one. So it is
    safe to call this on one rank or on all. `.npz` and `.csv` keep every bit, and miniSEED every
    sample. SEG-Y and SAC hold single precision, resampled at the sample interval rounded down to
    whole microseconds. SAC has a file for each channel: `a.sac` gives `a.XX.R0000..BXZ.sac` and so
    on, unless there is only one.

    Args:
        path: The file; its suffix gives the format.
        traces: The traces, or for SEG-Y a list of them, one for each shot. With `comm`, all ranks
            but one may pass None.
        comm: If given, the call is collective and only the first rank that has traces writes. That
            spares the file system when there are many ranks.
        **options: Those of `Traces.to_obspy` for miniSEED and SAC; its `up` and `axes` for SEG-Y.

    Raises:
        ValueError: If the format cannot hold the traces.
        OSError: If the file cannot be written.
    """
    require_comm(comm, "write_traces(path, traces, comm)")
    shots = list(traces) if isinstance(traces, list | tuple) else [traces]
    present = any(shot is not None for shot in shots)
    writer = comm.allreduce(comm.rank if present else comm.size, MPI.MIN)
    with collective_errors(comm):
        if isinstance(path, Traces | list):
            raise TypeError("The path comes first: write_traces(path, traces).")
        suffix = as_path(path).suffix.lower()
        if suffix not in _FORMATS:
            raise ValueError(f"Cannot write traces to '{path}': use one of {', '.join(_FORMATS)}.")
        _, write, known = _FORMATS[suffix]
        if unknown := [name for name in options if name not in known]:
            raise TypeError(
                f"{unknown[0]} is no option of {suffix}, which has {', '.join(known) or 'none'}."
            )
        if writer == comm.size:
            raise TypeError(
                f"Expected the Traces that run(receivers) returns, not {traces!r}. If only one "
                "rank has them, pass the communicator: write_traces(path, traces, comm)."
            )
        if comm.rank == writer:
            if strays := [type(shot).__name__ for shot in shots if not isinstance(shot, Traces)]:
                raise TypeError(
                    f"Expected the Traces that run(receivers) returns, not {strays[0]}."
                )
            if not isinstance(traces, Traces) and write is not write_segy:
                raise TypeError(
                    f"Only SEG-Y holds a list of Traces. Give each a {suffix} file of its own."
                )
            content = traces if isinstance(traces, Traces) else shots
            if write is write_sac:
                write(as_path(path), content, **options)
            else:
                with replacing(path) as draft:
                    write(draft, content, **options)


def read_traces(path: PathLike, *, origin_time: Any = None) -> Any:
    """Read a file of any format that `write_traces` writes. Not collective.

    Components and points from miniSEED and SAC are along east, north and up. miniSEED holds no
    positions, so its points have no coordinates, and SEG-Y holds no names.

    Args:
        path: The file. For SAC, the path that was given to `write_traces` reads all channels.
        origin_time: For miniSEED and SAC, the date and time that becomes t = 0. By default it is
            SAC's origin, and for miniSEED as in `Traces.from_obspy`.

    Returns:
        `Traces`; a list of them for a SEG-Y file that was written from a list or has several shots.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, of a newer format, or not a file of traces.
    """
    file = as_path(path)
    suffix = file.suffix.lower()
    members = sac_files(file) if suffix == ".sac" else [file]
    with reading(path if members == [file] else members[0], "traces"):
        if suffix not in _FORMATS:
            raise ValueError(f"its suffix is none of {', '.join(_FORMATS)}.")
        read, _, known = _FORMATS[suffix]
        if origin_time is not None and "origin_time" not in known:
            raise ValueError(f"a {suffix} file holds no date, so leave out origin_time.")
        return read(file) if origin_time is None else read(file, origin_time)
