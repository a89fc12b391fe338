"""Every kind of material, where a rank has no part in a point, a boundary, a layer or the mesh."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from basix_masslump import adjoint, lattice, wave
from basix_masslump._cells import Geometry
from basix_masslump.io._distribution._balance import _Copy
from helpers.gradients import VOIGT, squares
from helpers.systems import mismatch, space


def strip(comm, lopsided):
    """All that matters happens near x = 0. If `lopsided`, one rank has every cell."""
    mesh = lattice.create_rectangle(comm, [(0, 0), (8, 1)], 0.25, interfaces=[0.5, 0.52])
    geometry = Geometry(mesh)
    last = np.full(geometry.owned, comm.size - 1, dtype=np.int32)
    return _Copy(geometry, last).mesh if lopsided else mesh


def material(kind, mesh, mean):
    def formula(x):
        return mean * (1 + 0.02 * x[0])

    if kind == "callable":  # Like many, it fails if it is given no point.
        return lambda x: formula(x) + 0 * x[0].max()
    if kind == "grid":
        return wave.Grid([[formula([0])], [formula([8])]], origin=0, spacing=8)
    if kind == "expression":
        return fem.Constant(mesh, float(mean)) * (1 + 0.02 * ufl.SpatialCoordinate(mesh)[0])
    if kind == "function":
        function = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
        function.interpolate(formula)
        return function
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    far = dmesh.compute_midpoints(mesh, 2, cells)[:, 0] > 4
    parts = dict(enumerate(material(each, mesh, mean) for each in ("grid", "function")))
    return wave.by_tag(dmesh.meshtags(mesh, 2, cells, far.astype(np.int32)), parts)


def shot(comm, equation, kind, lopsided):
    mesh = strip(comm, lopsided)
    V = space(2, 3, mesh=mesh, vector=equation is not wave.acoustic)
    density, speed, vs, q = (material(kind, mesh, mean) for mean in (2, 2, 1, 30))
    materials = {
        wave.acoustic: {"speed": speed},
        wave.elastic: {"vp": speed, "vs": vs},
        wave.anisotropic: {"voigt": lambda x: VOIGT[..., None] * (1 + 0.02 * x[0] + 0 * x.max())},
        wave.elastoacoustic: {"vp": speed, "vs": lambda x: 1.0 * (x[1] < 0.52) + 0 * x.max()},
    }[equation]
    system = equation(
        V,
        density=density,
        **materials,
        attenuation=wave.Attenuation((0.4, 4), q=q),
        absorbing=dmesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9),
        pml=wave.PML([(-1, -1), (7, 2)], 1, cross=0.05),
    )
    amplitude = (1, 2) if V.value_shape else 1
    source = wave.PointSource(system, (0.4, 0.2), wave.Ricker(1, delay=0.2), amplitude=amplitude)
    receivers = wave.Receivers(system, [(0.6, 0.3)], quantity="pressure")
    return system, (0, 0.2), [source], receivers


@pytest.mark.parametrize(
    ("equation", "kind", "lopsided"),
    [
        (wave.elastic, "tags", False),
        (wave.elastic, "callable", True),
        (wave.acoustic, "expression", True),
        (wave.anisotropic, "function", False),
        (wave.elastoacoustic, "tags", True),
        (wave.elastoacoustic, "grid", False),
    ],
)
def test_traces_and_gradients_are_those_of_one_rank(comm, equation, kind, lopsided):
    found = []
    for ranks, options in (MPI.COMM_SELF, ("grid", False)), (comm, (kind, lopsided)):
        system, span, sources, receivers = given = shot(ranks, equation, *options)
        stepper = wave.Dablain(system, span, sources=sources, local_steps=True)
        found.append([stepper.run(receivers).values, wave.survey(system).max_frequency])
        if kind == "grid":
            by = adjoint.gradient(*given, squares, wrt="density", local_steps=True)[1]
            found[-1].append(by["density"])
    assert all(mismatch(np.ravel(b), np.ravel(a)) < 1e-8 for a, b in zip(*found))
