"""Dablain's scheme: accuracy, energy and stability."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_masslump as ml
from basix_masslump import wave
from helpers.meshes import box_arrays, from_arrays
from helpers.systems import (
    boundary,
    bump,
    each_element,
    largest,
    mismatch,
    noise,
    owned,
    space,
    times,
    uniform,
    varying,
)

each_order = pytest.mark.parametrize("order", [2, 4, 6, 8])
each_loop = pytest.mark.parametrize("kernel", ["fast", "forms"])


def modes(system):
    """Eigenvalues and M-orthonormal eigenvectors, in serial."""
    stiffness = np.array([times(system.stiffness, e) for e in np.eye(system.mass.size)])
    return scipy.linalg.eigh(stiffness, np.diag(system.mass.array))


def rough(system, seed=0):
    u = fem.Function(system.function_space)
    owned(u)[:] = noise(system, seed)
    return u


@pytest.mark.serial
@each_order
@each_loop
def test_the_order_in_time_with_a_source_and_an_initial_velocity(order, kernel):
    V = space(2, 1, 2)
    system, start, end, forced = varying(V, kernel=kernel), 0.3, 2.3, 2.7
    u0, v0 = rough(system, 1), rough(system, 2)
    source = wave.PointSource(V, (0.3, 0.4), lambda t: np.sin(forced * t))

    # The exact solution of the semi-discrete system, mode by mode.
    squares, shapes = modes(system)
    omega, project = np.sqrt(np.abs(squares)) + 1e-300, shapes.T * system.mass.array
    steady = shapes.T @ source.pattern.toarray()[:, 0] / (squares - forced**2)
    a = project @ u0.x.array - steady * np.sin(forced * start)
    b = (project @ v0.x.array - steady * forced * np.cos(forced * start)) / omega
    cos, sin = np.cos(omega * (end - start)), np.sin(omega * (end - start))
    u = shapes @ (a * cos + b * sin + steady * np.sin(forced * end))
    v = shapes @ (omega * (b * cos - a * sin) + steady * forced * np.cos(forced * end))

    errors = []
    for steps in (40, 80) if order > 2 else (200, 400):
        stepper = wave.Dablain(
            system, (start, end), order=order, dt=2 / steps, u0=u0, v0=v0, sources=[source]
        )
        stepper.run()
        errors.append([mismatch(stepper.u.x.array, u), mismatch(stepper.velocity().x.array, v)])
    assert np.log2(np.divide(*errors)) == pytest.approx([order, order], abs=0.15)
    assert max(errors[1]) < {2: 1e-3, 4: 2e-5, 6: 2e-8, 8: 1e-10}[order]


@pytest.mark.serial
@each_element()
def test_the_order_in_space_in_a_smoothly_varying_medium(element):
    # In the stretched coordinate X the wave is cos(pi X) cos(pi y) cos(omega t), exactly.
    def stretch(x):
        return 1 + 0.3 * np.cos(np.pi * x[0])

    def shape(x):
        return np.cos(np.pi * x[0] + 0.3 * np.sin(np.pi * x[0])) * np.cos(np.pi * x[1])

    errors, end, p = [], 0.5, element.degree
    sizes = {2: (16, 32) if p < 3 else (6, 12), 3: {1: (12, 24), 2: (6, 12)}.get(p, (4, 8))}
    for n in sizes[element.dimension]:
        # In 3D the mesh is a slab, two cells thick, of the same cell shapes at both sizes.
        counts = (n, n, 2)[: element.dimension]
        V = space(degree=element, n=counts, jitter=0, transform=lambda x, c=counts: x * c / c[0])
        system = wave.scalar(
            V, density=lambda x: (stretch(x) + 1 / stretch(x)) / 2, modulus=lambda x: 1 / stretch(x)
        )
        stepper = wave.Dablain(system, (0, end), order=8, u0=shape)
        stepper.run()
        exact = shape(V.tabulate_dof_coordinates().T) * np.cos(np.sqrt(2) * np.pi * end)
        mass = system.mass.array
        errors.append(np.sqrt(mass @ (stepper.u.x.array - exact) ** 2 / mass.sum()))
    assert np.log2(errors[0] / errors[1]) > p + 1 - 0.3
    assert errors[1] < {1: 2e-3, 2: 1e-4, 3: 2e-5, 4: 5e-7, 5: 5e-9, 6: 1e-10}[p]


@each_order
@pytest.mark.parametrize("vector", [False, True])
def test_the_fused_loop_equals_the_plain_one(order, vector):
    V = space(n=3, vector=vector)
    side = dmesh.locate_entities_boundary(V.mesh, 2, lambda x: np.isclose(x[0], 0))
    part = V.sub(1) if vector else V
    bcs = [fem.dirichletbc(0.25, fem.locate_dofs_topological(part, 2, side), part)]
    amplitude = [1, 2, 3] if vector else 1
    sources = [wave.PointSource(V, (0.1, 0.5, 0.9), wave.Ricker(5), amplitude=amplitude)]
    receivers = wave.Receivers(V, [(0.2, 0.3, 0.4), (0, 0.5, 0.5)])
    options = {"bcs": bcs, "absorbing": boundary(V.mesh), "damping": lambda x: 9 * x[2]}
    results = []
    for choice in {"kernel": "forms"}, {}, {"dtype": np.float32}:
        system = varying(V, **options, **choice)
        stepper = wave.Dablain(
            system, (0, 0.4), order=order, u0=bump(V), v0=bump(V), sources=sources
        )
        traces = stepper.run(receivers)
        results.append(
            (stepper.u.x.array, traces.values, stepper.velocity().x.array, [stepper.energy()])
        )
        assert np.abs(traces.values[1, int(vector)] - 0.25).max() < 1e-7
    for plain, fused, single in zip(*results):
        assert mismatch(fused, plain) < 1e-12
        assert mismatch(single, plain) < 1e-4


@each_order
def test_the_energy_is_constant_over_thousands_of_steps(order):
    V = space(2, 3, vector=True)
    side = dmesh.locate_entities_boundary(V.mesh, 1, lambda x: np.isclose(x[0], 0))
    bc = fem.dirichletbc(np.array([0.1, -0.2]), fem.locate_dofs_topological(V, 1, side), V)
    system = varying(V, bcs=[bc])
    end = 2000 * 0.99 * wave.stable_step(system, order)
    stepper = wave.Dablain(system, (0, end), order=order, u0=rough(system), v0=bump(V))
    energies = [stepper.energy()]
    stepper.run(callback=lambda s: energies.append(s.energy()), every=500)
    assert stepper.num_steps >= 2000
    assert energies == pytest.approx([energies[0]] * 5, rel=1e-11)


def test_the_energy_is_that_of_the_wave():
    V = space(2, 4, 4)
    system = wave.scalar(V, density=2, modulus=3)
    stepper = wave.Dablain(
        system, (0, 1), dt=1e-4, u0=lambda x: np.cos(np.pi * x[0]), v0=lambda x: x[1]
    )
    assert stepper.energy() == pytest.approx(3 * np.pi**2 / 4 + 1 / 3, rel=1e-6)


@each_order
def test_stable_just_below_the_step_and_not_just_above(order):
    system = varying(space(2, 2, 3))
    step, u0, peaks = wave.stable_step(system, order), rough(system), []
    for factor in 0.99, 1.05:
        dt = factor * step
        stepper = wave.Dablain(system, (0, 200 * dt), order=order, dt=dt, u0=u0, check_dt=False)
        stepper.run()
        assert stepper.num_steps == 200
        peaks.append(largest(stepper.u.x.array) / largest(u0.x.array))
    assert peaks[0] < 3 and peaks[1] > 1e6
    with pytest.raises(ValueError, match=f"stable step of order {order}, which is {step:.6g}"):
        wave.Dablain(system, (0, 1), order=order, dt=1.001 * step)
    assert wave.Dablain(system, (0, 3 * step), order=order, dt=step).num_steps == 3
    assert 0.985 * step < wave.Dablain(system, (0, 1e4 * step), order=order).dt <= 0.9901 * step


@pytest.mark.serial
@each_loop
@pytest.mark.parametrize("vector", [False, True])
def test_the_stable_step_has_four_digits(kernel, vector):
    system = varying(space(vector=vector), kernel=kernel)
    top = modes(system)[0][-1]
    for order, limit, digits in (2, 4, 1e-4), (4, 12, 1e-4), (6, 7.57, 1e-3), (8, 21.48, 1e-3):
        assert wave.stable_step(system, order) == pytest.approx(np.sqrt(limit / top), rel=digits)
    assert wave.stable_step(system, 2, rtol=1e-2) <= np.sqrt(4 / top)


@each_loop
@pytest.mark.parametrize(("count", "ghosted"), [(1, False), (162, False), (162, True)])
def test_results_do_not_depend_on_the_ranks(count, ghosted, kernel, comm):
    """With one cell, all ranks but one are empty. The sources sit on a vertex of the mesh."""
    points, cells = box_arrays(3, 3)
    vertex = points[cells[0]][np.abs(points[cells[0]] - 0.5).max(axis=1).argmin()]
    results = []
    for ranks, keep in (comm, cells[:count]), (MPI.COMM_SELF, cells[:count]):
        V = space(mesh=from_arrays(ranks, points, keep, ghosted=ghosted), vector=True)
        system = varying(V, kernel=kernel, absorbing=boundary(V.mesh))
        sources = [
            wave.PointSource(V, vertex, wave.Ricker(6), amplitude=(1, 2, 3)),
            wave.MomentSource(
                V, vertex, wave.Ricker(6), moment=wave.moment_tensor(20, 50, 70, 0.1)
            ),
        ]
        stepper = wave.Dablain(system, (0, 0.4), u0=bump(V), sources=sources)
        traces = stepper.run(wave.Receivers(V, points[cells[0]]))
        results.append(([system.mass.norm()], [wave.stable_step(system)], traces.values))
    for shared, alone in zip(*results):
        assert mismatch(shared, alone) < 1e-10


@pytest.mark.parametrize("moment", [1e18, 1e-25])
def test_float32_at_si_magnitudes_and_utm_coordinates(moment):
    corner = np.array([4.1e5, 3.9e6, -300])
    V = space(n=3, vector=True, transform=lambda x: 300 * x + corner)
    source = wave.MomentSource(
        V, corner + 140, wave.Gaussian(0.02, delay=0.3), moment=wave.moment_tensor(0, 90, 0, moment)
    )
    receivers, traces = wave.Receivers(V, [corner + 40]), []
    for dtype in np.float32, np.float64:
        system = wave.elastic(V, density=2700, vp=6000, vs=3464, dtype=dtype)
        stepper = wave.Dablain(system, (0, 0.5), sources=[source])
        traces.append(stepper.run(receivers).values)
        assert stepper.u.dtype == np.float64
    assert mismatch(*traces) < 1e-4


@each_loop
def test_a_float32_mesh(kernel):
    traces = []
    for dtype in np.float32, np.float64:
        V = space(dtype=dtype)
        source = wave.PointSource(V, (0.3, 0.4, 1), wave.Ricker(4))
        system = varying(V, kernel=kernel, absorbing=boundary(V.mesh))
        stepper = wave.Dablain(system, (0, 0.6), dt=0.02, u0=bump(V), sources=[source])
        traces.append(stepper.run(wave.Receivers(V, [(0.6, 0.6, 0.2)])).values)
        assert stepper.u.dtype == dtype
    assert mismatch(*traces) < 1e-4


@each_loop
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_field_that_is_not_finite_stops_the_run(kernel):
    V = space(2, 2, 3)
    system = uniform(V, kernel=kernel)
    stepper = wave.Dablain(system, (0, 1e6), dt=1e3, u0=bump(V), check_dt=False)
    with pytest.raises(FloatingPointError, match=r"not finite at step \d+, t = \d+"):
        stepper.run(wave.Receivers(V, [(0.5, 0.5)]))
    finite = np.isfinite(stepper.traces.values[0, 0])
    assert finite[:10].all() and (~finite).sum() <= 4


def test_a_mixed_space_steps_like_its_parts():
    V = space(2, 2, 3)
    W = fem.functionspace(
        V.mesh, basix.ufl.mixed_element([ml.element("triangle", 1), V.ufl_element()])
    )
    m = a = 0
    for i, (u, v) in enumerate(zip(ufl.TrialFunctions(W), ufl.TestFunctions(W))):
        m += u * v * ml.dx_mass(W.sub(i))
        a += ufl.inner(ufl.grad(u), ufl.grad(v)) * ml.dx_stiffness(W.sub(i))
    traces, points = [], [(0.7, 0.2), (0.1, 0.9)]
    for system, part in (wave.from_forms(m, a), W.sub(1)), (uniform(V), V):
        source = wave.PointSource(part, (0.3, 0.4), wave.Ricker(3))
        stepper = wave.Dablain(system, (0, 1), sources=[source])
        traces.append(stepper.run(wave.Receivers(system.function_space, points)).values)
    assert not traces[0][:, 0].any()
    assert mismatch(traces[0][:, 1:], traces[1]) < 1e-12


def test_forms_that_cannot_be_stepped_are_refused():
    V = space(2, 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    m, a = u * v * ml.dx_mass(V), ufl.inner(ufl.grad(u), ufl.grad(v)) * ml.dx_stiffness(V)
    for forms, message in [
        ((u * v * ufl.dx, a), r"not diagonal.*ml.dx_mass"),
        ((-m, a), "not positive"),
        ((m, -a), "Mind its sign"),
        ((m, a + u.dx(0) * v * ufl.dx), "symmetric"),
    ]:
        with pytest.raises(ValueError, match=message):
            wave.from_forms(*forms)
    with pytest.raises(TypeError, match="bilinear"):
        wave.from_forms(m, v * ufl.dx)
    with pytest.raises(ValueError, match="another function space"):
        wave.from_forms(m, a, bcs=[fem.dirichletbc(0.0, np.zeros(0, np.int32), space(2, 2))])
