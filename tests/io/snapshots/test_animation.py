"""The colours in the GIF are turned back into values, and compared with the field."""

import matplotlib as mpl
import numpy as np
import pytest
from dolfinx import fem
from PIL import Image, ImageSequence

import basix_masslump as ml
from basix_masslump import io, wave
from basix_masslump.io._snapshots._film import _LEVELS, _MARGINS
from helpers.meshes import CELLS, from_arrays, shuffled_box


def shown(path):
    """Each frame's place on a grey scale, from 0 to 1, with rows upwards and without the border."""
    left, bottom, right, top = _MARGINS
    with Image.open(path) as gif:
        pictures = np.array([frame.convert("L") for frame in ImageSequence.Iterator(gif)])
    return pictures[:, top + 2 : -bottom - 2, left + 2 : -right - 2][:, ::-1] / 255


def centres(columns, rows):
    return np.meshgrid(*((np.arange(2, n - 2) + 0.5) / n for n in (columns, rows)))


def function(mesh, shape=None):
    cell = CELLS[mesh.topology.dim]
    return fem.Function(fem.functionspace(mesh, ml.element(cell, 2, shape=shape)))


def test_frames_show_the_field_on_one_scale(folder):
    u = function(shuffled_box(2, 3, transform=lambda x: x * [2, 1]))
    with io.Animation(folder / "new" / "a.gif", u, pixels=40, limit=3, cmap="gray") as movie:
        for t in (-1, 0.5, 1):
            u.interpolate(lambda x, t=t: t * (x[0] + x[1] ** 2))
            movie.write(t)
    x, y = centres(40, 20)
    expected = np.multiply.outer([-1, 0.5, 1], 2 * x + y**2)
    assert abs(shown(folder / "new" / "a.gif") - (expected + 3) / 6).max() < 1.3 / _LEVELS


def test_a_plane_through_a_solid_shows_the_magnitude(folder):
    u = function(shuffled_box(3, 2), (3,))
    u.interpolate(lambda x: x * [[1], [2], [3]])
    options = {"plane": ("x", 1), "box": [(1, 0), (0, 0.5)], "up": -1, "limit": 3}
    with io.Animation(folder / "a.gif", u, pixels=30, cmap="gray", **options) as movie:
        movie.write(0)
    y, z = centres(30, 15)
    expected = np.sqrt(1 + (2 * y) ** 2 + (1.5 * (1 - z)) ** 2)
    assert abs(shown(folder / "a.gif") - expected / 3).max() < 1.3 / _LEVELS
    with pytest.raises(ValueError, match="misses the mesh"):
        io.Animation(folder / "a.gif", u, plane=("z", 1.1), pixels=4)
    for plane in ("z", ("w", 0), ("z", None), 0.5):
        with pytest.raises(ValueError, match="plane must be"):
            io.Animation(folder / "a.gif", u, plane=plane)


def test_a_dropped_callback_writes_its_file_and_leaves_the_outside_white(comm, folder):
    mesh = from_arrays(comm, np.array([[0, 0], [1, 0], [0, 1.0]]), np.array([[0, 1, 2]]))
    system = wave.scalar(function(mesh).function_space, density=1, modulus=1, kernel="forms")
    stepper = wave.Dablain(system, (0, 0.04), dt=0.01, u0=lambda x: 0 * x[0] - 7)
    movie = io.Animation(folder / "a.gif", stepper.u, pixels=20, cmap=mpl.colormaps["gray"])
    stepper.run(callback=movie, every=2)
    del movie
    comm.barrier()
    x, y = centres(20, 20)
    frames = shown(folder / "a.gif")
    assert len(frames) == 2
    assert (frames[:, x + y < 0.99] == 0).all() and (frames[:, x + y > 1.01] == 1).all()


@pytest.mark.serial
def test_misuse(folder):
    u = function(shuffled_box(2, 1))
    for name, value in {
        "pixels": 1e3,
        "limit": (0, 1),
        "fps": 0,
        "up": 0,
        "plane": ("z", 0),
    }.items():
        with pytest.raises(ValueError, match=name):
            io.Animation(folder / "a.gif", u, **{name: value})
    with pytest.raises(ZeroDivisionError):
        io.Animation(folder / "a.gif", u, pixels=9, draw=lambda axes: 1 / 0)
    with pytest.raises(ValueError, match=r"must be \.gif"):
        io.Animation(folder / "a.mp4", u)
    with pytest.warns(UserWarning, match="no frame"), io.Animation(folder / "a.gif", u, pixels=9):
        pass
    with pytest.raises(KeyError), io.Animation(folder / "a.gif", u, pixels=9) as movie:
        movie.write(0)
        raise KeyError
    assert len(shown(folder / "a.gif")) == 1
    with pytest.raises(ValueError, match="closed"):
        movie.write(1)
