"""Snapshots are read back, and evaluated inside the cells, by VTK."""

import base64
import gc
import re
import xml.etree.ElementTree as ET
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import h5py
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOHDF import vtkHDFReader
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

import basix_masslump as ml
from basix_masslump import io
from basix_masslump._parallel import create_partitioned
from basix_masslump.io._snapshots import _transaction, _vtkhdf
from helpers.meshes import CELLS, from_arrays, shuffled_box


@pytest.fixture(params=["pvd", "vtkhdf"])
def path(request, folder):
    return folder / f"a.{request.param}"


def frames(path):
    """Each time's grid, as VTK reads it."""
    grids = {}
    if path.suffix == ".pvd":
        for frame in ET.parse(path).iter("DataSet"):
            reader = vtkXMLPUnstructuredGridReader()
            reader.SetFileName(str(path.parent / frame.get("file")))
            reader.Update()
            grids[float(frame.get("timestep"))] = reader.GetOutput()
        return grids
    reader = vtkHDFReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(reader.GetExecutive().TIME_STEPS())
    if times is None:  # VTK takes a single frame for a grid without a time.
        with h5py.File(path, locking=False) as file:
            times = file["VTKHDF/Steps/Values"][: file["VTKHDF/Steps"].attrs["NSteps"]].tolist()
        assert len(times) == 1
    for t in times:
        reader.UpdateTimeStep(t)
        grids[t] = reader.GetOutput().NewInstance()
        grids[t].DeepCopy(reader.GetOutput())
    return grids


def sample(grid, name):
    """Positions and values at one point inside each cell, from VTK's own shape functions."""
    nodal = vtk_to_numpy(grid.GetPointData().GetArray(name))
    points, values = [], []
    for i in range(grid.GetNumberOfCells()):
        cell = grid.GetCell(i)
        x, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.13, 0.21, 0.37], x, weights)
        points.append(x)
        values.append(weights @ nodal[[cell.GetPointId(k) for k in range(len(weights))]])
    return np.array(points).T, np.array(values).T


def polynomial(x, degree):
    return (0.3 + x[0] - 0.7 * x[1] + 0.4 * x[2]) ** degree


@pytest.mark.serial
@pytest.mark.parametrize("data", ml.definitions(), ids=lambda d: f"{d.cell}-{d.name}")
def test_frames_hold_the_full_degree(folder, data):
    mesh = shuffled_box(data.dimension, 2)
    u = fem.Function(fem.functionspace(mesh, ml.element(data)), name="p")
    path = folder / "new" / "run.pvd"
    with io.SnapshotWriter(path, u) as writer:
        for t in (1 / 3, 2.0):
            u.interpolate(lambda x, t=t: t * polynomial(x, data.degree))
            writer.write(t)
    assert list(frames(path)) == [1 / 3, 2.0]
    for t, grid in frames(path).items():
        x, values = sample(grid, "p")
        assert len(values) == mesh.topology.index_map(data.dimension).size_global
        assert abs(values - t * polynomial(x, data.degree)).max() < 1e-11


@pytest.mark.parametrize(("dim", "dtype"), [(2, np.float64), (3, np.float32)])
def test_vectors_odd_names_and_ghost_cells(path, dim, dtype):
    mesh = shuffled_box(dim, 2, dtype=dtype, ghosted=True)
    V = fem.functionspace(mesh, ml.element(CELLS[dim], 2, shape=(dim,), dtype=dtype))
    u = fem.Function(V, name='<"u" & é>', dtype=dtype)
    u.interpolate(lambda x: x[:dim] ** 2)
    path = path.with_stem("a & é")
    io.SnapshotWriter(str(path).removesuffix(".pvd"), u).write(0)
    x, values = sample(frames(path)[0], u.name)
    assert x.shape[1] == mesh.topology.index_map(dim).size_global
    assert np.allclose(values, x**2, rtol=0, atol=100 * np.finfo(dtype).eps)


def test_mixed_space_and_ranks_without_cells(comm, path):
    mesh = from_arrays(comm, np.array([[0, 0], [1, 0], [0, 1.0]]), np.array([[0, 1, 2]]))
    parts = [ml.element("triangle", 3), ml.element("triangle", 2, shape=(2,))]
    u = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)), name="w")
    u.sub(0).interpolate(lambda x: polynomial(x, 3))
    u.sub(1).interpolate(lambda x: x[:2] ** 2)
    io.SnapshotWriter(path, u).write(0)
    x, values = sample(frames(path)[0], "w_0")
    assert np.allclose(values, polynomial(x, 3))
    assert np.allclose(sample(frames(path)[0], "w_1")[1], x**2)
    io.SnapshotWriter(path, ufl.split(u)[0] * u.sub(1)[1], degree=5).write(0)
    assert np.allclose(sample(frames(path)[0], "u")[1], polynomial(x, 3) * x[1] ** 2)


def test_curved_cells_stay_curved(comm, path):
    nodes = np.array([[0, 0], [1, 0], [0, 1], [0.7, 0.7], [0, 0.5], [0.5, 0]])
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    keep = slice(None if comm.rank == 0 else 0)
    mesh = create_partitioned(comm, np.arange(6)[None][keep], element, nodes[keep], None)
    u = fem.Function(fem.functionspace(mesh, ml.element("triangle", 1)), name="u")
    io.SnapshotWriter(path, u).write(0)
    x, _ = sample(frames(path)[0], "u")
    assert np.allclose(x[:2, 0], np.array([0.13, 0.21]) + 0.2 * 4 * 0.13 * 0.21)


@pytest.fixture
def u():
    return fem.Function(fem.functionspace(shuffled_box(2, 3), ml.element("triangle", 2)), name="u")


def write_times(writer, u, times, offset=0):
    for t in times:
        u.x.array[:] = t + offset
        writer.write(t)


def stored(path):
    return {t: round(sample(grid, "u")[1].mean(), 9) for t, grid in frames(path).items()}


def test_frames_survive_a_failure_and_a_restart_continues_them(comm, path, u, full_disk):
    writer = io.SnapshotWriter(path, u)
    write_times(writer, u, [0, 1, 2])
    room = 900 if path.suffix == ".pvd" else path.stat().st_size + 100
    with pytest.raises(OSError, match="Cannot write"), full_disk(room):
        write_times(writer, u, [3])
    assert stored(path) == {0: 0, 1: 1, 2: 2}
    write_times(writer, u, [3, 4])

    write_times(io.SnapshotWriter(path, u, append=True), u, [2, 2.5], offset=10)
    assert stored(path) == {0: 0, 1: 1, 2: 12, 2.5: 12.5}
    write_times(io.SnapshotWriter(path, u), u, [7])
    assert stored(path) == {7: 7}


def test_one_file_holds_the_mesh_once_for_each_partition(comm, folder, u, on_root, monkeypatch):
    monkeypatch.setattr(_vtkhdf, "_MESSAGE", 100)
    monkeypatch.setattr(_vtkhdf, "_CHUNK", 170)
    path, element = folder / "a.vtkhdf", ml.element("triangle", 2)

    def run(u, times):
        with io.SnapshotWriter(path, u, append=True) as writer:
            for t in times:
                u.interpolate(lambda x, t=t: t * polynomial(x, 2))
                writer.write(t)

    def alone():
        mesh = shuffled_box(2, (3, 2), comm=MPI.COMM_SELF)
        run(fem.Function(fem.functionspace(mesh, element), name="u"), [4, 5])

    def points():
        with h5py.File(path) as file:
            return len(file["VTKHDF/Points"])

    run(u, [1, 2])
    run(u, [3])
    nodes = 7 * 7
    assert on_root(points) == nodes
    on_root(alone)
    assert on_root(points) == nodes + 7 * 5
    grids = frames(path)
    assert [grid.GetNumberOfCells() for grid in grids.values()] == [18, 18, 18, 12, 12]
    for t, grid in grids.items():
        x, values = sample(grid, "u")
        assert abs(values - t * polynomial(x, 2)).max() < 1e-12
    with pytest.raises(ValueError, match=r"has the fields.*'u'.*cannot go on"):
        io.SnapshotWriter(path, u, name="p", append=True)


@pytest.mark.serial
def test_a_crash_between_any_two_writes_costs_no_earlier_frame(folder, u, monkeypatch):
    path, wreck, states = folder / "a.vtkhdf", folder / "wreck.vtkhdf", set()
    writer, write_at = io.SnapshotWriter(path, u), _transaction._write_at
    write_times(writer, u, [0, 1])

    def watched(*arguments):
        write_at(*arguments)
        states.add(path.read_bytes())

    with monkeypatch.context() as patch:
        patch.setattr(_transaction, "_write_at", watched)
        write_times(writer, u, [2])
    assert len(states) > 10
    for state in states:
        wreck.write_bytes(state)
        assert stored(wreck) in ({0: 0, 1: 1}, {0: 0, 1: 1, 2: 2})
        write_times(io.SnapshotWriter(wreck, u, append=True), u, [2], offset=10)
        assert stored(wreck) == {0: 0, 1: 1, 2: 12}


def test_stress_with_a_jump_and_a_symmetric_function(path):
    mesh = shuffled_box(2, 2, jitter=0, ghosted=True)
    u = fem.Function(fem.functionspace(mesh, ml.element("triangle", 2, shape=(2,))))
    mu = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    s = fem.Function(fem.functionspace(mesh, ("DG", 1, (2, 2), True)))
    edge = fem.Function(fem.functionspace(mesh, ("N1curl", 1)))
    fields = {"stress": 2 * mu * ufl.sym(ufl.grad(u)), "s": s, "mu": mu, "edge": edge}
    writer = io.SnapshotWriter(path, fields)
    mu.interpolate(lambda x: 1 + (x[0] > 0.5))
    u.interpolate(lambda x: np.array([x[0] * x[1], x[0] ** 2]))
    s.x.array[:] = (s.function_space.tabulate_dof_coordinates()[:, :1] * [1, 2, 3]).ravel()
    edge.interpolate(lambda x: np.array([-x[1], x[0]]))
    writer.write(0)
    grid = frames(path)[0]
    (x, y, _), stress = sample(grid, "stress")
    assert np.allclose(sample(grid, "mu")[1], 1 + (x > 0.5))
    assert np.allclose(stress, (1 + (x > 0.5)) * np.array([2 * y, 3 * x, 3 * x, 0 * x]))
    assert np.allclose(sample(grid, "s")[1], np.outer([1, 2, 2, 3], x))
    assert np.allclose(sample(grid, "edge")[1], [-y, x, 0 * x])


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 2)])
def test_meshio_reads_a_frame(folder, dim, degree, monkeypatch):
    # For any appended data, meshio needs decoding to stop at a padding, as it did in older Pythons.
    decode = base64.b64decode
    monkeypatch.setattr(base64, "b64decode", lambda text: decode(re.match("[^=]*=*", text)[0]))
    for n in (1, 2, 3):  # Its reader is sensitive to the arrays' sizes.
        V = fem.functionspace(shuffled_box(dim, n), ml.element(CELLS[dim], 2))
        u = fem.Function(V)
        u.interpolate(lambda x: polynomial(x, 2))
        io.SnapshotWriter(folder / "a.pvd", u, name="p", degree=degree).write(0)
        frame = meshio.vtu.read(folder / "a_frames" / "000000_0.vtu")
        assert len(frame.points) == (degree * n + 1) ** dim
        assert np.allclose(frame.point_data["p"], polynomial(frame.points.T, 2))


def test_closed_and_dropped_writers_free_their_spaces(folder, u):
    """A space holds communicators, of which MPI has only a few thousand."""

    def spaces():
        gc.collect()  # DOLFINx's interpolation leaves a cycle of references.
        return sum(type(item) is fem.FunctionSpace for item in gc.get_objects())

    before = spaces()
    with io.SnapshotWriter(folder / "a.vtkhdf", u) as closed:
        closed.write(0)
    io.SnapshotWriter(folder / "a.pvd", u).write(0)
    assert spaces() == before


def test_misuse(folder, u, on_root):
    on_root((folder / "file").touch)
    with pytest.raises(OSError, match="Cannot write"):
        io.SnapshotWriter(folder / "file" / "a.pvd", u)
    with pytest.raises(ValueError, match=r"must be \.pvd"):
        io.SnapshotWriter(folder / "a.xdmf", u)
    with io.SnapshotWriter(folder / "a.pvd", u) as writer:
        writer.write(1)
        for t in (1, np.nan):
            with pytest.raises(ValueError, match="finite and after 1"):
                writer.write(t)
    with pytest.raises(ValueError, match="closed"):
        writer.write(2)
    with pytest.raises(TypeError, match="pass the writer"):
        io.SnapshotWriter(folder / "a.pvd", u).write(SimpleNamespace(t=0))
    with pytest.raises(ValueError, match=r"no '\.' or '/' in the name 'm/s'"):
        io.SnapshotWriter(folder / "a.vtkhdf", u, name="m/s")
    on_root((folder / "b.vtkhdf").write_text, "text")
    with pytest.raises(ValueError, match=r"b\.vtkhdf.*corrupt"):
        io.SnapshotWriter(folder / "b.vtkhdf", u, append=True)


@pytest.mark.serial
def test_what_has_no_values_is_refused_briefly(folder, u):
    V = u.function_space
    other = fem.Function(fem.functionspace(shuffled_box(2, 1), V.ufl_element()))
    for field, message in [
        (u**2 * ufl.dx, "not a Form"),
        (u.x.array, "not a ndarray"),
        (u * ufl.TestFunction(V), "no test"),
        (ufl.SpatialCoordinate(V.mesh), "must contain a Function"),
        (u + other, "one mesh"),
        ({"a": u, "b": other}, "one mesh"),
        ({}, "at least one"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message) as error:
            io.SnapshotWriter(folder / "a.pvd", field)
        assert len(str(error.value)) < 120
