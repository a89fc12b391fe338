from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from basix_masslump.wave import Traces

pytestmark = pytest.mark.serial

TIMES = 0.25 + np.arange(2001) * 1e-3


def packet(t, frequency):
    """A narrow band of frequencies, at rest at both ends of the record."""
    return np.exp(-(((t - 1.25) / 0.2) ** 2)) * np.cos(2 * np.pi * frequency * t)


def single(values, times=TIMES):
    return Traces(times, [[0, 0]], values[None, None])


@given(dt=st.floats(3e-4, 8e-3), start=st.floats(0.25, 0.3))
def test_resampling_keeps_low_frequencies_in_place(dt, start):
    result = single(packet(TIMES, 40) + 3 * TIMES).resample(dt, start=start)
    assert result.times[0] == start and result.dt == pytest.approx(dt)
    assert -1e-8 < TIMES[-1] - result.times[-1] < dt
    assert abs(result.values - packet(result.times, 40) - 3 * result.times).max() < 1e-5


@pytest.mark.parametrize("frequency", [58, 100, 290])
def test_resampling_does_not_alias(frequency):
    assert abs(single(packet(TIMES, frequency)).resample(0.01).values).max() < 1e-5


def test_resampling_at_the_same_interval_changes_nothing():
    traces = Traces(TIMES, np.eye(2), np.random.default_rng(0).normal(size=(2, 3, len(TIMES))))
    assert np.allclose(traces.resample(1e-3).values, traces.values, rtol=0, atol=1e-10)


def test_uneven_samples_can_be_made_even():
    times = TIMES + 3e-4 * np.sin(np.arange(len(TIMES)))
    traces = single(packet(times, 10), times)
    with pytest.raises(ValueError, match="resample"):
        traces.lowpass(20)
    result = traces.resample(2e-3)
    assert abs(result.values - packet(result.times, 10)).max() < 1e-5


@pytest.mark.parametrize(("frequency", "order"), [(5, 4), (20, 4), (30, 4), (30, 2)])
def test_lowpass_has_the_butterworth_gain_and_no_delay(frequency, order):
    wave = np.cos(2 * np.pi * frequency * TIMES)
    gain = 1 / (1 + (np.tan(np.pi * frequency * 1e-3) / np.tan(np.pi * 0.02)) ** (2 * order))
    result = single(wave).lowpass(20, order=order)
    assert abs(result.values[0, 0] - gain * wave)[500:-500].max() < 1e-8


@pytest.mark.parametrize("frequency", [8, 20, 30, 45, 70])
def test_bandpass_has_the_butterworth_gain_and_no_delay(frequency):
    wave = np.cos(2 * np.pi * frequency * TIMES)
    w, low, high = np.tan(np.pi * np.array([frequency, 20, 45]) * 1e-3)
    gain = 1 / (1 + ((w**2 - low * high) / (w * (high - low))) ** 6)
    result = single(wave).bandpass(20, 45, order=3)
    assert abs(result.values[0, 0] - gain * wave)[750:-750].max() < 1e-8


def test_every_method_keeps_the_description():
    traces = replace(single(TIMES), names=np.array(["a"]), quantity="pressure", source=(1, 2))
    result = traces.differentiate().lowpass(9).bandpass(1, 5).resample(0.01).differentiate()
    assert (result.names, result.quantity, result.derivative) == (("a",), "pressure", 2)
    assert result.source.tolist() == [1, 2] and traces.derivative == 0


@pytest.mark.parametrize("dt", [1e-12, 1e-320])
def test_a_record_that_cannot_fit_is_refused(dt):
    with pytest.raises(MemoryError, match=r"samples.* GB"):
        single(TIMES).resample(dt)


@pytest.mark.parametrize(
    ("quantity", "derivative", "titles"),
    [
        ("field", 1, ["velocity x", "velocity y"]),
        ("strain", 1, ["strain rate xx", "strain rate yy", "strain rate xy"]),
        ("pressure", 0, ["pressure"]),
    ],
)
def test_panels_are_titled_by_the_quantity(quantity, derivative, titles):
    from matplotlib import pyplot as plt

    plt.switch_backend("agg")
    values = np.ones((1, len(titles), 2))
    figure = Traces([0, 1], [[0, 0]], values, ["$a^$"], quantity, None, derivative).plot()
    assert [axis.get_title() for axis in figure.axes] == titles
    assert figure.axes[0].get_xticklabels()[0].get_window_extent().height > 0  # It is no formula.
    plt.close(figure)


def test_derivative_is_accurate_up_to_the_ends():
    omega = 2 * np.pi * 25
    velocity = single(np.sin(omega * TIMES + 1)).differentiate()
    assert np.array_equal(velocity.times, TIMES)
    assert abs(velocity.values / omega - np.cos(omega * TIMES + 1)).max() < 1e-6
    assert np.allclose(single(3 * TIMES[:2], TIMES[:2]).differentiate().values, 3)


def test_gather_shows_the_traces(tmp_path):
    from matplotlib import pyplot as plt

    plt.switch_backend("agg")
    values = np.random.default_rng(0).normal(size=(70, 2, 30))
    figure = Traces(TIMES[:30], np.zeros((3, 2)), values[:3]).plot()
    assert [axis.get_title() for axis in figure.axes] == ["x", "y"]
    assert figure.axes[0].yaxis_inverted()
    wiggle = figure.axes[1].lines[2].get_xdata()
    assert np.allclose(wiggle, 2 + values[2, 1] / abs(values[:3]).max())

    figure, axis = plt.subplots()
    assert Traces(TIMES[:30], np.zeros((70, 2)), values).plot(1, normalize=True, ax=axis) is figure
    scaled = values[:, 1].T / abs(values[:, 1]).max(axis=1)
    assert np.allclose(axis.collections[0].get_array(), scaled)
    figure.savefig(tmp_path / "gather.png")
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: Traces(t.times, t.points, t.values[0]), "shapes"),
        (lambda t: Traces(t.times[1:], t.points, t.values), "shapes"),
        (lambda t: Traces(t.times[::-1], t.points, t.values), "increasing"),
        (lambda t: Traces(t.times, t.points * np.nan, t.values), "points must be finite"),
        (lambda t: Traces(t.times, t.points, t.values * 1j), "real numbers"),
        (lambda t: t.resample(0), "positive"),
        (lambda t: t.resample(0.1, start=0), "outside the record"),
        (lambda t: t.lowpass(600), "Nyquist frequency, 500"),
        (lambda t: t.lowpass(6, order=0), "order"),
        (lambda t: t.bandpass(9, 3), "low=9 must be below high=3"),
        (lambda t: t.bandpass(9, 500), "high=500 must be below the Nyquist"),
        (lambda t: t.bandpass(0, 5), "low must be a positive"),
        (lambda t: replace(t, names=["a", "b"]), "2 names for 1 receivers"),
        (lambda t: replace(t, names=["a\0"]), "not text"),
        (lambda t: replace(t, quantity="velocity"), "one of field, gradient"),
        (lambda t: replace(t, source=[[0, 0]]), "one finite point"),
        (lambda t: replace(t, derivative=-1), "derivative"),
        (lambda t: t.to_geographic(up=0), "up must be"),
        (lambda t: t.to_geographic(axes="EW"), "each of the mesh's 2 axes"),
        (lambda t: t.to_geographic(axes="EU", up=-1), "contradicts"),
        (lambda t: t.plot(3), "component"),
        (lambda t: single(TIMES[:1], TIMES[:1]).differentiate(), "two samples"),
        (lambda t: single(np.where(TIMES < 1, 0, np.nan)).lowpass(5), "not finite at t = 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(single(packet(TIMES, 5)))


@pytest.mark.parametrize("names", ["a", [7], {"a"}, 3])
def test_names_are_a_list_of_strings(names):
    with pytest.raises(TypeError, match="name"):
        replace(single(TIMES), names=names)


def recorded(frame):
    """What receivers give for one linear field, on a mesh whose axes are the rows of `frame`."""
    dim = len(frame)
    G = frame @ np.arange(1.0, 10).reshape(3, 3) ** 2 @ frame.T
    x = frame @ [1.0, 2, 3]
    pairs = (
        [(0, 0), (1, 1), (0, 1)] if dim == 2 else [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
    )
    values = {
        "field": G @ x,
        "gradient": G.ravel(),
        "strain": [G[i, j] + G[j, i] for i, j in pairs],
        "rotation": [
            G[j, i] - G[i, j] for i, j in [(1, 2), (2, 0), (0, 1)][-1 if dim == 2 else 0 :]
        ],
        "divergence": [np.trace(G)],
    }
    return {
        name: Traces([0, 1], [x], np.outer(v, [1, 1])[None], quantity=name, source=2 * x)
        for name, v in values.items()
    }


@pytest.mark.parametrize("axes", ["ENU", "END", "NED", "USE", "NEU", "DWS", "EU", "ED", "DN", "NW"])
def test_any_axes_give_the_same_geographic_traces(axes):
    compass = dict(zip("ENUWSD", np.vstack([np.eye(3), -np.eye(3)])))
    frame = np.array([compass[letter] for letter in axes])
    plain = np.eye(3)[abs(frame).any(axis=0)]
    for name, expected in recorded(plain).items():
        found = recorded(frame)[name].to_geographic(axes=axes)
        assert np.array_equal(found.values, expected.values), name
        assert np.array_equal(
            [found.points[0], found.source], [expected.points[0], expected.source]
        )
    # A plane's rotation is that component of the rotation in space which is normal to it.
    space = {trace.id: trace.data[0] for trace in recorded(np.eye(3))["rotation"].to_obspy()}
    for trace in recorded(frame)["rotation"].to_obspy(axes=axes):
        assert trace.data[0] == space[trace.id]
