"""The perfectly matched layer: what it returns, whether it lasts, and what it says."""

import numpy as np
import pytest
from benchmarks import long_runs

from basix_masslump import wave
from helpers.meshes import box_arrays, from_arrays
from helpers.messages import no_warning, warns_once
from helpers.systems import space, uniform

BOX = [(-1.5, -1.5), (1.5, np.inf)]


def ground(comm, reach, hills):
    """Rough cells of size 1/4 in a half-space. A smaller reach gives a part of the same mesh."""
    points, cells = box_arrays(2, (72, 36))
    centres = (np.round(points * (72, 36))[cells].mean(axis=1) - (36, 36)) / 4
    points = (points - (0.5, 1)) * (18, 9)
    points[np.abs(points[:, 1] + 1) < 0.1, 1] = -1
    points[:, 1] += hills * np.sin(2 * points[:, 0].clip(-1.5, 1.5)) * (1 + points[:, 1]).clip(0)
    return from_arrays(comm, points, cells[np.abs(centres).max(axis=1) < reach])


def layered(top, bottom):
    return lambda x: np.where(x[1] > -1, top, bottom)


@pytest.mark.parametrize(
    ("equation", "hills", "materials"),
    [
        pytest.param(wave.elastic, 0.2, {"vp": 1.8, "vs": 1}, marks=pytest.mark.serial),
        pytest.param(
            wave.elastic,
            0,
            {"vp": layered(2, 2.4), "vs": layered(1, 1.4)},
            marks=pytest.mark.serial,
        ),
        (wave.elastoacoustic, 0, {"vp": layered(1, 2.1), "vs": layered(0, 1.2)}),
    ],
)
def test_four_cells_return_under_half_a_percent(comm, equation, hills, materials):
    points, traces = [(x, y) for x in (-1.4, 0, 1.4) for y in (-0.25, -1.4)], []
    sea = equation is wave.elastoacoustic
    options = {"attenuation": wave.Attenuation((0.1, 2), qp=80, qs=50)} if sea else {}
    for reach, pml in (9, None), (2.5, wave.PML(BOX, 0.5)):
        V = space(2, 3, vector=True, mesh=ground(comm, reach, hills))
        system = equation(V, density=1, **materials, **options, pml=pml, dtype=np.float32)
        source = wave.PointSource(
            V, (0.3, -1.1 if sea else -0.2), wave.Ricker(0.5), amplitude=(1, 2)
        )
        receivers = wave.Receivers(system, points, quantity="pressure") if sea else None
        stepper = wave.Dablain(system, (0, 7.5), dt=0.0125, sources=[source], check_dt=False)
        traces.append(stepper.run(receivers or wave.Receivers(V, points)).values)
    print(np.linalg.norm(traces[1] - traces[0]) / np.linalg.norm(traces[0]))
    assert np.linalg.norm(traces[1] - traces[0]) < 0.005 * np.linalg.norm(traces[0])


@pytest.mark.serial
@pytest.mark.parametrize("case", long_runs.CASES)
def test_noise_does_not_grow(case):
    sizes = long_runs.sizes(case, 300 if "corner" in case else 3000)
    assert sizes[-1] < sizes[0]


def crystal(**options):
    """Becache, Fauqueux and Joly's third medium, in which a plain layer is unstable."""
    V = space(2, 2, 16, vector=True, transform=lambda x: 4 * x - 2)
    voigt, pml = (
        [[4, 7.5, 0], [7.5, 20, 0], [0, 0, 2]],
        wave.PML([(-1, -1), (1, 1)], 0.5, **options),
    )
    system = wave.anisotropic(V, density=1, voigt=voigt, pml=pml)
    return wave.Dablain(
        system, (0, 20), u0=lambda x: np.exp(-30 * (x[:2] ** 2).sum(0)) * [[1], [1]]
    )


@pytest.mark.serial
def test_an_anisotropic_medium_gets_the_cross_damping_that_it_needs():
    with no_warning():
        stepper = crystal()
        stepper.run()
    assert np.abs(stepper.u.x.array).max() < 0.05


def test_a_layer_that_grows_stops_the_run(comm):
    with warns_once("may grow.*Give cross=0."):
        stepper = crystal(cross=0)
    with pytest.raises(FloatingPointError, match=r"grows in the PML.*cross="):
        stepper.run()
    assert len(set(comm.allgather(stepper.step))) == 1 and stepper.t < 15


@pytest.mark.parametrize(
    ("box", "fault"),
    [
        ([(0, 0), (1, 1)], "leaves no layer"),
        ([(-np.inf, -1), (2, np.inf)], "leaves no layer"),
        ([(2, 0), (3, 1)], "holds nothing of the mesh"),
        ([(0, 0, 0), (0.5, 0.5, 0.5)], "3 coordinates, but the mesh has 2"),
        ([0, 1], "two opposite corners"),
    ],
)
def test_a_bad_box_is_refused(box, fault):
    with pytest.raises(ValueError, match=fault):
        uniform(space(2, 2, 4), pml=wave.PML(box, 1))


def test_a_thin_layer_and_points_in_the_layer_get_a_warning():
    V = space(2, 2, 12)
    with warns_once(r"only 0.\d+ cells thick at y > 0.92"):
        uniform(V, pml=wave.PML([(0.35, 0), (1, 0.92)], 0.5))
    with no_warning():
        system = uniform(V, pml=wave.PML([(0.35, 0), (1, 1)], 0.5))
    source = wave.PointSource(V, (0.2, 0.5), wave.Ricker(0.5))
    with warns_once(r"source at \(0.2, 0.5\) lies in the PML"):
        stepper = wave.Dablain(system, (0, 6), sources=[source])
    with warns_once(r"receiver at \(0.1, 0.5\) lies in the PML"):
        stepper.run(wave.Receivers(V, [(0.35, 0.5), (0.1, 0.5)]), until=0.1)


@pytest.mark.serial
def test_a_soft_solid_takes_a_shorter_step_by_default():
    V = space(2, 2, 8, vector=True)
    pml = wave.PML([(0.4, 0), (1, 1)], 1, cross=0)
    for vp, share in (1.8, 0.99), (5, 0.8):
        system = wave.elastic(V, density=1, vp=vp, vs=1, pml=pml)
        limit = wave.stable_step(system)
        assert wave.Dablain(system, (0, 1e4 * limit)).dt == pytest.approx(share * limit, rel=2e-3)
    with warns_once("PML of this solid may grow"):
        wave.Dablain(system, (0, 1), dt=0.9 * limit)
