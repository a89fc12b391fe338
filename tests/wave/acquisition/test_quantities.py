"""Strain, rotation, stress and pressure, fibres and probes, against exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary

import basix_masslump as ml
from basix_masslump import wave
from helpers.systems import mismatch, space, uniform, varying, voigt_field

POINTS = np.array([(0.31, 0.47, 0.6), (0.83, 0.2, 0.15), (0.55, 1, 0.4)])
A, B = np.pi, 2 * np.pi
K = np.hypot(A, B)


def mode(x, t):
    """A standing P and S wave between rollers, for vp = 2 and vs = 1. It takes complex x."""
    p, s = np.cos(2 * K * t), np.cos(K * t)
    return np.array(
        [
            (A * p + B * s) * np.sin(A * x[0]) * np.cos(B * x[1]),
            (B * p - A * s) * np.cos(A * x[0]) * np.sin(B * x[1]),
        ]
    )


def gradient(field, x):
    """du_a/dx_i as [a, i, ...], by a complex step."""
    steps = 1e-30j * np.eye(len(x)).reshape(len(x), len(x), *[1] * (x.ndim - 1))
    return np.stack([field(x + step).imag * 1e30 for step in steps], axis=1)


@pytest.fixture(scope="module")
def rollers():
    V, bcs = space(2, 4, 10, vector=True), []
    for i in range(2):
        ends = locate_entities_boundary(V.mesh, 1, lambda x, i=i: np.isclose(abs(x[i] - 0.5), 0.5))
        bcs.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(i), 1, ends), V.sub(i)))
    return wave.elastic(V, density=3, vp=2, vs=1, bcs=bcs)


def record(system, sets):
    return wave.Dablain(system, (0, 0.5), u0=lambda x: mode(x, 0)).run(sets)


@pytest.mark.parametrize("fitted", [False, True])
def test_each_quantity_follows_a_standing_wave(rollers, fitted):
    names = ["field", "gradient", "strain", "rotation", "divergence"]
    names += ["stress", "pressure"] * fitted
    where = rollers if fitted else rollers.function_space
    sets = [wave.Receivers(where, POINTS[:, :2], quantity=q, names=["a", "b", "c"]) for q in names]
    recorded = record(rollers, sets)
    x, t = POINTS.T[:2, :, None], recorded[0].times
    (xx, xy), (yx, yy) = gradient(lambda y: mode(y, t), x)
    exact = {
        "field": mode(x, t),
        "gradient": [xx, xy, yx, yy],
        "strain": [xx, yy, (xy + yx) / 2],
        "rotation": [(yx - xy) / 2],
        "divergence": [xx + yy],
        "stress": [12 * xx + 6 * yy, 6 * xx + 12 * yy, 3 * (xy + yx)],
        "pressure": [-9 * (xx + yy)],
    }
    for name, traces in zip(names, recorded):
        assert (traces.quantity, traces.names) == (name, ("a", "b", "c"))
        assert mismatch(traces.values, np.swapaxes(exact[name], 0, 1)) < 1e-3, name


def test_tensors_in_3d_have_voigts_order_and_the_moduli_of_their_point():
    V = space(3, 2, 3, vector=True)
    system, u = varying(V, "anisotropic"), fem.Function(V)
    linear, square = np.random.default_rng(0).normal(size=(2, 3, 3))

    def field(x):
        return linear @ x + square @ (x * x[[1, 2, 0]])

    u.interpolate(field)
    g = gradient(field, POINTS.T)
    i, j = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]
    strain = (g[i, j] + g[j, i]) / 2
    stress = np.einsum("abp,b,bp->ap", voigt_field(3)(POINTS.T), [1, 1, 1, 2, 2, 2], strain)
    curl = np.array([g[2, 1] - g[1, 2], g[0, 2] - g[2, 0], g[1, 0] - g[0, 1]])
    pressure = -stress[None, :3].mean(axis=1)
    exact = {"strain": strain, "rotation": curl / 2, "stress": stress, "pressure": pressure}
    for name, values in exact.items():
        assert mismatch(wave.Receivers(system, POINTS, quantity=name)(u), values.T) < 1e-8, name


def test_many_stress_receivers_each_get_their_own_moduli():
    V = space(2, 1, 4, vector=True)
    system = wave.elastic(V, density=1, vp=5, vs=lambda x: 1 + x[0] + x[1] ** 2)
    u, points = fem.Function(V), np.random.default_rng(0).random((300, 2))
    u.interpolate(lambda x: np.array([x[1], 0 * x[0]]))
    shear = wave.Receivers(system, points, quantity="stress")(u)[:, 2]
    assert shear == pytest.approx((1 + points[:, 0] + points[:, 1] ** 2) ** 2, rel=1e-7)


def test_the_pressure_of_an_acoustic_system_is_its_field():
    V = space(2, 4, 4)
    system, u = wave.acoustic(V, density=2, speed=3), fem.Function(V)
    u.interpolate(lambda x: x[0] * x[1])
    p = POINTS[:, :1] * POINTS[:, 1:2]
    assert wave.Receivers(system, POINTS[:, :2], quantity="pressure")(u) == pytest.approx(p)
    stress = wave.Receivers(system, POINTS[:, :2], quantity="stress")(u)
    assert stress == pytest.approx(p * [-1, -1, 0])


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.parametrize(("gauge", "spacing", "channels"), [(0.004, 0.1, 11), (0.35, 0.07, 11)])
def test_a_fibre_records_the_mean_strain_also_round_a_bend(
    rollers, fitted, gauge, spacing, channels
):
    path = np.array([(0.1, 0.1), (0.4, 0.5), (0.4, 0.5), (0.95, 0.5)])
    where = rollers if fitted else rollers.function_space
    fibre = wave.Fibre(where, path, gauge=gauge, spacing=spacing)
    traces = record(rollers, fibre)
    assert fibre.distances == pytest.approx(gauge / 2 + spacing * np.arange(channels))

    def at(s):
        return np.array([np.interp(s, [0, 0.5, 1.05], x) for x in path[[0, 1, 3]].T])

    s = fibre.distances[:, None] + gauge * (np.arange(700) - 349.5) / 700
    tangent = np.where(s < 0.5, [[[0.6]], [[0.8]]], [[[1]], [[0]]])
    g = gradient(lambda y: mode(y, traces.times[::8]), at(s)[..., None])
    exact = np.einsum("acs,aicst,ics->ct", tangent, g, tangent) / 700
    assert traces.quantity == "fibre" and traces.points == pytest.approx(at(fibre.distances).T)
    assert mismatch(traces.values[:, 0, ::8], exact) < 1e-3


def test_a_fibre_through_a_jump_gives_the_elongation():
    V = space(2, 4, 10, vector=True, jitter=0)
    system = wave.elastic(V, density=1, vp=lambda x: np.where(x[0] < 0.5, 2, 4), vs=1)
    u = fem.Function(V)

    def pulled(x):
        return np.array([np.minimum(x[0], 0.375 + x[0] / 4), 0 * x[0]])

    u.interpolate(pulled)
    fibre = wave.Fibre(system, [(0.013, 0.33), (1, 0.33)], gauge=0.05, spacing=0.03)
    first, last = (pulled(fibre.points.T + h)[0] for h in (-0.025, 0.025))
    assert fibre(u)[:, 0] == pytest.approx((last - first) / 0.05, abs=1e-9)


def test_a_probe_records_integrals_of_the_wave(rollers):
    V = rollers.function_space
    v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    forms = [x[1] ** 2 * v[0] * ml.dx_mass(V), x[0] * x[1] ** 2 * v[1].dx(1) * ml.dx_mass(V)]
    traces = record(rollers, wave.Probe(forms, names=["mean", "strain"]))
    p, s = np.cos(2 * K * traces.times), np.cos(K * traces.times)
    exact = [(A * p + B * s) * 4 / (A * B**2), (B * p - A * s) * -4 / (A**2 * B)]
    assert (traces.quantity, traces.names) == ("probe", ("mean", "strain"))
    assert mismatch(traces.values[:, 0], exact) < 1e-5


def test_slips_are_explained(rollers):
    V, scalar, x = rollers.function_space, uniform(space(2, 4)), [(0.5, 0.5)]
    line = [(0, 0.5), (1, 0.5)]
    stress = wave.Receivers(uniform(V), x, quantity="stress")
    for call, error, message in [
        (lambda: wave.Receivers(V, x, quantity="velocity"), ValueError, "differentiate"),
        (lambda: wave.Receivers(V, x, quantity="stress"), TypeError, "pass the system"),
        (lambda: wave.Receivers(scalar, x, quantity="strain"), ValueError, "2 components"),
        (lambda: wave.Receivers(scalar, x, quantity="stress"), ValueError, "wave.Probe"),
        (lambda: wave.Receivers(V, x, names=["a", "b"]), ValueError, "names"),
        (lambda: wave.Receivers(V.mesh, x), TypeError, "function space or a System"),
        (lambda: record(rollers, stress), ValueError, "another system"),
        (lambda: wave.Fibre(V, line, gauge=2, spacing=1), ValueError, "longer than"),
        (lambda: wave.Fibre(V, x, gauge=0.1, spacing=1), ValueError, "longer than"),
        (lambda: wave.Fibre(V, line, gauge=0.1, spacing=0), ValueError, "spacing must"),
        (lambda: wave.Fibre(V, line, gauge=0.1, spacing=1e-9), ValueError, "unit"),
        (lambda: wave.Fibre(V, [(0, 0), (2, 0)], gauge=1, spacing=1), ValueError, "outside"),
        (lambda: wave.Fibre(scalar, line, gauge=0.1, spacing=1), ValueError, "2 components"),
        (lambda: wave.Probe(fem.Function(V)[0] * ufl.dx), TypeError, "TestFunction"),
        (lambda: wave.Probe([]), TypeError, "TestFunction"),
    ]:
        with pytest.raises(error, match=message):
            call()
