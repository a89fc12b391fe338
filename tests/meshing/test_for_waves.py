"""Meshes for a frequency, judged by `wave.survey` and by their geometry."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import compute_midpoints, entities_to_geometry, exterior_facet_indices

import basix_masslump as ml
from basix_masslump import meshing, wave
from helpers.meshes import CELLS

TRIANGLE = ml.element("triangle", 2)
BOX = [(0, -2000), (4000, 0)]
SELF = MPI.COMM_SELF


def resolved(mesh, speed, error=1e-3):
    V = fem.functionspace(mesh, ml.element(mesh.basix_cell(), 2))
    return wave.survey(wave.acoustic(V, density=1, speed=speed), error=error).max_frequency


def vertices(data, name):
    group = data.physical_groups[name]
    return data.mesh.geometry.x[entities_to_geometry(data.mesh, group.dim, group.entities)]


@pytest.mark.gmsh
@pytest.mark.parametrize(("dim", "up", "frequency"), [(2, 1, 4), (2, -1, 4), (3, 1, 1.4)])
def test_layers_under_hills_resolve_the_frequency(comm, dim, up, frequency):
    def hills(x):
        return up * 200 * np.sin((x[0] - 5e5) / 500) * np.cos((dim - 2) * x[1] / 700)

    def base(x):
        return up * (-700 + 0.1 * (x[0] - 5e5))

    def speed(x):
        return np.where(up * (x[dim - 1] - base(x)) > 0, 1000, 3000)

    box = np.array([(5e5, 4e6, -2000 * up), (5.02e5, 4.002e6, 0)])[:, [0, 1, 2][:: 4 - dim]]
    element = ml.element(CELLS[dim], 2, shape=(dim,))
    options = {"surface": hills, "interfaces": [-1400 * up, base], "up": up, "error": 1e-2}
    data = meshing.for_waves(comm, box, speed, frequency, element, **options)
    assert resolved(data.mesh, speed, 1e-2) == pytest.approx(frequency, rel=0.15)
    heights = {"surface": hills, "interface 1": base}
    heights |= {"interface 2": lambda x: -1400 * up, "bottom": lambda x: -2000 * up}
    for name, height in heights.items():
        x = vertices(data, name).reshape(-1, 3).T
        assert x[dim - 1] == pytest.approx(height(x), abs=1e-6)
    x = compute_midpoints(data.mesh, dim, data.cell_tags.indices).T
    layer = 1 + (up * x[dim - 1] < up * base(x)) + (up * x[dim - 1] < -1400)
    assert data.cell_tags.values.tolist() == layer.tolist()
    # The layers are joined: only the surface, the sides and the bottom are outside.
    outside = data.facet_tags.indices[data.facet_tags.values <= 3]
    assert outside.tolist() == exterior_facet_indices(data.mesh.topology).tolist()
    buried = np.union1d(data.facet_tags.find(2), data.facet_tags.find(3))
    assert buried.tolist() == wave.buried_facets(data.mesh, up=up).tolist()


@pytest.mark.gmsh
@pytest.mark.serial
def test_marmousi_under_water(data):
    vp, vs = (
        wave.Grid(
            np.fromfile(data / "models" / f"marmousi_II_marine.{name}", "<f4").reshape(500, 174),
            origin=0,
            spacing=(20, -20),
            method="nearest",
        )
        for name in ("vp", "vs")
    )
    box = [(0, -3460), (9980, 0)]
    mesh = meshing.for_waves(SELF, box, (vs, vp), 3, TRIANGLE, interfaces=[-430]).mesh
    assert resolved(mesh, lambda x: np.where(vs(x), vs(x), vp(x))) == pytest.approx(3, rel=0.15)


@pytest.mark.gmsh
@pytest.mark.serial
def test_a_cliff_gets_cells_like_the_rest():
    data = meshing.for_waves(SELF, BOX, 2000, 4, TRIANGLE, surface=lambda x: 600.0 * (x[0] > 2000))
    x = vertices(data, "layer 1")
    areas = np.linalg.norm(np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0]), axis=1) / 2
    assert areas.sum() == pytest.approx(4000 * 2000 + 2000 * 600, rel=2e-3)
    assert areas.min() > 0.2 * areas.max()


@pytest.mark.gmsh
@pytest.mark.serial
@pytest.mark.parametrize("grading", [0.1, 0.4])
def test_cells_grow_from_a_slow_layer_at_the_rate_of_the_grading(grading):
    def speed(x):
        return np.where(x[1] > -1e-3, 300, 1e5)

    box = [(0, -0.02), (0.02, 0)]
    x = vertices(meshing.for_waves(SELF, box, speed, 2e5, TRIANGLE, grading=grading), "layer 1")
    depth, edge = -x[..., 1].mean(axis=1), np.linalg.norm(x - x[:, [1, 2, 0]], axis=2).mean(axis=1)
    slope = np.polyfit(depth[depth > 2e-3], edge[depth > 2e-3], 1)[0]
    assert 0.7 * grading < slope < 1.1 * grading


@pytest.mark.gmsh
@pytest.mark.serial
@pytest.mark.parametrize("up", [1, -1])
def test_a_pml_adds_cells_at_the_sides_and_the_bottom(up):
    box = np.multiply(BOX, [1, up])
    options = {"surface": lambda x: -up * x[0] / 10, "pml": 4, "up": up, "dtype": np.float32}
    data = meshing.for_waves(SELF, box, 2000, 2, TRIANGLE, **options)
    x = data.mesh.geometry.x[:, :2] * [1, up]
    edge = np.ptp(vertices(data, "bottom")[..., 0], axis=1).mean()
    margins = np.array([-x[:, 0].min(), x[:, 0].max() - 4000, -2000 - x[:, 1].min()])
    assert margins / edge == pytest.approx(4, rel=0.1)
    assert [x[:, 1].max(), x[x[:, 0] > 4000, 1].max()] == [0, -400]
    assert data.mesh.geometry.x.dtype == np.float32


@pytest.mark.gmsh
@pytest.mark.serial
def test_the_users_gmsh_session_is_left_alone_and_slips_are_named():
    import gmsh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        grid = wave.Grid(np.full((5, 3), 2000), origin=0, spacing=1000)
        with pytest.warns(UserWarning, match="summits"), pytest.warns(UserWarning, match="mirror"):
            mesh = meshing.for_waves(SELF, BOX, grid, 1, TRIANGLE, surface=100, pml=1).mesh
        assert mesh.geometry.cmaps[0].degree == 1
        assert (gmsh.model.getCurrent(), gmsh.option.getNumber("Mesh.ElementOrder")) == ("mine", 2)
    finally:
        gmsh.finalize()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({}, ImportError, r"basix-masslump\[meshing\]"),
        ({"speed": 0.002}, MemoryError, "same units"),
        ({"speed": lambda x: 1e3 * (x[1] < -300)}, ValueError, r"speed=\(vs, vp\)"),
        ({"speed": np.nan}, ValueError, "speed is nan"),
        ({"speed": np.ones((3, 3))}, TypeError, "a Grid"),
        ({"interfaces": [lambda x: x[0] - 1000]}, ValueError, "is not above"),
        ({"interfaces": [500]}, ValueError, r"surface \(0\) is not above interfaces\[0\]"),
        ({"interfaces": -500}, TypeError, "list"),
        ({"surface": wave.Grid(np.ones((2, 2)), origin=0, spacing=1)}, ValueError, "axes"),
        ({"points": [(0, 0, 0), (1, 1, 1)]}, ValueError, "For a triangle"),
        ({"frequency": 0}, ValueError, "frequency must"),
        ({"pml": -1}, ValueError, "in cells"),
    ],
)
def test_every_rank_refuses_before_gmsh_starts(comm, monkeypatch, changes, error, message):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    arguments = {"points": BOX, "speed": 2000, "frequency": 2, "element": TRIANGLE}
    with pytest.raises(error, match=message):
        meshing.for_waves(comm, **arguments | changes)
