"""Snapshots are read back, and evaluated inside the cells, by VTK."""

import xml.etree.ElementTree as ET

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

import basix_masslump as ml
from basix_masslump import io
from helpers.meshes import CELLS, from_arrays, shuffled_box


def frames(path):
    return {
        float(f.get("timestep")): path.parent / f.get("file")
        for f in ET.parse(path).iter("DataSet")
    }


def sample(file, name):
    """Positions and values at one point inside each cell, from VTK's own shape functions."""
    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(file))
    reader.Update()
    grid = reader.GetOutput()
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
    for t, file in frames(path).items():
        x, values = sample(file, "p")
        assert len(values) == mesh.topology.index_map(data.dimension).size_global
        assert abs(values - t * polynomial(x, data.degree)).max() < 1e-11


@pytest.mark.parametrize(("dim", "dtype"), [(2, np.float64), (3, np.float32)])
def test_vectors_odd_names_and_ghost_cells(folder, dim, dtype):
    mesh = shuffled_box(dim, 2, dtype=dtype, ghosted=True)
    V = fem.functionspace(mesh, ml.element(CELLS[dim], 2, shape=(dim,), dtype=dtype))
    u = fem.Function(V, name='<"u" & é>', dtype=dtype)
    u.interpolate(lambda x: x[:dim] ** 2)
    io.SnapshotWriter(folder / "a & é", u).write(0)
    x, values = sample(frames(folder / "a & é.pvd")[0], u.name)
    assert x.shape[1] == mesh.topology.index_map(dim).size_global
    assert np.allclose(values, x**2, rtol=0, atol=100 * np.finfo(dtype).eps)


def test_mixed_space_and_ranks_without_cells(comm, folder):
    mesh = from_arrays(comm, np.array([[0, 0], [1, 0], [0, 1.0]]), np.array([[0, 1, 2]]))
    parts = [ml.element("triangle", 3), ml.element("triangle", 2, shape=(2,))]
    u = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)), name="w")
    u.sub(0).interpolate(lambda x: polynomial(x, 3))
    u.sub(1).interpolate(lambda x: x[:2] ** 2)
    io.SnapshotWriter(folder / "a.pvd", u).write(0)
    x, values = sample(frames(folder / "a.pvd")[0], "w_0")
    assert np.allclose(values, polynomial(x, 3))
    assert np.allclose(sample(frames(folder / "a.pvd")[0], "w_1")[1], x**2)


def test_curved_cells_stay_curved(comm, folder):
    nodes = np.array([[0, 0], [1, 0], [0, 1], [0.7, 0.7], [0, 0.5], [0.5, 0]])
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    keep = slice(None if comm.rank == 0 else 0)
    mesh = dmesh.create_mesh(comm, np.arange(6)[None][keep], element, nodes[keep])
    u = fem.Function(fem.functionspace(mesh, ml.element("triangle", 1)), name="u")
    io.SnapshotWriter(folder / "a.pvd", u).write(0)
    x, _ = sample(frames(folder / "a.pvd")[0], "u")
    assert np.allclose(x[:2, 0], np.array([0.13, 0.21]) + 0.2 * 4 * 0.13 * 0.21)


@pytest.fixture
def u():
    return fem.Function(fem.functionspace(shuffled_box(2, 3), ml.element("triangle", 2)), name="u")


def write_times(writer, u, times, offset=0):
    for t in times:
        u.x.array[:] = t + offset
        writer.write(t)


def stored(path):
    return {t: round(sample(file, "u")[1].mean(), 9) for t, file in frames(path).items()}


def test_frames_survive_a_failure_and_a_restart_continues_them(comm, folder, u, full_disk):
    path = folder / "a.pvd"
    writer = io.SnapshotWriter(path, u)
    write_times(writer, u, [0, 1, 2])
    with pytest.raises(OSError, match="Cannot write"), full_disk(900):
        write_times(writer, u, [3])
    assert stored(path) == {0: 0, 1: 1, 2: 2}

    write_times(io.SnapshotWriter(path, u, append=True), u, [2, 2.5], offset=10)
    assert stored(path) == {0: 0, 1: 1, 2: 12, 2.5: 12.5}
    write_times(io.SnapshotWriter(path, u), u, [7])
    assert stored(path) == {7: 7}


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
