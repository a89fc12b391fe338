import errno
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
from dolfinx import fem, la
from dolfinx import mesh as dmesh
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import basix_masslump as ml
from basix_masslump import io, wave
from basix_masslump._parallel._numbering import InputOrder
from basix_masslump.io._checkpoints import _reader, _writer
from basix_masslump.wave._systems import Part
from helpers.meshes import CELLS, box_arrays, from_arrays, shuffled_box
from helpers.messages import no_warning
from helpers.systems import bump, mismatch, space, uniform

# Never write these files again: they stand for the checkpoints that users already have.
VERSION_1, VERSION_2 = (Path(__file__).with_name(f"version{n}.ckpt") for n in (1, 2))
TRACES = wave.Traces([0.5, 0.625], [[0.25, 0.5]], [[[1, 2], [3, 4]]])

# The meshes are tiny, since runs are only compared with each other.
pytestmark = pytest.mark.filterwarnings("ignore:Source 0 has half of its wavelet")


def holder(V, filled=True, order=4):
    """As much of a stepper as a checkpoint sees, with a field that depends only on position."""
    u = fem.Function(V, dtype=V.mesh.geometry.x.dtype)
    for k, part in enumerate(u.split() if V.ufl_element().is_mixed else [u]):
        size = part.function_space.value_size
        part.interpolate(lambda x, k=k, n=size: np.outer(1 + k + np.arange(n), [1, 0.3, 0.07] @ x))
    values = filled * u.x.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]
    state = wave.State(0.5, 0.125, 1, values.astype(float), values.astype(float) ** 2, TRACES)
    state = state if filled else replace(state, step=0, traces=None)
    return SimpleNamespace(system=SimpleNamespace(function_space=V), order=order, state=state)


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


def check_other_ranks(comm, folder, on_root, make, tolerance=1e-12):
    shared, alone = make(comm), make(MPI.COMM_SELF)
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

    def make(comm):
        return fem.functionspace(shuffled_box(data.dimension, 2, comm=comm), element)

    check_other_ranks(comm, folder, on_root, make)


@pytest.mark.parametrize(("dim", "dtype"), [(2, np.float32), (3, np.float64)])
def test_mixed_spaces_and_ghost_cells(comm, folder, on_root, dim, dtype):
    parts = [
        ml.element(CELLS[dim], 3, shape=(dim,), dtype=dtype),
        ml.element(CELLS[dim], 2, dtype=dtype),
        basix.ufl.element("DG", CELLS[dim], 0, dtype=dtype),
    ]

    def make(comm):
        mesh = shuffled_box(dim, 2, comm=comm, ghosted=comm.size > 1, dtype=dtype)
        return fem.functionspace(mesh, basix.ufl.mixed_element(parts))

    check_other_ranks(comm, folder, on_root, make, 1e3 * np.finfo(dtype).eps)


@pytest.mark.serial
def test_numbering_of_points_and_cells_does_not_matter(comm, folder):
    """Reversing it turns edges and faces, as another partition does."""
    points, cells = box_arrays(3, 2)
    others = points[::-1], cells.max() - cells[::-1]
    meshes = from_arrays(comm, points, cells), from_arrays(comm, *others)
    V, W = (fem.functionspace(mesh, ml.element("tetrahedron", 4)) for mesh in meshes)
    io.write_checkpoint(folder / "run", holder(V))
    check_restores(folder / "run", W)


def test_version_1_stays_readable():
    check_restores(VERSION_1, two_triangles())


def test_version_2_stays_readable():
    check_remembers(VERSION_2, two_triangles())


def mix(word):
    word = (word + 0x9E3779B97F4A7C15) % 2**64
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
    return word ^ word >> 31


def test_the_layout_is_as_documented(folder):
    io.write_checkpoint(folder / "run", remembering(two_triangles(degree=1, shape=None)))
    data = (folder / "run").read_bytes()
    magic, version, length, _ = struct.unpack_from("<8sIII", data)
    header, at, arrays = json.loads(data[20 : 20 + length]), 20 + length, {}
    assert (magic, version, header["unknowns"], at % 8) == (b"MASSLUMP", 2, 4, 0)
    for name, entry in header["arrays"].items():
        values = np.frombuffer(data, "<f8", np.prod(entry["shape"]), at)
        arrays[name], at = values.reshape(entry["shape"]), at + values.nbytes
        words = enumerate(values.view("<u8").tolist())
        assert sum(mix(mix(i) ^ bits) for i, bits in words) % 2**64 == entry["digest"]
    assert at == len(data) and arrays["traces/0/values"].tolist() == [[[1, 2], [3, 4]]]

    def key(cell):
        words = [0] * 3
        for column in np.c_[cell, np.zeros(3)].T:
            words = [mix(w ^ bits) for w, bits in zip(words, column.view("u8").tolist())]
        return sum(words) % 2**64

    cells = sorted([[(0, 1), (0, 0), (1, 0)], [(1, 0), (1.5, 1.25), (0, 1)]], key=key)
    x = np.array(list(dict.fromkeys(cells[0] + cells[1])))
    u = x @ [1, 0.3]
    assert np.allclose(arrays["field"], np.c_[u, u**2])
    numbers = arrays["memory/by node/numbers"].astype(int)
    assert sorted(numbers) == numbers.tolist() and len(numbers) == 3
    assert np.allclose(arrays["memory/by node/values"], x[numbers])


def remembering(V, filled=True, side=1, width=2):
    """A holder with arrays for the cells on one side, and for their nodes, which ghosts share."""
    stepper, mesh, nodes = holder(V, filled), V.mesh, V.dofmap.index_map
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    x = V.tabulate_dof_coordinates()
    cells = cells[side * (x[V.dofmap.list[cells], 0].mean(axis=1) - 0.5) > 0]
    copies = la.vector(nodes)
    copies.array[V.dofmap.list[cells]] = 1
    rows = np.flatnonzero(copies.array)
    copies.scatter_reverse(la.InsertMode.add)
    copies.scatter_forward()
    rows = np.union1d(rows, np.flatnonzero(copies.array[: nodes.size_local]))
    shares = np.isin(rows, V.dofmap.list[cells]) / copies.array[rows]
    memory = {
        "by cell": Part("cell", cells, filled * x[V.dofmap.list[cells], :width]),
        "by node": Part("node", rows, filled * shares[:, None] * x[rows, :2]),
        "nowhere": Part("cell", cells[:0], np.zeros((0, 3), np.float32)),
    }
    stepper.state = replace(stepper.state, memory=memory)
    return stepper


def check_remembers(path, V):
    restored, expected = remembering(V, filled=False), remembering(V).state
    io.read_checkpoint(path, restored)
    memory, x = restored.state.memory, V.tabulate_dof_coordinates()
    assert np.allclose(restored.state.u, expected.u, rtol=0, atol=1e-12)
    assert np.allclose(memory["by cell"].values, expected.memory["by cell"].values, 0, 1e-12)
    rows = expected.memory["by node"].rows
    owned = rows[:, None] < V.dofmap.index_map.size_local
    assert np.allclose(memory["by node"].values, owned * x[rows, :2], rtol=0, atol=1e-12)
    assert memory["nowhere"].values.shape == (0, 3)


def refined(comm):
    mesh = shuffled_box(2, 3, comm=comm)
    mesh.topology.create_entities(1)
    return dmesh.refine(mesh)[0]


def cut_out(comm):
    mesh = shuffled_box(2, 4, comm=comm)
    return dmesh.create_submesh(mesh, 2, dmesh.locate_entities(mesh, 2, lambda x: x[1] < 0.6))[0]


@pytest.mark.parametrize(
    "make",
    [lambda comm: shuffled_box(3, 2, comm=comm, ghosted=comm.size > 1), refined, cut_out],
    ids=["ghosted", "refined", "submesh"],
)
def test_memory_moves_between_partitions(comm, folder, on_root, monkeypatch, make):
    monkeypatch.setattr(_reader, "_PIECE", 100)
    meshes = make(comm), make(MPI.COMM_SELF)
    element = ml.element(CELLS[meshes[0].topology.dim], 3)
    shared, alone = (fem.functionspace(mesh, element) for mesh in meshes)
    io.write_checkpoint(folder / "shared", remembering(shared))
    on_root(io.write_checkpoint, folder / "alone", remembering(alone))
    check_remembers(folder / "shared", alone)
    check_remembers(folder / "alone", shared)


def test_other_physics_is_refused(folder):
    V = two_triangles(degree=1)
    io.write_checkpoint(folder / "plain", holder(V))
    io.write_checkpoint(folder / "run", remembering(V))
    for name, other, message in [
        ("run", holder(V, False), "has 'by cell', 'by node', 'nowhere', but .* nothing"),
        ("plain", remembering(V, False), "has nothing, but the stepper has 'by cell'"),
        ("run", remembering(V, False, width=3), r"'by cell' has the shape \(3, 2\) .* \(3, 3\)"),
        ("run", remembering(V, False, side=0), "'by cell' covers 1 cells, but .* 0"),
        ("run", remembering(V, False, side=-1), "'by cell' covers other cells"),
    ]:
        with pytest.raises(ValueError, match=f"from other physics: .*{message}"):
            io.read_checkpoint(folder / name, other)
        assert other.state.step == 0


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


@pytest.mark.parametrize("gather", [None, -1])
def test_several_sets_of_traces_resume(comm, folder, shots, gather):
    def stepper(problem):
        return wave.Dablain(problem[0], (0, 0.2), dt=0.01, sources=problem[1])

    def sets(problem):
        names = ['"Å",\n', "1"]
        return [
            problem[2],
            wave.Receivers(problem[0], problem[2].points, quantity="stress", names=names),
        ]

    shared, alone = shots[2]
    rank = gather and comm.size - 1
    expected, first = stepper(alone).run(sets(alone)), stepper(shared)
    first.run(sets(shared), until=0.1, gather=rank)
    io.write_checkpoint(folder / "run", first)
    for problem in shared, alone:
        second = stepper(problem)
        io.read_checkpoint(folder / "run", second)
        assert (second.traces is not None) == (problem is alone or rank in (None, comm.rank))
        assert second.state.fitted == (False, True)
        for found, true in zip(second.run(), expected, strict=True):
            assert (found.names, found.quantity) == (true.names, true.quantity)
            assert found.source.tolist() == [0.4, 0.4]
            assert mismatch(found.values, true.values) < 1e-11


@pytest.mark.parametrize("count", [0, 1])
def test_a_list_stays_a_list(folder, count):
    V = two_triangles(degree=1)
    first, second = holder(V), holder(V, filled=False)
    first.state = replace(first.state, traces=[TRACES] * count)
    io.write_checkpoint(folder / "run", first)
    io.read_checkpoint(folder / "run", second)
    assert isinstance(second.state.traces, list) and len(second.state.traces) == count


@pytest.mark.parametrize("gather", [None, -1])
def test_traces_that_the_user_has_changed_are_stored_as_recorded(
    comm, folder, shots, monkeypatch, gather
):
    monkeypatch.setattr("basix_masslump.wave._stepping._driver._record._PIECE", 4)
    (system, sources, receivers), rank = shots[2][0], gather and comm.size - 1
    first, second = (wave.Dablain(system, (0, 0.1), dt=0.01, sources=sources) for _ in range(2))
    if traces := first.run(receivers, gather=rank):
        true = traces.values.copy()
        traces.values[:] = 7
    with no_warning():
        io.write_checkpoint(folder / "run", first)
    io.read_checkpoint(folder / "run", second)
    assert (first.traces is None) == (second.traces is None) == (traces is None)
    if traces:
        assert np.array_equal(second.traces.values, true) and (traces.values == 7).all()


@pytest.mark.filterwarnings("ignore::UserWarning")  # The layer is too thin.
def test_a_fluid_attenuation_and_a_layer_resume_on_other_ranks(comm, folder):
    def stepper(comm, edge=0.5):
        V = space(2, 2, 4, vector=True, comm=comm, jitter=0)
        options = {"attenuation": wave.Attenuation((1, 4), q=20), "density": 1, "vp": 2}
        options["pml"] = edge and wave.PML([(-1, -1), (edge, 2)], 2)
        system = wave.elastoacoustic(V, vs=lambda x: 1.0 * (x[1] < 0.5), **options)
        receivers = wave.Receivers(system, [(0.4, 0.3), (0.4, 0.6)], quantity="pressure")
        return wave.Dablain(system, (0, 0.3), dt=0.01, u0=bump(V)), receivers

    (first, receivers), (second, _) = stepper(comm), stepper(MPI.COMM_SELF)
    first.run(receivers, until=0.15)
    io.write_checkpoint(folder / "run", first)
    io.read_checkpoint(folder / "run", second)
    assert mismatch(second.run().values, first.run().values) < 1e-12
    for edge, message in (None, "it has .*layer cells x"), (0.75, "layer cells x' covers 8 cells"):
        with pytest.raises(ValueError, match=f"from other physics.*{message}"):
            io.read_checkpoint(folder / "run", stepper(comm, edge)[0])


def test_a_step_that_the_stepper_cannot_take_is_refused_by_cause(folder):
    V = space(2, 2, 8, transform=lambda x: x**3)
    system = uniform(V)
    first, second = (wave.Dablain(system, (0, 0.1), u0=bump(V), local_steps=True) for _ in range(2))
    first.run(until=0.03)
    io.write_checkpoint(folder / "run", first)
    faster = wave.scalar(V, density=1, modulus=1e4)
    for other, cause in (system, "needs a stepper with local_steps=True"), (faster, "materials"):
        with pytest.raises(ValueError, match=f"its time step.*{cause}"):
            io.read_checkpoint(folder / "run", wave.Dablain(other, (0, 0.1), dt=1e-7))
    io.read_checkpoint(folder / "run", second)
    first.run(), second.run()
    assert mismatch(second.u.x.array, first.u.x.array) < 1e-13


def test_a_checkpoint_mends_a_stepper_whose_step_was_cut_short(folder, shots, monkeypatch):
    system, sources, receivers = shots[2][0]
    first, second = (wave.Dablain(system, (0, 0.1), dt=0.01, sources=sources) for _ in range(2))
    first.run(receivers, until=0.05)
    io.write_checkpoint(folder / "run", first)
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr("basix_masslump.wave._stepping._loop.Loop.advance", None)
        first.run()
    with pytest.raises(RuntimeError, match="cut short"):
        io.write_checkpoint(folder / "run", first)
    io.read_checkpoint(folder / "run", first)
    assert mismatch(first.run().values, second.run(receivers).values) < 1e-13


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
        ({"arrays": (points, cells[:, ::-1])}, "another mesh"),
        ({"element": ml.definition("triangle", 2)}, "another element, 3n12, but .* 2n7"),
        ({"element": moved}, "another element, of the same name"),
        ({"shape": (2,)}, r"another shape, \(\), but .* \(2,\)"),
        ({"order": 6}, "another time order, 4, but the stepper has 6"),
    ]:
        other = problem(**change)
        with pytest.raises(ValueError, match=f"run': it is from .*{message}"):
            io.read_checkpoint(folder / "run", other)
        assert other.state.step == 0


@pytest.fixture
def refuses(folder, on_root):
    V = two_triangles()
    plain, full = holder(V, filled=False), remembering(V, filled=False)

    def check(content, message):
        stepper = full if b'"memory"' in content else plain
        on_root((folder / "bad").write_bytes, content)
        with pytest.raises(ValueError, match=f"bad': .*({message})"):
            io.read_checkpoint(folder / "bad", stepper)
        assert stepper.state.step == 0

    return check


@pytest.mark.serial
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=10)
@pytest.mark.parametrize("path", [VERSION_1, VERSION_2], ids=[1, 2])
@given(st.floats(0, 1), st.integers(0, 7))
def test_any_cut_and_any_flipped_bit_is_noticed(refuses, path, where, bit):
    content = bytearray(path.read_bytes())
    at = 1 + int(where * (len(content) - 2))
    refuses(content[:at], "truncated")
    content[at] ^= 1 << bit
    refuses(content, "corrupt|version")


def test_damage_is_named(refuses, folder):
    content = VERSION_1.read_bytes()
    field = len(content) - 16 * 40
    refuses(b"", "empty")
    refuses(b"\x80\x04 a pickle", "not a checkpoint")
    refuses(content[:8] + b"\3" + content[9:], "version 3.*Upgrade")
    refuses(content + b"\0", "corrupt")
    refuses(content.replace(b'"step": 1', b'"step": 2'), "header does not match")
    refuses(content[: field - 1] + b"\0" + content[field:], "traces do not match")
    refuses(content[:-32] + content[-16:] + content[-32:-16], "'field' does not match")
    with pytest.raises(FileNotFoundError, match="absent"):
        io.read_checkpoint(folder / "absent", holder(two_triangles()))


@pytest.mark.parametrize("room", [0, 0.5, 0.99])
def test_a_full_disk_loses_nothing(comm, folder, full_disk, room):
    V, path = two_triangles(), folder / "run"
    stepper = holder(V)
    io.write_checkpoint(path, stepper)
    stepper.state = replace(stepper.state, step=2)
    with pytest.raises(OSError, match="Cannot write") as caught:
        with full_disk(int(room * path.stat().st_size)):
            io.write_checkpoint(path, stepper)
    assert caught.value.errno in (errno.EFBIG, errno.ENOSPC)
    check_restores(path, V)
    assert list(folder.iterdir()) == [path]


def test_neither_a_lost_write_nor_a_field_that_is_not_finite_replaces_a_checkpoint(
    comm, folder, monkeypatch
):
    V, path, write = two_triangles(), folder / "run", _writer._write
    stepper = holder(V)
    io.write_checkpoint(path, stepper)
    sound = replace(stepper.state, step=2)
    stepper.state = replace(sound, u=sound.u + np.nan)
    with pytest.raises(ValueError, match=r"not finite, so .*run' is left"):
        io.write_checkpoint(path, stepper)
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(_writer, "_write", lambda f, at, x: write(f, at, x * (at == 0)))
    stepper.state = sound
    with pytest.raises(OSError, match=r"Cannot write '.*run': what was written reads back wrong"):
        io.write_checkpoint(path, stepper)
    check_restores(path, V)
    comm.barrier()
    assert list(folder.iterdir()) == [path]


@pytest.mark.parametrize(
    "name", ["12:30/a:b.ckpt", "Å ø*", "\udcff", "d" * 200 + "/" + "f" * 200], ids=range(4)
)
def test_names_that_mpi_might_misread(folder, name):
    V = two_triangles(degree=1)
    io.write_checkpoint(folder / name, holder(V))
    check_restores(folder / name, V)


def test_swapped_arguments_are_named(folder):
    for call in io.write_checkpoint, io.read_checkpoint:
        with pytest.raises(TypeError, match=rf"{call.__name__}\(path, stepper\)"):
            call(holder(two_triangles(degree=1)), folder / "run")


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
