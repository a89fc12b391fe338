import itertools
import math
import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from hypothesis import given, settings
from hypothesis import strategies as st

import basix_masslump as ml
from basix_masslump import lattice, wave
from basix_masslump.lattice._blocks import block_owners, share_of

CREATE = {2: lattice.create_rectangle, 3: lattice.create_box}


def corners_of_cells(mesh):
    """The vertices of all cells, in the original order."""
    local = mesh.geometry.x[mesh.geometry.dofmaps[0], : mesh.geometry.dim]
    index = np.concatenate(mesh.comm.allgather(mesh.topology.original_cell_index))
    assert np.array_equal(np.sort(index), np.arange(len(index)))
    return np.concatenate(mesh.comm.allgather(local))[np.argsort(index)]


def measures(simplices):
    edges = simplices[:, 1:] - simplices[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))) / math.factorial(edges.shape[1])


def edge_lengths(cells):
    pairs = itertools.combinations(range(cells.shape[1]), 2)
    return np.sort([np.linalg.norm(cells[:, i] - cells[:, j], axis=1) for i, j in pairs], axis=0).T


@pytest.mark.parametrize("dim", [2, 3])
@settings(max_examples=40 if MPI.COMM_WORLD.size == 1 else 5)
@given(
    extent=st.tuples(*[st.floats(0.3, 3)] * 3),
    size=st.floats(0.6, 4),
    fractions=st.lists(st.sampled_from([0, 0.2, 0.37, 0.5, 0.9, 1]), max_size=3),
)
def test_cells_fill_the_box_and_follow_interfaces(dim, extent, size, fractions):
    comm, low, extent = MPI.COMM_WORLD, np.array([-1.1, 0.3, 7])[:dim], np.array(extent[:dim])
    heights = low[-1] + extent[-1] * np.array(fractions)
    mesh = CREATE[dim](comm, [low + extent, low], size, interfaces=heights)
    cells = corners_of_cells(mesh)
    assert np.array_equal(cells.min(axis=(0, 1)), low)
    assert np.array_equal(cells.max(axis=(0, 1)), low + extent)
    assert measures(cells).sum() == pytest.approx(extent.prod(), rel=1e-10)
    longest = edge_lengths(cells)[:, -1] / (size * (1 + 1e-8))
    walls = np.isin(cells, [*low, *(low + extent), *heights]).any(axis=(1, 2))
    assert (longest <= np.where(walls, math.sqrt(2), 1)).all()
    for height in heights:
        z = cells[..., -1]
        assert ((z.min(axis=1) >= height) | (z.max(axis=1) <= height)).all()

    # Cells that did not match face to face would add to the surface.
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = dmesh.entities_to_geometry(mesh, dim - 1, dmesh.exterior_facet_indices(mesh.topology))
    surface = comm.allreduce(measures(mesh.geometry.x[facets]).sum())
    assert surface == pytest.approx(2 * (extent.prod() / extent).sum(), rel=1e-10)


def test_tetrahedra_are_disphenoids_or_half_pyramids(comm):
    mesh = lattice.create_box(comm, [(0, 0, 0), (0.3, 0.3, 0.3)], 0.1, interfaces=[0.1])
    cells = corners_of_cells(mesh) * 10
    assert np.allclose(measures(cells), 1 / 12) and len(cells) == 12 * 27
    squares = edge_lengths(cells) ** 2
    halves = np.isclose(squares, [0.75, 0.75, 0.75, 1, 1, 2]).all(axis=1)
    assert halves.sum() == 2 * 9 * (6 + 2)
    assert np.allclose(squares[~halves], [0.75, 0.75, 0.75, 0.75, 1, 1])


def test_triangles_are_equilateral_away_from_the_sides(comm):
    cells = corners_of_cells(lattice.create_rectangle(comm, [(0, 0), (5.8, 2 * math.sqrt(3))], 1))
    at_sides = np.isin(cells[..., 0], [0, 5.8]).any(axis=1)
    assert at_sides.sum() == 16 and len(cells) == 44
    edges = edge_lengths(cells)
    assert np.allclose(edges[~at_sides], 1)
    assert measures(cells).max() == pytest.approx(1.4 * math.sqrt(3) / 4)
    # A thin cell would set the time step: none is much lower than an equilateral one.
    assert (2 * measures(cells) / edges.max(axis=1)).min() > 0.7 * math.sqrt(3) / 2


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("size", [0.21, 5.0])
def test_numbering_is_the_same_on_any_ranks(comm, dim, size):
    box = [(0, 0, 0)[:dim], (1, 2, 1.5)[:dim]]
    shared, alone = (CREATE[dim](c, box, size) for c in (comm, MPI.COMM_SELF))
    assert np.array_equal(corners_of_cells(shared), corners_of_cells(alone))
    cells = shared.topology.index_map(dim)
    assert cells.num_ghosts == 0
    assert abs(cells.size_local - cells.size_global / comm.size) <= 12


@pytest.mark.serial
@pytest.mark.parametrize("shape", [(41, 37, 30), (200, 3, 90), (150, 260)])
@pytest.mark.parametrize("ranks", [2, 3, 7, 12, 61, 64, 127, 2 * 53])
def test_any_number_of_ranks_gets_equal_compact_blocks(ranks, shape):
    index = np.indices(shape).reshape(len(shape), -1)
    owners = block_owners(MPI.COMM_SELF, ranks, index, shape).reshape(shape)
    assert np.ptp(np.bincount(owners.ravel(), minlength=ranks)) <= 1
    cut = sum(np.count_nonzero(np.diff(owners, axis=axis)) for axis in range(len(shape)))
    # Against perfect cubes, or squares where the box is too thin for those.
    long = np.array([length for length in shape if length > 3])
    edge = (long.prod() / ranks) ** (1 / len(long))
    assert cut < 1.35 * owners.size * (1 / edge - 1 / long).sum() + owners.size / long.max() / 2


def test_the_blocks_do_not_depend_on_who_generates_the_cells(comm):
    shape = (5, 7, 6)
    alone, shared = (
        block_owners(c, 11, np.unravel_index(share_of(c, 210), shape), shape)
        for c in (MPI.COMM_SELF, comm)
    )
    assert np.array_equal(np.concatenate(comm.allgather(shared)), alone)


@pytest.mark.serial
def test_python_allocates_little_more_than_the_table_of_cells(comm):
    tracemalloc.start()
    lattice.create_box(comm, [(0, 0, 0), (12, 12, 12)], 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * 32 * 12**4


@pytest.mark.parametrize(
    ("corner", "size"), [((1, 1, 1), 1e-4), ((1e12, 1, 1), 1), ((1, 1), 1e-6), ((1e12, 1), 1)]
)
def test_a_lattice_beyond_the_memory_is_refused(comm, corner, size):
    with pytest.raises(MemoryError, match=r"lattice of [\d,]+ cells.* GB"):
        CREATE[len(corner)](comm, [np.zeros(len(corner)), corner], size)


def test_a_lattice_beyond_the_indices_is_refused(comm, monkeypatch):
    monkeypatch.setattr(lattice._checks, "require_memory", lambda *_: None)
    monkeypatch.setattr(lattice._create, "share_of", None)  # A failed check allocates nothing.
    with pytest.raises(ValueError, match=r"12,000,000,000 cells.*32-bit.*at least 23 ranks"):
        lattice.create_box(comm, [(0, 0, 0), (1, 1, 1)], 1e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_forgotten_or_misplaced_communicator_is_named(comm, dim):
    box = [[0] * dim, [1] * dim]
    for arguments in (box, 0.5), (box, 0.5, comm), (None, box, 0.5):
        with pytest.raises(TypeError, match=r"MPI communicator.*\(comm, points, size\)"):
            CREATE[dim](*arguments)
    assert CREATE[dim](size=0.5, points=box, comm=comm).topology.dim == dim


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs several ranks")
@pytest.mark.parametrize(("size", "message"), [(0.4, "the same points"), (-1, "positive length")])
def test_one_rank_with_other_arguments_stops_all(comm, size, message):
    with pytest.raises(ValueError, match=message):
        lattice.create_rectangle(comm, [(0, 0), (1, 1)], size if comm.rank == 1 else 0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"size": 8}, "not their number"),
        ({"interfaces": [(0, 0.3), (1, 0.6)]}, "heights, not points"),
        ({"interfaces": [0.3, 0.30001]}, "y = 0.3 are only 1e-05 thick"),
        ({"interfaces": None}, None),
        ({"interfaces": {0.3, 0.6}}, None),
        ({"interfaces": 0.3, "size": 1}, None),
    ],
)
def test_likely_slips_get_one_warning(comm, recwarn, change, message):
    lattice.create_rectangle(comm, **{"points": [(0, 0), (1, 1)], "size": 0.5, **change})
    expected = [True] if message and comm.rank == 0 else []
    assert [message in str(warning.message) for warning in recwarn] == expected


@pytest.mark.parametrize("dim", [2, 3])
def test_single_precision(comm, dim):
    mesh = CREATE[dim](comm, [[0] * dim, [1] * dim], 0.5, dtype=np.float32)
    assert mesh.geometry.x.dtype == np.float32


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"size": 0}, "positive length"),
        ({"size": np.nan}, "positive length"),
        ({"size": (4, 4, 4)}, "one positive length"),
        ({"size": 1e-6}, "same unit"),
        ({"points": [(0, 0), (1, 1)]}, "two corners of 3"),
        ({"points": [(0, 0, 0), (1, 1)]}, "two corners of 3"),
        ({"points": [(0, 0, 0), (1, 1, 0)]}, "differ in every coordinate"),
        ({"interfaces": [0.5, -0.5]}, r"\[-0.5\] lie outside"),
        ({"interfaces": [np.nan]}, "lie outside"),
        ({"interfaces": np.sin}, "heights of flat layers"),
        ({"points": [(0, 4e6, 0), (1, 4e6 + 1, 1)], "size": 0.25, "dtype": "f4"}, "y = 4e.06"),
        ({"dtype": int}, "float32 or float64"),
    ],
)
def test_bad_arguments(comm, change, message):
    with pytest.raises(ValueError, match=message):
        lattice.create_box(comm, **{"points": [(0, 0, 0), (1, 1, 1)], "size": 0.5, **change})


@pytest.mark.serial
@pytest.mark.parametrize("module", ["lattice", "io"])
def test_missing_dolfinx_is_explained(module):
    script = f"import sys; sys.modules['mpi4py'] = None; import basix_masslump.{module}"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "needs DOLFINx" in result.stderr


@pytest.mark.serial
def test_the_manual_s_sizes_for_triangles_agree_with_the_survey(comm):
    page = (Path(__file__).parents[1] / "docs" / "choosing.md").read_text()
    row = re.search(r"^\| triangle 4n18 .*", page, re.MULTILINE)[0]
    for error, size in zip((1e-2, 1e-3, 1e-4), re.findall(r"([\d.]+) \(", row), strict=True):
        # A box in which no cell has to shrink.
        corner = float(size) * np.array([4.8, math.sqrt(3)])
        mesh = lattice.create_rectangle(comm, [(0, 0), corner], float(size))
        V = fem.functionspace(mesh, ml.element("triangle", 4))
        survey = wave.survey(wave.scalar(V, density=1, modulus=1), error=error)
        assert survey.max_frequency == pytest.approx(1, abs=0.015)
