"""Curved cells and triangles in space on the fast kernel."""

import numpy as np
import pytest
from dolfinx import fem

from basix_masslump import wave
from helpers.forms import (
    bent_corner,
    disagreement,
    final_field,
    graded,
    groups,
    is_fused,
    mapped_box,
)
from helpers.systems import boundary, mismatch, owned, space, times, uniform, varying


def bent(x):
    return x + 0.05 * np.sin(3 * x[:, ::-1] + x.sum(axis=1, keepdims=True))


def bent_tip(x):
    """Bend so few cells of the graded box that one of three ranks has none.

    None may be bent by less than 1e-9 of its size, which the kernel takes for straight.
    """
    return bent_corner(50 * x) / 50


def on_a_hill(x):
    return np.column_stack([x, 0.5 * x[:, 0] + bent_tip(x)[:, 1]])


def counts(system):
    """The numbers of straight and of curved cells that the kernels have on this rank."""
    return [sum(len(g.cells) for g in groups(system) if g.tables.curved == c) for c in (0, 1)]


@pytest.mark.serial
@pytest.mark.parametrize(
    ("dim", "order", "physics", "dtype"),
    [
        (2, 3, "scalar", np.float32),
        (2, 2, "anisotropic", np.float64),
        (3, 3, "scalar", np.float64),
        (3, 2, "isotropic", np.float32),
    ],
)
def test_curved_cells_equal_forms(dim, order, physics, dtype, comm):
    for transform in bent, bent_corner:
        V = space(dim, 2, mesh=mapped_box(dim, 3, order, transform), vector=physics != "scalar")
        fast, forms = varying(V, physics, dtype=dtype), varying(V, physics, kernel="forms")
        straight, curved = comm.allreduce(np.array(counts(fast)))
        assert curved > 0 and (straight > curved if transform is bent_corner else not straight)
        assert disagreement(fast, forms) < (1e-13 if dtype == np.float64 else 3e-6)


@pytest.mark.parametrize(("case", "local_steps"), [("elastic", True), ("surface", False)])
def test_the_fused_loop_steps_straight_and_curved_cells_as_forms_do(case, local_steps, comm):
    shape = on_a_hill if case == "surface" else bent_tip
    mesh = mapped_box(2, 8, 2, shape, vertices=graded)
    V = space(2, 2, mesh=mesh, vector=case == "elastic")
    fast, forms = (varying(V, absorbing=boundary(mesh), kernel=k) for k in ("fast", "forms"))
    curved = comm.allgather(counts(fast)[1])
    assert is_fused(fast) and max(curved) > 0 and (comm.size < 3 or min(curved) == 0)
    dt = 0.9 * wave.stable_step(forms, local_steps=local_steps)
    assert (dt > 2 * wave.stable_step(forms)) == local_steps
    fields = (final_field(s, 10 * dt, dt=dt, local_steps=local_steps) for s in (fast, forms))
    assert mismatch(*fields) < 1e-12


@pytest.mark.serial
@pytest.mark.parametrize("order", [2, 3])
def test_the_mass_and_the_energy_of_a_ring_converge_at_the_order_of_its_cells(order, comm):
    def ring(x):
        return (1 + x[:, :1]) * np.column_stack([np.cos(2 * x[:, 1]), np.sin(2 * x[:, 1])])

    errors = []
    for n in 4, 8:
        V = space(2, 3, mesh=mapped_box(2, n, order, ring))
        system, u = uniform(V), fem.Function(V)
        u.interpolate(lambda x: np.log(np.hypot(x[0], x[1])))
        energy = comm.allreduce(owned(u) @ times(system.stiffness, owned(u)))
        errors.append(np.abs([system.mass.sum() / 3 - 1, energy / np.log(4) - 1]))
    assert (errors[1] < 2e-5).all() and (errors[0] / errors[1] > 12).all()
