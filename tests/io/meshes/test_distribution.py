"""Files that all ranks read, materials from cell arrays, and weighted partitions."""

import runpy
import tracemalloc

from mpi4py import MPI

import dolfinx
import h5py
import meshio
import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st

from basix_masslump import io, wave
from basix_masslump._cells import Geometry
from basix_masslump._parallel import mesh_digest
from basix_masslump.io._distribution import _shares
from basix_masslump.io._distribution._bisection import bisect
from basix_masslump.io._meshes import parse
from helpers.mesh_files import check_box, curved_mesh, measure, tagged_box, warns, write_with_meshio
from helpers.meshes import box_arrays, shuffled_box
from helpers.systems import space

PUML_XDMF = """<Xdmf><Domain><Grid><Topology TopologyType="Tetrahedron">
<DataItem NumberType="Int" Format="HDF" Dimensions="48 4">a.puml.h5:/connect</DataItem></Topology>
<Geometry><DataItem Format="HDF" Dimensions="27 3">a.puml.h5:/geometry</DataItem></Geometry>
<Attribute Name="group" Center="Cell">
<DataItem Format="HDF" Dimensions="48">a.puml.h5:/group</DataItem></Attribute>
<Attribute Name="boundary" Center="Cell">
<DataItem Format="HDF" Dimensions="48">a.puml.h5:/boundary</DataItem></Attribute>
</Grid></Domain></Xdmf>"""


def write_puml(path, bits, codes=(10, 200)):
    points, cells, tags, _, sides = tagged_box(3)
    boundary = np.zeros((len(cells), 4), dtype=np.int64)
    for code, (cell, vertex) in zip(codes, (rows.T for rows in sides.values())):
        boundary[cell, np.array([2, 3, 1, 0])[vertex]] = code  # From SeisSol's manual.
    if bits:
        boundary = (boundary << bits * np.arange(4)).sum(axis=1).astype(f"i{bits // 2}")
    with h5py.File(path, "w") as file:
        file.update(geometry=points, connect=cells.astype("u8"), group=tags, boundary=boundary)
    path.with_name("a.xdmf").write_text(PUML_XDMF)


@pytest.mark.parametrize(
    ("name", "bits"),
    [
        ("a.xdmf", 8),
        ("a.puml.h5", 16),
        pytest.param("a.puml.h5", 8, marks=pytest.mark.serial),
        pytest.param("a.puml.h5", 0, marks=pytest.mark.serial),
    ],
)
def test_puml_is_read_in_parts(comm, folder, on_root, name, bits):
    on_root(write_puml, folder / "a.puml.h5", bits)
    assert len(parse(comm, folder / name).blocks[0].nodes) <= 48 // comm.size + 1
    check_box(io.read_mesh(folder / name, comm), 3, (1, 2, 10, 200))


def test_periodic_faces_on_any_rank_get_one_warning(comm, folder, on_root):
    on_root(write_puml, folder / "a.h5", 8, (6, 3))
    with warns(comm, "periodic"):
        io.read_mesh(folder / "a.h5", comm)


@pytest.mark.serial
def test_seissol_s_mesh(comm, data):
    with warns(comm, None):
        read = io.read_mesh(data / "meshes" / "tsunami.puml.h5", comm)
    # The fault's 1052 codes are on both sides of its faces.
    counts = {name: len(group.entities) for name, group in read.physical_groups.items()}
    assert counts == {"0": 4507, "1": 14267, "2": 1410, "3": 526, "5": 2286}
    outer = read.facet_tags.indices[read.facet_tags.values != 3]
    assert np.array_equal(outer, dolfinx.mesh.exterior_facet_indices(read.mesh.topology))


@pytest.mark.parametrize("count", [1, 7])
def test_cells_without_neighbours_are_partitioned(comm, folder, on_root, count):
    points = (np.array([(0, 0), (1, 0), (0, 1.0)]) + 2 * np.arange(count)[:, None, None]).reshape(
        -1, 2
    )
    cells = [("triangle", np.arange(3 * count).reshape(-1, 3))]
    on_root(meshio.write, folder / "a.xdmf", meshio.Mesh(points, cells))
    assert io.read_mesh(folder / "a.xdmf", comm).mesh.topology.index_map(2).size_global == count


def test_a_file_that_only_rank_0_sees_goes_out_in_pieces(comm, folder, on_root, monkeypatch):
    monkeypatch.setattr(_shares, "PIECE", 5)
    on_root(write_with_meshio, folder / "a.xdmf", 2)
    check_box(io.read_mesh(folder / ("absent.xdmf" if comm.rank else "a.xdmf"), comm), 2)


def test_a_mesh_that_cannot_fit_is_refused_before_it_is_read(comm, folder, on_root):
    def write():
        with h5py.File(folder / "a.h5", "w") as file:
            file.create_dataset("connect", (10**12, 4), "i8", chunks=(10, 4))
            file.create_dataset("geometry", (10**11, 3), "f8", chunks=(10, 3))

    on_root(write)
    with pytest.raises(MemoryError, match=r"a\.h5.*1,000,000,000,000 cells would need"):
        io.read_mesh(folder / "a.h5", comm)


@pytest.mark.serial
def test_the_memory_for_a_cell(comm, folder):
    points, cells = box_arrays(3, 28)
    with h5py.File(folder / "a.h5", "w") as file:
        file.update(geometry=points, connect=cells, group=np.ones(len(cells), dtype=np.int32))
    tracemalloc.start()
    io.read_mesh(folder / "a.h5", comm)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * len(cells)


@pytest.mark.serial
def test_a_misplaced_communicator_is_named(comm):
    with pytest.raises(TypeError, match=r"read_mesh\(path, comm\)"):
        io.read_mesh(comm, "a.msh")


@pytest.mark.parametrize(
    "kind", ["pvd", pytest.param("vtkhdf", marks=pytest.mark.serial), "mesh", "discontinuous"]
)
def test_pieces_from_all_ranks_are_joined(comm, folder, kind):
    V = space(2, 2, 3)
    if kind == "vtkhdf":
        pytest.importorskip("vtkmodules")
    path = folder / ("a.vtkhdf" if kind == "vtkhdf" else "a.pvd")
    if kind in ("pvd", "vtkhdf"):
        with io.SnapshotWriter(path, fem.Function(V)) as writer:
            writer.write(0)
    else:
        with dolfinx.io.VTKFile(comm, path, "w") as file:
            if kind == "mesh":
                file.write_mesh(shuffled_box(2, 3, ghosted=True))
            else:
                file.write_function(fem.Function(fem.functionspace(V.mesh, ("DG", 1))))
    comm.barrier()
    with warns(comm, None):
        mesh = io.read_mesh(path, comm).mesh
    assert [mesh.topology.index_map(d).size_global for d in range(3)] == [16, 33, 18]
    assert not Geometry(mesh).curved


def test_a_cell_array_is_a_material(comm, folder, on_root):
    points, cells = box_arrays(2, 4, jitter=0)
    arrays = {"rho": [1 + points[cells, 0].mean(axis=1)]}
    on_root(meshio.write, folder / "a.xdmf", meshio.Mesh(points, [("triangle", cells)], {}, arrays))
    data = io.read_mesh(folder / "a.xdmf", comm)
    mesh, cell_tags, facet_tags = data
    system = wave.scalar(space(2, 2, mesh=mesh), density=data.cell_data["rho"], modulus=1)
    assert (system.mass.sum(), cell_tags, facet_tags) == (pytest.approx(1.5), None, None)
    assert np.allclose(data.cell_data["rho"].x.array, 1 + Geometry(mesh).centres()[:, 0])
    with pytest.raises(KeyError, match=r"no cell array 'vp'.*rho"):
        data.cell_data["vp"]


def test_balance_evens_out_the_weight_and_moves_everything(comm, folder, on_root):
    on_root(write_with_meshio, folder / "a.vtu", 3)
    old = io.read_mesh(folder / "a.vtu", comm)
    weights = old.cell_data["material"].copy()
    weights.x.array[:] **= 3
    new = io.balance(old, weights)
    check_box(new, 3)
    assert mesh_digest(new.mesh) == mesh_digest(old.mesh)
    assert np.array_equal(new.cell_data["material"].x.array, new.cell_tags.values)
    assert abs((new.cell_tags.values**3).sum() - 24 * 9 / comm.size) <= 8
    assert measure(new.mesh, 2, new.physical_groups["11"].entities) == pytest.approx(1)


def test_balance_keeps_cubic_cells_and_refuses_bad_weights(comm):
    mesh = curved_mesh(comm, *box_arrays(3, 1), 3, lambda x: x + 0.1 * x[:, ::-1] ** 2)
    ones = np.ones(Geometry(mesh).owned)
    assert mesh_digest(io.balance(mesh, ones)) == mesh_digest(mesh)
    nodal = fem.Function(fem.functionspace(mesh, ("P", 1)))
    for weights, cause in [(-ones, "negative"), (0 * ones, "all zero"), (1, "each"), (nodal, "DG")]:
        with pytest.raises(ValueError, match=cause):
            io.balance(mesh, weights)


@pytest.mark.serial
@given(st.integers(1, 13), st.sampled_from([2, 3]), st.integers(0, 99))
def test_bisection_of_a_regular_mesh_is_even_to_a_few_cells(parts, dim, seed):
    centres = 4e6 + np.indices([30, 20] if dim == 2 else [9, 8, 7]).reshape(dim, -1).T
    weights = np.random.default_rng(seed).choice([1.0, 4.0], len(centres))
    loads = np.bincount(bisect(MPI.COMM_SELF, centres, weights, parts), weights, parts)
    assert abs(loads - weights.sum() / parts).max() <= 8


@pytest.mark.serial
@given(st.sampled_from([2, 3, 4]), st.sampled_from([2, 3]), st.integers(0, 99))
def test_bisection_shares_out_a_costly_cluster_and_the_cells_alike(parts, dim, seed):
    rng = np.random.default_rng(seed)
    centres = rng.uniform(size=(4000, dim))
    distances = np.linalg.norm(centres - rng.uniform(size=dim), axis=1)
    weights = np.where(distances < np.quantile(distances, 0.1), 8.0, 1.0)
    found = bisect(MPI.COMM_SELF, centres, weights, parts)
    assert np.bincount(found, weights).max() <= weights.sum() / parts + 16
    assert np.bincount(found).max() < 1.06 * len(found) / parts


@pytest.mark.serial
def test_equal_weights_are_cut_across_the_longest_axis():
    centres = np.indices([6, 40, 9]).reshape(3, -1).T.astype(float)
    found = bisect(MPI.COMM_SELF, centres, np.ones(len(centres)), 4)
    assert np.array_equal(found, centres[:, 1] // 10)


@pytest.mark.serial
def test_the_benchmark_runs(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["bench_meshes.py", "--cubes=2"])
    runpy.run_module("benchmarks.bench_meshes", run_name="__main__")
    assert capsys.readouterr().out.count("bytes a cell") == 2
