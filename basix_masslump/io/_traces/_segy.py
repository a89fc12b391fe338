"""SEG-Y revision 1, through segyio. Times are taken as seconds and lengths as metres."""

import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from basix_masslump._parallel import require
from basix_masslump._types import Array
from basix_masslump.io._traces._limits import microseconds, refusal, require_record
from basix_masslump.io._traces._versions import require_known, version_of
from basix_masslump.wave import Traces

_SHORT = 2**15 - 1
#: Trace identification codes of the in-line, cross-line and vertical components.
_CODES = {2: [14, 12], 3: [14, 13, 12]}
#: Where the coordinates of a mesh go among x, y and elevation.
_COLUMNS = {0: [], 1: [0], 2: [0, 2], 3: [0, 1, 2]}
_GROUP = ("GroupX", "GroupY", "ReceiverGroupElevation")
_SOURCE = ("SourceX", "SourceY", "SourceSurfaceElevation")
_CONTENT = "QUANTITY {} DERIVATIVE {} DIMENSIONS {} COMPONENTS {} {}"

_refusal = functools.partial(refusal, "SEG-Y")


def write_segy(path: Path, traces: Traces | list[Traces], **orientation: Any) -> None:
    """Write one trace per shot, receiver and component, as IEEE floats."""
    segyio = require("segyio", "SEG-Y")
    survey = isinstance(traces, list)
    shots = traces if isinstance(traces, list) else [traces]
    interval, delay, samples = _timing(shots)
    if orientation:
        shots = [shot.to_geographic(**orientation) for shot in shots]
    counts = [shot.values[..., 0].size for shot in shots]
    divisor = _divisor(shots)

    spec = segyio.spec()
    spec.format, spec.tracecount = 5, sum(counts)
    spec.samples = delay + np.arange(samples) * interval / 1000
    binary = {
        "Interval": interval,
        "IntervalOriginal": interval,
        "Traces": max(counts) if max(counts) <= _SHORT else 0,
        "AuxTraces": 0,
        "MeasurementSystem": 1,
        "SEGYRevision": 1,
        "TraceFlag": 1,
    }
    common = {
        **dict.fromkeys(["ElevationScalar", "SourceGroupScalar"], -divisor if divisor > 1 else 1),
        "CoordinateUnits": 1,
        "DelayRecordingTime": delay,
        "TRACE_SAMPLE_COUNT": samples,
        "TRACE_SAMPLE_INTERVAL": interval,
    }
    with segyio.create(str(path), spec) as file:
        file.text[0] = segyio.tools.create_text_header(_text(shots[0], survey, bool(orientation)))
        file.bin.update({getattr(segyio.BinField, key): value for key, value in binary.items()})
        i = 0
        for number, shot in enumerate(shots, start=1):
            values = shot.resample(interval * 1e-6).values[..., :samples]
            rows = values.astype(np.float32, order="C").reshape(-1, samples)
            for header, row in zip(_headers(shot, number, divisor, survey), rows):
                header |= common | {"TRACE_SEQUENCE_LINE": i + 1, "TRACE_SEQUENCE_FILE": i + 1}
                file.header[i] = {getattr(segyio.TraceField, k): v for k, v in header.items()}
                file.trace[i] = row
                i += 1
    # segyio does not report a write that fails while the file is closed.
    if path.stat().st_size != 3600 + spec.tracecount * (240 + 4 * samples):
        raise OSError("the file came out incomplete; the disk may be full")


def _text(shot: Traces, survey: bool, turned: bool) -> dict[int, str]:
    version = 2 if survey else version_of(shot)
    lines = {
        1: f"SYNTHETIC TRACES FROM BASIX-MASSLUMP, LAYOUT VERSION {version}",
        2: "ONE TRACE PER RECEIVER AND COMPONENT; THE COMPONENT RUNS FASTEST",
        3: "RECEIVER NUMBER: BYTES 13-16. COMPONENT X, Y, Z: CODE 14, 13, 12 IN 29-30",
        4: "RECEIVER X, Y: BYTES 81-88, SCALAR 71-72. LAST COORDINATE: 41-44, 69-70",
        5: "AXES ARE EAST, NORTH, UP" if turned else "AXES AND SIGNS ARE THOSE OF THE MESH",
        39: "SEG Y REV1",
        40: "END TEXTUAL HEADER",
    }
    if version > 1:
        lines[6] = "SHOT NUMBER: 9-12. SOURCE X, Y: 73-80, ELEVATION: 45-48, IF 217-218 IS -1"
        lines[7] = _CONTENT.format(*_content(shot), "SURVEY" if survey else "GATHER").upper()
    return lines


def _content(shot: Traces) -> tuple[str, int, int, int]:
    return shot.quantity, shot.derivative, shot.points.shape[1], shot.values.shape[1]


def _headers(shot: Traces, number: int, divisor: int, survey: bool) -> Iterator[dict[str, int]]:
    """Yield what differs between the headers of a shot's traces."""
    _, _, dimension, components = _content(shot)
    vector = components == dimension and dimension in _CODES and shot.quantity != "probe"
    codes = _CODES[dimension] if vector else [1] * components
    source = _source(shot)
    for receiver, point in enumerate(_padded(shot.points)):
        header = {"FieldRecord": number, "TraceNumber": receiver + 1}
        header |= zip(_GROUP, np.rint(point * divisor).astype(int).tolist())
        if source is not None:
            header |= zip(_SOURCE, np.rint(source * divisor).astype(int).tolist())
            header |= {"EnergySourcePoint": number, "SourceType": -1}
            if survey:  # segyio opens a gather as a cube only if it has no offsets.
                dx, dy, _ = point - source
                header["offset"] = round(math.hypot(dx, dy) if dimension == 3 else dx)
        for k, code in enumerate(codes):
            # Readers that expect a cube refuse a file without line numbers.
            lines = (receiver + 1, k + 1)
            if survey:  # A scalar's traces differ by their offsets alone.
                lines = (number, receiver * components + k + 1 if components > 1 else 1)
            yield header | {
                "TraceIdentificationCode": code,
                "INLINE_3D": lines[0],
                "CROSSLINE_3D": lines[1],
            }


def _timing(shots: list[Traces]) -> tuple[int, int, int]:
    """Return the interval in microseconds, the first time in milliseconds, and the samples."""
    for i, shot in enumerate(shots):
        require_record("SEG-Y", shot)
        if _content(shot) != _content(shots[0]):
            raise _refusal(
                "shots that differ in quantity, derivative, dimension or components: shot 0 has "
                f"{_content(shots[0])} and shot {i} {_content(shot)}",
                "Give each kind its own file",
            )
    steps = [shot.dt for shot in shots]
    interval = microseconds("SEG-Y", min(steps), most=_SHORT)
    starts, ends = np.array([shot.times[[0, -1]] for shot in shots]).T
    if np.ptp(starts) > 1e-4 * min(steps) or np.ptp(ends) > max(steps) * (1 + 1e-6):
        raise _refusal(
            f"shots with different time spans: they start at {starts.min():g} to {starts.max():g} "
            f"and end at {ends.min():g} to {ends.max():g}",
            "Give all shots one span",
        )
    first, duration = starts[0], (ends - starts).min()
    delay = round(first * 1e3)
    if abs(delay) > _SHORT or abs(delay * 1e-3 - first) > 1e-4 * min(steps):
        raise _refusal(
            f"a start time of {first:g} s (whole milliseconds up to {_SHORT})",
            "Shift the times, call traces.resample(dt, start=...)",
        )
    samples = math.floor(duration / (interval * 1e-6) + 1e-6) + 1
    if samples > _SHORT:
        enough = math.ceil(duration / (_SHORT - 1) * 1e6)
        raise _refusal(
            f"{samples} samples per trace (at most {_SHORT})",
            f"Call traces.resample({enough}e-6)",
        )
    return interval, delay, samples


def _padded(points: Array) -> Array:
    """Return x, y and elevation."""
    if points.shape[1] > 3:
        raise _refusal(f"receivers with {points.shape[1]} coordinates")
    padded = np.zeros((len(points), 3))
    padded[:, _COLUMNS[points.shape[1]]] = points
    return padded


def _source(shot: Traces) -> Array | None:
    """Return the source's x, y and elevation, if it has the receivers' coordinates."""
    if shot.source is None or shot.source.shape != shot.points.shape[1:]:
        return None
    return _padded(shot.source[None])[0]


def _divisor(shots: list[Traces]) -> int:
    """Return how many of the finest unit in which all coordinates fit make a metre."""
    points = np.vstack([_padded(shot.points) for shot in shots])
    sources = [source for shot in shots if (source := _source(shot)) is not None]
    largest = abs(np.vstack([points, *sources])).max()
    divisor = next((10**k for k in range(4, -1, -1) if largest * 10**k < 2**31 - 1), None)
    if divisor is None:
        what = "receiver" if largest == abs(points).max() else "source"
        raise _refusal(f"a {what} coordinate of {largest:g} (below 2^31)", "Shift the points")
    spread = np.ptp(points, axis=0).max()
    if abs(np.rint(points * divisor) / divisor - points).max() > 0.05 * spread > 1e-12 * largest:
        raise _refusal(
            f"receiver coordinates that span only {spread:g} in steps of {1 / divisor:g}",
            "Scale the points",
        )
    return divisor


def read_segy(path: Path) -> Traces | list[Traces]:
    """Read a gather, or a list of shots. Other programs' traces become scalar receivers."""
    segyio = require("segyio", "SEG-Y")
    with open(path, "rb") as raw:
        # The code of the number format is small, so its first byte gives the byte order away.
        endian = "little" if any(raw.read(3225)[3224:]) else "big"
    with segyio.open(str(path), ignore_geometry=True, endian=endian) as file:
        text, values = bytes(file.text[0]).decode("latin-1"), file.trace.raw[:]
        interval = segyio.tools.dt(file, fallback_dt=0) * 1e-6
        feet = file.bin[segyio.BinField.MeasurementSystem] == 2
        keys = [*_GROUP, *_SOURCE, "SourceDepth", "SourceGroupScalar", "ElevationScalar"]
        keys += ["FieldRecord", "SourceType", "TraceIdentificationCode", "CROSSLINE_3D"]
        keys += ["DelayRecordingTime"]
        header = {key: file.attributes(getattr(segyio.TraceField, key))[:] for key in keys}
    if interval <= 0:
        raise ValueError("its headers give no sample interval, or two different ones.")
    scalars = np.column_stack([header["SourceGroupScalar"]] * 2 + [header["ElevationScalar"]])
    points, sources = (np.column_stack([header[key] for key in keys]) for keys in (_GROUP, _SOURCE))
    sources[:, 2] -= header["SourceDepth"]
    points, sources = (
        x * np.maximum(scalars, 1.0) / np.maximum(-scalars, 1) * (0.3048 if feet else 1)
        for x in (points, sources)
    )

    shots = np.split(np.arange(len(values)), np.flatnonzero(np.diff(header["FieldRecord"])) + 1)
    quantity, derivative, components, survey = "field", 0, 1, len(shots) > 1
    dimension = 3 if points[:, 1].any() or sources[:, 1].any() else 2
    located = np.full(len(values), sources.any())
    if version := re.search(r"BASIX-MASSLUMP, LAYOUT VERSION (\d+)", text):
        require_known(int(version[1]))
        located = header["SourceType"] == -1
        if content := re.search(_CONTENT.format(*[r"(\w+)"] * 5), text):
            quantity, survey = content[1].lower(), content[5] == "SURVEY"
            derivative, dimension, components = map(int, content.groups()[1:4])
        else:
            components = int(header["CROSSLINE_3D"].max())
            dimension = components if header["TraceIdentificationCode"][0] == 14 else dimension

    result = []
    for rows in shots:
        delays, source = header["DelayRecordingTime"][rows], sources[rows]
        if len(rows) % components:
            raise ValueError("its last receiver lacks components: the file is truncated.")
        if np.ptp(delays):
            raise ValueError(
                f"the traces from {rows[0] + 1} on, of one shot, differ in start time."
            )
        one_source = located[rows].all() and (source == source[0]).all()
        result.append(
            Traces(
                delays[0] / 1000 + interval * np.arange(values.shape[1]),
                points[rows[::components]][:, _COLUMNS[dimension]],
                values[rows].reshape(-1, components, values.shape[1]),
                quantity=quantity,
                source=source[0, _COLUMNS[dimension]] if one_source else None,
                derivative=derivative,
            )
        )
    return result if survey else result[0]
