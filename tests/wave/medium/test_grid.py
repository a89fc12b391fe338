"""Gridded models against SciPy's interpolation, and the slips that are caught."""

import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from basix_masslump import wave
from basix_masslump._cells import Geometry
from basix_masslump.wave._medium._grid import check_grid, grid_stencil
from helpers.meshes import shuffled_box


def as_field(values):
    records = np.zeros(values.shape, dtype=[("flag", "u1"), ("value", "f8")])
    records["value"] = values
    return records["value"]


LAYOUTS = [
    np.asfortranarray,
    as_field,
    lambda values: values.astype(">f4"),
    lambda values: values.astype(np.uint8),
    lambda values: np.flip(np.flip(values, 0).copy(), 0),
    lambda values: np.repeat(values, 3, axis=-1)[..., ::3],
]


@pytest.mark.serial
@pytest.mark.parametrize("method", ["linear", "nearest"])
@pytest.mark.parametrize("layout", LAYOUTS)
@given(shape=st.lists(st.integers(2, 5), min_size=1, max_size=3), seed=st.integers(0, 999))
def test_sampling_and_its_stencil_agree_with_scipy(method, layout, shape, seed):
    rng = np.random.default_rng(seed)
    values = rng.integers(200, size=shape).astype(float)
    steps = [rng.choice([-1, 1]) * rng.uniform(1, rng.choice([1, 3]), n) for n in shape]
    axes = [4e6 + step.cumsum() for step in steps]
    x = np.array([rng.uniform(axis.min() - 1, axis.max() + 1, 40) for axis in axes])
    inside = np.transpose([row.clip(axis.min(), axis.max()) for row, axis in zip(x, axes)])
    expected = RegularGridInterpolator(axes, values, method)(inside)
    grid = wave.Grid(layout(values), axes=axes, method=method)
    assert grid(x) == pytest.approx(expected, abs=1e-9)
    indices, weights = grid_stencil(grid, x)
    assert (grid.values.flat[indices] * weights).sum(axis=0) == pytest.approx(expected, abs=1e-9)


@pytest.mark.serial
def test_origin_and_spacing_place_the_samples():
    grid = wave.Grid([[[1, 3, 7]], [[11, 13, 17]]], origin=(10, 0, 0), spacing=(2, 1, -5))
    assert grid([[10, 11, 99], [-9, 0, 9], [-2.5, -10, 4]]).tolist() == [2, 12, 11]
    x = np.random.default_rng(0).uniform(-10, 0, (3, 2, 9000))
    assert grid(x) == pytest.approx(np.interp(-x[2], [0, 5, 10], [1, 3, 7]))


@pytest.mark.serial
def test_constants_infinities_and_gaps_stay_what_they_are():
    x = np.random.default_rng(0).random((3, 100))
    assert (wave.Grid(np.full((3, 3, 3), 0.1), origin=0, spacing=0.7)(x) == 0.1).all()
    values = np.ma.masked_equal([np.inf, np.inf, 5, 7, -999], -999)
    sampled = wave.Grid(values, origin=0, spacing=1)([[0, 0.5, 1.5, 2, 3, 3.5, np.nan]])
    np.testing.assert_array_equal(sampled, [np.inf, np.inf, np.inf, 5, 7, np.nan, np.nan])


@pytest.mark.serial
def test_a_mapped_file_of_1e8_samples_is_not_copied(tmp_path):
    values = np.memmap(tmp_path / "model", ">f4", "w+", offset=1, shape=(400, 500, 500))
    values[398:, :2, :2] = 8
    tracemalloc.start()
    grid = wave.Grid(values.T[:, :, ::-1], origin=0, spacing=1)
    sampled = grid([[0.5, 1.5], [0.5, 0.5], [0.5, 0.5]])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sampled.tolist() == [8, 4]
    assert peak < 1e6


@pytest.mark.serial
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origin": 0}, "both origin and spacing"),
        ({"origin": 0, "spacing": 1, "axes": [[0, 1], [0, 1, 2]]}, "or axes"),
        ({"origin": (0, 0, 0), "spacing": 1}, "one number or of 2"),
        ({"origin": 0, "spacing": (1, 0)}, "non-zero spacing"),
        ({"origin": np.nan, "spacing": 1}, "finite"),
        ({"axes": [[0, 1, 2], [0, 1]]}, "swapped"),
        ({"axes": [[0, 1], [0, 2, 1]]}, "axis 1 must be"),
        ({"origin": 0, "spacing": 1, "method": "cubic"}, "nearest"),
    ],
)
def test_bad_grids_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        wave.Grid(np.ones((2, 3)), **options)


MODEL = np.random.default_rng(0).uniform(1500, 4000, (41, 31)).astype("<f4")


@pytest.mark.parametrize(
    ("values", "origin", "spacing", "message"),
    [
        (MODEL, 0, (100, -100), None),
        (MODEL, (700, 0), (65, -65), None),
        (MODEL, (-2e4, 0), (1000, -1000), None),
        (MODEL[:1], 0, -100, None),
        (MODEL.astype(np.int16), 0, (100, -100), None),
        (MODEL, 0, 100, "axis 1 mirrored"),
        (MODEL, (0, -3000), (100, -100), "axis 1 mirrored"),
        (MODEL.T, 0, (100, -100), "swapped"),
        (MODEL, 0, (0.1, -0.1), "grid in km"),
        (MODEL, 0, (1e5, -1e5), "grid in m "),
        (MODEL, (5e5, 0), (100, -100), "cover 0% of the mesh. Beyond"),
        (MODEL.view(">f4"), 0, (100, -100), "dtype='<f4'"),
        (MODEL.round(-2).view(">f4"), 0, (100, -100), "dtype='<f4'"),
        (MODEL.astype(">i2").view("<i2"), 0, (100, -100), "dtype='>i2'"),
    ],
)
def test_slips_are_named_and_sound_grids_pass(comm, values, origin, spacing, message):
    geometry = Geometry(shuffled_box(2, 1, transform=lambda x: x * [4000, -3000]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_grid("vp", wave.Grid(values, origin=origin, spacing=spacing), geometry)
    assert [message in str(w.message) for w in caught] == [True] * (bool(message) and not comm.rank)


def test_a_section_is_not_taken_for_a_map():
    with pytest.raises(ValueError, match="needs 3 axes"):
        check_grid("vp", wave.Grid(MODEL, origin=0, spacing=1), Geometry(shuffled_box(3, 1)))


@pytest.mark.serial
def test_the_plot_shows_the_model_where_the_mesh_sees_it():
    grid = wave.Grid([[1, 2], [3, 4]], origin=0, spacing=(10, -5))
    (image,) = grid.plot().axes[0].images
    assert list(image.get_extent()) == [0, 10, -5, 0]
    assert image.get_array()[[0, -1]][:, [0, -1]].tolist() == [[2, 4], [1, 3]]
    assert grid.plot(up=-1).axes[0].yaxis_inverted()
    cube = wave.Grid(np.arange(8).reshape(2, 2, 2), origin=0, spacing=1).plot((1, 0, 0))
    assert [panel.images[0].get_array().max() for panel in cube.axes[:3]] == [6, 5, 7]
    (line,) = wave.Grid([[1, 2]], origin=0, spacing=1).plot().axes[0].lines
    assert line.get_xydata()[-1].tolist() == [1, 2]
