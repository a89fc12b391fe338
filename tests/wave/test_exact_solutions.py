"""Point sources against exact solutions. They pin each source's sign and size."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st

import basix_masslump as ml
from basix_masslump import lattice, wave
from support import exact_solutions
from support.measurements import relative_error

WAVELET = wave.Ricker(1, delay=1.2)
SOLID = {"density": 2.5, "vp": 1.6, "vs": 1.0}
SOURCE = np.array([0.03, -0.05, 0.08])
OFFSETS = np.array([[0.5, 0.2, -0.3], [-0.2, 0.45, 0.35], [0.1, -0.3, -0.5]])
MOMENT = np.array([[1.0, 0.6, -0.4], [0.6, -0.5, 0.8], [-0.4, 0.8, 0.7]])


def record(system, source, offsets, end):
    points = source.points + offsets
    stepper = wave.Dablain(system, (0, end), sources=[source])
    return stepper.run(wave.Receivers(system.function_space, points))


@pytest.fixture(scope="module")
def solid():
    """A box whose first echoes reach the receivers at t = 2.2."""
    mesh = lattice.create_box(MPI.COMM_WORLD, [(-1.7,) * 3, (1.7,) * 3], 0.27)
    V = fem.functionspace(mesh, ml.element("tetrahedron", 3, shape=(3,)))
    return wave.elastic(V, **SOLID, dtype=np.float32)


@pytest.mark.serial
def test_point_force_in_a_full_space(solid):
    force = (1, -2, 3)
    source = wave.PointSource(solid.function_space, SOURCE, WAVELET, amplitude=force)
    traces = record(solid, source, OFFSETS, 2.2)
    exact = exact_solutions.point_force(OFFSETS, traces.times, WAVELET, force, **SOLID)
    assert relative_error(traces.values, exact) < 3e-3


@pytest.mark.serial
def test_moment_source_in_a_full_space(solid):
    source = wave.MomentSource(solid.function_space, SOURCE, WAVELET, moment=MOMENT)
    traces = record(solid, source, OFFSETS, 2.2)
    exact = exact_solutions.point_moment(OFFSETS, traces.times, WAVELET, MOMENT, **SOLID)
    assert relative_error(traces.values, exact) < 1e-2


@pytest.mark.serial
def test_acoustic_point_source_in_a_full_space(comm):
    mesh = lattice.create_box(comm, [(-1.3,) * 3, (1.3,) * 3], 0.24)
    V = fem.functionspace(mesh, ml.element("tetrahedron", 3))
    system = wave.acoustic(V, density=2.5, speed=1.1)
    traces = record(system, wave.PointSource(V, SOURCE, WAVELET), OFFSETS, 2.2)
    exact = exact_solutions.scalar_point_source(
        OFFSETS, traces.times, WAVELET, density=1 / (2.5 * 1.1**2), modulus=1 / 2.5
    )
    assert relative_error(traces.values, exact) < 2e-3


@pytest.mark.parametrize(
    ("degree", "size", "bound"),
    [pytest.param(2, 0.07, 1e-3, marks=pytest.mark.serial), (4, 0.16, 4e-5)],
)
def test_point_source_on_triangles(comm, degree, size, bound):
    mesh = lattice.create_rectangle(comm, [(-2.2, -2.2), (2.2, 2.2)], size)
    V = fem.functionspace(mesh, ml.element("triangle", degree))
    medium, offsets = {"density": 2.5, "modulus": 3.0}, 1.5 * OFFSETS[:, :2]
    traces = record(wave.scalar(V, **medium), wave.PointSource(V, SOURCE[:2], WAVELET), offsets, 3)
    exact = exact_solutions.scalar_point_source(offsets, traces.times, WAVELET, **medium)
    assert relative_error(traces.values, exact) < bound


def steady(t):
    return np.ones_like(t)


@pytest.mark.serial
@given(st.tuples(*[st.floats(0.1, 10)] * 3), st.floats(1.5, 4))
def test_a_steady_explosion_pushes_outwards_by_the_static_amount(point, vp):
    """This fixes the sign of the exact moment solution, apart from any code that is tested."""
    x = np.array([point])
    u = exact_solutions.point_moment(x, np.zeros(1), steady, np.eye(3), density=2, vp=vp, vs=1)
    static = x / (4 * np.pi * 2 * vp**2 * np.linalg.norm(x) ** 3)
    assert relative_error(u[..., 0], static) < 1e-7
