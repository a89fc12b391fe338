"""SEG-Y revision 1, written through segyio. Times are taken as seconds and lengths as metres."""

import math
from pathlib import Path

import numpy as np
import numpy.typing as npt

from basix_masslump.io._files import require
from basix_masslump.wave._acquisition import Traces

_SHORT = 2**15 - 1
# Trace identification codes: seismic data, or the in-line, cross-line and vertical components.
_CODES = {2: [14, 12], 3: [14, 13, 12]}
_TEXT = {
    1: "SYNTHETIC TRACES FROM BASIX-MASSLUMP, LAYOUT VERSION 1",
    2: "ONE TRACE PER RECEIVER AND COMPONENT; THE COMPONENT RUNS FASTEST",
    3: "RECEIVER NUMBER: BYTES 13-16. COMPONENT X, Y, Z: CODE 14, 13, 12 IN 29-30",
    4: "RECEIVER X, Y: BYTES 81-88, SCALAR 71-72. LAST COORDINATE: 41-44, 69-70",
    5: "AXES AND SIGNS ARE THOSE OF THE MESH",
    39: "SEG Y REV1",
    40: "END TEXTUAL HEADER",
}


def write_segy(path: Path, traces: Traces) -> None:
    """Write one trace per receiver and component, as IEEE floats."""
    segyio = require("segyio", "SEG-Y")
    receivers, components, samples = traces.values.shape
    if receivers * components == 0:
        raise _refusal("a gather without traces")
    if samples < 2:
        raise _refusal("a record without a sample interval: it needs two samples")
    interval, delay = _timing(traces)
    peak, single = abs(traces.values).max(), np.finfo(np.float32)
    if not np.isfinite(peak):
        raise _refusal("values that are not finite")
    if peak > float(single.max) / 2 or 0 < peak < float(single.tiny / single.eps):
        raise _refusal(f"values of size {peak:g} in single precision", "Scale them")
    coordinates, scalar = _coordinates(traces.points)
    values = traces.resample(interval * 1e-6).values.astype(np.float32, order="C")
    samples = values.shape[2]
    codes = _CODES.get(components) if components == traces.points.shape[1] else None

    spec = segyio.spec()
    spec.format, spec.tracecount = 5, receivers * components
    spec.samples = delay + np.arange(samples) * interval / 1000
    field, binary = segyio.TraceField, segyio.BinField
    with segyio.create(str(path), spec) as file:
        file.text[0] = segyio.tools.create_text_header(_TEXT)
        file.bin.update(
            {
                binary.Interval: interval,
                binary.IntervalOriginal: interval,
                binary.Traces: spec.tracecount if spec.tracecount <= _SHORT else 0,
                binary.AuxTraces: 0,
                binary.MeasurementSystem: 1,
                binary.SEGYRevision: 1,
                binary.TraceFlag: 1,
            }
        )
        for i, (receiver, component) in enumerate(np.ndindex(receivers, components)):
            x, y, z = coordinates[receiver].tolist()
            file.header[i] = {
                field.TRACE_SEQUENCE_LINE: i + 1,
                field.TRACE_SEQUENCE_FILE: i + 1,
                field.FieldRecord: 1,
                field.TraceNumber: receiver + 1,
                field.TraceIdentificationCode: codes[component] if codes else 1,
                field.ReceiverGroupElevation: z,
                field.ElevationScalar: scalar,
                field.SourceGroupScalar: scalar,
                field.GroupX: x,
                field.GroupY: y,
                field.CoordinateUnits: 1,
                field.DelayRecordingTime: delay,
                field.TRACE_SAMPLE_COUNT: samples,
                field.TRACE_SAMPLE_INTERVAL: interval,
                # Readers that expect a cube refuse a file without line numbers.
                field.INLINE_3D: receiver + 1,
                field.CROSSLINE_3D: component + 1,
            }
            file.trace[i] = values[receiver, component]
    # segyio does not report a write that fails while the file is closed.
    if path.stat().st_size != 3600 + spec.tracecount * (240 + 4 * samples):
        raise OSError("the file came out incomplete; the disk may be full")


def _refusal(what: str, remedy: str | None = None) -> ValueError:
    advice = f"{remedy}, or write" if remedy else "Write"
    return ValueError(f"SEG-Y cannot hold {what}. {advice} .npz or .csv.")


def _timing(traces: Traces) -> tuple[int, int]:
    """Return the sample interval in microseconds and the first time in milliseconds."""
    first, last = traces.times[[0, -1]]
    # Rounding down loses no frequency.
    interval, delay = math.floor(traces.dt * 1e6 * (1 + 1e-9)), round(first * 1e3)
    if not 1 <= interval <= _SHORT:
        raise _refusal(
            f"a sample interval of {traces.dt:g} s (1 to {_SHORT} microseconds)",
            "Call traces.resample(dt)",
        )
    if abs(delay) > _SHORT or abs(delay * 1e-3 - first) > 1e-4 * traces.dt:
        raise _refusal(
            f"a start time of {first:g} s (whole milliseconds up to {_SHORT})",
            "Shift the times, call traces.resample(dt, start=...)",
        )
    samples = math.floor((last - first) / (interval * 1e-6) + 1e-6) + 1
    if samples > _SHORT:
        enough = math.ceil((last - first) / (_SHORT - 1) * 1e6)
        raise _refusal(
            f"{samples} samples per trace (at most {_SHORT})",
            f"Call traces.resample({enough}e-6)",
        )
    return interval, delay


def _coordinates(points: npt.NDArray[np.float64]) -> tuple[npt.NDArray[np.int32], int]:
    """Return x, y and elevation as integers in the finest unit that fits, and its scalar."""
    if not 1 <= points.shape[1] <= 3:
        raise _refusal(f"receivers with {points.shape[1]} coordinates")
    padded = np.zeros((len(points), 3))
    padded[:, {1: [0], 2: [0, 2], 3: [0, 1, 2]}[points.shape[1]]] = points
    largest = abs(points).max()
    divisor = next((10**k for k in range(4, -1, -1) if largest * 10**k < 2**31 - 1), None)
    if divisor is None:
        raise _refusal(f"a receiver coordinate of {largest:g} (below 2^31)", "Shift the points")
    whole = np.rint(padded * divisor)
    spread = np.ptp(points, axis=0).max()
    if abs(whole / divisor - padded).max() > 0.05 * spread > 1e-12 * largest:
        raise _refusal(
            f"receiver coordinates that span only {spread:g} in steps of {1 / divisor:g}",
            "Scale the points",
        )
    return whole.astype(np.int32), -divisor if divisor > 1 else 1
