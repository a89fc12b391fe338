"""Local steps: the filter, its stability, its error and its sets."""

import logging

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
from dolfinx import fem
from dolfinx import mesh as dmesh
from hypothesis import given
from hypothesis import strategies as st

from basix_masslump import lattice, wave
from basix_masslump.wave._stepping._operators._products import times_inverse_mass
from basix_masslump.wave._stepping._spectrum import operators_of
from basix_masslump.wave._systems import discretisation_of
from helpers.meshes import box_arrays, from_arrays
from helpers.systems import boundary, bump, largest, mismatch, space, times, uniform, varying


def pinched(dim=2, degree=2, n=6, gap=0.03, *, comm=MPI.COMM_WORLD, **options):
    """A space with one vertex pulled close to its neighbour, in a corner and in the middle."""
    points, cells = box_arrays(dim, n, jitter=0)
    for target in 0.5, 0:
        points[np.abs(points - target - np.eye(dim)[0] / n).max(axis=1).argmin(), 0] -= (
            1 - gap
        ) / n
    return space(dim, degree, mesh=from_arrays(comm, points, cells), **options)


def filter_of(system):
    (operators,) = operators_of(discretisation_of(system), True)
    return operators


def rough(x):
    return np.sin(1e3 * x[0] + 1e4 * x[1] ** 2 + 1e5 * x[2])


@pytest.mark.serial
@pytest.mark.parametrize("kernel", ["fast", "forms", "exact"])
def test_the_filter_is_symmetric_positive_and_sets_the_step(kernel):
    system = varying(pinched(n=4), kernel=kernel)
    operators, identity = filter_of(system), np.eye(system.mass.size)
    w = np.array([times_inverse_mass(operators, column) for column in identity])
    k = np.array([times(system.stiffness, column) for column in identity])
    assert operators.levels.count >= 3 and mismatch(w, w.T) < 1e-13
    shares = scipy.linalg.eigvalsh(w, np.diag(1 / system.mass.array))
    assert 0 < shares[0] and shares[-1] < 1 + 1e-12
    top = np.linalg.eigvals(w @ k).real.max()
    assert wave.stable_step(system, local_steps=True) == pytest.approx(np.sqrt(12 / top), rel=1e-4)
    assert wave.stable_step(system, local_steps=True) > 4 * wave.stable_step(system)


@pytest.mark.serial
def test_the_energy_is_constant_over_20000_steps():
    V = pinched(degree=3, gap=0.15, vector=True)
    side = dmesh.locate_entities_boundary(V.mesh, 1, lambda x: np.isclose(x[0], 0))
    bc = fem.dirichletbc(np.array([0.1, -0.2]), fem.locate_dofs_topological(V, 1, side), V)
    system = varying(V, bcs=[bc])
    end = 20_000 * 0.99 * wave.stable_step(system, local_steps=True)
    stepper = wave.Dablain(system, (0, end), u0=lambda x: [rough(x), x[0]], local_steps=True)
    energies = [stepper.energy()]
    stepper.run(callback=lambda s: energies.append(s.energy()), every=5000, progress=False)
    assert filter_of(system).levels.count >= 2
    assert energies == pytest.approx([energies[0]] * 5, rel=1e-10)


@pytest.mark.serial
@given(
    dim=st.sampled_from([2, 3]),
    power=st.floats(1, 4),
    seed=st.integers(0, 99),
    order=st.sampled_from([2, 4, 6, 8]),
    damped=st.booleans(),
)
def test_any_graded_mesh_is_stable_at_its_step(dim, power, seed, order, damped):
    def graded(x):
        return x * np.abs(x).max(axis=1, keepdims=True) ** (power - 1)

    V = space(dim, 2, {2: 8, 3: 4}[dim], transform=graded, jitter=0.2, seed=seed)
    options = {"absorbing": boundary(V.mesh), "damping": lambda x: 1e3 * (x[0] < 0.1)}
    system = varying(V, **options if damped else {})
    step = wave.stable_step(system, order, local_steps=True)
    stepper = wave.Dablain(system, (0, 200 * step), order=order, u0=rough, local_steps=True)
    energies = [stepper.energy()]
    stepper.run(callback=lambda s: energies.append(s.energy()), every=20)
    assert step >= wave.stable_step(system, order) and min(energies) > 0
    if damped:
        assert (np.diff(energies) < 0).all()
    else:
        assert energies == pytest.approx([energies[0]] * len(energies), rel=1e-10)


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "degree", "n", "bound"), [(2, 4, 8, 1e-4), (3, 3, 6, 2e-3)])
def test_the_error_against_a_standing_wave(dim, degree, n, bound):
    V, errors = pinched(dim, degree, n), []
    x, system = V.tabulate_dof_coordinates().T, uniform(V)

    def shape(x):
        return np.cos(2 * np.pi * x[0]) * np.cos(np.pi * x[1])

    for local_steps in False, True:
        stepper = wave.Dablain(system, (0, 1.1), u0=shape, local_steps=local_steps)
        stepper.run()
        error = stepper.u.x.array - shape(x) * np.cos(np.sqrt(5) * np.pi * 1.1)
        errors.append(np.sqrt(system.mass.array @ error**2))
    assert errors[1] < bound and errors[1] < errors[0] + bound / 2


@pytest.mark.parametrize(("dim", "order"), [(2, 2), (2, 6), (3, 4)])
def test_ranks_loops_and_precisions_agree(dim, order, comm):
    results = []
    for ranks, options in (MPI.COMM_SELF, {"kernel": "forms"}), (comm, {}), (comm, {"dtype": "f4"}):
        V = pinched(dim, 2, 8 - 2 * dim + 2, 0.1, comm=ranks, vector=True)
        side = dmesh.locate_entities_boundary(V.mesh, dim - 1, lambda x: np.isclose(x[0], 0))
        bc = fem.dirichletbc(0.25, fem.locate_dofs_topological(V.sub(1), dim - 1, side), V.sub(1))
        ends = {"bcs": [bc], "absorbing": boundary(V.mesh), "damping": lambda x: 9 * x[1]}
        system = varying(V, **ends, **options)
        source = wave.PointSource(V, [0.51] * dim, wave.Ricker(1, delay=0.1), amplitude=[1] * dim)
        stepper = wave.Dablain(
            system,
            (0, 0.3),
            order=order,
            u0=bump(V),
            v0=bump(V),
            sources=[source],
            local_steps=True,
        )
        receivers = wave.Receivers(V, [[0.02] * dim, [0.5] * dim, [0.9] * dim])
        values = stepper.run(receivers).values
        results.append((values, receivers(stepper.velocity()), [stepper.energy()], [stepper.dt]))
        assert filter_of(system).levels.count >= 2
    for plain, fused, single in zip(*results):
        assert mismatch(fused, plain) < 1e-11 and mismatch(single, plain) < 1e-4


def test_sources_and_receivers_are_reciprocal():
    V = pinched(degree=3)
    system, points = varying(V), [(0.51, 0.5), (0.01, 0.02)]
    there, back = (
        wave.Dablain(
            system,
            (0, 2),
            sources=[wave.PointSource(V, a, wave.Ricker(2, delay=1))],
            local_steps=True,
        ).run(wave.Receivers(V, [b]))
        for a, b in (points, points[::-1])
    )
    assert mismatch(there.values, back.values) < 1e-10


@pytest.mark.parametrize("dim", [2, 3])
def test_a_lattice_never_loses(dim, comm):
    create = lattice.create_rectangle if dim == 2 else lattice.create_box
    V = space(dim, 3, mesh=create(comm, [[0] * dim, [1] * dim], 0.05 if dim == 2 else 0.15))
    report = wave.survey(uniform(V))
    assert report.local_gain >= 1 and report.local_dt >= report.dt


def test_the_survey_blames_a_jump_inside_cells():
    V = space(2, 3, 8, jitter=0)
    light = lambda x: x[1] > 0.7  # noqa: E731
    system = wave.acoustic(V, density=lambda x: np.where(light(x), 1e-3, 1), speed=1)
    report = wave.survey(system)
    assert report.dt < 0.3 * wave.survey(uniform(V)).dt
    assert (np.abs(report.limiting_points[:, 1] - 0.7) < 1 / 8).all()
    assert report.local_dt > 3 * report.dt and f"{report.local_gain:.1f} times" in str(report)
    assert largest(report.cell_work.x.array) > 4


def test_a_large_gain_is_logged_once(caplog, comm):
    system = uniform(pinched(n=16, gap=0.005))
    with caplog.at_level(logging.WARNING):
        wave.Dablain(uniform(space(2, 2, 16)), (0, 1))
        wave.Dablain(system, (0, 1), local_steps=True)
        assert not caplog.text
        for _ in range(2):
            wave.Dablain(system, (0, 1))
    assert caplog.text.count("local_steps=True") == (comm.rank == 0)


def test_a_given_step_is_still_an_upper_bound():
    system = uniform(pinched())
    step = wave.stable_step(system, local_steps=True)
    assert wave.Dablain(system, (0, 5 * step), dt=step / 2, local_steps=True).num_steps == 10
    with pytest.raises(ValueError, match="above the stable step"):
        wave.Dablain(system, (0, 1), dt=1.01 * step, local_steps=True)
    with pytest.raises(ValueError, match="local_steps=True"):
        wave.Dablain(system, (0, 1)).state = wave.Dablain(system, (0, 1), local_steps=True).state
