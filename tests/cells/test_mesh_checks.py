"""Folds and unjoined pieces, what is kept of a mesh, and meshes that come from other meshes."""

import gc
import warnings
import weakref

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from hypothesis import given
from hypothesis import strategies as st

from basix_masslump import lattice, wave
from basix_masslump._cells import Geometry, barycentric_gradients, check_mesh, locate, volume_factor
from basix_masslump._cells._points import candidates
from basix_masslump._parallel import InputOrder, input_cells, mesh_digest
from helpers.mesh_files import curved_mesh
from helpers.meshes import box_arrays, from_arrays, shuffled_box
from helpers.systems import mismatch, space, uniform


def told(mesh):
    """What `check_mesh` says on rank 0. The other ranks must be silent."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        check_mesh(Geometry(mesh))
    first, *others = mesh.comm.allgather(" ".join(str(w.message) for w in seen))
    assert not any(others)
    return first


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("n", "size", "corner", "touches"),
    [
        (2, 1, (1, 0, 0), True),  # node on node
        (3, 0.3, (1, 0.1, 0.1), True),  # a small body on a large one
        (1, 0.1, (0.4, 0.4, 0.4), True),  # an inclusion that was not cut out
        (2, 1, (1.001, 0, 0), False),
    ],
)
def test_pieces_that_touch_or_overlap(comm, dim, n, size, corner, touches):
    (a, cells), (b, more) = box_arrays(dim, 2), box_arrays(dim, n)
    points = 4e6 + np.vstack([a, size * b + corner[:dim]])
    mesh = from_arrays(comm, points, np.vstack([cells, more + len(a)]), ghosted=n == 3)
    message = told(mesh)
    assert "in 2 pieces" in message if touches else not message
    assert not told(mesh)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("length", "sound"), [(0.6, True), (0.9, False)])
def test_a_crack_is_sound_unless_only_nodes_hold_the_halves_together(comm, dim, length, sound):
    points, cells = box_arrays(dim, 4, jitter=0)
    split = (points[:, 0] == 0.5) & (points[:, 1] < length)
    right = points[cells, 0].mean(axis=1, keepdims=True) > 0.5
    cells = cells + len(points) * (split[cells] & right)
    assert bool(told(from_arrays(comm, np.vstack([points, points]), cells))) != sound


@pytest.mark.parametrize("dim", [2, 3])
def test_a_node_that_is_moved_through_its_neighbours_folds_the_mesh(comm, dim):
    mesh = shuffled_box(dim, 4, jitter=0)
    assert not told(mesh)
    mesh.geometry.x[(mesh.geometry.x[:, :dim] == 0.5).all(axis=1), :2] += [0.33, 0.02]
    assert "folds over" in told(mesh)


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("shift", "folds"), [(0.24, False), (0.25, False), (0.26, True)])
def test_a_curved_cell_folds_when_a_node_passes_the_quarter_point(comm, dim, shift, folds):
    def bend(x):
        return x - shift * np.outer((x == np.eye(dim)[0] / 2).all(axis=1), np.eye(dim)[0])

    mesh = curved_mesh(comm, np.vstack([np.zeros(dim), np.eye(dim)]), [range(dim + 1)], 2, bend)
    message = told(mesh)
    assert "1 curved cells fold over" in message if folds else not message


def test_only_cells_with_a_node_off_the_straight_cell_are_curved(comm):
    def bend(x):
        return x + 1e-6 * np.outer(np.maximum(x[:, 0] - 0.5, 0) ** 2, [0, 1, 0])

    geometry = Geometry(curved_mesh(comm, *box_arrays(3, 2, jitter=0), 2, bend))
    assert np.array_equal(geometry.curved_cells, geometry.centres()[:, 0] > 0.5)
    assert geometry.curved


@pytest.mark.serial
@given(st.sampled_from([(2, 2), (2, 3), (3, 3)]), st.integers(0, 1000))
def test_closed_formulas_agree_with_lapack(shape, seed):
    tangents = np.random.default_rng(seed).normal(size=(4, 2, *shape))
    gram = tangents @ tangents.swapaxes(-1, -2)
    assert np.allclose(volume_factor(tangents) ** 2, np.linalg.det(gram))
    gradients = barycentric_gradients(tangents)
    assert np.allclose(gradients[..., 1:, :], np.linalg.pinv(tangents).swapaxes(-1, -2))
    assert np.allclose(gradients.sum(axis=-2), 0)


def test_what_is_kept_follows_the_nodes_and_goes_with_the_mesh(comm):
    V = space(2, 1, 12)
    assert Geometry(V.mesh).centres() is Geometry(V.mesh).centres()
    check_mesh(Geometry(V.mesh))
    locate(V, [(0.9, 0.9)], "test")
    V.mesh.geometry.x[:, 0] += 5
    with pytest.raises(ValueError, match="outside"):
        locate(V, [(0.9, 0.9)], "test")
    points = np.random.default_rng(0).random((200, 2)) + np.array([5, 0])
    assert comm.allreduce(len(locate(V, points, "test").mine)) == 200
    alive = weakref.ref(V.mesh)
    del V
    gc.collect()
    assert alive() is None


def test_candidates_within_a_reach_and_preferred_cells(comm):
    V, rng = space(2, 1, mesh=shuffled_box(2, 12, jitter=0)), np.random.default_rng(0)
    geometry, points, reach = Geometry(V.mesh), rng.random((20, 2)), rng.random(20) ** 3 / 2
    found = np.zeros((20, geometry.owned), dtype=bool)
    found[candidates(geometry, points, reach)] = True
    vertices = geometry.vertices(np.arange(geometry.owned))
    gaps = np.linalg.norm(points[:, None, None] - vertices, axis=3).min(axis=2) - reach[:, None]
    assert found[gaps <= 0].all() and not found[gaps > 0.1].any()
    for side in -1, 1:
        half = np.flatnonzero(side * (geometry.centres()[:, 0] - 0.5) > 0)
        assert np.isin(locate(V, [(0.5, 0.5), (0.5, 0.3)], "test", prefer=half).cells, half).all()


DERIVED = [("submesh", 3), ("refine", 2), ("refine", 3), ("uniform_refine", 2)]


def derived(kind, dim, comm):
    whole = shuffled_box(dim, 3, comm=comm)
    whole.topology.create_entities(1)
    whole.topology.create_entities(dim - 1)
    if kind == "submesh":
        cells = dmesh.locate_entities(whole, dim, lambda x: x[0] < 0.8)
        return dmesh.create_submesh(whole, dim, cells)[0]
    return dmesh.refine(whole)[0] if kind == "refine" else dmesh.uniform_refine(whole)


@pytest.mark.parametrize(("kind", "dim"), DERIVED)
def test_numbers_by_position_do_not_depend_on_the_partition(comm, kind, dim):
    results, by_position = [], kind != "submesh"
    for ranks in comm, MPI.COMM_SELF:
        V = space(dim, 2, mesh=derived(kind, dim, ranks))
        numbers = np.concatenate(ranks.allgather(input_cells(V.mesh, by_position=by_position)))
        assert np.array_equal(np.sort(numbers), np.arange(len(numbers)))
        x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
        x = np.vstack(ranks.allgather(InputOrder(V, by_position=by_position).sort(x)))
        results.append((mesh_digest(V.mesh, by_position=by_position), x))
    assert results[0][0] == results[1][0]
    assert np.allclose(results[0][1], results[1][1])


@pytest.mark.parametrize(("kind", "dim"), DERIVED)
def test_a_vertex_has_the_same_cell_on_any_ranks(comm, kind, dim):
    meshes = derived(kind, dim, comm), derived(kind, dim, MPI.COMM_SELF)
    points, owners = meshes[1].geometry.x[:, :dim], []
    for mesh in meshes:
        found, centres = locate(space(dim, 1, mesh=mesh), points, "test"), np.zeros_like(points)
        centres[found.mine] = Geometry(mesh).centres()[found.cells]
        owners.append(mesh.comm.allreduce(centres))
    assert np.allclose(*owners)


@pytest.mark.serial
def test_a_vertex_of_an_ordinary_mesh_belongs_to_its_first_cell_in_the_input(comm):
    for mesh in (
        dmesh.create_unit_square(comm, 4, 4),
        dmesh.create_unit_square(comm, 2, 2, diagonal=dmesh.DiagonalType.crossed),
        dmesh.create_unit_cube(comm, 2, 2, 2),
        lattice.create_rectangle(comm, [(0, 0), (1, 1)], 0.3),
        lattice.create_box(comm, [(0, 0, 0), (1, 1, 1)], 0.5),
    ):
        x, numbers = mesh.geometry.x, mesh.topology.original_cell_index
        first = np.full(len(x), len(numbers))
        np.minimum.at(first, mesh.geometry.dofmaps[0], numbers[:, None])
        found = locate(space(mesh.topology.dim, 1, mesh=mesh), x, "test")
        assert np.array_equal(numbers[found.cells], first[found.mine])


@pytest.mark.serial
@pytest.mark.parametrize("kind", ["submesh", "uniform_refine"])
def test_elastic_waves_on_a_derived_mesh_match_those_on_its_copy(comm, kind):
    serial = derived(kind, 2, MPI.COMM_SELF).geometry
    traces = []
    for mesh in derived(kind, 2, comm), from_arrays(comm, serial.x[:, :2], serial.dofmaps[0]):
        V = space(2, 2, mesh=mesh, vector=True)
        source = wave.MomentSource(V, (0.2, 0.5), wave.Ricker(0.5), moment=np.eye(2))
        stepper = wave.Dablain(uniform(V), (0, 4), sources=[source], dt=0.004)
        traces.append(stepper.run(wave.Receivers(V, [(0.3, 0.3)])).values)
    assert mismatch(*traces) < 1e-10
