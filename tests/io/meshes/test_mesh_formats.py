"""Each format against its specification, and against the programs that write it."""

import base64
import functools
import gzip
import sys

from mpi4py import MPI

import dolfinx
import h5py
import meshio
import numpy as np
import pytest
import scipy.io
from dolfinx import fem
from dolfinx import mesh as dmesh

from basix_masslump import io
from basix_masslump._cells import Geometry, locate
from helpers.mesh_files import (
    MESHIO_CELLS,
    check_box,
    curved_mesh,
    measure,
    named_tags,
    tagged_box,
    warns,
    write_with_gmsh,
    write_with_meshio,
)
from helpers.meshes import box_arrays
from helpers.systems import space

pytestmark = pytest.mark.serial
SELF = MPI.COMM_SELF


def read(path, content=None, *, warning=None, **options):
    if content is not None:
        path.write_text(content)
    with warns(SELF, warning):
        return io.read_mesh(path, SELF, **options)


def sizes(data):
    """The dimension and the size of each group."""
    groups = data.physical_groups.items()
    return {k: (g.dim, round(measure(data.mesh, g.dim, g.entities), 5)) for k, g in groups}


def cell_nodes(mesh):
    """The nodes of the cells, in the file's order."""
    order = np.argsort(mesh.topology.original_cell_index)
    return mesh.geometry.x[mesh.geometry.dofmaps[0][order], : mesh.geometry.dim]


@pytest.mark.gmsh
@pytest.mark.parametrize(("dim", "order"), [(2, 2), (3, 1), (3, 2)])
def test_every_export_of_gmsh_has_the_same_groups(folder, dim, order):
    expected = {"grès": (dim, 0.5), "granite": (dim, 0.5), "left": (dim - 1, 1)}
    expected |= {"fault": (dim - 1, 1), "all": (dim, 1), "also left": (dim - 1, 1)}
    for suffix in "msh", "med", "unv", "inp":
        write_with_gmsh(folder / f"a.{suffix}", dim, order=order, overlap=True)
        data = read(folder / f"a.{suffix}")
        found = {name.replace("_", " "): v for name, v in sizes(data).items() if name != "corners"}
        assert found == expected
        assert data.mesh.geometry.cmaps[0].degree == order and not Geometry(data.mesh).curved
    assert data.physical_groups[["Surface1", "Volume1"][dim - 2]].dim == dim


@pytest.mark.gmsh
@pytest.mark.parametrize(
    ("suffix", "dim", "options"),
    [
        ("msh", 2, {"MshFileVersion": 1}),
        ("msh", 3, {"MshFileVersion": 4}),
        ("msh", 2, {"MshFileVersion": 4, "SaveParametric": 1}),
        ("msh", 3, {"MshFileVersion": 2.2, "SaveParametric": 1}),
        ("unv", 2, {}),
        *[("bdf", 3, {"SaveElementTagType": 2, "BdfFieldFormat": n}) for n in range(3)],
    ],
)
def test_tags_in_older_and_other_exports(folder, suffix, dim, options):
    write_with_gmsh(folder / f"a.{suffix}", dim, **options)
    check_box(read(folder / f"a.{suffix}"), dim)


@pytest.mark.gmsh
def test_su2_keeps_the_names_of_its_markers(folder):
    write_with_gmsh(folder / "a.su2", 3)
    assert sizes(read(folder / "a.su2")) == {"left": (2, 1), "fault": (2, 1)}


NODES = "1 4 1 4\n2 1 0 4\n1\n2\n3\n4\n0 0 0\n1 0 0\n1 1 0\n0 1 0"


def msh(*sections):
    sections = [("MeshFormat", "4.1 0 8"), *sections]
    return "".join(f"${name}\n{body}\n$End{name}\n" for name, body in sections)


def test_gmsh_sections_add_up_and_views_are_cell_arrays(folder):
    view = '1\n"vp"\n1\n0\n3\n{}\n1\n1\n{}'
    content = msh(
        ("Nodes", "1 3 1 3\n2 1 0 3\n1\n2\n3\n0 0 0\n1 0 0\n1 1 0"),
        ("Elements", "1 1 8 8\n2 1 2 1\n8 1 2 3"),
        ("Nodes", "1 2 4 5\n2 1 0 2\n4\n5\n0 1 0\n2 0 0"),
        ("Elements", "1 2 5 6\n2 1 2 2\n5 1 3 4\n6 2 5 3"),
        ("ElementData", view.format(0, "5 1500.5")),
        ("ElementData", view.format(0, "8 3000")),
        ("ElementData", view.format(1, "8 -1")),
        ("Periodic", "0"),
    )
    data = read(folder / "a.msh", content)
    values = data.cell_data["vp"].x.array[np.argsort(data.mesh.topology.original_cell_index)]
    assert np.array_equal(values, [3000, 1500.5, np.nan], equal_nan=True)
    periodic = content.replace("$Periodic\n0", "$Periodic\n1\n0 2 1\n0\n1\n2 1")
    read(folder / "a.msh", periodic, warning="periodic boundaries are dropped")


PART = """*Part, name=Block
*Node
1, 0., 0.
2, 1.
3, 1., 1.
4, , 1.
*Element, type=CPE3
1, 1, 2, 3
2, 1, 3, 4
*Elset, elset=Set-1
1,
*Elset, elset=Set-2
2,
*Solid Section, elset=Set-1, material=Rock
*Solid Section, elset=Set-2, material=Soil
*End Part
*Part, name=Unused
*Node
1, 9., 9.
*End Part
*Assembly, name=Assembly
"""


def test_abaqus_instances_are_shifted_then_turned_and_keep_their_own_sets(folder):
    assembly = """*Instance, name=A, part=Block
*End Instance
*Instance, name=B, part=BLOCK
3., 0., 0.
3., 0., 0., 3., 0., 1., 90.
*End Instance
*Node
1, 0.5, 2., 0.
*Nset, nset=RP
1,
*Elset, elset=Set-1, instance=B
2,
*Elset, elset=both
A.Set-2, B.Set-1
*Nset, nset=tip, instance=B
3,
*Nset, nset=ofA, elset=A.Set-1
*Surface, name=side
B.1, S1
*End Assembly
"""
    data = read(folder / "a.inp", PART + assembly)
    x = cell_nodes(data.mesh)
    assert np.allclose(x[2:], [[(3, 0), (3, 1), (2, 1)], [(3, 0), (2, 1), (2, 0)]])
    assert np.array_equal(x[:2], [[(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1), (0, 1)]])
    groups, original = data.physical_groups, data.mesh.topology.original_cell_index
    cells = {k: sorted(original[g.entities]) for k, g in groups.items() if g.dim == 2}
    parts = {"A.Set-1": [0], "A.Set-2": [1], "B.Set-1": [2], "B.Set-2": [3]}
    assert cells == parts | {"Set-1": [3], "both": [1, 2]}
    assert np.array_equal(data.cell_tags.values, original + 1)
    for name, middle in {"tip": (2, 1, 0), "side": (3, 0.5, 0)}.items():
        data.mesh.topology.create_connectivity(groups[name].dim, 2)
        found = dmesh.compute_midpoints(data.mesh, groups[name].dim, groups[name].entities)
        assert np.allclose(found, [middle])
    assert len(groups["ofA"].entities) == 3


def test_abaqus_data_in_other_files_and_what_is_left_out(folder):
    (folder / "x.txt").write_text("1, 0, 0\n2, 1, 0\n3, 0, 1\n")
    flat = "*NODE, INPUT=x.txt, NSET=all\n*ELEMENT, TYPE=CPS3\n1, 1, 2, 3\n"
    assert sizes(read(folder / "a.inp", flat)) == {"all": (0, 3)}
    read(folder / "a.inp", flat + "*Tie, name=t\na, b", warning="*TIE is dropped")
    read(folder / "a.inp", flat + "*Element, type=MASS, elset=m\n2, 1", warning="MASS are left")
    read(folder / "a.inp", flat.replace("CPS", "CAX"), warning="axisymmetric")


def exodus(path, kinds, **arrays):
    with scipy.io.netcdf_file(path, "w") as file:
        for name, values in arrays.items():
            axes = [f"{name}_{i}" for i in range(np.ndim(values))]
            for axis, size in zip(axes, np.shape(values)):
                file.createDimension(axis, size)
            kind = {"f": "d", "i": "i", "S": "c"}[np.asarray(values).dtype.kind]
            file.createVariable(name, kind, axes)[:] = values
        for i, kind in enumerate(kinds, start=1):
            file.variables[f"connect{i}"].elem_type = kind
    return path


def test_exodus_shells_in_a_plane_with_variables_and_element_sets(folder):
    path = exodus(
        folder / "a.e",
        ["TRISHELL3"],
        coord=[[0.0, 2, 2, 0], [0, 0, 1, 1]],
        connect1=[[1, 2, 3], [1, 3, 4]],
        eb_prop1=[1],
        ss_prop1=[7],
        elem_ss1=[1, 2],
        side_ss1=[3, 5],
        els_prop1=[1],
        elem_els1=[2],
        name_elem_var=np.array([[b"v", b"p"]]),
        vals_elem_var1eb1=[[1.5, 2.5], [0, 0]],
    )
    data = read(path)
    assert sizes(data) == {"1": (2, 2), "element set 1": (2, 1), "7": (1, 3)}
    assert np.array_equal(
        data.cell_data["vp"].x.array, 1.5 + data.mesh.topology.original_cell_index
    )


def test_an_exodus_block_and_a_side_set_of_one_number_stay_apart(folder):
    path = exodus(
        folder / "a.exo",
        ["TETRA", "SHELL"],
        coord=np.c_[np.zeros(3), np.diag([1, 2, 3])],
        eb_prop1=[1, 2],
        connect1=[[1, 2, 3, 4]],
        connect2=[[1, 2, 4]],
        ss_prop1=[2],
        elem_ss1=[1],
        side_ss1=[4],
    )
    data = read(path, warning="block 2 has the number of a set")
    assert sizes(data) == {"1": (3, 1), "2": (2, 1), "block 2": (2, 1.5)}


MEDIT = (
    "MeshVersionFormatted 1 Dimension 2\nVertices 3\n0 0 0\n1 0 0\n0 1 0\nTriangles\n1\n1 2 3 4\n"
)
GRIDS = "GRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,0.,1.,0.\nCTRIA3,1,4,1,2,3\n"
XDMF = """<Xdmf><Domain><DataItem Name="x" Dimensions="3 2">0 0 1 0 0 1</DataItem><Grid>
<Topology TopologyType="Triangle" BaseOffset="1">
<DataItem NumberType="Int" Dimensions="3">1 2 3</DataItem></Topology>
<Geometry GeometryType="XY"><DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="x"]</DataItem>
</Geometry><Attribute Name="region" Center="Cell"><DataItem Dimensions="1">4</DataItem></Attribute>
</Grid></Domain></Xdmf>"""


@pytest.mark.parametrize(
    ("name", "content", "warning"),
    [
        ("a.mesh", MEDIT, "no End"),
        ("a.mesh", MEDIT + "End\nTriangles 5", None),
        ("a.bdf", GRIDS.lower() + "ENDDATA", None),
        ("a.nas", "SOL 101\nCEND\nBEGIN BULK\n" + GRIDS, "no ENDDATA"),
        ("a.xdmf", XDMF, None),
    ],
)
def test_one_triangle_as_specifications_allow(folder, name, content, warning):
    data = read(folder / name, content, warning=warning)
    assert cell_nodes(data.mesh).tolist() == [[[0, 0], [1, 0], [0, 1]]]
    assert data.cell_tags.values.tolist() == [4]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.mesh", "MFEM mesh v1.0\ndimension\n2\nvertices\n3", "MFEM"),
        ("a.mesh", MEDIT + "TrianglesP3 0\nEnd", "Trianglesp3"),
        ("a.mesh", MEDIT.replace("Vertices 3", "Vertices 4") + "End", "claims 4.*corrupt"),
        ("a.msh", "3 1 3\n0 0 1", "not a Gmsh mesh"),
        ("a.msh", msh(("Nodes", NODES), ("Elements", "1 2 1 1\n2 1 2 1\n1 1 2 3")), "corrupt"),
        ("a.bdf", GRIDS.replace("GRID,2,", "GRID,2,7"), "coordinate systems"),
        ("a.bdf", "INCLUDE 'more.bdf'\n" + GRIDS, "INCLUDE"),
        ("a.inp", "*NODE, SYSTEM=C\n1, 1, 90", "not Cartesian"),
        ("a.inp", PART + "*Instance, name=A, part=Blok", "'A' has no part"),
        ("a.xdmf", XDMF.replace("BaseOffset", "Order"), "Order"),
        ("a.xdmf", XDMF.replace('Name="x" D', 'Name="x" ItemType="Function" D'), "Function"),
        ("a.vtu", "<html></html>", "not a VTK XML file"),
        ("a.ele", "1 3 0\n1 1 2 3", r"a\.node', which belongs to it, is missing"),
    ],
)
def test_what_is_not_honoured_is_refused_by_name(folder, name, content, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        read(folder / name, content)
    assert "truncated" not in str(caught.value)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("first", [0, 1])
def test_tetgen_and_triangle(folder, dim, first):
    points, cells, tags, facets, _ = tagged_box(dim)
    marked = np.vstack(
        [np.c_[rows + first, np.full(len(rows), tag)] for tag, rows in facets.items()]
    )
    for suffix, header, rows in [
        ("node", f"{dim} 0 0", points),
        ("ele", f"{dim + 1} 1", np.c_[cells + first, tags]),
        (["edge", "face"][dim - 2], "1", marked),
    ]:
        table = np.c_[first + np.arange(len(rows)), rows]
        np.savetxt(
            folder / f"a.1.{suffix}",
            table,
            "%g",
            header=f"{len(rows)} {header}",
            comments="",
            footer="# made",
        )
    check_box(read(folder / "a.1.ele"), dim)


def test_netgen_with_names_and_sections_that_meshio_lacks(folder):
    write_with_meshio(folder / "a.vol", 3, "netgen:index")
    text = (folder / "a.vol").read_text().partition("\nmaterials")[0].replace("endmesh", "")
    names = "\nmaterials\n2\n1 grès\n2 granite\nbcnames\n2\n10 left\n11 fault\n"
    text += names + "face_transparencies\n1\n1 1\n"
    (folder / "a.vol.gz").write_bytes(gzip.compress(f"{text}endmesh\nmore".encode()))
    data = read(folder / "a.vol.gz")
    check_box(data, 3)
    assert named_tags(data) == [1, 2, 10, 11]
    read(folder / "a.vol", text + "identifications\n1\n2 3 1\n", warning="periodic")


@pytest.mark.parametrize(
    "suffix", "avs cgns dat f3grid h5m mdpa med obj off ply post su2 lb8.ugrid vol xml".split()
)
@pytest.mark.filterwarnings("ignore")
def test_the_other_formats_of_meshio_whole_and_cut(folder, suffix):
    dim, path = 2 if suffix in ("obj", "off", "ply") else 3, folder / f"a.{suffix}"
    points, cells = box_arrays(dim, 2)
    mesh = meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - dim)]), [(MESHIO_CELLS[dim], cells)])
    meshio.write(path, mesh)
    found = cell_nodes(read(path).mesh)
    assert np.allclose(found.mean(axis=1), points[cells].mean(axis=1))
    content = path.read_bytes()
    if suffix in ("f3grid", "mdpa", "xml"):
        path.write_text(content.decode(), "utf-16", newline="\r\n")
        assert np.array_equal(cell_nodes(read(path).mesh), found)
    for size in 30, len(content) // 4:
        path.write_bytes(content[:size])
        with pytest.raises(ValueError, match=rf"a\.{suffix}"):
            read(path)


def test_fluent_and_legacy_dolfin_say_what_they_leave_out(folder):
    points, cells, tags, *_ = tagged_box(2)
    mesh = meshio.Mesh(points, [("triangle", cells)])
    meshio.write(folder / "a.msh", mesh, file_format="ansys")
    assert np.allclose(cell_nodes(read(folder / "a.msh", warning="zones").mesh), points[cells])
    meshio.write(folder / "a.xml", mesh)
    rows = "".join(f'<entity index="{i}" value="{tag}"/>' for i, tag in enumerate(tags))
    (folder / "a_physical_region.xml").write_text(f"<dolfin>{rows}</dolfin>")
    (folder / "a_facet_region.xml").write_text("<dolfin/>")
    data = read(folder / "a.xml", warning="a_facet_region.xml")
    assert np.array_equal(data.cell_tags.values, tags[data.mesh.topology.original_cell_index])


def test_flac3d_groups(folder):
    points, cells, tags, *_ = tagged_box(3)
    lines = [f"G {i + 1} {x} {y} {z}" for i, (x, y, z) in enumerate(points)]
    lines += [f"Z T4 {i + 1} " + " ".join(map(str, c + 1)) for i, c in enumerate(cells)]
    lines += ['ZGROUP "soft" SLOT 1', " " + " ".join(map(str, 1 + np.flatnonzero(tags == 2)))]
    data = read(folder / "a.f3grid", "\n".join(lines) + "\n")
    x = dmesh.compute_midpoints(data.mesh, 3, data.physical_groups["soft"].entities)
    assert len(x) == 24 and (x[:, 0] > 0.5).all()


@pytest.mark.parametrize(("dim", "degree"), [(2, 3), (3, 1), (3, 2), (3, 3)])
def test_what_dolfinx_writes_comes_back(folder, dim, degree):
    mesh = curved_mesh(SELF, *box_arrays(dim, 1), degree, lambda x: x + 0.1 * x[:, ::-1] ** 2)
    speed = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="speed")
    speed.x.array[:] = 0.5 + np.arange(len(speed.x.array))
    with dolfinx.io.XDMFFile(SELF, folder / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_function(speed)
    with dolfinx.io.VTKFile(SELF, folder / "a.pvd", "w") as file:
        file.write_function(speed)
    for name in "a.xdmf", "a.pvd":
        data = read(folder / name)
        assert np.allclose(cell_nodes(data.mesh), mesh.geometry.x[mesh.geometry.dofmaps[0], :dim])
        assert np.array_equal(
            data.cell_data["speed"].x.array, 0.5 + data.mesh.topology.original_cell_index
        )


@pytest.mark.parametrize("kind", ["legacy", "raw", "pieces", "hdf"])
def test_what_vtk_writes_comes_back(folder, kind):
    xml = pytest.importorskip("vtkmodules.vtkIOXML")
    from vtkmodules import vtkIOHDF, vtkIOLegacy

    points, cells, tags, *_ = tagged_box(3)
    arrays = {"material": [tags.astype(np.int32)], "fibre": [points[cells].mean(axis=1)]}
    meshio.write(folder / "in.vtu", meshio.Mesh(points, [("tetra", cells)], cell_data=arrays))
    source = xml.vtkXMLUnstructuredGridReader(file_name=str(folder / "in.vtu"))
    if kind == "legacy":
        path, writer = folder / "a.vtk", vtkIOLegacy.vtkUnstructuredGridWriter(file_type=2)
    elif kind == "hdf":
        path, writer = folder / "a.vtkhdf", vtkIOHDF.vtkHDFWriter()
    else:
        path = folder / "a.vtu"
        writer = xml.vtkXMLUnstructuredGridWriter(encode_appended_data=kind != "raw")
    if kind == "pieces":
        from vtkmodules.vtkFiltersParallel import vtkExtractUnstructuredGridPiece

        whole, source = source, vtkExtractUnstructuredGridPiece()
        source.SetInputConnection(whole.GetOutputPort())
        writer.SetNumberOfPieces(3)
    writer.SetInputConnection(source.GetOutputPort())
    writer.SetFileName(str(path))
    writer.Write()
    data = read(path)
    centres = Geometry(data.mesh).centres()
    assert data.mesh.geometry.index_map().size_global == 27
    assert np.array_equal(data.cell_tags.values, 1 + (centres[:, 0] > 0.5))
    assert np.allclose(data.cell_data["fibre"].x.array.reshape(-1, 3), centres)


@pytest.mark.parametrize("header", ["<u4", "<u8"])
@pytest.mark.parametrize("layout", ["raw", "appended", "appended apart", "inline apart"])
def test_uncompressed_vtu_needs_neither_vtk_nor_lenient_base64(folder, monkeypatch, layout, header):
    """If `apart`, a block's size is encoded by itself, which leaves a padding inside the text."""
    points, cells, tags, *_ = tagged_box(3)
    sections = {
        "Points": {"Points": points},
        "Cells": {
            "connectivity": cells.ravel(),
            "offsets": 4 + 4 * np.arange(len(cells)),
            "types": np.full(len(cells), 10),
        },
        "CellData": {"material": tags, "fibre": points[cells].mean(axis=1)},
    }
    text, blob = "", b""
    for section, arrays in sections.items():
        text += f"<{section}>"
        for name, values in arrays.items():
            parts = [np.array(values.nbytes, header).tobytes(), values.tobytes()]
            parts = parts if "apart" in layout else [b"".join(parts)]
            block = parts[0] if layout == "raw" else b"".join(map(base64.b64encode, parts))
            kind = '"Float64" NumberOfComponents="3"' if values.ndim == 2 else '"Int64"'
            text += f'<DataArray Name="{name}" type={kind} format='
            if "inline" in layout:
                text += f'"binary">\n {block.decode()}\n</DataArray>'
            else:
                text, blob = f'{text}"appended" offset="{len(blob):<9}"/>', blob + block
        text += f"</{section}>"
    encoding = b"raw" if layout == "raw" else b"base64"
    (folder / "a.vtu").write_bytes(
        f'<VTKFile type="UnstructuredGrid" version="1.0" header_type="UInt{8 * int(header[2])}">'
        f'<UnstructuredGrid><Piece NumberOfPoints="27" NumberOfCells="48">{text}</Piece>'
        "</UnstructuredGrid>".encode()
        + (blob and b'<AppendedData encoding="%s">\n _%s\n</AppendedData>' % (encoding, blob))
        + b"</VTKFile>"
    )
    monkeypatch.setitem(sys.modules, "vtkmodules", None)
    monkeypatch.setattr(base64, "b64decode", functools.partial(base64.b64decode, validate=True))
    data = read(folder / "a.vtu")
    centres = Geometry(data.mesh).centres()
    assert np.array_equal(data.cell_tags.values, 1 + (centres[:, 0] > 0.5))
    assert np.allclose(data.cell_data["fibre"].x.array.reshape(-1, 3), centres)


def test_binary_flac3d(folder):
    points, cells = box_arrays(3, 1)
    meshio.write(folder / "a.f3grid", meshio.Mesh(points, [("tetra", cells)]), binary=True)
    assert np.allclose(cell_nodes(read(folder / "a.f3grid").mesh).sum(1), points[cells].sum(1))


def test_an_hdf5_file_that_is_not_puml(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file["Mesh"] = 1
    with pytest.raises(ValueError, match="data of an XDMF file"):
        read(folder / "a.h5")


@pytest.mark.parametrize("rounded", [np.float32, np.vectorize(lambda x: float(f"{x:.7g}"))])
def test_a_file_s_round_off_neither_bends_cells_nor_moves_the_surface(folder, rounded):
    def write(bend):
        mesh = curved_mesh(SELF, *box_arrays(2, 2), 2, bend)
        cells = [("triangle6", mesh.geometry.dofmaps[0][:, [0, 1, 2, 5, 3, 4]])]
        meshio.write(folder / "a.vtu", meshio.Mesh(rounded(mesh.geometry.x), cells))
        return read(folder / "a.vtu").mesh

    assert Geometry(write(lambda x: 400.30003 * x + 0.1 * x[:, ::-1] ** 2)).curved
    mesh = write(lambda x: 400.30003 * x)
    assert not Geometry(mesh).curved and mesh.geometry.x.max() < 400.30003
    V = space(2, 1, mesh=mesh)
    assert len(locate(V, [(100, 400.30003)], "test").mine) == 1
    with pytest.raises(ValueError, match="outside"):
        locate(V, [(100, 400.302)], "test")
    mesh.geometry.x[:] /= 1000
    assert not Geometry(mesh).curved
