"""Binary SAC, through ObsPy. A file holds one channel, so `a.sac` stands for `a.<codes>.sac`."""

import contextlib
import io
import re
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from basix_masslump._drafts import replacing, writing
from basix_masslump._parallel import require
from basix_masslump.io._traces._limits import microseconds, refusal, require_codes, require_record
from basix_masslump.io._traces._versions import require_known
from basix_masslump.wave import Traces

#: In `kuser0`, it marks our files. The format's version follows it.
_MARK = "mlump"
#: The azimuth of each orientation, and its angle from the upward vertical.
_ANGLES = {"E": (90, 90), "N": (0, 90), "Z": (0, 0)}
#: SAC's words for a displacement and its derivatives.
_KINDS = {0: "idisp", 1: "ivel", 2: "iacc"}


def write_sac(path: Path, traces: Traces, **options: Any) -> None:
    """Write a file for each channel, and remove those that an earlier call left beside them."""
    sac = require("obspy.io.sac", "SAC")
    require_record("SAC", traces)
    # ObsPy rounds the interval to microseconds when it reads.
    traces = traces.resample(microseconds("SAC", traces.dt) * 1e-6)
    stream = traces.to_obspy(**options)
    require_codes("SAC", stream, (8, 8, 8, 8))
    files = [path.with_suffix(f".{quote(trace.id, safe='')}{path.suffix}") for trace in stream]
    if len({file.name.lower() for file in files}) < len(files):
        raise refusal("SAC", "names that differ only in case, as file names may not", "Rename them")
    files = files if len(files) > 1 else [path]
    common = _times(stream[0].stats.origin_time, traces) | {
        "kuser0": f"{_MARK}2",
        "kuser1": traces.quantity[:8],
        "user6": traces.derivative,
        "user7": len(stream),
        "lcalda": False,
    }
    if rest := traces.quantity[8:]:
        common["kuser2"] = rest
    with contextlib.ExitStack() as drafts:  # No file is replaced until all are complete.
        for i, (file, trace) in enumerate(zip(files, stream)):
            stats = trace.stats
            header = common | _geometry(stats) | {"nwfid": i}
            codes = (stats.network, stats.station, stats.location, stats.channel)
            header |= {k: v for k, v in zip(("knetwk", "kstnm", "khole", "kcmpnm"), codes) if v}
            if stats.channel[-1] in _ANGLES:
                header["cmpaz"], header["cmpinc"] = _ANGLES[stats.channel[-1]]
                if traces.quantity == "field":
                    header["idep"] = _KINDS.get(traces.derivative, "iunkn")
            content = io.BytesIO()
            sac.SACTrace(data=trace.data.astype(np.float32), **header).write(content)
            drafts.enter_context(replacing(file)).write_bytes(content.getvalue())
    with writing(path):
        for file in {path, *_family(path)} - set(files):
            with contextlib.suppress(FileNotFoundError):  # Another rank may be doing the same.
                if file == path or _is_ours(file):
                    file.unlink()


def _times(origin: Any, traces: Traces) -> dict[str, Any]:
    """Make the origin the reference time, which has only whole milliseconds."""
    milliseconds, rest = divmod(origin.microsecond, 1000)
    date = {"nzyear": origin.year, "nzjday": origin.julday, "nzhour": origin.hour}
    date |= {"nzmin": origin.minute, "nzsec": origin.second, "nzmsec": milliseconds}
    o = rest * 1e-6
    return date | {"iztype": "io", "o": o, "b": o + traces.times[0], "delta": traces.dt}


def _geometry(stats: Any) -> dict[str, float]:
    header = {f"user{i}": x for i, x in enumerate(stats.position)}
    if "source" in stats:
        header |= {f"user{3 + i}": x for i, x in enumerate(stats.source)}
        header |= {"az": stats.azimuth, "baz": stats.back_azimuth, "dist": stats.distance / 1000}
    return header


def _family(path: Path) -> list[Path]:
    pattern = re.escape(path.stem) + r"(\.[^.]*){4}" + re.escape(path.suffix)
    return sorted(file for file in path.parent.iterdir() if re.fullmatch(pattern, file.name))


def _is_ours(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(632)[576:].startswith(_MARK.encode())


def sac_files(path: Path) -> list[Path]:
    """Return the files that `path` stands for: itself, unless only its channels exist."""
    return [path] if path.exists() or not path.parent.is_dir() else _family(path) or [path]


def read_sac(path: Path, origin_time: Any = None) -> Traces:
    """Read one file, or all that `write_sac` made of this path."""
    sac = require("obspy.io.sac", "SAC")
    records = []
    for file in sac_files(path):
        with open(file, "rb") as content:
            records.append(sac.SACTrace.read(content, checksize=True))
    first, ours = records[0], all((record.kuser0 or "").startswith(_MARK) for record in records)
    if ours:
        require_known(int(first.kuser0.removeprefix(_MARK)))
        records.sort(key=lambda record: record.nwfid)
        if not path.exists() and len(records) != first.user7:
            raise ValueError(f"it has {len(records)} files of channels, not {first.user7:g}.")
    stream = [record.to_obspy_trace(round_sampling_interval=False) for record in records]
    for trace, record in zip(stream, records):
        stats = trace.stats
        # The shortest decimals that round to the stored numbers are the ones that were meant.
        b, o, stats.delta = (
            float(str(np.float32(x or 0))) for x in (record.b, record.o, record.delta)
        )
        stats.origin_time = stats.starttime - (b - o)
        if ours:
            stats.position = _position(stats.sac, 0)
            if source := _position(stats.sac, 3):
                stats.source = source
    traces = Traces.from_obspy(stream, origin_time=origin_time)
    if not ours:
        return traces
    return replace(
        traces, quantity=first.kuser1 + (first.kuser2 or ""), derivative=int(first.user6)
    )


def _position(header: Any, first: int) -> list[float]:
    return [header[key] for i in range(3) if (key := f"user{first + i}") in header]
