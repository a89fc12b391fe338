"""miniSEED 2 in double precision, through ObsPy."""

import io
import warnings
from pathlib import Path
from typing import Any

from basix_masslump._parallel import require
from basix_masslump.io._traces._limits import microseconds, require_codes, require_record
from basix_masslump.wave import Traces


def write_mseed(path: Path, traces: Traces, **options: Any) -> None:
    """Write the samples as they are."""
    require_record("miniSEED", traces, single=False)
    # Each record's time is rounded to a microsecond, which readers must not take for a gap.
    microseconds("miniSEED", traces.dt, least=10)
    stream = traces.to_obspy(**options)
    require_codes("miniSEED", stream, (2, 5, 2, 3))
    # ObsPy writes from a callback, where the error of a full disk would be lost.
    content = io.BytesIO()
    stream.write(content, format="MSEED", encoding="FLOAT64")
    path.write_bytes(content.getvalue())


def read_mseed(path: Path, origin_time: Any = None) -> Traces:
    """Read channels that cover the same times."""
    obspy = require("obspy", "miniSEED")
    with open(path, "rb") as file, warnings.catch_warnings():
        # ObsPy only warns when it skips a damaged record.
        warnings.simplefilter("error", require("obspy.io.mseed", "miniSEED").InternalMSEEDWarning)
        stream = obspy.read(file, format="MSEED")
    if path.stat().st_size % min(trace.stats.mseed.record_length for trace in stream):
        raise ValueError("it ends inside a record: the file is truncated.")
    return Traces.from_obspy(stream, origin_time=origin_time)
