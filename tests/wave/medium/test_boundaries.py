"""The sides and the bottom, told from topography, cliffs and cavities."""

import numpy as np
import pytest
from dolfinx.mesh import compute_midpoints, exterior_facet_indices

from basix_masslump import wave
from helpers.meshes import box_arrays, from_arrays


@pytest.mark.parametrize(("dim", "up"), [(2, 1), (2, -1), (3, 1), (3, -1)])
def test_hills_cliffs_and_cavities_stay_free(comm, dim, up):
    points, cells = box_arrays(dim, 5, jitter=0)
    centres = points[cells].mean(axis=1)
    cavity = (abs(centres - 0.3) < 0.1).all(axis=1)
    quarry = (centres[:, 0] > 0.6) & (centres[:, -1] > 0.6)
    points[:, -1] *= up * (1 + 0.4 * np.sin(6 * points[:, 0]))
    mesh = from_arrays(comm, points, cells[~cavity & ~quarry], ghosted=up < 0)
    found = wave.buried_facets(mesh, up=up)
    exterior = exterior_facet_indices(mesh.topology)
    x = compute_midpoints(mesh, dim - 1, exterior)[:, :dim]
    expected = np.isclose(x, 0).any(axis=1) | np.isclose(x[:, :-1], 1).any(axis=1)
    assert found.tolist() == exterior[expected].tolist()


def test_ranks_without_cells_take_part(comm):
    mesh = from_arrays(comm, *box_arrays(2, 1))
    assert comm.allreduce(len(wave.buried_facets(mesh))) == 3
    with pytest.raises(ValueError, match="up must be"):
        wave.buried_facets(mesh, up=0)
