"""Sources, wavelets and receivers."""

import math
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st

import basix_masslump as ml
from basix_masslump import wave
from helpers.meshes import box_arrays
from helpers.messages import warns_once
from helpers.systems import mismatch, owned, space, uniform, varying

# These meshes are far too coarse for the wavelets, which no property here depends on.
pytestmark = pytest.mark.filterwarnings("ignore:Source . has")


def final(system, sources, end=0.4):
    stepper = wave.Dablain(system, (0, end), sources=sources)
    stepper.run()
    return stepper


def momentum(system, stepper):
    local = (system.mass.array * owned(stepper.velocity())).reshape(-1, 3).sum(axis=0)
    return system.function_space.mesh.comm.allreduce(local)


@pytest.mark.parametrize("dim", [2, 3])
@given(seed=st.integers(0, 99))
def test_receivers_read_a_polynomial_in_input_order(dim, seed):
    rng, corner = np.random.default_rng(seed), np.array([4e5, 4e6, -1e3])[:dim]
    V = space(dim, 3, 3, vector=True, seed=seed, transform=lambda x: 1e3 * x + corner)
    vertices, cells = box_arrays(dim, 3, seed=seed)
    inside = rng.random((5, dim))
    unit = np.vstack([inside, vertices[cells[0]], vertices[cells[1, :2]].mean(axis=0), inside[:1]])
    unit[0, 0] = 1 + 5e-14  # on the surface, to round-off

    def cubic(y):
        return np.array([y[0] ** 3 - y[1], y[0] * y[1] * y[-1], 1 + y[-1] ** 2][:dim])

    u = fem.Function(V)
    u.interpolate(lambda x: cubic((x[:dim] - corner[:, None]) / 1e3))
    points = np.pad(1e3 * unit + corner, ((0, 0), (0, 3 - dim)))
    assert mismatch(wave.Receivers(V, points)(u), cubic(unit.T).T) < 1e-11
    assert mismatch(wave.Receivers(V.sub(1), points)(u), cubic(unit.T).T[:, 1:2]) < 1e-11


def test_bad_points_are_explained(comm):
    V = space()
    points = [(0.5, 0.5, 0.5), (0.5, 0.5, 1.25), (0.2, -1e-6, 0.2)]
    message = r"2 of 3 receiver.*\n.*point 1 .*distance 0.25\n.*point 2 .*distance 1e-06"
    with pytest.raises(ValueError, match=message):
        wave.Receivers(V, points)
    for bad, message in ([(0.5, 0.5)], r"shape \(n, 3\)"), ([(0, 0, np.nan)], "finite"):
        with pytest.raises(ValueError, match=message):
            wave.Receivers(V, bad)
    with pytest.raises(ValueError, match="third coordinate"):
        wave.Receivers(space(2), [(0.5, 0.5, 0.1)])
    if comm.size > 1:
        with pytest.raises(ValueError, match="differ between ranks"):
            wave.Receivers(V, [(0.5, 0.5, 0.1 * comm.rank)])


def test_forces_on_vertices_edges_and_faces_are_neither_doubled_nor_lost():
    V = space(n=3, vector=True)
    vertices, cells = box_arrays(3, 3)
    points = np.vstack([vertices, *(vertices[cells[:, :k]].mean(axis=1) for k in (2, 3))])
    system = varying(V)
    stepper = final(system, [wave.PointSource(V, points, lambda t: t, amplitude=(1, -2, 3))])
    assert momentum(system, stepper) == pytest.approx(np.array([1, -2, 3]) * len(points) * 0.08)


def test_a_load_gives_its_impulse():
    V = space(vector=True)
    system, v = varying(V), ufl.TestFunction(V)
    loads = [wave.Load(v[2] * ml.ds_mass(V) + 2 * v[0] * ml.dx_mass(V), lambda t: 3 * t**2)]
    assert momentum(system, final(system, loads, 1)) == pytest.approx([2, 0, 6], abs=1e-12)


def test_a_batch_equals_the_sum_of_its_sources():
    V, rng = space(vector=True), np.random.default_rng(0)
    points = np.vstack([0.3 + 1e-3 * rng.random((2, 3)), rng.random((2, 3))])  # two in one cell
    forces, moments, delays = (
        rng.normal(size=(4, 3)),
        rng.normal(size=(4, 3, 3)),
        [0, 0.1, 0.1, 0.2],
    )
    ricker = wave.Ricker(6)

    def scalar_only(t):
        return math.sin(t) ** 5 if t > 0 else 0.0

    wavelets = [ricker, scalar_only, ricker, scalar_only]
    batch = [
        wave.PointSource(V, points, wavelets, amplitude=forces, delay=delays),
        wave.MomentSource(V, points, ricker, moment=moments, delay=delays),
    ]
    system, total = uniform(V), 0
    for x, f, m, delay, w in zip(points, forces, moments, delays, wavelets):
        force = wave.PointSource(V, x, lambda t, w=w, delay=delay: w(t - delay), amplitude=f)
        moment = wave.MomentSource(V, x, wave.Ricker(6, delay=0.25 + delay), moment=m)
        total += final(system, [force, moment]).u.x.array
    assert mismatch(final(system, batch).u.x.array, total) < 1e-12


def test_a_moment_is_the_limit_of_a_force_couple():
    V, x, h = space(vector=True), np.array([0.31, 0.22, 0.13]), 1e-5
    system, moment, wavelet = uniform(V), np.zeros((3, 3)), wave.Ricker(6)
    moment[0, 2] = 1
    forces = np.array([[1, 0, 0], [-1, 0, 0]]) / (2 * h)
    couple = wave.PointSource(V, x + np.array([[0, 0, h], [0, 0, -h]]), wavelet, amplitude=forces)
    with warns_once("net torque"):
        dipole = wave.MomentSource(V, x, wavelet, moment=moment)
    assert mismatch(final(system, [dipole]).u.x.array, final(system, [couple]).u.x.array) < 1e-7


def test_reciprocity_in_a_heterogeneous_medium():
    V = space(n=3, vector=True)
    system, (a, b) = varying(V, "anisotropic"), [(0.2, 0.3, 0.9), (0.7, 0.6, 0.1)]
    traces = []
    for here, i, there, j in (a, 0, b, 2), (b, 2, a, 0):
        source = wave.PointSource(V, here, wave.Ricker(4, delay=0.5), amplitude=np.eye(3)[i])
        stepper = wave.Dablain(system, (0, 1), sources=[source])
        traces.append(stepper.run(wave.Receivers(V, [there])).values[0, j])
    assert mismatch(*traces) < 1e-11


def test_anything_that_follows_the_protocol_is_a_source():
    V = space(2, 2)
    system, u = uniform(V), fem.Function(V)
    owned(u)[:] = system.mass.array  # a uniform acceleration of 6 t, so u = t^3
    source = SimpleNamespace(function_space=V, pattern=u.x.array[:, None], signal=lambda t: [6 * t])
    assert mismatch(final(system, [source], 2).u.x.array, 8) < 1e-13


def test_bad_sources_are_explained():
    V, x, wavelet = space(vector=True), (0.5, 0.5, 0.5), wave.Ricker(1)
    with pytest.raises(ValueError, match=r"amplitude must have shape \(3,\)"):
        wave.PointSource(V, x, wavelet)
    with pytest.raises(ValueError, match=r"moment must have shape \(3, 3\)"):
        wave.MomentSource(V, x, wavelet, moment=np.ones(6))
    with pytest.raises(TypeError, match=r"wave.Sampled"):
        wave.PointSource(V, x, np.ones(9), amplitude=x)
    with pytest.raises(ValueError, match="another function space"):
        final(uniform(V), [wave.PointSource(space(), x, wavelet)])
    broken = wave.PointSource(V, x, lambda t: math.nan if t > 0.2 else 1, amplitude=x)
    with pytest.raises(ValueError, match=r"source 0 at t = 0.2"):
        final(uniform(V), [broken])


@pytest.mark.serial
def test_wavelets():
    ricker, gaussian, t = wave.Ricker(4), wave.Gaussian(0.1), np.linspace(-1, 3, 4001)
    assert ricker(0.375) == 1 and ricker(0.375 + 1 / (4 * np.pi * 2**0.5)) == pytest.approx(0)
    assert np.fft.rfftfreq(4000, 1e-3)[np.abs(np.fft.rfft(ricker(t[1:]))).argmax()] == 4
    moments = [gaussian(t) @ (t - 0.6) ** k * 1e-3 for k in range(3)]
    assert moments == pytest.approx([1, 0, 0.01], abs=1e-12)
    with pytest.warns(UserWarning, match="jumps"):
        sampled = wave.Sampled(np.linspace(0, 1, 21), np.cos(3 * np.linspace(0, 1, 21)))
    assert np.abs(sampled(t) - np.cos(3 * t) * ((t >= 0) & (t <= 1))).max() < 1e-6
    with pytest.raises(ValueError, match="increase"):
        wave.Sampled([0, 2, 1], [0, 1, 0])
    with pytest.raises(ValueError, match="frequency"):
        wave.Ricker(0)


@pytest.mark.serial
@given(st.floats(0, 360), st.floats(0, 90), st.floats(-180, 180))
def test_the_moment_tensor_is_that_of_aki_and_richards(strike, dip, rake):
    (sf, sd, sl), (cf, cd, cl) = (f(np.radians([strike, dip, rake])) for f in (np.sin, np.cos))
    s2f, c2f, s2d, c2d = 2 * sf * cf, cf**2 - sf**2, 2 * sd * cd, cd**2 - sd**2
    xx, yy = -(sd * cl * s2f + s2d * sl * sf**2), sd * cl * s2f - s2d * sl * cf**2
    xy, zz = sd * cl * c2f + s2d * sl * s2f / 2, s2d * sl
    xz, yz = -(cd * cl * cf + c2d * sl * sf), -(cd * cl * sf - c2d * sl * cf)
    ned = np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
    enu = np.array([[yy, xy, -yz], [xy, xx, -xz], [-yz, -xz, zz]])
    assert wave.moment_tensor(strike, dip, rake, 2) == pytest.approx(2 * ned, abs=1e-14)
    assert wave.moment_tensor([strike] * 2, dip, rake, axes="ENU")[1] == pytest.approx(
        enu, abs=1e-14
    )


@pytest.mark.serial
def test_a_point_source_holds_no_array_of_the_size_of_the_mesh():
    V = space(n=12)
    tracemalloc.start()
    sources = [wave.PointSource(V, (0.3, 0.4, 0.5), wave.Ricker(1)) for _ in range(10)]
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held / len(sources) < V.dofmap.index_map.size_local
