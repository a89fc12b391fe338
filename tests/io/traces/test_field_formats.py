"""SEG-Y surveys, miniSEED and SAC, as the field's own libraries see them."""

from dataclasses import replace

import numpy as np
import obspy
import pytest
import segyio

from basix_masslump import io
from basix_masslump.wave import Traces

ORIGIN = "2011-03-11T05:46:24.120345"
POINTS = np.array([[4000.0, 3000, 20], [-1000, 0, 35.5]])


def signal(times, receivers, components):
    phases = np.arange(receivers * components).reshape(receivers, components, 1)
    return 1e-6 * np.sin(3 * times + phases)


def quake(dt=0.0123456789, start=-0.25, names=("TOP", "IU.ANMO.00")):
    times = start + dt * np.arange(1200)
    return Traces(times, POINTS, signal(times, 2, 3), names, source=(0, 0, 900), derivative=1)


def streamer(number, dt=2e-3, components=1):
    times = np.linspace(0, 0.6, round(0.6 / dt) + 1)
    source = np.array([1000.25 + 50 * number, -10])
    points = source + np.array([[-100, 5], [-125, 5], [-150, 5]])
    values = (number + 1) * signal(times, 3, components)
    return Traces(times, points, values, None, "pressure" if components == 1 else "field", source)


@pytest.mark.serial
@pytest.mark.parametrize("components", [1, 2])
def test_a_survey_is_one_segy_file(folder, components):
    shots = [streamer(i, dt, components) for i, dt in enumerate([3e-3, 2e-3, 2.4e-3])]
    io.write_traces(path := folder / "survey.sgy", shots)
    with segyio.open(path) as file:
        assert file.attributes(9)[:].tolist() == np.repeat([1, 2, 3], 3 * components).tolist()
        assert file.attributes(37)[::components].tolist() == [-100, -125, -150] * 3
    stream = obspy.read(path, format="SEGY", unpack_trace_headers=True)
    for trace, (i, receiver, k) in zip(stream, np.ndindex(3, 3, components), strict=True):
        header = trace.stats.segy.trace_header
        found = header.source_coordinate_x, header.surface_elevation_at_source
        found += header.group_coordinate_x, header.receiver_group_elevation
        scale = -header.scalar_to_be_applied_to_all_coordinates
        assert (np.array(found) / scale == [*shots[i].source, *shots[i].points[receiver]]).all()
        expected = (i + 1) * signal(trace.times(), 3, components)[receiver, k]
        assert trace.stats.npts == 301 and abs(trace.data - expected).max() < 3e-13
    for i, (shot, found) in enumerate(zip(shots, io.read_traces(path), strict=True)):
        assert found.quantity == shot.quantity and found.dt == pytest.approx(2e-3)
        assert np.array_equal(found.points, shot.points) and (found.source == shot.source).all()
        assert abs(found.values - (i + 1) * signal(found.times, 3, components)).max() < 3e-13


@pytest.mark.serial
def test_a_single_shot_stays_a_cube_and_a_list_stays_a_list(folder):
    traces, path = quake(dt=0.01), folder / "a.sgy"
    for source in (traces.source, None):
        io.write_traces(path, Traces(traces.times, POINTS, traces.values, source=source))
        assert segyio.tools.cube(str(path)).shape == traces.values.shape
        found = io.read_traces(path)
        assert np.array_equal(found.source, source) and np.array_equal(found.points, POINTS)
        assert (
            np.allclose(found.times, traces.times)
            and abs(found.values - traces.values).max() < 1e-13
        )
    io.write_traces(path, [traces], up=-1)
    (found,) = io.read_traces(path)
    assert found.derivative == 1 and found.source.tolist() == [0, 0, -900]
    with segyio.open(path, ignore_geometry=True) as file:
        assert file.attributes(37)[::3].tolist() == [5000, 1000]


@pytest.mark.serial
@pytest.mark.parametrize(
    ("other", "message"),
    [
        (streamer(1, components=2), "differ in quantity"),
        (streamer(1).resample(2e-3, start=0.1), "different time spans"),
        (replace(streamer(1), source=[3e9, 0]), "source coordinate"),
    ],
)
def test_shots_that_do_not_belong_together(folder, other, message):
    with pytest.raises(ValueError, match=message):
        io.write_traces(folder / "a.sgy", [streamer(0), other])


@pytest.mark.serial
@pytest.mark.parametrize("endian", ["big", "little"])
def test_segy_of_another_program(folder, endian):
    spec = segyio.spec()
    spec.format, spec.tracecount, spec.samples, spec.endian = 1, 4, 4 * np.arange(3), endian
    with segyio.create(folder / "a.sgy", spec) as file:
        for i in range(4):
            file.header[i] = {9: 7 + i // 2, 71: 10, 73: i // 2, 81: 5 + i, 49: 6}
            file.trace[i] = np.float32([i, 0.5, -2])
    first, second = io.read_traces(folder / "a.sgy")
    assert (first.source.tolist(), second.source.tolist()) == ([0, -6], [10, -6])
    assert second.points.tolist() == [[70, 0], [80, 0]] and second.dt == pytest.approx(4e-3)
    assert second.values.tolist() == [[[2, 0.5, -2]], [[3, 0.5, -2]]]


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:Sample spacing read from SAC")
@pytest.mark.parametrize("suffix", ["mseed", "sac"])
def test_obspy_reads_a_north_east_down_run(folder, suffix):
    io.write_traces(folder / f"q.{suffix}", quake(), origin_time=ORIGIN, axes="NED", network="SY")
    stream = obspy.read(folder / f"q*.{suffix}")
    assert len(stream) == 6
    for receiver, station in enumerate(["SY.TOP.", "IU.ANMO.00"]):
        for code, k, sign in [("N", 0, 1), ("E", 1, 1), ("Z", 2, -1)]:
            (trace,) = stream.select(id=f"{station}.HH{code}")
            times = trace.times(reftime=obspy.UTCDateTime(ORIGIN))
            assert times[0] == -0.25 and abs(times[-1] - quake().times[-1]) < 0.0124
            # miniSEED has the rate in single precision, which drifts by up to 6e-8 of the time.
            assert abs(trace.data - sign * signal(times, 2, 3)[receiver, k]).max() < 3e-12
    if suffix == "sac":
        header = stream.select(id="SY.TOP..HHE")[0].stats.sac
        assert (header.cmpaz, header.cmpinc, header.idep, header.dist) == (90, 90, 7, 5)
        assert header.baz == pytest.approx(180 + np.degrees(np.arctan2(3, 4)))


@pytest.mark.parametrize("suffix", ["mseed", "sac"])
def test_every_rank_may_write_and_we_read_back(comm, folder, suffix):
    traces, path = quake(dt=0.01), folder / f"q.{suffix}"
    io.write_traces(path, replace(traces, names=["OLD", "GONE"]))
    comm.barrier()
    io.write_traces(path, traces)
    comm.barrier()
    found = io.read_traces(path)
    assert (found.names, found.quantity, found.derivative) == (traces.names, "field", 1)
    assert np.allclose(found.times, traces.times, rtol=0, atol=1e-12)
    assert abs(found.values - traces.values).max() <= (1e-13 if suffix == "sac" else 0)
    assert np.array_equal(found.points, POINTS if suffix == "sac" else POINTS[:, :0])
    assert len(list(folder.iterdir())) == (6 if suffix == "sac" else 1)


@pytest.mark.serial
@pytest.mark.parametrize(("suffix", "start"), [("mseed", 0), ("sac", -0.25)])
def test_time_zero_of_a_dated_file(folder, suffix, start):
    io.write_traces(path := folder / f"q.{suffix}", quake(), origin_time=np.datetime64(ORIGIN))
    assert io.read_traces(path).times[0] == start
    assert io.read_traces(path, origin_time=ORIGIN[:19]).times[0] == -0.129655


@pytest.mark.serial
def test_sac_files_are_replaced_together_and_others_are_left(folder, full_disk):
    path, other = folder / "q.sac", folder / "q.AB.REAL..BHZ.sac"
    io.write_traces(path, quake(names=["/a", "=007"]))
    before = {file: file.read_bytes() for file in folder.iterdir()}
    with pytest.raises(OSError, match="Cannot write"), full_disk(1000):
        io.write_traces(path, quake())
    assert {file: file.read_bytes() for file in folder.iterdir()} == before
    assert io.read_traces(path).names == ("/a", "=007")
    min(before).unlink()
    with pytest.raises(ValueError, match="5 files of channels, not 6"):
        io.read_traces(path)

    obspy.Trace(np.ones(3), {"station": "REAL", "delta": 0.5}).write(str(other), "SAC")
    io.write_traces(path, Traces([0, 1], [[1, 2]], [[[3, 4]]], quantity="divergence"))
    assert set(folder.iterdir()) == {path, other}
    assert io.read_traces(path).quantity == "divergence"
    assert io.read_traces(other).times.tolist() == [0, 0.5, 1]


@pytest.mark.serial
@pytest.mark.parametrize(
    ("suffix", "name", "message"),
    [
        ("mseed", "SIXSIX", "room for 5"),
        ("mseed", "ABC.STA", "network code 'ABC'"),
        ("sac", "NINE_NINE", "room for 8"),
        ("mseed", "A B", "ASCII without spaces"),
        ("sac", "Zürich", "ASCII"),
        ("sac", "-12345", "missing"),
        ("mseed", "", "missing"),
        ("sac", "a", "only in case"),
        ("mseed", "XX.A", "Two receivers"),
        ("mseed", "a.b.c.d", "has dots"),
    ],
)
def test_a_name_that_would_change_is_refused(folder, suffix, name, message):
    with pytest.raises(ValueError, match=message):
        io.write_traces(folder / f"a.{suffix}", quake(names=["A", name]))
    assert not list(folder.iterdir())


@pytest.mark.serial
@pytest.mark.parametrize(
    ("dt", "quantity", "components", "channels"),
    [
        (0.1, "field", 2, "BXE BXZ"),
        (1, "field", 1, "LX1"),
        (0.004, "pressure", 1, "CDH"),
        (0.2, "strain", 3, "MS1 MS2 MS3"),
        (1e-3, "rotation", 1, "FJN"),
    ],
)
def test_channel_codes_and_the_way_back(dt, quantity, components, channels):
    times = dt * np.arange(3, 9)
    traces = Traces(times, [[1, 2]], signal(times, 1, components), ["007"], quantity, (5, 0))
    stream = traces.to_obspy(origin_time=ORIGIN)
    assert [trace.id for trace in stream] == [f"XX.007..{code}" for code in channels.split()]
    assert (stream[0].stats.distance, stream[0].stats.back_azimuth) == (4, 90)
    found = Traces.from_obspy(stream)
    assert (found.names, found.quantity) == (("007",), quantity) and np.allclose(found.times, times)
    for name in ("points", "values", "source"):
        assert np.array_equal(getattr(found, name), getattr(traces, name))
