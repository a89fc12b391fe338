"""Gradients against central differences of the misfit."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from basix_masslump import wave
from helpers.curved import curved_box
from helpers.gradients import POINTS, SOURCE, VOIGT, ByTag, Shot, force, function, grid
from helpers.meshes import shuffled_box
from helpers.systems import boundary, space

PLAIN, WITH_ALL = 1e-3, 1e-2

pytestmark = pytest.mark.serial


@pytest.fixture(scope="module")
def mesh():
    return shuffled_box(2, 7)


@pytest.fixture(scope="module")
def Q(mesh):
    return space(2, 3, mesh=mesh)


@pytest.fixture(scope="module")
def V(mesh):
    return space(2, 3, mesh=mesh, vector=True)


def solid(dim=2):
    return {"density": grid(2, dim, 1), "vp": grid(2, dim, 2), "vs": grid(1, dim, 3)}


def halves(mesh):
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    right = dmesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.5
    return dmesh.meshtags(mesh, 2, cells, 1 + right.astype(np.int32))


def held(V, value=0.0):
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return fem.dirichletbc(np.full(V.value_shape, value), dofs, V)


def agree(shot, bound, **options):
    errors = shot.errors(**options)
    print(*(f"{name} {error:.1e}" for name, error in errors.items()))
    assert max(errors.values()) < bound, errors


@pytest.mark.parametrize("order", [2, 4, 6])
def test_scalar(Q, order):
    materials = {"density": 2.0, "modulus": grid(2)}
    agree(Shot(wave.scalar, Q, materials, stepping={"order": order}), PLAIN)


def test_acoustic_by_functions_and_tags(Q, mesh):
    parts = {1: function(mesh, 1, ("DG", 0)), 2: grid(1.2), 7: 3.0}
    materials = {"density": function(mesh, 2), "speed": ByTag(halves(mesh), parts)}
    agree(Shot(wave.acoustic, Q, materials, {"bcs": [held(Q)]}), PLAIN)


def test_elastic(V):
    agree(Shot(wave.elastic, V, solid()), PLAIN)


def test_lame(V):
    materials = {"density": 2, "lam": grid(3), "mu": 2.0}
    agree(Shot(wave.elastic, V, materials, band=(0.5, 2)), PLAIN, wrt=("lam", "mu"))


def test_anisotropic(V, mesh):
    field = fem.Function(fem.functionspace(mesh, ("DG", 0, (3, 3))))
    field.interpolate(lambda x: VOIGT.reshape(-1, 1) * (1 + x[1] / 4))
    materials = {"density": 1.5, "voigt": ByTag(halves(mesh), {1: VOIGT, 2: field})}
    agree(Shot(wave.anisotropic, V, materials), PLAIN)
    agree(Shot(wave.anisotropic, V, materials, {"absorbing": boundary(mesh)}), WITH_ALL)


@pytest.mark.parametrize("physics", ["acoustic", "elastic", "anisotropic"])
def test_tetrahedra(physics):
    a = np.random.default_rng(1).normal(size=(6, 6))
    materials = {
        "acoustic": {"density": grid(2, 3), "speed": 1.5},
        "elastic": solid(3),
        "anisotropic": {"voigt": a @ a.T / 4 + 2 * np.eye(6), "density": 1.0},
    }[physics]
    shot = Shot(
        getattr(wave, physics),
        space(3, 2, 2, vector=physics != "acoustic"),
        materials,
        sources=lambda system: force(system, wavelet=wave.Ricker(0.5)),
        span=(0, 4),
    )
    agree(shot, PLAIN, wrt=[name for name in materials if name != "density" or len(materials) == 2])


def test_curved_cells_beside_straight_ones():
    def bend(x):
        return x + np.outer(np.maximum(x[:, 1] - 0.6, 0) ** 2 * np.sin(3 * x[:, 0]), [0, 0.5])

    Q = space(2, 3, mesh=curved_box(2, 5, bend))
    agree(Shot(wave.acoustic, Q, {"density": grid(2), "speed": grid(1.2)}), PLAIN)


@pytest.mark.parametrize("equation", [wave.acoustic, wave.elastic])
def test_absorbing_boundaries_and_a_damping_rate(Q, V, mesh, equation):
    materials = solid() if equation is wave.elastic else {"density": grid(2), "speed": grid(1.2)}
    W, options = V if equation is wave.elastic else Q, {"absorbing": boundary(mesh)}
    agree(Shot(equation, W, materials | {"damping": grid(1.5)}, options), WITH_ALL)


def test_initial_values(Q, mesh):
    def hill(x):
        return np.sin(np.pi * x[0]) ** 3 * np.sin(np.pi * x[1]) ** 3

    start = {"u0": hill, "v0": lambda x: 9 * (x[0] - 0.3) * hill(x)}
    materials, span = {"density": grid(2), "speed": grid(1.2)}, (1, 2)
    agree(Shot(wave.acoustic, Q, materials, {}, start, lambda _: [], span=span), PLAIN)
    options = {"absorbing": boundary(mesh), "damping": 1}
    agree(Shot(wave.acoustic, Q, materials, options, start, lambda _: [], span=span), WITH_ALL)


@pytest.mark.parametrize("wavelet", [wave.Ricker(1.5), wave.ToneBurst(1.5, 2)])
def test_a_driven_boundary(Q, wavelet):
    bc = held(Q, 2.0)
    sources = [wave.Driven(bc, wavelet)]
    materials = {"density": grid(2), "speed": grid(1.2)}
    agree(Shot(wave.acoustic, Q, materials, {"bcs": [bc]}, {}, lambda _: sources), PLAIN)


def test_a_wavelet_that_ends_with_the_record(Q):
    def wavelet(t):
        if t > 2.25:
            raise ValueError("beyond the table")
        return wave.Ricker(1.5)(t)

    materials = {"density": 2, "speed": grid(1.2)}
    shot = Shot(wave.acoustic, Q, materials, sources=lambda system: force(system, 1, wavelet))
    agree(shot, PLAIN, wrt="speed")


@pytest.mark.parametrize("kind", ["stress", "list"])
def test_each_kind_of_receiver(V, kind):
    def receivers(system):
        if kind == "stress":
            return wave.Receivers(system, POINTS[:, :2], quantity="stress")
        quantities = "gradient", "strain", "rotation", "divergence", "pressure"
        return [
            *(wave.Receivers(system, POINTS[:, :2], quantity=name) for name in quantities),
            wave.Fibre(V, POINTS[:2, :2], gauge=0.1, spacing=0.2),
            wave.Probe(ufl.TestFunction(V)[0] * ufl.ds),
        ]

    def sources(system):
        return [wave.MomentSource(system, SOURCE[:2], wave.Ricker(1.5), moment=[[1, 2], [2, 0]])]

    shot = Shot(wave.elastic, V, solid() | {"vp": 2.0}, sources=sources, receivers=receivers)
    agree(shot, WITH_ALL, wrt=("vp", "vs"))


def sliver(points):
    return np.column_stack(
        [np.interp(points[:, 0], [0, 0.5, 0.6, 1], [0, 0.55, 0.56, 1]), points[:, 1]]
    )


def test_local_steps_in_float32_at_the_sizes_of_an_earthquake():
    mesh = shuffled_box(2, (10, 8), transform=sliver, jitter=0)
    options = {
        "absorbing": boundary(mesh),
        "damping": wave.sponge([(0.1, 0.1), (0.9, 0.9)], 0.1, 5),
        "dtype": np.float32,
    }
    materials, V = solid() | {"density": grid(2e-9)}, space(2, 3, mesh=mesh, vector=True)
    shot = Shot(
        wave.elastic, V, materials, options, {"local_steps": True}, lambda s: force(s, 1e25)
    )
    assert shot.stepping["dt"] > 2 * wave.stable_step(shot.system(), rtol=1e-2)
    agree(shot, WITH_ALL, h=2e-3)


@pytest.mark.parametrize("physics", ["acoustic", "elastic", "anisotropic"])
def test_attenuation(Q, V, physics):
    materials = {
        "acoustic": {"density": grid(2), "speed": grid(1.2), "q": grid(15)},
        "elastic": {"density": 2, "vp": grid(2), "vs": grid(1), "qp": 30.0, "qs": grid(15)},
        "anisotropic": {"density": 1.5, "voigt": VOIGT, "q": 20.0},
    }[physics]
    agree(Shot(getattr(wave, physics), Q if physics == "acoustic" else V, materials), WITH_ALL)


def sea(sharp):
    """Water above y = 0.6. Without `sharp`, the nodes of the sea bed sample the wrong side."""
    vs = np.outer([1, 1.1, 0.95], [1, 1, 0, 0])
    axes = [(0, 0.5, 1), (0, 0.4, 0.8 if sharp else 0.8 - 1e-6, 1)]
    return solid() | {"vs": wave.Grid(vs, axes=axes, method="nearest")}


@pytest.mark.parametrize("shot_in", ["solid", "fluid"])
def test_a_fluid_on_a_solid(shot_in):
    mesh = shuffled_box(2, (7, 5), jitter=0)

    def sources(system):
        if shot_in == "solid":
            return force(system)
        return [wave.PointSource(system, (0.43, 0.77), wave.Ricker(1.5))]

    def receivers(system):
        hydrophones = wave.Receivers(system, POINTS[:, :2], quantity="pressure")
        return [hydrophones, wave.Receivers(system, POINTS[:1, :2])]

    V, materials, options = space(2, 3, mesh=mesh, vector=True), sea(True), {}
    if shot_in == "fluid":
        materials = sea(False) | {"q": grid(20)}
        options = {"absorbing": wave.buried_facets(mesh), "dtype": np.float32}
    shot = Shot(wave.elastoacoustic, V, materials, options, sources=sources, receivers=receivers)
    if options:  # With loss at the sea bed, the scheme is reciprocal only to order dt^2 / Q.
        shot.stepping["dt"] /= 2
    agree(shot, WITH_ALL if options else PLAIN, h=2e-3 if options else 1e-4)


def test_a_pml_whose_material_is_held_fixed():
    mesh = shuffled_box(2, 12, transform=lambda x: 2.4 * x - 0.7)
    axes, rng = [np.linspace(-0.7, 1.7, 25)] * 2, np.random.default_rng(0)
    speeds = {
        name: wave.Grid(np.full((25, 25), c), axes=axes) for name, c in (("vp", 2.0), ("vs", 1.0))
    }
    options = {"pml": wave.PML([(0, 0), (1, 1)], 1.5)}
    V = space(2, 3, mesh=mesh, vector=True)
    shot = Shot(wave.elastic, V, {"density": 2, "q": 30} | speeds, options)
    inside = np.zeros((25, 25))
    inside[10:15, 10:15] = rng.uniform(-0.5, 1.5, (5, 5))

    def move(grid, h):
        return wave.Grid(grid.values * (1 + h * inside), axes=axes)

    agree(shot, WITH_ALL, wrt=("vp", "vs"), move=move)
    by_vs = shot.gradient("vs")[1]["vs"]
    assert by_vs[12].any() and not by_vs[:6].any() and not by_vs[:, 19:].any()
