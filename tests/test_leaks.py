"""No public call keeps a mesh, a PETSc object or a communicator once its results are dropped.

The garbage collector is off: it runs at other moments on each rank, and too rarely for memory that
Python does not count. So a reference cycle of ours is a leak too.
"""

import gc
import weakref

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.io import XDMFFile

import basix_masslump as ml
from basix_masslump import adjoint, io, lattice, meshing, wave
from helpers.meshes import shuffled_box
from helpers.systems import boundary, bump, mismatch, noise, space, times, uniform

# The meshes are far too coarse for the waves and the layers.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BOX = [(0, 0), (1, 1)]
POINTS = [(0.45, 0.4), (0.55, 0.45)]


def free_communicators():
    """Count how many more this process can make. MPICH has about 2,000, and Open MPI 65,000."""
    taken = []
    try:
        while len(taken) < 2**17:
            taken.append(MPI.COMM_SELF.Dup())
        pytest.skip("This MPI has too many communicators to count them")
    except MPI.Exception:
        return len(taken)
    finally:
        for comm in taken:
            comm.Free()


def petsc_objects():
    return sum(issubclass(type(each), PETSc.Object) for each in gc.get_objects())


def leaks(job, folder, collect=False):
    """Return what is left of a job and its mesh. The counts are exact, so one call shows a leak."""
    # PETSc and MPI-IO each take a communicator for good when they are first used.
    io.write_checkpoint(folder / "first", wave.Dablain(uniform(space(2, 2, 2)), (0, 1), dt=0.01))
    gc.freeze()  # What exists now is neither counted nor collected.
    gc.disable()
    try:
        communicators, objects = free_communicators(), petsc_objects()
        V = space(2, 2, 6, vector=True, transform=lambda x: x**1.5)
        mesh = weakref.ref(V.mesh)
        job(V, folder)
        del V
        found = {"PETSc objects": petsc_objects() - objects}
        if collect:
            gc.collect()
        found["meshes"] = mesh() is not None
        found["communicators"] = communicators - free_communicators()
    finally:
        gc.enable()
        gc.unfreeze()
    found = {name: MPI.COMM_WORLD.allreduce(count, MPI.MAX) for name, count in found.items()}
    return {name: count for name, count in found.items() if count}


def shot(system, **options):
    source = wave.PointSource(system, POINTS[0], wave.Ricker(2), amplitude=(1, 0))
    stepper = wave.Dablain(system, (0, 0.02), sources=[source], **options)
    stepper.run(wave.Receivers(system, POINTS))
    stepper.velocity(), stepper.energy()
    return stepper


def matrices(V, folder):
    system = uniform(V, absorbing=boundary(V.mesh))
    times(system.stiffness, noise(system)), times(system.damping, noise(system))


def equations(V, folder):
    Q = space(2, 2, mesh=V.mesh)
    wave.acoustic(Q, density=1, speed=wave.Grid(np.ones((2, 2)), origin=(0, 0), spacing=1))
    wave.scalar(Q, density=lambda x: 1 + x[0], modulus=1, kernel="exact")
    wave.anisotropic(V, density=1, voigt=np.eye(3), absorbing=wave.buried_facets(V.mesh))


def figures(V, folder):
    system = uniform(V)
    wave.survey(system), wave.stable_step(system, local_steps=True)


def fused_loop(V, folder):
    shot(uniform(V, absorbing=boundary(V.mesh), damping=wave.sponge(BOX, 1, 1)), local_steps=True)


def own_forms(V, folder):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    m = ufl.inner(u, v) * ml.dx_mass(V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ml.dx_stiffness(V)
    shot(wave.from_forms(m, a))
    shot(wave.from_forms(m, a, damping=a, kernel="forms"))  # It takes a solver.


def acquisition(V, folder):
    system = uniform(V, bcs=[bc := fem.dirichletbc(np.ones(2), np.arange(0, dtype=np.int32), V)])
    sources = [wave.MomentSource(system, POINTS[0], wave.Ricker(2), moment=np.eye(2))]
    receivers = [
        wave.Receivers(system, wave.on_surface(V.mesh, [0.5]), quantity="stress"),
        wave.Fibre(V, POINTS, gauge=0.05, spacing=0.05),
    ]
    wave.Driven(bc, np.sin)
    wave.Dablain(system, (0, 0.02), sources=sources).run(receivers, gather=0)


def fluid_and_solid(V, folder):
    shot(wave.elastoacoustic(V, density=1, vp=2, vs=lambda x: 1.0 * (x[1] < 0.7)))


def attenuation_and_pml(V, folder):
    layer = wave.PML([(0.2, 0.2), (0.7, 0.7)], 2)
    shot(uniform(V, attenuation=wave.Attenuation((1, 4), q=30), pml=layer))


def gradient(V, folder):
    vp = wave.Grid(np.full((2, 2), 2.0), origin=(0, 0), spacing=1)
    system = wave.elastic(V, density=1, vp=vp, vs=1)
    source = wave.PointSource(system, POINTS[0], wave.Ricker(2), amplitude=(1, 0))
    misfit = adjoint.least_squares(wave.Traces([0, 1], POINTS, np.ones((2, 2, 2))))
    receivers = wave.Receivers(system, POINTS)
    adjoint.gradient(system, (0, 0.02), [source], receivers, misfit, wrt=("vp", "vs"))


def checkpoints(V, folder):
    stepper = shot(uniform(V))
    with io.checkpoint_on_signal(folder / "run", stepper):
        io.write_checkpoint(folder / "run", stepper)
    io.read_checkpoint(folder / "run", stepper)
    io.write_traces(folder / "traces.npz", stepper.traces, V.mesh.comm)


def snapshots(V, folder):
    stepper = wave.Dablain(uniform(V), (0, 0.01), u0=bump(V))
    for name in "a.pvd", "a.vtkhdf":
        io.SnapshotWriter(folder / name, stepper.u)(stepper)


def meshes(V, folder):
    io.read_mesh(folder / "a.xdmf", V.mesh.comm)
    io.balance(V.mesh, np.ones(V.mesh.topology.index_map(2).size_local))
    lattice.create_rectangle(V.mesh.comm, BOX, 0.3)
    lattice.create_box(V.mesh.comm, [(0, 0, 0), (1, 1, 1)], 0.5)


def mesher(V, folder):
    meshing.for_waves(V.mesh.comm, BOX, 1, 0.5, V.ufl_element())


def groups_of_ranks(V, folder):
    """Each new group of ranks costs one communicator for PETSc, but the same group no more."""
    comm = V.mesh.comm.Split(0, V.mesh.comm.rank)
    shot(uniform(space(2, 2, 3, vector=True, comm=comm)))
    comm.Free()


def refusals(V, folder):
    """The traceback of an error holds the frames that it passed, and they must not hold it."""
    for call in (
        lambda: uniform(V, damping=lambda x: x[0] - 0.1),
        lambda: wave.Receivers(V, [(2, 2)]),
        lambda: wave.Dablain(uniform(V), (0, 1)).run(callback=lambda _: int("")),
    ):
        try:
            call()
        except ValueError:
            continue
        pytest.fail("It was not refused.")


JOBS = [matrices, equations, figures, fused_loop, own_forms, acquisition, fluid_and_solid]
JOBS += [attenuation_and_pml, gradient, checkpoints, snapshots, meshes, groups_of_ranks, refusals]


@pytest.mark.parametrize("job", [*JOBS, pytest.param(mesher, marks=pytest.mark.gmsh)])
def test_nothing_is_left_behind(comm, folder, job):
    with XDMFFile(comm, folder / "a.xdmf", "w") as file:
        file.write_mesh(shuffled_box(2, 2))
    # A form, and a call of Function.interpolate, make cycles within UFL and DOLFINx.
    assert not leaks(job, folder, collect=job in (own_forms, snapshots))


def test_each_kind_of_leak_is_noticed(folder):
    kept = []
    found = leaks(lambda V, _: kept.append(uniform(V)), folder)
    assert found.keys() == {"meshes", "communicators", "PETSc objects"}


def test_a_stiffness_outlives_its_system_while_petsc_uses_it(comm):
    system = uniform(space(2, 2, 2))
    x, solver = noise(system), PETSc.KSP().create(system.stiffness.comm)
    expected = times(system.stiffness, x)
    solver.setOperators(system.stiffness)
    del system
    assert mismatch(times(solver.getOperators()[0], x), expected) == 0
