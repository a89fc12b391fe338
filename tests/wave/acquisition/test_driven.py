"""Boundaries that are moved as prescribed."""

import numpy as np
import pytest
from dolfinx import fem

from basix_masslump import wave
from helpers.messages import warns_once
from helpers.systems import mismatch, space, uniform


def on_side(V, side, value):
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], side))
    return fem.dirichletbc(np.array(value, dtype=float), dofs, V)


@pytest.mark.serial
@pytest.mark.parametrize("kernel", ["fast", "forms"])
@pytest.mark.parametrize("order", [2, 4, 6, 8])
def test_a_plane_wave_keeps_the_order_in_time(order, kernel):
    """On linear cells of a strip, a harmonic wave with the mesh's own frequency is exact."""
    n, k = 8, 5.0 if order < 8 else 9.0  # Order 8 would soon reach round-off.
    V = space(2, 1, (n, 1), jitter=0, transform=lambda x: x * [1, 0.5])
    omega, x = 2 * n * np.sin(k / n / 2), V.tabulate_dof_coordinates()[:, 0]
    bcs = [on_side(V, 0, 2), on_side(V, 1, 2)]
    sources = [
        wave.Driven(bc, lambda t, side=side: np.cos(omega * t - k * side) / 2)
        for side, bc in enumerate(bcs)
    ]
    start = {"u0": lambda x: np.cos(k * x[0]), "v0": lambda x: omega * np.sin(k * x[0])}
    system, errors = uniform(V, bcs=bcs, kernel=kernel), []
    for steps in (40, 80) if order > 2 else (100, 200):
        stepper = wave.Dablain(system, (0, 1), order=order, dt=1 / steps, sources=sources, **start)
        stepper.run()
        u, v = np.cos(omega - k * x), -omega * np.sin(omega - k * x)
        errors.append([mismatch(stepper.u.x.array, u), mismatch(stepper.velocity().x.array, v)])
    assert np.log2(np.divide(*errors)) == pytest.approx([order, order], abs=0.3)
    assert max(errors[1]) < {2: 3e-4, 4: 3e-6, 6: 1e-8, 8: 1e-9}[order]


@pytest.mark.parametrize("local_steps", [False, True])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_burst_of_a_nanometre_travels_as_a_plane_wave(dtype, local_steps):
    def narrow_first_column(x):
        return x * [1, 0.2] - np.outer(np.isclose(x[:, 0], 1 / 20), [0.04, 0])

    V = space(2, 4, (20, 3), vector=True, jitter=0, transform=narrow_first_column)
    walls = fem.locate_dofs_geometrical((V.sub(1), V.sub(1).collapse()[0]), lambda x: x[0] < 2)[0]
    probe, burst = on_side(V, 0, (1e-9, 0)), wave.ToneBurst(6, 4)
    system = uniform(V, bcs=[probe, fem.dirichletbc(0.0, walls, V.sub(1))], dtype=dtype)
    stepper = wave.Dablain(
        system, (0, 0.7), sources=[wave.Driven(probe, burst)], local_steps=local_steps
    )
    traces = stepper.run(wave.Receivers(V, [(0, 0.1), (0.4, 0.1)]))
    assert mismatch(traces.values[0, 0], 1e-9 * burst(traces.times)) < 1e-6
    assert mismatch(traces.values[1, 0], 1e-9 * burst(traces.times - 0.2)) < 5e-3


def test_a_condition_that_cannot_be_driven_is_explained():
    V = space(2, 2)
    still, stranger = on_side(V, 0, 0), on_side(V, 1, 1)
    system = uniform(V, bcs=[still])
    with pytest.raises(ValueError, match="one of the system's bcs"):
        wave.Dablain(system, (0, 1), sources=[wave.Driven(stranger, np.sin)])
    with warns_once("moves nothing"):
        wave.Dablain(system, (0, 1), sources=[wave.Driven(still, np.sin)])
    with pytest.raises(TypeError, match="dirichletbc"):
        wave.Driven(np.sin, still)
