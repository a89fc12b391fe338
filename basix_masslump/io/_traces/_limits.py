"""What the formats of exploration and seismology cannot hold."""

import math
import re
from typing import Any

import numpy as np

from basix_masslump.wave import Traces


def refusal(kind: str, what: str, remedy: str | None = None) -> ValueError:
    """Return the error for something that the format `kind` cannot hold."""
    advice = f"{remedy}, or write" if remedy else "Write"
    return ValueError(f"{kind} cannot hold {what}. {advice} .npz or .csv.")


def require_record(kind: str, traces: Traces, single: bool = True) -> None:
    """Refuse an empty record, and values that are not finite, in `single` precision if so."""
    receivers, components, samples = traces.values.shape
    if receivers * components == 0:
        raise refusal(kind, "a gather without traces")
    if samples < 2:
        raise refusal(kind, "a record without a sample interval: it needs two samples")
    peak, limits = abs(traces.values).max(), np.finfo(np.float32)
    if not np.isfinite(peak):
        raise refusal(kind, "values that are not finite")
    if single and (peak > float(limits.max) / 2 or 0 < peak < float(limits.tiny / limits.eps)):
        raise refusal(kind, f"values of size {peak:g} in single precision", "Scale them")


def microseconds(kind: str, dt: float, least: int = 1, most: float = math.inf) -> int:
    """Return a sample interval in whole microseconds. Rounding down loses no frequency."""
    interval = math.floor(dt * 1e6 * (1 + 1e-9))
    if not least <= interval <= most:
        span = f"{least} to {most}" if most < math.inf else f"at least {least}"
        raise refusal(
            kind, f"a sample interval of {dt:g} s ({span} microseconds)", "Call traces.resample(dt)"
        )
    return interval


def require_codes(kind: str, stream: Any, widths: tuple[int, int, int, int]) -> None:
    """Refuse a code of an ObsPy stream that would not be read back as it is."""
    for trace in stream:
        for field, width in zip(("network", "station", "location", "channel"), widths):
            code = trace.stats[field]
            if len(code) > width:
                why = f"it has room for {width} characters"
            elif not re.fullmatch(r"[!-~]*", code):
                why = "it takes only ASCII without spaces"
            elif code.startswith("-12345") or (field == "station" and not code):
                why = "that stands for a missing one"
            else:
                continue
            raise refusal(kind, f"the {field} code {code!r}: {why}", "Choose another")
