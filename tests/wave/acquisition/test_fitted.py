"""Sources and receivers that are fitted to the nodes around them."""

import tracemalloc

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from benchmarks import bench_points
from dolfinx import fem
from dolfinx.mesh import locate_entities, meshtags
from hypothesis import given, settings
from hypothesis import strategies as st

import basix_masslump as ml
from basix_masslump import lattice, wave
from helpers.curved import curved_box
from helpers.meshes import shuffled_box
from helpers.systems import boundary, each_element, mismatch, space, uniform
from support.exact_solutions import point_moment, scalar_point_source


def read(where, points, u):
    """The field and its gradient, side by side."""
    quantities = ("field", "gradient")
    return np.hstack([wave.Receivers(where, points, quantity=q)(u) for q in quantities])


def function(V, values):
    u = fem.Function(V, dtype=V.mesh.geometry.x.dtype)
    u.interpolate(values)
    return u


def scatter(V):
    """Values that have no order, and are the same on any partition."""
    waves = np.array([[91, 57, 73], [67, -83, 41], [29, 71, -97]])[: V.value_size]
    return function(V, lambda x: np.sin(waves @ x + 9 * x[0] ** 2))


def power(x, degree):
    """A polynomial and its gradient in 3D, as rows."""
    slope = np.array([0.9, -0.7, 0.5])[: len(x)]
    s = 0.6 + slope @ x
    return np.array([s**degree, *np.outer(slope, degree * s ** (degree - 1))])


@each_element()
def test_a_fit_is_exact_beyond_the_degree_of_the_element(element):
    dim, p = element.dimension, element.degree
    V = space(degree=element, n=8 if p == 1 else 4 + 2 * (dim == 2))
    points = np.random.default_rng(0).uniform(0.4, 0.6, (3, dim))
    u, exact = function(V, lambda x: power(x[:dim], p + 1)[0]), power(points.T, p + 1).T
    # In the middle of a cell, no fit improves on the value of linear elements.
    assert mismatch(read(uniform(V), points, u)[:, int(p == 1) :], exact[:, int(p == 1) :]) < 1e-11
    assert mismatch(read(V, points, u), exact) > 1e-10


def test_a_fit_is_exact_on_curved_cells_far_from_the_origin():
    corner = np.array([4e5, 4e6])

    def bent(x):
        return 1e3 * (x + 0.08 * np.sin(np.pi * x) * np.sin(2 * np.pi * x[:, ::-1])) + corner

    V = space(2, 3, mesh=curved_box(2, 8, bent))
    u = function(V, lambda x: power((x[:2] - corner[:, None]) / 1e3, 4)[0])
    unit = np.random.default_rng(0).uniform(0.3, 0.7, (5, 2))
    values = read(uniform(V), 1e3 * unit + corner, u) * [1, 1e3, 1e3]
    assert mismatch(values, power(unit.T, 4).T) < 1e-9


def layered(V):
    held = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return wave.elastic(
        V,
        density=lambda x: 2 + x[0],
        vp=3,
        vs=lambda x: np.where(x[1] > 0.5, 1, 1.5),
        bcs=[fem.dirichletbc(np.zeros(V.value_size), held, V)],
    )


@pytest.mark.parametrize(("dim", "n", "ghosted"), [(2, 12, False), (2, 12, True), (3, 4, False)])
@settings(max_examples=2)
@given(seed=st.integers(0, 99))
def test_a_fit_is_the_same_on_any_partition(dim, n, ghosted, seed):
    points = np.random.default_rng(seed).random((16, dim))
    points[:4], points[4:8, -1] = np.round(points[:4] * n) / n, 1
    found = []
    for on in MPI.COMM_WORLD, MPI.COMM_SELF:
        V = space(dim, 3, n, vector=True, comm=on, jitter=0, seed=seed, ghosted=ghosted)
        found.append(read(layered(V), points, scatter(V)))
    assert mismatch(*found) < 1e-11
    assert mismatch(found[1], read(V, points, scatter(V))) > 0.1


def test_ranks_without_cells_take_part():
    V = space(2, 6, 1)
    u, points = function(V, lambda x: power(x[:2], 6)[0]), np.array([(0.5, 0.45), (0.1, 0.9)])
    assert mismatch(read(uniform(V), points, u), power(points.T, 6).T) < 1e-10


@pytest.mark.serial
@pytest.mark.parametrize("name", bench_points.situations(2))
def test_a_fit_halves_the_error_in_smooth_ground_and_is_never_much_worse(name):
    errors = bench_points.errors(name, n=12, finer=2, slower=1.3, count=32)
    cell, fitted = bench_points.rms(errors)
    assert (fitted < 1.05 * cell).all()
    # Also no single point, unless its cell happens to be far better than the others.
    assert (errors[1] < 1.2 * np.maximum(errors[0], cell[:, None])).all()
    if name in ("uniform", "smooth", "less rough", "graded"):
        assert fitted[1] < 0.35 * cell[1] and errors[1, 1].max() < 0.7 * cell[1]


@pytest.mark.serial
@pytest.mark.parametrize(("degree", "n"), [(5, 10), (6, 8)])
def test_a_fit_of_high_degree_is_no_worse_at_a_surface(degree, n):
    cell, fitted = bench_points.rms(bench_points.errors("surface", 2, degree, n, finer=2, count=24))
    assert (fitted < 1.05 * cell).all()


@pytest.mark.serial
@pytest.mark.parametrize(("degree", "size"), [(3, 0.25), (4, 0.4)])
def test_a_fitted_moment_follows_stokes_wherever_it_lies_in_its_cell(degree, size):
    box = lattice.create_box(MPI.COMM_WORLD, [(-1.2,) * 3, (1.2,) * 3], size)
    V = fem.functionspace(box, ml.element("tetrahedron", degree, shape=(3,)))
    medium, wavelet = {"density": 1, "vp": 1.6, "vs": 1}, wave.Ricker(1.3, delay=0.8)
    system, moment = wave.elastic(V, **medium), np.array([[5, 2, -3], [2, -9, 1], [-3, 1, 3]])
    # By reciprocity, the strains from one force are the traces of moments at all these points.
    station, force = np.array([0.25, 0.25, 0.2]), np.array([1, 0.5, -0.7])
    points = -station + np.random.default_rng(0).uniform(-0.1, 0.1, (12, 3))
    sets = [wave.Receivers(where, points, quantity="gradient") for where in (V, system)]
    source = wave.PointSource(system, station, wavelet, amplitude=force)
    recorded = wave.Dablain(system, (0, 1.3), sources=[source]).run(sets)
    exact = force @ point_moment(station - points, recorded[0].times, wavelet, moment, **medium)
    cell, fitted = (
        bench_points.rms(moment.ravel() @ each.values - exact) / bench_points.rms(exact.ravel())
        for each in recorded
    )
    assert fitted.max() < 0.5 * bench_points.rms(cell) and fitted.max() < 0.015


def test_fitted_points_are_reciprocal():
    system = layered(space(2, 3, 12, vector=True))
    a, b, wavelet = (0.3, 0.27), (0.7, 0.93), wave.Ricker(3, delay=0.6)
    moment, force = np.array([[1, 2], [2, -3]]), np.array([0.6, -1])

    def run(source, receivers):
        return wave.Dablain(system, (0, 1.2), sources=[source]).run(receivers).values[0]

    there = run(wave.MomentSource(system, a, wavelet, moment=moment), wave.Receivers(system, b))
    strain = wave.Receivers(system, a, quantity="strain")
    back = run(wave.PointSource(system, b, wavelet, amplitude=force), strain)
    assert mismatch(force @ there, [1, -3, 4] @ back) < 1e-10


def kinked(x):
    """A quartic on either side of y = 0.5, and its gradient."""
    values = power(x[:2], 4)
    values[[0, 2]] += (x[1] > 0.5) * np.array([x[1] - 0.5, 1 + 0 * x[1]])
    return values


@pytest.mark.parametrize("how", ["function", "conditional", "subdomains", "mass", "held"])
def test_own_forms_show_where_the_field_has_a_kink(how):
    V = space(2, 3, 12, jitter=0)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    step, dx, bcs = fem.Function(fem.functionspace(V.mesh, ("DG", 0))), ml.dx_stiffness(V), []
    step.interpolate(lambda x: 1 + (x[1] > 0.5))
    m, energy = u * v * ml.dx_mass(V), ufl.inner(ufl.grad(u), ufl.grad(v))
    a = energy * dx
    if how == "function":
        a = step * energy * dx
    elif how == "conditional":
        a = ufl.conditional(x[1] > 0.5, 2 + x[0], 1) * energy * dx
    elif how == "subdomains":
        cells = locate_entities(V.mesh, 2, lambda x: x[1] > 0.49)
        a += energy * dx(7, subdomain_data=meshtags(V.mesh, 2, cells, 7))
    elif how == "mass":
        m = step * u * v * ml.dx_mass(V)
    else:
        bcs = [
            fem.dirichletbc(
                0.0, fem.locate_dofs_geometrical(V, lambda x: abs(x[1] - 0.5) < 1e-9), V
            )
        ]
    points = np.array([(0.41, 0.43), (0.57, 0.56), (0.5, 0.2)])
    values = read(wave.from_forms(m, a, bcs=bcs), points, function(V, lambda x: kinked(x)[0]))
    assert mismatch(values, kinked(points.T).T) < 1e-11


def test_each_part_of_a_mixed_space_is_fitted_with_its_own_element():
    box = shuffled_box(2, 8)
    parts = [ml.element("triangle", 3), ml.element("triangle", 2, shape=(2,))]
    W = fem.functionspace(box, basix.ufl.mixed_element(parts))
    pairs = [*zip(ufl.TrialFunctions(W), ufl.TestFunctions(W), (W.sub(0), W.sub(1)))]
    m = sum(ufl.inner(u, v) * ml.dx_mass(V) for u, v, V in pairs)
    a = sum(ufl.inner(ufl.grad(u), ufl.grad(v)) * ml.dx_stiffness(V) for u, v, V in pairs)
    w, points = fem.Function(W), np.array([(0.45, 0.52), (0.6, 0.4)])
    w.sub(0).interpolate(lambda x: power(x[:2], 4)[0])
    w.sub(1).interpolate(lambda x: np.outer([1, -2], power(x[:2], 3)[0]))
    exact = np.column_stack([power(points.T, 4)[0], np.outer(power(points.T, 3)[0], [1, -2])])
    assert mismatch(wave.Receivers(wave.from_forms(m, a), points)(w), exact) < 1e-12


def test_a_point_on_a_held_boundary_reads_its_value():
    V = space(2, 3, 8)
    dofs = fem.locate_dofs_topological(V, 1, boundary(V.mesh))
    u = scatter(V)
    u.x.array[dofs] = 2
    receivers = wave.Receivers(uniform(V, bcs=[fem.dirichletbc(2.0, dofs, V)]), [(0.43, 1), (0, 0)])
    assert receivers(u) == pytest.approx(2, abs=1e-12)


@pytest.fixture(scope="module")
def sea():
    V = space(2, 3, 16, vector=True, jitter=0)

    def material(water, rock):
        return lambda x: np.where(x[1] > 0.25, water, rock)

    return wave.elastoacoustic(V, density=material(2, 5), vp=material(1, 3), vs=material(0, 1.5))


def test_a_number_drives_the_fluid_as_in_acoustics(sea):
    wavelet, points = wave.Ricker(6, delay=0.17), np.array([(0.5, 0.63), (0.52, 0.62)])
    # Two numbers for two points have the shape of a force too.
    source = wave.PointSource(sea, points, wavelet, amplitude=[1, 2])
    hydrophone = wave.Receivers(sea, [(0.7, 0.6)], quantity="pressure")
    traces = wave.Dablain(sea, (0, 0.5), sources=[source]).run(hydrophone)
    offsets = hydrophone.points - points
    exact = scalar_point_source(offsets, traces.times, wavelet, density=0.5, modulus=0.5)
    assert mismatch(traces.values[0], exact[0] + 2 * exact[1]) < 0.03


def test_patches_stay_in_their_medium_and_pressure_is_read_in_both(sea):
    stepper = wave.Dablain(sea, (0, 1))
    u, p = stepper.u.copy(), stepper.pressure.copy()
    u.interpolate(lambda x: np.outer([1, 0], power(x[:2], 4)[0] * (x[1] < 0.251)))
    p.interpolate(lambda x: power(x[:2], 4)[0] * (x[1] > 0.249))
    points = np.array([(0.4, 0.3), (0.6, 0.2), (0.5, 0.25), (0.5, 0.7)])
    value, by_x, _ = power(points.T, 4)
    pressure = np.where(points[:, 1] < 0.25, -5 * (3**2 - 1.5**2) * by_x, value)
    found = wave.Receivers(sea, points, quantity="pressure")(u, p)[:, 0]
    assert found[[0, 1, 3]] == pytest.approx(pressure[[0, 1, 3]], rel=1e-10)
    # On the sea bed, a hydrophone is in the water and a geophone in the rock.
    assert found[2] == pytest.approx(value[2], rel=1e-5)
    assert wave.Receivers(sea, points[1:3])(u)[:, 0] == pytest.approx(value[1:3], rel=1e-5)


def test_points_in_the_wrong_medium_are_explained(sea):
    water, rock, wavelet = (0.5, 0.6), (0.5, 0.1), wave.Ricker(3)
    with pytest.raises(ValueError, match=r'1 of 2 receiver .* fluid; .* number 1 .*"pressure"'):
        wave.Receivers(sea, [rock, water])
    with pytest.raises(ValueError, match=r"lie in the solid.*a vector in a solid"):
        wave.PointSource(sea, rock, wavelet)
    with pytest.raises(ValueError, match=r"lie in the fluid.*a vector in a fluid"):
        wave.MomentSource(sea, water, wavelet, moment=np.eye(2))
    with pytest.raises(ValueError, match="sea bed"):
        wave.Fibre(sea, [rock, water], gauge=0.1, spacing=0.1)


def test_fitted_receivers_go_on_from_a_state(sea):
    def stepper():
        source = wave.PointSource(sea, (0.5, 0.15), wave.Ricker(4, delay=0.2), amplitude=(1, 1))
        return wave.Dablain(sea, (0, 0.3), sources=[source])

    points = [(0.4, 0.1), (0.5, 0.3)]
    receivers = wave.Receivers(sea, points, quantity="pressure", names=["rock", "water"])
    whole, first, second = stepper().run(receivers), stepper(), stepper()
    first.run(receivers, until=0.15)
    second.state = first.state
    rest = second.run()
    assert rest.names == whole.names and mismatch(rest.values, whole.values) < 1e-12


@pytest.mark.serial
def test_a_few_points_make_no_array_of_the_size_of_the_mesh():
    V = space(2, 6, 150, vector=True)
    system, points = uniform(V), np.random.default_rng(0).random((4, 2))
    wave.Receivers(V, points)  # The mesh's own tables, which all points share.
    tracemalloc.start()
    wave.MomentSource(system, points[0], wave.Ricker(1), moment=np.eye(2))
    wave.Receivers(system, points, quantity="stress")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * V.dofmap.index_map.size_local


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:Source")
def test_the_benchmark_runs(capsys):
    bench_points.main(["uniform", "--boxes=8", "--finer=2", "--scalar"])
    assert float(capsys.readouterr().out.split()[-1]) < 0.5
    bench_points.main(["--setup=2", "--boxes=2"])
    assert capsys.readouterr().out.count("ms a step") == 3
