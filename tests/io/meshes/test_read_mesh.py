"""Meshes written by Gmsh, meshio, DOLFINx and netCDF4, judged by their geometry."""

import codecs
import re
import subprocess
import sys

from mpi4py import MPI

import dolfinx
import meshio
import netCDF4
import numpy as np
import pytest
from dolfinx import mesh as dmesh
from hypothesis import given
from hypothesis import strategies as st

from basix_masslump import io
from basix_masslump.io._meshes._raw import row_keys
from helpers.meshes import box_arrays, shuffled_box

MESHIO_CELLS = {1: "line", 2: "triangle", 3: "tetra"}


def write_with_gmsh(path, dim, *, order=1, overlap=False, groups=True, parts=0, **options):
    """The unit box: material 1 for x < 0.5 and 2 beyond, facets 10 at x = 0 and 11 at x = 0.5."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        halves = [
            occ.addBox(x, 0, 0, 0.5, 1, 1) if dim == 3 else occ.addRectangle(x, 0, 7, 0.5, 1)
            for x in (0, 0.5)
        ]
        occ.fragment([(dim, halves[0])], [(dim, halves[1])])
        occ.synchronize()

        def group(d, low, high, tag, name):
            found = gmsh.model.getEntitiesInBoundingBox(low - 0.1, -9, -9, high + 0.1, 9, 9, d)
            gmsh.model.addPhysicalGroup(d, [entity for _, entity in found], tag, name)

        if overlap:
            group(dim, 0, 1, 5, "all")
            group(dim - 1, 0, 0, 12, "also left")
            group(0, 1, 1, 30, "corners")
        if groups:
            group(dim, 0, 0.5, 1, "grès")
            group(dim, 0.5, 1, 2, "granite")
            group(dim - 1, 0, 0, 10, "left")
            group(dim - 1, 0.5, 0.5, 11, "fault")
        for name, value in {"MeshSizeMin": 0.6, "MeshSizeMax": 0.6, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(order)
        if parts:
            gmsh.model.mesh.partition(parts)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def tagged_box(dim):
    """The same model as arrays: points, cells, their tags, tagged facets, and (cell, vertex)."""
    points, cells = box_arrays(dim, 2, jitter=0)
    x = points[cells, 0]
    sides = {}
    for tag, plane in [(10, 0), (11, 0.5)]:
        touching = ((x == plane).sum(axis=1) == dim) & (x.mean(axis=1) > plane)
        sides[tag] = np.argwhere(touching[:, None] & (x != plane))
    facets = {t: np.array([np.delete(cells[c], v) for c, v in s]) for t, s in sides.items()}
    return points, cells, 1 + (x.mean(axis=1) > 0.5), facets, sides


def write_with_meshio(path, dim, name="material", extra=(), **options):
    points, cells, tags, facets, _ = tagged_box(dim)
    points = np.vstack([np.full(3, 9.0), np.pad(points, [(0, 0), (0, 3 - dim)])])
    blocks = [(MESHIO_CELLS[dim], cells + 1)]
    blocks.append((MESHIO_CELLS[dim - 1], np.vstack(list(facets.values())) + 1))
    values = [tags, np.repeat(list(facets), [len(f) for f in facets.values()])]
    arrays = {name: values} | {other: [7 + 0 * v for v in values] for other in extra}
    meshio.write(path, meshio.Mesh(points, blocks, cell_data=arrays), **options)


def write_exodus(path, dim, kind, coordinates=None):
    points, cells, tags, _, sides = tagged_box(dim)
    coordinates = coordinates or dim
    # The side opposite each vertex, from the Exodus II manual. Shells count two faces first.
    opposite = np.array([2, 3, 1, 4]) if dim == 3 else np.array([2, 3, 1]) + 2 * (coordinates == 3)
    number = np.argsort(np.argsort(tags, kind="stable")) + 1
    with netCDF4.Dataset(path, "w", format=kind) as file:

        def add(name, values, dtype="i4"):
            axes = [file.createDimension(f"{name}{i}", n) for i, n in enumerate(np.shape(values))]
            variable = file.createVariable(name, dtype, axes)
            variable[:] = values
            return variable

        for axis, x in zip("xyz"[:coordinates], [*points.T, 0 * points[:, 0]]):
            add(f"coord{axis}", x, "f8")
        for prefix, ids, names in [("eb", [1, 2], "grès granite"), ("ss", [10, 11], "left fault")]:
            add(f"{prefix}_prop1", ids)
            add(
                f"{prefix}_names", np.array(names.encode().split(), "S33")[:, None].view("S1"), "S1"
            )
        for i in (1, 2):
            add(f"connect{i}", cells[tags == i] + 1).elem_type = "TETRA" if dim == 3 else "TRI3"
            add(f"elem_ss{i}", number[sides[9 + i][:, 0]])
            add(f"side_ss{i}", opposite[sides[9 + i][:, 1]])


def write_abaqus(path, dim):
    points, cells, tags, _, sides = tagged_box(dim)
    opposite = [3, 4, 2, 1] if dim == 3 else [2, 3, 1]  # From the Abaqus element library.
    nodes = [f"{5 * i + 5}, " + ", ".join(map(str, x)) for i, x in enumerate(points)]
    path.with_name("nodes.txt").write_text("\n".join(["*Node", *nodes[::-1]]))
    lines = ["*Heading", "A model, 1", "*Part, name=P", "*Include, input=nodes.txt"]
    lines += [f"*Element, type={'C3D4' if dim == 3 else 'CPE3'}", "** a comment"]
    lines += [f"{2 * i + 2}, " + ", ".join(map(str, 5 * c + 5)) for i, c in enumerate(cells)]
    lines += ["*Elset, elset=all, generate", f"2, {2 * len(cells)}, 2"]
    for tag, name in [(1, "grès"), (2, "granite")]:
        lines += [f"*Elset, elset={name}", *(f"{2 * i + 2}," for i in np.flatnonzero(tags == tag))]
        lines += [f"*Solid Section, elset={name.upper()}, material=M", ","]
    lines += ["*End Part", "*Assembly", "*Instance, name=P-1, part=P", "*End Instance"]
    for tag, name in [(10, "left"), (11, "fault")]:
        lines += [f"*Surface, type=ELEMENT,\n name={name}"]
        lines += [f"P-1.{2 * c + 2}, S{opposite[v]}" for c, v in sides[tag]]
    path.write_text("\n".join(lines), encoding="utf-8")


def measure(mesh, dim, entities):
    """The total length, area or volume of straight entities."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    owned = entities[entities < mesh.topology.index_map(dim).size_local]
    x = mesh.geometry.x[dmesh.entities_to_geometry(mesh, dim, owned)[:, : dim + 1]]
    edges = x[:, 1:] - x[:, :1]
    local = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))).sum() / [1, 1, 2, 6][dim]
    return mesh.comm.allreduce(local)


def check_box(data, dim, tags=(1, 2, 10, 11), degree=1):
    mesh, cell_tags, facet_tags = data
    assert (mesh.topology.dim, mesh.geometry.dim) == (dim, dim)
    assert mesh.topology.index_map(dim).num_ghosts == 0
    expected = zip(tags, [dim, dim, dim - 1, dim - 1], [0.5, 0.5, 1, 1], [0.25, 0.75, 0, 0.5])
    for tag, d, size, centre in expected:
        entities = (cell_tags if d == dim else facet_tags).find(tag)
        assert measure(mesh, d, entities) == pytest.approx(size)
        x = dmesh.compute_midpoints(mesh, d, entities)[:, 0]
        assert (abs(x - centre) < (0.25 if d == dim else 1e-12)).all()
    # The cells are straight, so every node must be where the vertices put it.
    assert mesh.geometry.cmaps[0].degree == degree
    reference = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    x = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    assert np.allclose(x, np.c_[1 - reference.sum(axis=1), reference] @ x[:, : dim + 1])


def named_tags(data):
    return [data.physical_groups[name].tag for name in ("grès", "granite", "left", "fault")]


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
    with pytest.warns(UserWarning, match="1 points of group 6"):
        assert list(io.read_mesh(folder / "a.msh", comm).physical_groups) == ["3"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (SQUARE, "", "empty"),
        (SQUARE, "Point(1) = {0, 0, 0};", "not a Gmsh mesh"),
        ("2.2 0 8", "4 0 8", "version 4. Save it as"),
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
    (folder / "a.vtu").write_text("</VTKFile>")
    script = """if True:
        import sys
        sys.modules.update(dict.fromkeys(["gmsh", "meshio", "h5py", "netCDF4", "segyio"]))
        from basix_masslump import io
        from mpi4py import MPI
        print(io.read_mesh(sys.argv[1] + "/a.msh", MPI.COMM_SELF).mesh.geometry.dim)
        io.read_mesh(sys.argv[1] + "/a.vtu", MPI.COMM_SELF)
    """
    result = subprocess.run([sys.executable, "-c", script, folder], capture_output=True, text=True)
    assert result.stdout == "2\n"
    assert "pip install meshio" in result.stderr


@pytest.mark.serial
@given(
    st.lists(st.lists(st.sampled_from([0, 1, 2**21, 2**40]), min_size=4, max_size=4), min_size=1)
)
def test_row_keys_tell_sets_apart_without_overflow(rows):
    keys = row_keys(np.array(rows))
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
