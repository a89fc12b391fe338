"""One model in many mesh formats, and the check that it was read."""

import contextlib
import warnings

import basix.ufl
import meshio
import netCDF4
import numpy as np
import pytest
from dolfinx import mesh as dmesh

from helpers.meshes import CELLS, box_arrays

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


@contextlib.contextmanager
def warns(comm, match):
    """Expect one warning on rank 0 and none elsewhere, or with `match=None` none at all."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        yield
    said = [str(w.message) for w in seen if w.category is UserWarning]
    assert [match in text for text in said] == [True] * bool(match and comm.rank == 0), said


def curved_mesh(comm, points, cells, degree, bend=lambda x: x):
    """A mesh of any order on the given straight cells, mapped by `bend`."""
    cells, dim = np.array(cells), points.shape[1]
    element = basix.ufl.element(
        "Lagrange", CELLS[dim], degree, basix.LagrangeVariant.equispaced, shape=(dim,)
    )
    reference = element.basix_element.points
    x = (np.c_[1 - reference.sum(axis=1), reference] @ points[cells]).reshape(-1, dim)
    _, first, nodes = np.unique(x.round(9), axis=0, return_index=True, return_inverse=True)
    keep = slice(None if comm.rank == 0 else 0)
    cells = nodes.reshape(len(cells), -1)
    return dmesh.create_mesh(comm, cells[keep], element, bend(x[first])[keep])
