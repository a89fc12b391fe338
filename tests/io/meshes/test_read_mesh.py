"""Meshes written by Gmsh, meshio, DOLFINx and netCDF4, judged by their geometry."""

import codecs
import re
import subprocess
import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from dolfinx import mesh as dmesh
from hypothesis import given
from hypothesis import strategies as st

from basix_masslump import io
from basix_masslump.io._distribution._shares import meet
from helpers.mesh_files import (
    check_box,
    measure,
    named_tags,
    tagged_box,
    warns,
    write_abaqus,
    write_exodus,
    write_with_gmsh,
    write_with_meshio,
)
from helpers.meshes import shuffled_box


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(("dim", "order", "binary"), [(2, 1, 0), (2, 2, 1), (3, 2, 0), (3, 1, 1)])
@pytest.mark.gmsh
def test_gmsh_with_entities_in_several_groups(comm, folder, on_root, version, binary, dim, order):
    path = folder / "box.msh"
    options = {"MshFileVersion": version, "Binary": binary, "FirstNodeTag": 50}
    on_root(write_with_gmsh, path, dim, order=order, overlap=True, **options)
    data = io.read_mesh(path, comm)
    check_box(data, dim, degree=order)
    assert named_tags(data) == [1, 2, 10, 11]
    for name, expected in {"all": (dim, 5, 1), "also left": (dim - 1, 12, 1)}.items():
        group = data.physical_groups[name]
        size = measure(data.mesh, group.dim, group.entities)
        assert (group.dim, group.tag, size) == pytest.approx(expected)
    assert measure(data.mesh, 0, data.physical_groups["corners"].entities) == 2 ** (dim - 1)
    with pytest.raises(KeyError, match=r"no group 'lft'.*'left'"):
        data.physical_groups["lft"]


@pytest.mark.serial
@pytest.mark.parametrize(
    ("dim", "options"),
    [
        (2, {"order": 3}),
        (3, {"order": 3}),
        (3, {"SaveAll": 1, "SaveParametric": 1}),
        (3, {"parts": 3}),
        (2, {"parts": 3, "Binary": 1, "PartitionCreateGhostCells": 1}),
    ],
)
@pytest.mark.gmsh
def test_gmsh_options(comm, folder, on_root, dim, options):
    on_root(write_with_gmsh, folder / "box.msh", dim, **options)
    data = io.read_mesh(folder / "box.msh", comm)
    check_box(data, dim, degree=options.get("order", 1))
    assert len(data.physical_groups) == 4


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.gmsh
def test_no_groups(comm, folder, on_root, version):
    on_root(write_with_gmsh, folder / "box.msh", 3, groups=False, MshFileVersion=version)
    data = io.read_mesh(str(folder / "box.msh"), comm, dtype=np.float32)
    assert (data.cell_tags, data.facet_tags, data.physical_groups) == (None, None, {})
    assert data.mesh.geometry.x.dtype == np.float32


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "order"), [(2, 2), (3, 1), (3, 2)])
@pytest.mark.parametrize("suffix", ["vtk", "mesh", "inp"])
@pytest.mark.gmsh
def test_other_formats_from_gmsh(comm, folder, on_root, suffix, dim, order):
    path = folder / f"box.{suffix}"
    on_root(write_with_gmsh, path, dim, order=order, SaveElementTagType=2, SaveGroupsOfElements=1)
    data = io.read_mesh(path, comm)
    check_box(data, dim, named_tags(data) if suffix == "inp" else (1, 2, 10, 11), order)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        ("vtu", {}),
        pytest.param("vtk", {}, marks=pytest.mark.serial),
        pytest.param("meshb", {}, marks=pytest.mark.serial),
        pytest.param("xdmf", {}, marks=pytest.mark.serial),
        pytest.param("xdmf", {"data_format": "XML"}, marks=pytest.mark.serial),
        pytest.param("xdmf", {"data_format": "Binary"}, marks=pytest.mark.serial),
    ],
)
def test_formats_from_meshio_keep_the_cell_order(comm, folder, on_root, dim, suffix, options):
    on_root(write_with_meshio, folder / f"box.{suffix}", dim, **options)
    data = io.read_mesh(folder / f"box.{suffix}", comm)
    check_box(data, dim)
    points, cells, *_ = tagged_box(dim)
    geometry, original = data.mesh.geometry, data.mesh.topology.original_cell_index
    assert np.array_equal(geometry.x[geometry.dofmaps[0], :dim], points[cells[original]])


@pytest.mark.serial
@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_choice_among_cell_arrays(comm, folder, on_root, suffix):
    path = folder / f"box.{suffix}"
    on_root(write_with_meshio, path, 2, "rock", ["colour"])
    check_box(io.read_mesh(path, comm, tag_array="rock"), 2)
    with pytest.raises(ValueError, match=r"no cell array 'rok'.*rock"):
        io.read_mesh(path, comm, tag_array="rok")
    with pytest.warns(UserWarning, match="tag_array"):
        assert io.read_mesh(path, MPI.COMM_SELF).cell_tags is None


@pytest.mark.parametrize("dim", [2, 3])
def test_xdmf_from_dolfinx(comm, folder, dim):
    mesh = shuffled_box(dim, 2, jitter=0)
    mesh.topology.create_connectivity(dim - 1, dim)
    with dolfinx.io.XDMFFile(comm, folder / "box.xdmf", "w") as file:
        file.write_mesh(mesh)
        for d, name in [(dim, "rocks"), (dim - 1, "walls")]:
            entities = np.arange(mesh.topology.index_map(d).size_local, dtype=np.int32)
            x = dmesh.compute_midpoints(mesh, d, entities)[:, 0]
            values = 1 + (x > 0.5) if d == dim else 10 * (x == 0) + 11 * np.isclose(x, 0.5)
            tags = dmesh.meshtags(
                mesh, d, entities[values > 0], values[values > 0].astype(np.int32)
            )
            tags.name = name
            file.write_meshtags(tags, mesh.geometry)
    comm.barrier()
    check_box(io.read_mesh(folder / "box.xdmf", comm), dim)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("dim", "kind", "coordinates"),
    [
        (3, "NETCDF3_64BIT_OFFSET", 3),
        (3, "NETCDF4", 3),
        (2, "NETCDF3_CLASSIC", 2),
        (2, "NETCDF3_64BIT_DATA", 3),
    ],
)
def test_exodus_blocks_and_side_sets(comm, folder, on_root, dim, kind, coordinates):
    on_root(write_exodus, folder / "box.exo", dim, kind, coordinates)
    data = io.read_mesh(folder / "box.exo", comm)
    check_box(data, dim)
    assert named_tags(data) == [1, 2, 10, 11]


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
def test_abaqus_sections_and_surfaces(comm, folder, on_root, dim):
    on_root(write_abaqus, folder / "box.inp", dim)
    data = io.read_mesh(folder / "box.inp", comm)
    assert named_tags(data) == [1, 2, 4, 5]
    check_box(data, dim, named_tags(data))
    assert measure(data.mesh, dim, data.physical_groups["all"].entities) == pytest.approx(1)


def cases(suffixes):
    return [pytest.param(s, marks=pytest.mark.gmsh) if s.endswith("msh") else s for s in suffixes]


TEXT_WRITERS = {
    "msh": lambda path: write_with_gmsh(path, 2),
    "inp": lambda path: write_abaqus(path, 2),
    "mesh": lambda path: write_with_meshio(path, 2),
    "vtk": lambda path: write_with_meshio(path, 2, binary=False),
    "vtu": lambda path: write_with_meshio(path, 2, binary=False),
    "xdmf": lambda path: write_with_meshio(path, 2, data_format="XML"),
}


@pytest.mark.serial
@pytest.mark.parametrize("suffix", cases(TEXT_WRITERS))
@pytest.mark.parametrize("encoding", ["utf-8-sig", "latin-1", "utf-16"])
def test_files_from_other_systems(comm, folder, suffix, encoding):
    plain = folder / "mes modèles" / f"box.{suffix}"
    plain.parent.mkdir()
    TEXT_WRITERS[suffix](plain)
    path = plain.with_name(f"carré 1.{suffix.upper()}")
    text = plain.read_text("utf-8").replace("<Points>", "<!-- maillé --><Points>")
    path.write_text(text, encoding=encoding, newline="\r\n")
    data = io.read_mesh(path, comm)
    check_box(data, 2, named_tags(data) if suffix in ("msh", "inp") else (1, 2, 10, 11))


BINARY_WRITERS = {
    "4.msh": lambda path: write_with_gmsh(path, 2, Binary=1),
    "2.msh": lambda path: write_with_gmsh(path, 2, Binary=1, MshFileVersion=2.2),
    "3.exo": lambda path: write_exodus(path, 3, "NETCDF3_CLASSIC"),
    "4.exo": lambda path: write_exodus(path, 3, "NETCDF4"),
    "5.exo": lambda path: write_exodus(path, 3, "NETCDF3_64BIT_DATA"),
    "b.vtk": lambda path: write_with_meshio(path, 2),
    "meshb": lambda path: write_with_meshio(path, 2),
}


@pytest.mark.serial
@pytest.mark.parametrize("suffix", cases(sorted({*TEXT_WRITERS, *BINARY_WRITERS} - {"inp"})))
def test_truncated_files(comm, folder, on_root, suffix):
    path = folder / f"box.{suffix}"
    on_root((TEXT_WRITERS | BINARY_WRITERS)[suffix], path)
    content = on_root(path.read_bytes)
    for fraction in (0.1, 0.45, 0.8, 0.98):
        on_root(path.write_bytes, content[: int(fraction * len(content))])
        with pytest.raises(ValueError, match=rf"box\.{suffix}': .*truncated"):
            io.read_mesh(path, comm)


SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
1
1 20 "fault"
$EndPhysicalNames
$Nodes
5
10 0 5 0
20 1 5 0
99 3 5 -1
4000000000 1 5 1
30 0 5 1
$EndNodes
$Elements
3
7 1 2 20 1 10 4000000000
8 2 2 0 1 10 20 4000000000
12 2 3 3 1 1 10 4000000000 30
$EndElements
"""


def test_gaps_unused_points_a_vertical_plane_and_ranks_without_cells(comm, folder, on_root):
    on_root((folder / "square.msh").write_bytes, codecs.BOM_UTF8 + SQUARE.encode())
    data = io.read_mesh(folder / "square.msh", comm)
    mesh, cell_tags, facet_tags = data
    assert mesh.geometry.index_map().size_global == 4
    assert np.isin(mesh.geometry.x, [0, 1]).all()
    assert measure(mesh, 1, facet_tags.find(20)) == pytest.approx(2**0.5)
    assert measure(mesh, 2, cell_tags.indices) == pytest.approx(0.5)
    assert list(data.physical_groups) == ["3", "fault"]


def test_a_loose_point_is_left_out_with_a_warning(comm, folder, on_root):
    on_root(
        (folder / "a.msh").write_text, SQUARE.replace("7 1 2 20 1 10 4000000000", "7 15 1 6 99")
    )
    with warns(comm, "1 points of group 6"):
        assert list(io.read_mesh(folder / "a.msh", comm).physical_groups) == ["3"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (SQUARE, "", "empty"),
        (SQUARE, "Point(1) = {0, 0, 0};", "not a Gmsh mesh"),
        ("2.2 0 8", "3 0 8", "version 3. Save it as"),
        ("$Nodes\n5", "$Nodes\n5000000000000", "claims"),
        ("$Elements\n3", "$Elements\n4", "claims 4 elements but holds 3"),
        ("20 1 5 0", "20 0.5 5 0.5", "zero volume: 1 of 2, the first being cell 0"),
        ("20 1 5 0", "20 1 6 0", "surface of triangles in space"),
        ("20 1 5 0", "20 1 nan 0", "not finite"),
        ("20 1 5 0", "20 1,5 5 0", "'1,5' where a number should be"),
        ("99 3", "20 3", "node 20 is defined twice"),
        ("10 20 4", "10 21 4", "node 21 is used but not defined"),
        ("20 1 10 4000000000", "20 1 20 30", 'group 20, "fault" are not edges'),
        ("20 1 10 4000000000", "20 1 20 99", 'group 20, "fault" are not edges'),
        ("7 1 2 20 1", "7 2 2 20 1 99", "cells overlap"),
        ("7 1 2 20 1", "7 3 2 20 1 20 30", "triangles mixed with quadrilaterals"),
        ("7 1 2 20 1", "7 5 2 20 1 20 30 10 10 10 10", "hexahedra"),
        ("7 1 2 20 1", "7 9 2 20 1 20 30 10 10", "3 and 6 nodes"),
    ],
)
def test_bad_meshes_are_refused_on_every_rank(comm, folder, on_root, old, new, message):
    on_root((folder / "bad.msh").write_text, SQUARE.replace(old, new))
    with pytest.raises(ValueError, match=r"bad\.msh': .*" + re.escape(message)):
        io.read_mesh(folder / "bad.msh", comm)


@pytest.mark.serial
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.gmsh
def test_a_header_that_claims_too_many_nodes(comm, folder, on_root, binary):
    path = folder / "box.msh"
    on_root(write_with_gmsh, path, 2, Binary=binary)
    pattern, huge = (rb"(\$Nodes\n\d+ )\d+", b"%d" % 10**15)
    if binary:
        pattern, huge = rb"(?s)(\$Nodes\n.{44}).{8}", np.int64(10**15).tobytes()
    on_root(lambda: path.write_bytes(re.sub(pattern, lambda m: m[1] + huge, path.read_bytes())))
    with pytest.raises(ValueError, match=f"claims {10**15}"):
        io.read_mesh(path, comm)


def test_cells_lost_to_single_precision(comm, folder, on_root):
    text = SQUARE.replace("20 1 5 0", "20 0.500000001 5 0.5")
    on_root((folder / "a.msh").write_text, text)
    with pytest.raises(ValueError, match=r"zero volume.*dtype=np.float64"):
        io.read_mesh(folder / "a.msh", comm, dtype=np.float32)


def test_bad_paths(comm, folder, on_root):
    with pytest.raises(FileNotFoundError, match=r"absent\.msh"):
        io.read_mesh(folder / "absent.msh", comm)
    on_root((folder / "a.stl").write_text, "solid")
    with pytest.raises(ValueError, match=r"suffix '\.stl'.*\.msh"):
        io.read_mesh(folder / "a.stl", comm)


@pytest.mark.serial
def test_gmsh_files_need_no_optional_library(folder):
    (folder / "a.msh").write_text(SQUARE)
    (folder / "a.vtu").write_text('<Piece NumberOfCells="1"></VTKFile>')
    script = """if True:
        import sys
        sys.modules.update(dict.fromkeys(["gmsh", "meshio", "h5py", "netCDF4", "vtkmodules"]))
        from basix_masslump import io
        from mpi4py import MPI
        print(io.read_mesh(sys.argv[1] + "/a.msh", MPI.COMM_SELF).mesh.geometry.dim)
        io.read_mesh(sys.argv[1] + "/a.vtu", MPI.COMM_SELF)
    """
    result = subprocess.run([sys.executable, "-c", script, folder], capture_output=True, text=True)
    assert result.stdout == "2\n"
    assert "pip install 'basix-masslump[io]'" in result.stderr


@pytest.mark.serial
@given(
    st.lists(st.lists(st.sampled_from([0, 1, 2**21, 2**40]), min_size=4, max_size=4), min_size=1)
)
def test_rows_meet_if_they_hold_the_same_numbers(rows):
    _, (keys,), _ = meet(MPI.COMM_SELF, np.array(rows))
    assert np.array_equal(
        keys[:, None] == keys, [[sorted(a) == sorted(b) for a in rows] for b in rows]
    )


@pytest.mark.parametrize(
    ("name", "dim", "cells", "cell_tags", "facet_tags"),
    [
        ("crust_3d.msh", 3, 17684, {1}, {10, 11, 12, 13, 14, 15, 20, 21, 22}),
        ("crust_2d.msh", 2, 3678, {1}, {10, 11, 12, 13, 20, 21, 22}),
        ("two_materials_ascii.msh", 3, 70, {1, 2}, {10, 11, 12, 13, 14, 15, 20}),
        ("two_materials_binary.msh", 3, 70, {1, 2}, {10, 11, 12, 13, 14, 15, 20}),
        ("box_cubit.exo", 3, 381, {1}, None),
        ("box_msh22.msh", 3, 1105, {4}, {1, 2, 3}),
        ("sphere_curved.msh", 3, 722, None, None),
    ],
)
def test_public_meshes(comm, data, name, dim, cells, cell_tags, facet_tags):
    mesh, *tags = io.read_mesh(data / "meshes" / name, comm)
    assert (mesh.geometry.dim, mesh.topology.index_map(dim).size_global) == (dim, cells)
    found = [t and set(np.concatenate(comm.allgather(t.values))) for t in tags]
    assert found == [cell_tags, facet_tags]
    if name == "crust_3d.msh":
        assert measure(mesh, 2, tags[1].find(15)) == pytest.approx(80e3 * 60e3)
    if name == "sphere_curved.msh":
        surface = dmesh.entities_to_geometry(mesh, 2, dmesh.exterior_facet_indices(mesh.topology))
        assert surface.shape[1] == 6
        assert np.allclose(np.linalg.norm(mesh.geometry.x[surface], axis=2), 0.5)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("loose_surface.msh", 'group 20, "fault" are not faces of the volume mesh'),
        ("box_hex.msh", "hexahedra"),
        ("mixed_cells.msh", "triangles mixed with quadrilaterals"),
    ],
)
def test_public_meshes_that_cannot_be_used(comm, data, name, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        io.read_mesh(data / "meshes" / name, comm)
