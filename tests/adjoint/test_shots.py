"""Memory, ranks, and what `gradient` refuses."""

import tracemalloc

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import basix_masslump as ml
from basix_masslump import adjoint, wave
from helpers.gradients import POINTS, Shot, force, function, grid, points, squares
from helpers.meshes import shuffled_box
from helpers.systems import boundary, mismatch, space

serial = pytest.mark.serial


@serial
def test_checkpoints_give_the_gradient_of_stored_fields():
    mesh = shuffled_box(2, 8, transform=lambda x: [1, 1.8] * x)
    options = {"pml": wave.PML([(-1, -1), (2, 1)], 1.5), "dtype": np.float32}
    materials = {"density": 2, "vp": grid(2), "vs": grid(1), "q": 30}
    shot = Shot(wave.elastic, space(2, 3, mesh=mesh, vector=True), materials, options)
    value, stored = shot.gradient()
    with pytest.raises(ValueError, match="a checkpoint and a sample take") as error:
        shot.gradient(memory=100)
    least = int(str(error.value).split("take ")[1].split(".")[0].replace(",", ""))
    again, recomputed = shot.gradient(memory=4 * least)
    assert value == again == pytest.approx(shot.misfit(shot.traces(shot.system()))[0], rel=1e-5)
    assert all(mismatch(recomputed[name], stored[name]) < 1e-6 for name in materials)


@serial
def test_memory_does_not_grow_with_the_steps():
    system = wave.acoustic(space(2, 3, 24), density=1, speed=1)
    size, peaks = 8 * system.mass.size, {}
    sources, receivers = force(system, wavelet=wave.Ricker(6)), points(system)
    for end, memory in (0.6, None), (1, 40 * size), (3, 40 * size), (3, None):
        tracemalloc.start()
        adjoint.gradient(system, (0, end), sources, receivers, squares, wrt="speed", memory=memory)
        peaks[end, memory is None] = tracemalloc.get_traced_memory()[1] / size
        tracemalloc.stop()
    assert peaks[3, False] < peaks[1, False] + 5 and peaks[3, True] > peaks[3, False] + 60


@serial
def test_too_little_memory_draws_advice_that_is_enough():
    shot = Shot(wave.scalar, space(2, 3, 5), {"density": 1, "modulus": 1})
    with pytest.warns(UserWarning, match="is repeated up to") as caught:
        shot.gradient(memory=6 * 8 * shot.system().mass.size)
    shot.gradient(memory=float(str(caught[0].message).split("memory=")[2].split()[0]))


@serial
@pytest.mark.filterwarnings("error")
def test_a_rough_residual_is_not_taken_for_a_wavelet():
    def spike(traces):
        derivative = np.zeros_like(traces.values)
        derivative[..., -3] = 1
        return np.vdot(derivative, traces.values), derivative

    system = wave.acoustic(space(2, 3, 8), density=1, speed=1)
    sources = force(system, wavelet=wave.Ricker(1))
    by = adjoint.gradient(system, (0, 1.5), sources, points(system), spike, wrt="speed")[1]
    assert by["speed"] != 0


def shots_on(comm, numbers):
    """The sums over some shots, and the product of a Function's gradient with its values."""
    mesh = shuffled_box(2, 5, comm=comm)
    V, density, total = space(2, 3, mesh=mesh, vector=True), function(mesh, 2), 0
    system = wave.elastic(V, density=density, vp=grid(2), vs=1, absorbing=boundary(mesh))
    receivers = wave.Receivers(system, POINTS[:, :2], quantity="stress")
    for number in numbers:
        source = wave.PointSource(
            system, (0.3 + 0.2 * number, 0.45), wave.Ricker(1), amplitude=(0, 1)
        )
        wrt = "density", "vp", "vs"
        value, by = adjoint.gradient(system, (0, 2.5), [source], receivers, squares, wrt=wrt)
        copy = density.copy()
        copy.x.array[:] = by["density"]
        copy.x.scatter_forward()
        assert (copy.x.array == by["density"]).all()
        owned = density.function_space.dofmap.index_map.size_local
        along = comm.allreduce(by["density"][:owned] @ density.x.array[:owned])
        total = total + np.array([value, along, by["vs"], *by["vp"].ravel()])
    return total


def test_all_ranks_and_groups_of_them_give_the_gradient_of_one(comm):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    alone = shots_on(MPI.COMM_SELF, [0, 1])
    assert mismatch(shots_on(comm, [0, 1]), alone) < 1e-9
    group = comm.Split(comm.rank % 2)
    share = shots_on(group, [comm.rank % 2])
    assert mismatch(comm.allreduce(share * (group.rank == 0)), alone) < 1e-9
    group.Free()


def test_all_physics_from_checkpoints_is_the_same_on_any_ranks(comm):
    if comm.size == 1:
        pytest.skip("needs several ranks")

    def pinched(x):
        return np.column_stack([np.interp(x[:, 0], [0, 0.6, 0.8, 1], [0, 0.7, 0.73, 1]), x[:, 1]])

    def found(comm, **options):
        mesh = shuffled_box(2, 5, comm=comm, jitter=0, transform=pinched)
        vs = wave.Grid([[1.0, 1, 0, 0]], axes=[[0], (0, 0.4, 0.8, 1)], method="nearest")
        loss = wave.Attenuation((0.4, 4), q=grid(30))
        V, materials = space(2, 3, mesh=mesh, vector=True), {"density": 2, "vp": grid(2), "vs": vs}
        system = wave.elastoacoustic(V, **materials, attenuation=loss, absorbing=boundary(mesh))
        receivers = wave.Receivers(system, POINTS[:, :2], quantity="pressure")
        shot = (
            system,
            (0, 1),
            force(system, wavelet=wave.Ricker(1.5, delay=0.4)),
            receivers,
            squares,
        )
        options |= {"wrt": [*materials, "q"], "local_steps": True, "dt": 0.01}
        return adjoint.gradient(*shot, **options)[1]

    alone, shared = found(MPI.COMM_SELF), found(comm, memory=4e5)
    assert all(mismatch(shared[name], alone[name]) < 1e-8 for name in alone)


def test_a_rank_without_cells():
    def by_numbers(comm):
        mesh = shuffled_box(2, 1, comm=comm)
        options = {"absorbing": boundary(mesh), "damping": 0.1}
        system = wave.acoustic(
            space(2, 3, mesh=mesh), density=function(mesh, 1), speed=1, **options
        )
        shot = system, (0, 9), force(system, wavelet=wave.Ricker(0.3)), points(system), squares
        return adjoint.gradient(*shot, wrt=("speed", "density", "damping"))[1]["speed"]

    assert by_numbers(MPI.COMM_WORLD) == pytest.approx(by_numbers(MPI.COMM_SELF), rel=1e-9)


def failing(traces):
    if MPI.COMM_WORLD.rank == 0:
        raise ZeroDivisionError("on one rank")
    return squares(traces)


@pytest.mark.parametrize(
    ("built", "given", "cause"),
    [
        ({"speed": lambda x: 1 + x[0]}, {}, "speed is a callable.*wave.Grid"),
        ({"kernel": "exact"}, {}, 'kernel="exact"'),
        ({}, {"wrt": ("vp",)}, "density, speed; not"),
        ({}, {"wrt": ()}, "wrt must name"),
        ({}, {"memory": -1}, "positive number of bytes"),
        ({}, {"misfit": None}, "must be a callable"),
        ({}, {"misfit": lambda traces: 1.0}, "must return a pair"),
        ({}, {"misfit": lambda traces: (1, traces.values[0])}, "shape of traces.values"),
        ({}, {"misfit": lambda traces: (1, np.nan * traces.values)}, "not finite"),
        ({}, {"misfit": failing}, "on one rank"),
        ({}, {"dt": 1}, "above the stable step"),
    ],
)
def test_faults_are_refused_on_every_rank(built, given, cause):
    system = wave.acoustic(space(2, 3, 4), **{"density": 1, "speed": 1} | built)
    arguments = {"misfit": squares, "wrt": "speed"} | given
    with pytest.raises((TypeError, ValueError, ZeroDivisionError), match=cause):
        adjoint.gradient(system, (0, 1), force(system), points(system), **arguments)


@serial
def test_expressions_and_forms_are_refused_with_the_way_round():
    V = space(2, 3, 4)
    u, v, speed = ufl.TrialFunction(V), ufl.TestFunction(V), 2 * function(V.mesh, 1)
    own = wave.from_forms(u * v * ml.dx_mass(V), ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    cases = (own, "wave.scalar"), (wave.acoustic(V, density=1, speed=speed), "UFL.*interpolate")
    for system, cause in cases:
        with pytest.raises((TypeError, ValueError), match=cause):
            adjoint.gradient(system, (0, 1), force(system), points(system), squares, wrt="speed")


@serial
def test_scaling_all_of_the_equation_scales_the_field():
    V = space(2, 3, 4)
    system = wave.scalar(
        V, density=fem.Constant(V.mesh, 2.0), modulus=3, absorbing=boundary(V.mesh)
    )
    shot = system, (0, 3), force(system, wavelet=wave.Ricker(1)), points(system), squares
    value, by = adjoint.gradient(*shot, wrt=("density", "modulus"), order=2)
    assert isinstance(by["density"], float)
    assert 2 * by["density"] + 3 * by["modulus"] == pytest.approx(-2 * value, rel=1e-3)
