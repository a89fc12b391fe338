"""Points on the meshed surface."""

import numpy as np
import pytest
from dolfinx import fem

from basix_masslump import wave
from helpers.curved import curved_box
from helpers.meshes import shuffled_box


@pytest.mark.parametrize("up", [1, -1])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("curved", [False, True])
def test_points_lie_on_a_slope_or_a_parabola_in_utm_coordinates(dim, up, curved):
    corner = np.array([4e5, 4e6])[: dim - 1]

    def height(unit):
        return 300 * unit.sum(axis=1) - curved * 500 * unit[:, 0] ** 2

    def ground(x):
        return np.column_stack(
            [corner + 1e3 * x[:, :-1], up * (height(x[:, :-1]) + 1e3 * (x[:, -1] - 1))]
        )

    mesh = curved_box(dim, 3, ground) if curved else shuffled_box(dim, 3, transform=ground)
    unit = np.random.default_rng(0).random((30, dim - 1))
    unit[0], unit[1], unit[2, 0] = 0, 1, 1  # corners and a side
    depth = np.arange(30) % 2 * 40
    points = wave.on_surface(mesh, (corner + 1e3 * unit).squeeze(), depth=depth, up=up)
    assert points[:, -1] == pytest.approx(up * (height(unit) - depth), abs=1e-6)
    assert (wave.Receivers(fem.functionspace(mesh, ("P", 1)), points).points == points).all()


def test_bad_positions_are_explained():
    mesh = shuffled_box(3, 1)
    assert wave.on_surface(mesh, (0.5, 0.5)) == pytest.approx(np.array([[0.5, 0.5, 1]]))
    for positions, options, message in [
        ([(0.5, 0.5), (2, 0.5)], {}, r"1 of 2 .* number 1 at \(2, 0.5\).* \(0, 0\) to \(1, 1\)"),
        ([(0.5, 0.5, 1)], {}, "without the vertical"),
        ([(0.5, np.nan)], {}, "finite"),
        ([(0.5, 0.5)], {"depth": -3}, "counts down"),
        ([(0.5, 0.5)], {"depth": [1, 2]}, "one number or 1"),
        ([(0.5, 0.5)], {"up": 0}, "up must"),
    ]:
        with pytest.raises(ValueError, match=message):
            wave.on_surface(mesh, positions, **options)
