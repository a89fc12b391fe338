"""Traces to and from ObsPy's seismograms, with the codes of the SEED convention."""

import math
import numbers
import re
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from basix_masslump._parallel import require
from basix_masslump.wave._acquisition._traces._components import geographic, labels

if TYPE_CHECKING:
    from basix_masslump.wave._acquisition._traces._series import Traces

#: SEED's band codes, each with the lowest sampling rate that gets it.
_BANDS = {"F": 1000, "C": 250, "H": 80, "B": 10, "M": 1.5, "L": 0.3, "V": 0.03, "U": 0}
#: The instrument codes of a quantity and its time derivative. All else is X, "generated".
_INSTRUMENTS = {
    ("field", 1): "H",
    ("field", 2): "N",
    ("rotation", 0): "J",
    ("strain", 0): "S",
    ("divergence", 0): "V",
    ("pressure", 0): "D",
}
_ORDINALS = "123456789ABCDFGHIJKLMOPQ"
_YEAR = 365 * 86400


def to_stream(
    traces: "Traces",
    origin_time: Any,
    network: str,
    location: str,
    channel: str | None,
    up: int,
    axes: str | None,
) -> Any:
    """Do the work of `Traces.to_obspy`."""
    obspy = require("obspy", "Making a stream")
    origin = _utc_time(origin_time)
    times = {"origin_time": origin, "starttime": origin + traces.times[0], "delta": traces.dt}
    traces, letters = geographic(traces, up, axes)
    channels = _channels(traces, letters, channel)
    stations = _stations(traces, _code("network", network), _code("location", location))
    # From east towards up is a turn about south.
    sign = -1 if (traces.quantity, letters, len(channels)) == ("rotation", "EZN", 1) else 1
    stream = obspy.Stream()
    for station, point, values in zip(stations, traces.points, traces.values):
        header = dict(zip(("network", "station", "location"), station), position=point, **times)
        if traces.source is not None and traces.source.shape == point.shape:
            towards = dict(zip(letters, point - traces.source))
            east, north = towards.get("E", 0), towards.get("N", 0)
            azimuth = math.degrees(math.atan2(east, north))
            header |= {"source": traces.source, "distance": math.hypot(east, north)}
            header |= {"azimuth": azimuth % 360, "back_azimuth": (azimuth + 180) % 360}
        for code, data in zip(channels, values):
            stream.append(obspy.Trace(sign * data, header | {"channel": code}))
    return stream


def from_stream(stream: Any, origin_time: Any) -> dict[str, Any]:
    """Return the attributes of `Traces.from_obspy`."""
    obspy = require("obspy", "Reading a stream")
    if not isinstance(stream, obspy.Stream | list) or not len(stream):
        raise ValueError(f"Expected an ObsPy Stream with traces, not {stream!r}.")
    stations: dict[str, dict[str, Any]] = {}
    for trace in stream:
        channels = stations.setdefault(_name(trace.stats), {})
        if trace.stats.channel in channels or np.ma.is_masked(trace.data):
            raise ValueError(f"{trace.id} has a gap or an overlap. Fill it with ObsPy's merge.")
        channels[trace.stats.channel] = trace
    codes = sorted({trace.stats.channel for trace in stream})
    if len({code[:-1] for code in codes}) > 1:
        raise ValueError(
            f"The channels {codes} are of several kinds. Pick one with ObsPy's select."
        )
    first = stream[0].stats
    for trace in stream:
        shift = max(abs(trace.stats[end] - first[end]) for end in ("starttime", "endtime"))
        if trace.stats.npts != first.npts or shift > 0.01 * first.delta:
            raise ValueError(
                f"{trace.id} and {stream[0].id} have different times. The data are truncated, or "
                "need ObsPy's trim and interpolate."
            )
    for name, channels in stations.items():
        if missing := [code for code in codes if code not in channels]:
            raise ValueError(f"The station {name} lacks the channel {missing[0]}.")

    origin = first.get("origin_time") if origin_time is None else origin_time
    start = first.starttime - _utc_time(origin)
    if origin is None and abs(start) > _YEAR:
        start = 0
    points = [channels[codes[0]].stats.get("position", ()) for channels in stations.values()]
    kinds = {code: kind for kind, code in _INSTRUMENTS.items()}
    quantity, derivative = kinds.get(codes[0][1:2], ("field", 0))
    values = np.array([[channels[code].data for code in codes] for channels in stations.values()])
    if quantity == "rotation" and [code[-1] for code in codes] == ["N"]:
        values = -values  # As in `to_stream`.
    return {
        "times": start + first.delta * np.arange(first.npts),
        "points": np.array(points) if all(map(len, points)) else np.empty((len(points), 0)),
        "values": values,
        "names": list(stations),
        "quantity": quantity,
        "source": first.get("source"),
        "derivative": derivative,
    }


def _name(stats: Any) -> str:
    if stats.location:
        return f"{stats.network}.{stats.station}.{stats.location}"
    return stats.station if stats.network in ("XX", "") else f"{stats.network}.{stats.station}"


def _utc_time(origin_time: Any) -> Any:
    """Return the date and time of t = 0 as ObsPy's `UTCDateTime`."""
    obspy = require("obspy", "A date")
    try:
        if origin_time is None or isinstance(origin_time, numbers.Real):
            return obspy.UTCDateTime(float(origin_time or 0))
        # NumPy's dates are understood only as text.
        return obspy.UTCDateTime(str(origin_time) if hasattr(origin_time, "dtype") else origin_time)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"origin_time must be a date and time like '2011-03-11T05:46:24', not {origin_time!r}."
        ) from None


def _code(name: str, value: str) -> str:
    if not isinstance(value, str) or "." in value:
        raise ValueError(f"{name} must be text without a dot, not {value!r}.")
    return value


def _stations(traces: "Traces", network: str, location: str) -> list[tuple[str, str, str]]:
    """Return each receiver's network, station and location."""
    names = traces.names or [
        f"R{i:04d}" if i < 10**4 else str(i) for i in range(len(traces.points))
    ]
    stations = []
    for name in names:
        if "." not in name:
            stations.append((network, name, location))
        elif parts := re.fullmatch(r"([^.]*)\.([^.]+)(?:\.([^.]*))?", name):
            stations.append((parts[1], parts[2], parts[3] or location))
        else:
            raise ValueError(
                f"The name {name!r} has dots, but is not NETWORK.STATION or "
                "NETWORK.STATION.LOCATION. Rename the receiver."
            )
    if twice := [station for station, count in Counter(stations).items() if count > 1]:
        raise ValueError(f"Two receivers are the station {'.'.join(twice[0])!r}. Rename one.")
    return stations


def _channels(traces: "Traces", letters: str, prefix: str | None) -> list[str]:
    names, size = labels(traces), traces.values.shape[1]
    if prefix is None:
        band = next(code for code, rate in _BANDS.items() if 1 / traces.dt > rate * (1 - 1e-6))
        # Only a vector field is a displacement, whose derivatives seismometers record.
        known = names or traces.quantity != "field"
        prefix = band + (
            _INSTRUMENTS.get((traces.quantity, traces.derivative), "X") if known else "X"
        )
    elif len(_code("channel", prefix)) != 2:
        raise ValueError(
            f"channel must be the band and the instrument, such as 'BH', not {prefix!r}: the "
            "orientation is added."
        )
    if names and len(names[0]) == 1:
        return [prefix + letters["xyz".index(name)] for name in names]
    if size > len(_ORDINALS):
        raise ValueError(f"Channel codes tell {len(_ORDINALS)} components apart, not {size}.")
    if traces.quantity == "pressure" and size == 1:
        return [prefix + "H"]
    return [prefix + code for code in _ORDINALS[:size]]
