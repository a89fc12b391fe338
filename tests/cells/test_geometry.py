"""Curved cells, and triangles in space."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from basix_masslump import io, wave
from helpers.meshes import CELLS, box_arrays
from helpers.systems import boundary, mismatch, owned, space, times, uniform


def second_order_box(comm, dim, bend):
    """The unit box in second-order cells, mapped by `bend`."""
    points, cells = box_arrays(dim, 2)
    element = basix.ufl.element("Lagrange", CELLS[dim], 2, shape=(dim,))
    edges = np.sort(cells[:, basix.topology(element.cell_type)[1]], axis=2)
    distinct, numbers = np.unique(edges.reshape(-1, 2), axis=0, return_inverse=True)
    cells = np.hstack([cells, len(points) + numbers.reshape(len(cells), -1)])
    points = bend(np.vstack([points, points[distinct].mean(axis=1)]))
    keep = slice(None if comm.rank == 0 else 0)
    return dmesh.create_mesh(comm, cells[keep], ufl.Mesh(element), points[keep])


@pytest.mark.parametrize("dim", [2, 3])
def test_curved_cells_are_integrated_and_searched_as_curved(dim, comm, caplog):
    def bend(x):  # quadratic, so second-order cells follow it exactly
        return (
            x
            + np.outer(0.3 * x[:, 1] ** 2, np.eye(dim)[0])
            + np.outer(0.2 * x[:, 0] ** 2, np.eye(dim)[1])
        )

    V = space(dim, 3, mesh=second_order_box(comm, dim, bend))
    system = uniform(V, absorbing=boundary(V.mesh))
    assert system.kernel == "fast" and not caplog.text
    assert uniform(V, kernel="exact").kernel == "fast"
    assert ("curved cells" in caplog.text) == (comm.rank == 0)
    volume = 1 - 0.6 * 0.4 / 4
    assert system.mass.sum() == pytest.approx(volume, rel=1e-13)
    length = sum(2 * (np.hypot(1, k) + np.arcsinh(k) / k) / 2 for k in (0.6, 0.4))
    area = comm.allreduce(times(system.damping, 1).sum())
    assert area == pytest.approx(length + 2 * volume * (dim == 3), rel=1e-5)

    u = fem.Function(V)
    u.interpolate(lambda x: x[0] - 2 * x[1])
    assert comm.allreduce(owned(u) @ times(system.stiffness, owned(u))) == pytest.approx(5 * volume)
    unit = np.random.default_rng(0).random((30, dim))
    unit[:10, 0], unit[10:20, 0] = 1, 0  # on the hollow side and on the one that bulges
    points = bend(unit)
    assert mismatch(wave.Receivers(V, points)(u)[:, 0], points[:, 0] - 2 * points[:, 1]) < 1e-12
    dipole = wave.MomentSource(V, points, wave.Ricker(1), moment=np.eye(dim)[1])
    assert comm.allreduce((dipole.pattern.T @ u.x.array)[0]) == pytest.approx(-2 * 30)
    with pytest.raises(ValueError, match="10 of 10 receiver points lie outside"):
        wave.Receivers(V, points[:10] + 1e-4 * np.eye(dim)[0])


def test_straight_second_order_cells_get_the_fast_kernel(comm):
    system = uniform(space(mesh=second_order_box(comm, 3, lambda x: 3 * x + 1e6)))
    assert system.kernel == "fast" and system.mass.sum() == pytest.approx(27)


def test_the_lowest_eigenfrequency_of_a_ball(data, comm):
    mesh = io.read_mesh(data / "meshes" / "sphere_curved.msh", comm).mesh
    V = space(degree=3, mesh=mesh)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 2, boundary(mesh)), V)
    stepper = wave.Dablain(
        uniform(V, bcs=[bc]), (0, 1), u0=lambda x: np.sinc(2 * np.linalg.norm(x, axis=0))
    )
    traces = stepper.run(wave.Receivers(V, [(0.1, 0.1, 0.1)]))
    (_, omega), _ = scipy.optimize.curve_fit(
        lambda t, a, omega: a * np.cos(omega * t), traces.times, traces.values[0, 0], (1, 6)
    )
    # The exact one is pi / radius.
    assert omega == pytest.approx(2 * np.pi, rel=3e-4)


def test_a_plane_in_space_carries_the_same_scalar_wave():
    tilt, traces = np.array([[0.6, 0, 0.8], [0, 1, 0]]), []
    for frame in np.eye(2), tilt:
        V = space(2, 2, 3, transform=lambda x, frame=frame: x @ frame)
        source = wave.PointSource(V, [0.3, 0.4] @ frame, wave.Ricker(3))
        stepper = wave.Dablain(uniform(V, absorbing=boundary(V.mesh)), (0, 1), sources=[source])
        traces.append(stepper.run(wave.Receivers(V, [[0.8, 0.7] @ frame])).values)
    assert mismatch(*traces) < 1e-12
    with pytest.raises(ValueError, match="outside"):
        wave.Receivers(V, [[0.8, 0.7] @ tilt + [0, 0, 0.01]])
    with pytest.raises(ValueError, match="two coordinates"):
        uniform(space(2, 2, mesh=V.mesh, vector=True))


def test_a_real_2d_mesh_gives_the_same_traces_on_any_ranks_and_kernel(data, comm):
    traces = []
    for ranks, kernel in (comm, "fast"), (MPI.COMM_SELF, "forms"):
        mesh, _, facet_tags = io.read_mesh(data / "meshes" / "crust_2d.msh", ranks)
        V = space(2, 3, mesh=mesh, vector=True)
        middle = np.mean(ranks.allreduce(mesh.geometry.x[:, :2].tolist()), axis=0).round(-4)
        sides = facet_tags.indices[np.isin(facet_tags.values, (10, 11, 12, 13))]
        system = wave.elastic(V, density=2600, vp=5000, vs=2900, absorbing=sides, kernel=kernel)
        source = wave.MomentSource(V, middle, wave.Ricker(1), moment=[[0, 1e15], [1e15, 0]])
        stepper = wave.Dablain(system, (0, 2.5), sources=[source])
        traces.append(stepper.run(wave.Receivers(V, [middle + 2000])).values)
    assert mismatch(*traces) < 1e-9
