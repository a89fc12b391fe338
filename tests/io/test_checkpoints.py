import json
import signal
import struct
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import basix_masslump as ml
from basix_masslump import io, wave
from basix_masslump._parallel._numbering import InputOrder
from helpers.meshes import CELLS, box_arrays, from_arrays, shuffled_box

# Never write this file again: it stands for the checkpoints that users already have.
VERSION_1 = Path(__file__).with_name("version1.ckpt")
TRACES = wave.Traces([0.5, 0.625], [[0.25, 0.5]], [[[1, 2], [3, 4]]])


def holder(V, filled=True, order=4):
    """As much of a stepper as a checkpoint sees, with a field that depends only on position."""
    u = fem.Function(V, dtype=V.mesh.geometry.x.dtype)
    for k, part in enumerate(u.split() if V.ufl_element().is_mixed else [u]):
        size = part.function_space.value_size
        part.interpolate(lambda x, k=k, n=size: np.outer(1 + k + np.arange(n), [1, 0.3, 0.07] @ x))
    values = filled * u.x.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]
    state = wave.State(0.5, 0.125, 1, values.astype(float), values.astype(float) ** 2, TRACES)
    return SimpleNamespace(
        system=SimpleNamespace(function_space=V), order=order, state=state if filled else None
    )


def check_restores(path, V, tolerance=1e-12):
    restored, expected = holder(V, filled=False), holder(V).state
    io.read_checkpoint(path, restored)
    state = restored.state
    assert (state.start, state.dt, state.step) == (0.5, 0.125, 1)
    for name in ("times", "points", "values"):
        assert np.array_equal(getattr(state.traces, name), getattr(TRACES, name))
    assert np.allclose(state.u, expected.u, rtol=0, atol=tolerance)
    assert np.allclose(state.increment, expected.increment, rtol=0, atol=10 * tolerance)


def two_triangles(comm=MPI.COMM_WORLD, degree=3, shape=(2,)):
    points = np.array([[0, 0], [1, 0], [0, 1], [1.5, 1.25]])
    mesh = from_arrays(comm, points, np.array([[2, 0, 1], [1, 3, 2]]))
    return fem.functionspace(mesh, ml.element("triangle", degree, shape=shape))


def check_other_ranks(comm, folder, on_root, space, tolerance=1e-12):
    shared, alone = space(comm), space(MPI.COMM_SELF)
    io.write_checkpoint(folder / "new" / "shared", holder(shared))
    on_root(io.write_checkpoint, folder / "alone", holder(alone))
    check_restores(folder / "new" / "shared", alone, tolerance)
    check_restores(folder / "alone", shared, tolerance)
    unknowns = shared.dofmap.index_map.size_global * shared.dofmap.index_map_bs
    assert 0 < (folder / "alone").stat().st_size - 16 * unknowns < 5000
    assert abs(InputOrder(shared).count - shared.dofmap.index_map.size_global / comm.size) < 1


@pytest.mark.parametrize("data", ml.definitions(), ids=lambda d: f"{d.cell}-{d.name}")
def test_every_element_moves_between_partitions(comm, folder, on_root, data):
    element = ml.element(data, shape=(2,) if data.degree % 2 else None)

    def space(comm):
        return fem.functionspace(shuffled_box(data.dimension, 2, comm=comm), element)

    check_other_ranks(comm, folder, on_root, space)


@pytest.mark.parametrize(("dim", "dtype"), [(2, np.float32), (3, np.float64)])
def test_mixed_spaces_and_ghost_cells(comm, folder, on_root, dim, dtype):
    parts = [
        ml.element(CELLS[dim], 3, shape=(dim,), dtype=dtype),
        ml.element(CELLS[dim], 2, dtype=dtype),
        basix.ufl.element("DG", CELLS[dim], 0, dtype=dtype),
    ]

    def space(comm):
        mesh = shuffled_box(dim, 2, comm=comm, ghosted=comm.size > 1, dtype=dtype)
        return fem.functionspace(mesh, basix.ufl.mixed_element(parts))

    check_other_ranks(comm, folder, on_root, space, 1e3 * np.finfo(dtype).eps)


@pytest.mark.serial
def test_numbering_of_the_points_does_not_matter(comm, folder):
    """Reversing it turns edges and faces, as another partition does."""
    points, cells = box_arrays(3, 2)
    meshes = from_arrays(comm, points, cells), from_arrays(comm, points[::-1], cells.max() - cells)
    V, W = (fem.functionspace(mesh, ml.element("tetrahedron", 4)) for mesh in meshes)
    io.write_checkpoint(folder / "run", holder(V))
    check_restores(folder / "run", W)


def test_version_1_stays_readable():
    check_restores(VERSION_1, two_triangles())


def test_the_layout_is_as_documented(folder):
    io.write_checkpoint(folder / "run", holder(two_triangles(degree=1, shape=None)))
    data = (folder / "run").read_bytes()
    magic, version, length, _ = struct.unpack_from("<8sIII", data)
    assert (magic, version, json.loads(data[20 : 20 + length])["unknowns"]) == (b"MASSLUMP", 1, 4)
    traces, field = np.split(np.frombuffer(data, "<f8", offset=20 + length), [8])
    assert traces.tolist() == [0.5, 0.625, 0.25, 0.5, 1, 2, 3, 4]
    u = np.array([0.3, 0, 1, 1.875])  # At the points 2, 0, 1 and 3.
    assert np.allclose(field.reshape(-1, 2), np.c_[u, u**2])


def shot(comm, dim):
    """A system with an absorbing boundary, its sources and its receivers."""
    mesh = shuffled_box(dim, 2, comm=comm)
    mesh.topology.create_connectivity(dim - 1, dim)
    absorbing = dmesh.exterior_facet_indices(mesh.topology)
    V = fem.functionspace(mesh, ml.element(CELLS[dim], 3, shape=(2,) if dim == 2 else None))
    if dim == 2:
        system = wave.elastic(V, density=1, vp=1, vs=0.5, absorbing=absorbing)
    else:
        system = wave.acoustic(V, density=1, speed=1, absorbing=absorbing)
    amplitude = (1, 2) if dim == 2 else 1
    source = wave.PointSource(V, [0.4] * dim, wave.Ricker(3, delay=0.1), amplitude=amplitude)
    return system, [source], wave.Receivers(V, [[0.6] * dim, [0.2] * dim])


@pytest.fixture(scope="module")
def shots():
    return {dim: (shot(MPI.COMM_WORLD, dim), shot(MPI.COMM_SELF, dim)) for dim in (2, 3)}


@pytest.mark.parametrize(("dim", "order"), [(2, 2), (3, 4), (2, 6), (3, 8)])
def test_a_resumed_and_extended_run_equals_the_unbroken_one(folder, shots, dim, order):
    def stepper(problem, end, dt=0.01):
        return wave.Dablain(problem[0], (0, end), order=order, dt=dt, sources=problem[1])

    shared, alone = shots[dim]
    expected = stepper(alone, 0.3).run(alone[2])
    first = stepper(shared, 0.15)
    first.run(shared[2], until=0.12)
    io.write_checkpoint(folder / "run", first)
    for problem in (shared, alone):
        second = stepper(problem, 0.3, dt=0.007)
        io.read_checkpoint(folder / "run", second)
        assert (second.t, second.dt) == (first.t, first.dt)
        traces = second.run(problem[2])
        assert np.allclose(traces.times, expected.times, rtol=0, atol=1e-14)
        assert abs(traces.values - expected.values).max() < 1e-11 * abs(expected.values).max()


def test_a_mixed_run_without_receivers_resumes(folder):
    element = ml.element("triangle", 2)
    W = fem.functionspace(shuffled_box(2, 2), basix.ufl.mixed_element([element, element]))
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    stiffness = ufl.inner(ufl.grad(u), ufl.grad(v)) + (u[0] - u[1]) * (v[0] - v[1])
    system = wave.from_forms(ufl.inner(u, v) * ml.dx_mass(W), stiffness * ml.dx_stiffness(W))
    u0 = fem.Function(W)
    u0.sub(0).interpolate(lambda x: np.sin(3 * x[0]))
    first, second = wave.Dablain(system, (0, 0.3), u0=u0), wave.Dablain(system, (0, 0.3))
    first.run(until=0.1)
    io.write_checkpoint(folder / "run", first)
    io.read_checkpoint(folder / "run", second)
    assert first.run() is None and second.run() is None
    assert np.array_equal(first.u.x.array, second.u.x.array)


def test_a_stepper_that_ends_too_soon_is_untouched(folder, shots):
    system, sources, _ = shots[2][0]
    long, short = (wave.Dablain(system, (0, t), dt=0.01, sources=sources) for t in (0.1, 0.05))
    long.run()
    io.write_checkpoint(folder / "run", long)
    with pytest.raises(ValueError, match=r"resume from .*run.*later end"):
        io.read_checkpoint(folder / "run", short)
    assert short.t == 0 and not short.state.u.any()


def test_other_problems_are_refused(comm, folder):
    points, cells = box_arrays(2, 2)
    nudged = points.copy()
    nudged[4, 1] += 1e-9
    cubic = ml.definition("triangle", 3)
    weight, (a, b, _) = cubic.mass[-1][0], sorted(cubic.mass[-1].point)
    moved = replace(cubic, mass=[*cubic.mass[:-1], (weight, (a + 0.01, b + 0.01, 0.98 - a - b))])

    def problem(arrays=(points, cells), element=cubic, shape=None, order=4, filled=False):
        V = fem.functionspace(from_arrays(comm, *arrays), ml.element(element, shape=shape))
        return holder(V, filled, order)

    io.write_checkpoint(folder / "run", problem(filled=True))
    for change, message in [
        ({"arrays": box_arrays(2, 3)}, "another mesh, of 8 cells, but the stepper has 18"),
        ({"arrays": (nudged, cells)}, "another mesh"),
        ({"arrays": (points, cells[::-1])}, "another mesh"),
        ({"arrays": (points, cells[:, ::-1])}, "another mesh"),
        ({"element": ml.definition("triangle", 2)}, "another element, 3n12, but .* 2n7"),
        ({"element": moved}, "another element, of the same name"),
        ({"shape": (2,)}, r"another shape, \(\), but .* \(2,\)"),
        ({"order": 6}, "another time order, 4, but the stepper has 6"),
    ]:
        other = problem(**change)
        with pytest.raises(ValueError, match=f"run': it is from .*{message}"):
            io.read_checkpoint(folder / "run", other)
        assert other.state is None


@pytest.fixture
def refuses(folder, on_root):
    stepper = holder(two_triangles(), filled=False)

    def check(content, message):
        on_root((folder / "bad").write_bytes, content)
        with pytest.raises(ValueError, match=f"bad': .*({message})"):
            io.read_checkpoint(folder / "bad", stepper)
        assert stepper.state is None

    return check


@pytest.mark.serial
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=10)
@given(st.integers(1, VERSION_1.stat().st_size - 1), st.integers(0, 7))
def test_any_cut_and_any_flipped_bit_is_noticed(refuses, at, bit):
    content = bytearray(VERSION_1.read_bytes())
    refuses(content[:at], "truncated")
    content[at] ^= 1 << bit
    refuses(content, "corrupt|version")


def test_damage_is_named(refuses, folder):
    content = VERSION_1.read_bytes()
    field = len(content) - 16 * 40
    refuses(b"", "empty")
    refuses(b"\x80\x04 a pickle", "not a checkpoint")
    refuses(content[:8] + b"\2" + content[9:], "version 2.*Upgrade")
    refuses(content + b"\0", "corrupt")
    refuses(content.replace(b'"step": 1', b'"step": 2'), "header does not match")
    refuses(content[: field - 1] + b"\0" + content[field:], "traces do not match")
    refuses(content[:-32] + content[-16:] + content[-32:-16], "field does not match")
    with pytest.raises(FileNotFoundError, match="absent"):
        io.read_checkpoint(folder / "absent", holder(two_triangles()))


@pytest.mark.parametrize("room", [0, 0.5, 0.99])
def test_a_full_disk_loses_nothing(comm, folder, full_disk, room):
    V, path = two_triangles(), folder / "run"
    stepper = holder(V)
    io.write_checkpoint(path, stepper)
    stepper.state = replace(stepper.state, step=2)
    with pytest.raises(OSError, match="Cannot write"), full_disk(int(room * path.stat().st_size)):
        io.write_checkpoint(path, stepper)
    check_restores(path, V)
    assert list(folder.iterdir()) == [path]


@pytest.mark.serial
def test_a_writer_that_is_killed_loses_nothing(folder):
    V, path = two_triangles(), folder / "run"
    io.write_checkpoint(path, holder(V))
    limit = path.stat().st_size - 100
    # The kernel kills the writer as it reaches this size, which is in the middle of the field.
    script = f"""if True:
        import resource, signal, sys
        sys.path[:0] = {[*map(str, Path(__file__).parents[:3])]!r}
        from test_checkpoints import holder, io, replace, two_triangles
        stepper = holder(two_triangles())
        stepper.state = replace(stepper.state, step=2)
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
        io.write_checkpoint({str(path)!r}, stepper)
    """
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGXFSZ
    assert (folder / ".run.partial").stat().st_size == limit
    check_restores(path, V)
    io.write_checkpoint(path, holder(V))
    assert list(folder.iterdir()) == [path]
