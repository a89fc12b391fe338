"""Fluids beside solids."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_masslump as ml
from basix_masslump import lattice, wave
from helpers import sea_bed
from helpers.curved import curved_box
from helpers.meshes import box_arrays, from_arrays
from helpers.messages import no_warning, warns_once
from helpers.systems import boundary, bump, largest, mismatch, space
from support.measurements import relative_error


def between_mirrors(dim, degree, n, depth):
    """A column of unit width around the sea bed, whose sides mirror the wave."""
    counts = (n, *[1] * (dim - 2), round(2 * depth * n))
    shift = np.eye(dim)[-1] * depth
    V = space(
        dim, degree, counts, vector=True, jitter=0, transform=lambda x: x * counts / n - shift
    )
    bcs = []
    for axis in range(dim - 1):
        ends = (0, counts[axis] / n)
        sides = dmesh.locate_entities_boundary(
            V.mesh,
            dim - 1,
            lambda x, a=axis, e=ends: np.isclose(x[a], e[0]) | np.isclose(x[a], e[1]),
        )
        dofs = fem.locate_dofs_topological(V.sub(axis), dim - 1, sides)
        bcs.append(fem.dirichletbc(0.0, dofs, V.sub(axis)))
    return wave.elastoacoustic(V, **sea_bed.materials()(dim), bcs=bcs, rigid=boundary(V.mesh))


def errors_near_the_bed(system, omega, fields, end):
    """Start from exact fields, and compare their means under a window, near the interface.

    Interpolated initial values also excite the mesh's highest modes, which the window leaves out.
    """
    u0, v0 = ([lambda x, f=f, c=c: (c * f(x)).real for f in fields] for c in (1, -1j * omega))
    stepper = wave.Dablain(system, (0, end), order=8, u0=u0, v0=v0)
    means, phase = [0, 0], 0
    for t in stepper:
        weight = np.sin(np.pi * t / end) ** 4
        means = [m + weight * f.x.array for m, f in zip(means, (stepper.u, stepper.pressure))]
        phase += weight * np.exp(-1j * omega * t)
    x, errors = system.function_space.tabulate_dof_coordinates().T, []
    z = x[system.function_space.mesh.topology.dim - 1]
    for mean, field, side in zip(means, fields, (-1, 1)):
        near, found = (side * z > -1e-9) & (side * z < 0.5), mean.reshape(len(z), -1)
        exact = (field(x) * phase).real.T.reshape(len(z), -1)
        errors.append(relative_error(found[near], exact[near]))
        assert not found[side * z < -1e-9].any()
    return np.array(errors)


@pytest.mark.serial
@pytest.mark.parametrize("degrees", [15, 35], ids=["P and S", "S alone"])
def test_a_plane_wave_at_an_angle_is_reflected_and_converted(degrees):
    omega = np.pi * sea_bed.SOUND / np.sin(np.radians(degrees))
    amplitudes = sea_bed.scattered(np.pi, omega)
    assert abs(amplitudes[2]) > 0.2 * abs(amplitudes[1])
    fields = sea_bed.standing(np.pi, omega, 1, amplitudes)
    errors = errors_near_the_bed(between_mirrors(2, 4, 10, 3), omega, fields, 0.6)
    assert errors.max() < 1e-4


@pytest.mark.serial
@pytest.mark.parametrize(
    ("dim", "degree", "n", "bound"),
    [(2, 2, 8, 2e-4), (2, 3, 6, 8e-6), (2, 4, 4, 1e-6), (3, 2, 6, 3e-4), (3, 3, 4, 3e-5)],
)
def test_a_scholte_wave_converges_at_the_full_rate(dim, degree, n, bound):
    omega, amplitudes = sea_bed.scholte(np.pi)
    fields = sea_bed.standing(np.pi, omega, 0, amplitudes, dim)
    coarse, fine = (
        errors_near_the_bed(between_mirrors(dim, degree, cells, 3), omega, fields, 0.6)
        for cells in (n, 2 * n)
    )
    assert np.log2(coarse / fine).min() > degree + 1 - 0.3 and fine.max() < bound


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "degree", "size"), [(2, 4, 0.3), (3, 3, 0.36)])
def test_a_point_source_over_a_sea_bed(dim, degree, size, comm):
    create = lattice.create_rectangle if dim == 2 else lattice.create_box
    low, high = [-2.7] * (dim - 1) + [-2.4], [3.3, *[2.7] * (dim - 2), 2.4]
    V = space(dim, degree, mesh=create(comm, [low, high], size, interfaces=[0]), vector=True)
    system = wave.elastoacoustic(V, **sea_bed.materials()(dim), absorbing=boundary(V.mesh))
    wavelet, at = wave.Ricker(1, delay=1.1), lambda x, z: [x, *[0] * (dim - 2), z]
    source = wave.PointSource(system, at(0, 0.7), wavelet)
    hydrophone = wave.Receivers(system, [at(0.9, 0.2)], quantity="pressure")
    geophone = wave.Receivers(system, [at(0.8, -0.25)])
    pressure, motion = wave.Dablain(system, (0, 2.4), sources=[source]).run([hydrophone, geophone])
    for traces, x, z in (pressure, 0.9, 0.2), (motion, 0.8, -0.25):
        exact = sea_bed.point_source(dim, 0.7, x, z, wavelet, traces.times)
        assert relative_error(traces.values[0, -1], exact) < 0.01


def lakes(dim=2, degree=3, n=4, *, comm=MPI.COMM_WORLD, scale=1, walls=False, **options):
    """Two ragged bodies of fluid, one at the boundary, on a mesh with a flat cell or two."""
    points, cells = box_arrays(dim, n)
    points[np.abs(points - 0.5).max(axis=1).argmin(), 0] += 0.6 / n
    V = space(dim, degree, mesh=from_arrays(comm, points, cells), vector=True)
    constants = fem.functionspace(V.mesh, ("DG", 0))
    x = constants.tabulate_dof_coordinates().T
    wet = (x[dim - 1] > 0.7 + 0.1 * x[0]) | (np.hypot(x[0] - 0.4, x[dim - 1] - 0.3) < 0.2)
    materials = {name: fem.Function(constants) for name in ("density", "vp", "vs")}
    for function, pair in zip(materials.values(), [(1, 2.2), (1.5, 3.4), (0, 1.9)]):
        function.x.array[:] = scale * np.where(wet, *pair) * (1 + 0.2 * x[0])
    if walls:
        options["absorbing"] = dmesh.locate_entities_boundary(V.mesh, dim - 1, lambda x: x[0] < 0.3)
    return wave.elastoacoustic(V, **materials, **options)


def pulse(x):
    return np.exp(-20 * ((x[0] - 0.6) ** 2 + (x[1] - 0.8) ** 2))


@pytest.mark.serial
def test_a_hydrophone_and_a_geophone_are_reciprocal():
    """The pressure from a force is minus the acceleration from the same source in the fluid."""
    system, a, b, force = lakes(walls=True), (0.6, 0.9), (0.8, 0.3), np.array([1, -2])
    gaussian = wave.Gaussian(0.08, delay=0.6)

    def minus_second_derivative(t):
        return gaussian(t) * (1 - ((t - 0.6) / 0.08) ** 2) / 0.08**2

    push = wave.PointSource(system, b, gaussian, amplitude=force)
    blow = wave.PointSource(system, a, minus_second_derivative)
    heard, felt = (
        wave.Dablain(system, (0, 1.5), dt=5e-4, sources=[source]).run(receivers).values[0]
        for source, receivers in [
            (push, wave.Receivers(system, [a], quantity="pressure")),
            (blow, wave.Receivers(system, [b])),
        ]
    )
    assert mismatch(force @ felt, heard[0]) < 1e-4


@pytest.mark.serial
@pytest.mark.parametrize("order", [2, 4, 6, 8])
def test_the_order_in_time_holds_across_the_interface(order):
    system = lakes(degree=1, n=3)
    V, steps = system.function_space, 100 if order > 2 else 400
    source = wave.PointSource(V, (0.8, 0.2), lambda t: np.sin(3 * t), amplitude=(1, 2))

    def final(order, steps):
        start = {"u0": (bump(V), pulse), "v0": (bump(V), pulse)}
        stepper = wave.Dablain(
            system, (0.3, 1.3), order=order, dt=1 / steps, sources=[source], **start
        )
        stepper.run()
        return stepper.u.x.array, stepper.pressure.x.array

    exact = final(8, 1000)
    errors = [list(map(mismatch, final(order, n), exact)) for n in (steps, 2 * steps)]
    assert np.log2(np.divide(*errors)) == pytest.approx([order, order], abs=0.2)


@pytest.mark.parametrize("local_steps", [False, True])
@pytest.mark.parametrize(
    "order", [2, 4, *(pytest.param(n, marks=pytest.mark.serial) for n in (6, 8))]
)
def test_the_step_is_sharp_and_the_energy_is_conserved(order, local_steps):
    system = lakes(degree=2)
    start = {"u0": (bump(system.function_space), pulse), "order": order, "local_steps": local_steps}
    step = wave.stable_step(system, order, local_steps=local_steps)
    assert (step > 1.2 * wave.stable_step(system, order)) == local_steps
    stepper = wave.Dablain(system, (0, 300 * 0.999 * step), dt=0.999 * step, **start)
    before, peak = stepper.energy(), largest(stepper.pressure.x.array)
    stepper.run()
    assert stepper.energy() == pytest.approx(before, rel=1e-11)
    assert largest(stepper.pressure.x.array) < 100 * peak
    stepper = wave.Dablain(system, (0, 150 * 1.03 * step), dt=1.03 * step, check_dt=False, **start)
    stepper.run()
    assert largest(stepper.pressure.x.array) > 1e8


@pytest.mark.parametrize("local_steps", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_kernels_precisions_and_ranks_agree_in_si_units(dim, local_steps, comm):
    results = []
    for ranks, options in (MPI.COMM_SELF, {"kernel": "forms"}), (comm, {}), (comm, {"dtype": "f4"}):
        system = lakes(dim, 2, 6 - dim, comm=ranks, scale=1000, walls=True, damping=300, **options)
        V, points = system.function_space, [[0.6, *[0.45] * (dim - 2), z] for z in (0.92, 0.08)]
        source = wave.PointSource(
            V, points[1], wave.Ricker(2000, delay=3e-4), amplitude=np.ones(dim)
        )
        stepper = wave.Dablain(system, (0, 8e-4), sources=[source], local_steps=local_steps)
        Q = fem.functionspace(V.mesh, ml.element(V.mesh.basix_cell(), 2))
        stepper.run([wave.Receivers(Q, points[:1]), wave.Receivers(V, points[1:])], until=4e-4)
        stepper.state = stepper.state
        results.append([traces.values for traces in stepper.run()])
    assert abs(results[0][0]).max() > 1e9 * abs(results[0][1]).max()
    for plain, fused, single in zip(*results):
        assert mismatch(fused, plain) < 1e-11 and mismatch(single, plain) < 1e-4


@pytest.mark.serial
@pytest.mark.parametrize("local_steps", [False, True])
@pytest.mark.parametrize("order", [2, 4])
def test_absorbing_sides_keep_the_full_step_stable(order, local_steps):
    system = lakes(walls=True, damping=lambda x: 30 * (x[1] < 0.2))
    end = 2000 * 0.99 * wave.stable_step(system, order, local_steps=local_steps)
    u0 = (None, lambda x: np.sin(1e4 * x[0] + 1e5 * x[1]))
    stepper = wave.Dablain(system, (0, end), order=order, u0=u0, local_steps=local_steps)
    before = stepper.energy()
    stepper.run()
    assert 0 < stepper.energy() < 0.9 * before


def test_one_medium_gives_the_results_of_its_own_equation():
    V = space(2, 3, 3, vector=True)
    Q, left = (
        space(2, 3, mesh=V.mesh),
        dmesh.locate_entities_boundary(V.mesh, 1, lambda x: x[0] < 0.01),
    )
    top = dmesh.locate_entities_boundary(V.mesh, 1, lambda x: x[1] > 0.99)
    free = fem.dirichletbc(0.0, fem.locate_dofs_topological(Q, 1, top), Q)
    common = {"density": lambda x: 1 + x[0], "absorbing": left}

    def final(system, u0):
        stepper = wave.Dablain(system, (0, 1), u0=u0)
        stepper.run()
        return stepper

    rigid = np.setdiff1d(boundary(V.mesh), top)
    water = final(wave.elastoacoustic(V, vp=2, vs=0, rigid=rigid, **common), (None, pulse))
    expected = final(wave.acoustic(Q, speed=2, bcs=[free], **common), pulse)
    assert (
        mismatch(water.pressure.x.array, expected.u.x.array) < 1e-14 and not water.u.x.array.any()
    )
    assert water.energy() == pytest.approx(expected.energy())
    rock = final(wave.elastoacoustic(V, vp=2, vs=1, **common), bump(V))
    expected = final(wave.elastic(V, vp=2, vs=1, **common), bump(V))
    assert mismatch(rock.u.x.array, expected.u.x.array) < 1e-14 and not rock.pressure.x.array.any()


def test_a_cell_that_is_partly_fluid_takes_the_side_of_its_centre():
    V = space(2, 2, 4, vector=True, jitter=0, transform=lambda x: x - 0.5)
    with no_warning():
        expected = wave.elastoacoustic(V, **sea_bed.materials()(2))
    lowered = {name: lambda x, f=f: f(x + 0.04) for name, f in sea_bed.materials()(2).items()}
    with warns_once(r"^8 cells are partly fluid.*for_waves\(interfaces"):
        system = wave.elastoacoustic(V, **lowered)
    assert mismatch(system.mass.array, expected.mass.array) < 1e-14
    assert wave.stable_step(system) == pytest.approx(wave.stable_step(expected))
    report = wave.survey(system)
    frequencies = report.cell_frequencies.x.array
    assert largest(frequencies) / report.max_frequency == pytest.approx(sea_bed.VS / sea_bed.SOUND)
    assert report.unknowns == 3 * (9 * 5 + 16)


def test_a_driven_pressure_pushes_a_solid_and_a_driven_shore_is_refused():
    system = between_mirrors(2, 3, 4, 1)
    V, mesh = system.function_space, system.function_space.mesh
    Q = space(2, 3, mesh=mesh)
    top = fem.dirichletbc(2.0, fem.locate_dofs_geometrical(Q, lambda x: x[1] > 0.9999), Q)
    options = {"rigid": boundary(mesh), "bcs": [*system.bcs, top]}
    system = wave.elastoacoustic(V, **sea_bed.materials()(2), **options)
    ramp = wave.Gaussian(0.12)
    stepper = wave.Dablain(system, (0, 1.7), sources=[wave.Driven(top, ramp)])
    stepper.run()
    fluid, solid = sea_bed.FLUID * sea_bed.SOUND, sea_bed.SOLID * sea_bed.VP
    speed = -2 * 2 * ramp(1.7 - 1 / sea_bed.SOUND - 0.9 / sea_bed.VP) / (fluid + solid)
    speed += -2 * 2 * ramp(1.7 - 1 / sea_bed.SOUND - 1.1 / sea_bed.VP) / (fluid + solid)
    assert wave.Receivers(V, [(0.4, -0.9)])(stepper.velocity())[0, 1] == pytest.approx(
        speed, rel=5e-3
    )

    all_sides = fem.dirichletbc(np.ones(2), fem.locate_dofs_topological(V, 1, boundary(mesh)), V)
    system = wave.elastoacoustic(V, **sea_bed.materials()(2), bcs=[all_sides])
    with pytest.raises(ValueError, match="touch a fluid"):
        wave.Dablain(system, (0, 1), sources=[wave.Driven(all_sides, ramp)])


@pytest.mark.serial
def test_a_curved_interface_carries_a_uniform_pressure():
    """The pressure that squeezes a solid evenly leaves it at rest, on a bent interface too."""

    def bend(x):
        return x + np.outer(0.3 * x[:, 0] ** 2, [0, 1])

    V = space(2, 3, mesh=curved_box(2, 2, bend), vector=True)
    shore = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    shore.interpolate(lambda x: 1.0 * (x[1] - 0.3 * x[0] ** 2 < 0.5))
    squeezed = fem.Function(V)
    squeezed.interpolate(lambda x: -x[:2] / 6)  # The stress is -1 for lambda = 2 and mu = 1.
    bcs = [fem.dirichletbc(squeezed, fem.locate_dofs_topological(V, 1, boundary(V.mesh)))]
    system = wave.elastoacoustic(V, density=1, vp=2, vs=shore, bcs=bcs, rigid=boundary(V.mesh))
    stepper = wave.Dablain(system, (0, 1), u0=(squeezed, lambda x: 1 + 0 * x[0]))
    before = stepper.state.u
    stepper.run()
    assert mismatch(stepper.state.u, before) < 1e-12
