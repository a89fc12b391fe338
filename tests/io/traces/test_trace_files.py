import re
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from basix_masslump import io
from basix_masslump.wave import Traces

STATIONS = np.array([[413700.25, 3917000.5, -12.75], [493700, 3977000.01, 0]])


def signal(times, dim):
    phases = np.arange(2 * dim).reshape(2, dim, 1)
    return 1e-9 * np.sin(40 * times + phases)


def shot(dt=1.23456789e-3, samples=200, start=0.0, dim=3):
    times = start + dt * np.arange(samples)
    return Traces(times, STATIONS[:, [0, 2]] if dim == 2 else STATIONS, signal(times, dim))


def assert_same(a, b):
    for name in ("times", "points", "values"):
        assert getattr(a, name).shape == getattr(b, name).shape
        assert getattr(a, name).tobytes() == getattr(b, name).tobytes()
    assert (a.names, a.quantity, a.derivative) == (b.names, b.quantity, b.derivative)
    assert np.array_equal(a.source, b.source)


@pytest.mark.serial
@pytest.mark.parametrize("suffix", ["npz", "CSV"])
@given(
    arrays(
        float,
        array_shapes(min_dims=3, max_dims=3, min_side=0, max_side=3),
        elements=st.floats(allow_nan=False),
    )
)
def test_round_trip_is_exact(suffix, values):
    points = np.random.default_rng(0).normal(size=(len(values), 2))
    traces = Traces(np.arange(values.shape[2]) / 3, points, values)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "new" / f"tir é.{suffix}"
        io.write_traces(path, traces)
        assert_same(io.read_traces(path), traces)
        assert list(path.parent.iterdir()) == [path]


AWKWARD = ["", " ", "007", "NaN", "=A1", "+1", "-1", "@a", "a,b;c|d", '"', "\r\n", "%41", "r0 at 1"]


@pytest.mark.serial
@pytest.mark.parametrize("suffix", ["npz", "csv"])
@given(
    st.lists(st.lists(st.integers(1, 0x2100).map(chr)).map("".join), max_size=3),
    st.sampled_from(["field", "divergence"]),
    st.sampled_from([None, [1 / 3, -2e-9]]),
)
def test_version_2_keeps_every_attribute(suffix, names, quantity, source):
    names = [*AWKWARD, *names]
    points, values = np.zeros((len(names), 2)), np.ones((len(names), 1, 2))
    traces = Traces([0, 1], points, values, names, quantity, source, derivative=len(names) % 2)
    with tempfile.TemporaryDirectory() as folder:
        io.write_traces(path := Path(folder) / f"a.{suffix}", traces)
        assert_same(io.read_traces(path), traces)
        if suffix == "npz":
            assert np.load(path)["version"] == 2
        else:  # A spreadsheet finds each name inside one cell that starts as a comment.
            lines = path.read_text().splitlines()
            assert lines[0].endswith("version 2") and len(lines) == 8 + 2 * len(names)
            assert all(re.fullmatch(r"# [\w .%~-]*", line) for line in lines[:-4])


def test_one_rank_may_hold_the_traces(comm, folder):
    for root in {0, comm.size - 1}:
        mine = shot(start=root) if comm.rank == root else None
        io.write_traces(folder / f"{root}.npz", mine, comm)
        assert_same(io.read_traces(folder / f"{root}.npz"), shot(start=root))
        io.write_traces(folder / f"{root}.sgy", [mine, mine], comm)
        assert len(io.read_traces(folder / f"{root}.sgy")) == 2
    with pytest.raises(TypeError, match="not None"):
        io.write_traces(folder / "a.npz", None, comm)


@pytest.mark.parametrize("collective", [False, True])
def test_all_ranks_may_write_one_path(comm, folder, collective):
    options = {"comm": comm} if collective else {}
    io.write_traces(folder / "a" / "shot.csv", shot(), **options)
    assert_same(io.read_traces(folder / "a" / "shot.csv"), shot())
    with pytest.raises(NotADirectoryError, match=r"shot\.csv"):
        io.write_traces(folder / "a" / "shot.csv" / "b.npz", shot(), **options)


@pytest.mark.serial
@pytest.mark.parametrize("suffix", ["npz", "csv", "sgy", "mseed"])
def test_a_full_disk_keeps_the_earlier_file(folder, full_disk, suffix):
    path = folder / f"shot.{suffix}"
    io.write_traces(path, shot())
    before = path.read_bytes()
    for size in (len(before) // 2, len(before) - 10):
        with pytest.raises(OSError, match="Cannot write"), full_disk(size):
            io.write_traces(path, shot())
        assert path.read_bytes() == before and list(folder.iterdir()) == [path]


@pytest.mark.serial
@pytest.mark.parametrize("names", [None, ['=1+1;"a",\n# end', "007 é\t"]])
def test_csv_after_a_spreadsheet(folder, names):
    traces = replace(shot(), names=names, source=names and [0.5, 1, 2])
    io.write_traces(folder / "a.csv", traces)
    lines = [
        f'"{line}";;;'
        if line.startswith("#")
        else ";".join(line.split(",")[::-1]).replace(".", ",")
        for line in (folder / "a.csv").read_text().splitlines()
    ]
    (folder / "a.csv").write_text(
        "\r\n".join(["Shot 7;;;", *lines, ";;;", ""]), encoding="utf-8-sig"
    )
    assert_same(io.read_traces(folder / "a.csv"), traces)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("a.csv", lambda b: b.replace(b"version 1", b"version 3"), "version 3.*Upgrade"),
        ("a.csv", lambda b: b[: len(b) // 2], "truncated"),
        ("a.csv", lambda b: b[:-6], "truncated"),
        ("a.csv", lambda b: b.replace(b"\n0.0,", b"\nzero,"), "line 6.*zero"),
        ("a.csv", lambda b: b.replace(b"r1_c0", b"x"), "lacks the column 'r1_c0'"),
        ("a.csv", lambda b: b"t,x\n0,1\n", "lacks the line"),
        ("a.npz", lambda b: b[:-30], "truncated"),
        ("a.npz", lambda b: b[:4000] + b"damage" + b[4006:], "corrupt"),
        ("a.npz", lambda b: b"", "empty"),
        ("a.csv", lambda b: b.replace(b"version 1", b"version 2"), "lacks the line '# quantity"),
        ("a.sgy", lambda b: b[:-30], "truncated"),
        ("a.sgy", lambda b: b[:-1040], "truncated"),
        ("a.sgy", lambda b: b[:100], "truncated"),
        ("a.mseed", lambda b: b[:-30], "truncated"),
        ("a.mseed", lambda b: b[:-4096], "R0001 lacks the channel CXZ"),
        ("a.mseed", lambda b: b + b, "a gap or an overlap"),
        ("a.mseed", lambda b: b"text" * 200, "corrupt"),
    ],
)
def test_bad_files(folder, name, change, message):
    path = folder / name
    io.write_traces(path, shot())
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(ValueError, match=f"{name}': .*{message}"):
        io.read_traces(path)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"version": 3}, "version 3"),
        ({"version": 1, "times": [0.0]}, "lacks"),
        ({"version": 1, "times": [None], "points": [], "values": []}, "allow_pickle=False"),
    ],
)
def test_foreign_archives(folder, content, message):
    np.savez(folder / "a.npz", **content)
    with pytest.raises(ValueError, match=message):
        io.read_traces(folder / "a.npz")


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("dim", "dt", "start", "microseconds"),
    [(3, 1.23456789e-3, 0, 1234), (2, 1.001e-3, -0.05, 1001)],
)
def test_obspy_reads_segy(folder, dim, dt, start, microseconds):
    import obspy

    traces = shot(dt, start=start, dim=dim)
    io.write_traces(folder / "tir é.SEGY", traces)
    stream = obspy.read(folder / "tir é.SEGY", format="SEGY", unpack_trace_headers=True)
    assert len(stream) == 2 * dim
    assert stream.stats.binary_file_header.sample_interval_in_microseconds == microseconds
    for trace, (receiver, component) in zip(stream, np.ndindex(2, dim)):
        header = trace.stats.segy.trace_header
        assert trace.stats.delta == pytest.approx(microseconds * 1e-6, rel=1e-12)
        times = header.delay_recording_time / 1000 + trace.times()
        assert times[0] == start and abs(times[-1] - traces.times[-1]) < 0.5 * dt
        assert abs(trace.data - signal(times, dim)[receiver, component]).max() < 1e-16
        assert header.scalar_to_be_applied_to_all_coordinates == (-100 if dim == 3 else -1000)
        scale = -header.scalar_to_be_applied_to_all_elevations_and_depths
        position = header.group_coordinate_x, header.group_coordinate_y
        found = np.array([*position, header.receiver_group_elevation]) / scale
        assert np.array_equal(found, STATIONS[receiver] * [1, dim == 3, 1])
        assert header.trace_number_within_the_original_field_record == receiver + 1


@pytest.mark.serial
@pytest.mark.parametrize(("receivers", "components"), [(2, 3), (2, 1), (1, 3), (1, 1)])
def test_segyio_opens_segy_with_its_defaults(folder, receivers, components):
    import segyio

    traces = shot(dt=2e-3)
    values = traces.values[:receivers, :components]
    io.write_traces(folder / "a.sgy", Traces(traces.times, traces.points[:receivers], values))
    cube = segyio.tools.cube(str(folder / "a.sgy"))
    assert np.allclose(cube.reshape(values.shape), values, rtol=0, atol=1e-16)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("traces", "message"),
    [
        (shot(dt=5e-7), "sample interval of 5e-07"),
        (shot(dt=0.04), "sample interval of 0.04"),
        (shot(dt=1e-4, samples=40000), r"40000 samples.*resample\(123e-6\)"),
        (shot(samples=1), "two samples"),
        (shot(start=5e-4), "start time of 0.0005"),
        (shot(start=40), "start time of 40"),
        (replace(shot(), points=STATIONS * 1e3), "receiver coordinate of"),
        (replace(shot(), points=STATIONS * 1e-9), "receiver coordinates that span"),
        (replace(shot(), values=shot().values * 1e50), "single precision"),
        (replace(shot(), values=shot().values * 1e-40), "single precision"),
        (replace(shot(), values=shot().values * np.nan), "not finite"),
    ],
)
def test_what_segy_cannot_hold(folder, traces, message):
    with pytest.raises(ValueError, match=f"SEG-Y cannot hold.*{message}"):
        io.write_traces(folder / "a.sgy", traces)
    assert not list(folder.iterdir())


def test_bad_arguments(folder):
    with pytest.raises(ValueError, match=r"a\.txt.*\.npz"):
        io.write_traces(folder / "a.txt", shot())
    with pytest.raises(TypeError, match=r"run\(receivers\)"):
        io.write_traces(folder / "a.npz", None)
    with pytest.raises(TypeError, match="Only SEG-Y holds a list"):
        io.write_traces(folder / "a.npz", [shot(), shot()])
    with pytest.raises(TypeError, match="path comes first"):
        io.write_traces(shot(), folder / "a.npz")
    with pytest.raises(TypeError, match=r"starttime is no option of \.mseed.*origin_time"):
        io.write_traces(folder / "a.mseed", shot(), starttime=0)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("module", "suffix", "extra"),
    [("segyio", "sgy", "io"), ("obspy", "mseed", "obspy"), ("obspy.io.sac", "sac", "obspy")],
)
def test_a_missing_library_names_its_extra(folder, monkeypatch, module, suffix, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"basix-masslump\[{extra}\]"):
        io.write_traces(folder / f"a.{suffix}", shot())
