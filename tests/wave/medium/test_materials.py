import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_masslump as ml
from basix_masslump import wave
from helpers.meshes import shuffled_box
from helpers.messages import warns_once
from helpers.systems import boundary, bump, mismatch, noise, space, times, uniform


def halves(mesh, cut=0.5):
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    middle = dmesh.compute_midpoints(mesh, mesh.topology.dim, cells)[:, 0]
    return dmesh.meshtags(mesh, mesh.topology.dim, cells, np.where(middle < cut, 1, 2))


def assert_same(system, expected, tolerance):
    x = noise(expected)
    assert mismatch(system.mass.array, expected.mass.array) < tolerance
    assert mismatch(times(system.stiffness, x), times(expected.stiffness, x)) < tolerance


def test_every_kind_of_material_gives_the_same_system():
    V = space()
    f = fem.Function(V)
    f.interpolate(lambda x: 1 + x[0] ** 2)
    expression = 1 + ufl.SpatialCoordinate(V.mesh)[0] ** 2
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    expected = wave.from_forms(
        u * v / (f * 3.0**2) * ml.dx_mass(V),
        ufl.inner(ufl.grad(u), ufl.grad(v)) / f * ml.dx_stiffness(V),
        kernel="forms",
    )
    tagged = wave.by_tag(halves(V.mesh), {1: f, 2: expression, 9: 0.0})
    for density, speed in (f, 3), (expression, fem.Constant(V.mesh, 3.0)), (tagged, lambda x: 3):
        assert_same(wave.acoustic(V, density=density, speed=speed), expected, 1e-13)
    speed = ufl.as_ufl(3.0)
    assert_same(wave.acoustic(V, density=lambda x: 1 + x[0] ** 2, speed=speed), expected, 1e-9)


@pytest.mark.parametrize(
    ("offset", "dtype", "tolerance"),
    [(0, np.float64, 1e-14), (4e9, np.float64, 1e-14), (20, np.float32, 1e-6)],
)
def test_a_jump_on_cell_faces_gives_each_side_its_own_value(offset, dtype, tolerance):
    V = space(n=4, jitter=0, transform=lambda x: x + offset, dtype=dtype)
    tagged = wave.by_tag(halves(V.mesh, offset + 0.5), {1: 1, 2: 5})
    expected = wave.scalar(V, density=tagged, modulus=tagged)
    for below in np.less, np.less_equal:

        def jump(x, below=below):
            return np.where(below(x[0], offset + 0.5), 1, 5)

        assert_same(wave.scalar(V, density=jump, modulus=jump), expected, tolerance)
    assert expected.mass.sum() == pytest.approx(3, rel=100 * tolerance)


def test_speeds_lame_and_voigt_describe_the_same_solid():
    V = space(vector=True)
    voigt = np.diag([4.0] * 3 + [2.0] * 3)
    voigt[:3, :3] += 14
    expected = wave.elastic(V, density=2, vp=3, vs=1)
    assert_same(wave.elastic(V, density=2, lame=(14, 2)), expected, 1e-14)
    tagged = wave.by_tag(halves(V.mesh), {1: voigt, 2: ufl.as_matrix(voigt.tolist())})
    assert_same(wave.anisotropic(V, density=2, voigt=tagged), expected, 1e-14)


@pytest.mark.parametrize("kernel", ["fast", "forms", "from_forms"])
def test_a_system_keeps_copies_of_materials_and_boundary_values(kernel):
    V = space(2, 2)
    f, c, held = fem.Function(V), fem.Constant(V.mesh, 2.0), fem.Constant(V.mesh, 0.5)
    f.x.array[:] = 3
    bcs = [fem.dirichletbc(held, fem.locate_dofs_topological(V, 1, boundary(V.mesh)), V)]

    def build():
        if kernel != "from_forms":
            return wave.scalar(V, density=c, modulus=c * f, bcs=bcs, kernel=kernel)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = c * f * ufl.inner(ufl.grad(u), ufl.grad(v)) * ml.dx_stiffness(V)
        return wave.from_forms(c * u * v * ml.dx_mass(V), a, bcs=bcs)

    def final(system):
        stepper = wave.Dablain(system, (0, 0.2), u0=bump(V))
        stepper.run()
        return stepper.u.x.array

    expected, system = final(build()), build()
    f.x.array[:], c.value, held.value = 1, 7, -1
    with warns_once("Dirichlet value was changed.*Driven"):
        assert mismatch(final(system), expected) == 0


def corner(value, elsewhere):
    """A value in one corner of the box, which not every rank has."""
    return lambda x: np.where(x.min(axis=0) > 0.7, value, elsewhere)


@pytest.mark.parametrize("kernel", ["fast", "forms"])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"density": corner(-2, 1)}, r"At \([01].*\): density is -2, but it must be positive"),
        ({"vp": corner(np.nan, 2)}, r"At \(0\.[789].*vp is nan"),
        ({"vs": corner(1.9, 1)}, "vs is 1.9, too large for vp = 2"),
        ({"vs": 0}, "wave.acoustic"),
        ({"damping": -1}, "damping is -1"),
        ({"vp": lambda x: x}, r"vp\(x\) must return shape"),
        ({"vp": np.ones(5)}, r"vp must be a real number.*shape \(5,\)"),
        ({"vp": None}, "either both vp and vs"),
        ({"vp": None, "vs": None, "lame": (-1, 1)}, "bulk modulus"),
    ],
)
def test_bad_materials_are_refused_on_every_rank(changes, message, kernel):
    with pytest.raises(ValueError, match=message):
        wave.elastic(
            space(n=3, vector=True), kernel=kernel, **{"density": 1, "vp": 2, "vs": 1} | changes
        )


def test_bad_moduli_are_refused():
    V = space(vector=True)
    for voigt, message in [
        (np.eye(3), r"shape \(6, 6\)"),
        (np.eye(6) + np.eye(6, k=1), "not symmetric"),
        (np.diag([1, 1, 1, 1, 1, -3]), "lowest eigenvalue is -3"),
    ]:
        with pytest.raises(ValueError, match=message):
            wave.anisotropic(V, density=1, voigt=voigt)


def test_tags_and_meshes_that_do_not_match_are_refused():
    V = space()
    tags, other = halves(V.mesh), shuffled_box(3, 2)
    some = dmesh.meshtags(V.mesh, 3, tags.find(1), 1)
    for material, message in [
        (wave.by_tag(tags, {1: 1, 3: 1}), r"missing for the tags \[2\].*has the tags \[1, 2\]"),
        (wave.by_tag(some, {1: 1}), "24 cells have no tag"),
        (wave.by_tag(halves(other), {1: 1, 2: 1}), "another mesh"),
        (fem.Function(space(mesh=other)), "another mesh"),
    ]:
        with pytest.raises(ValueError, match=message):
            wave.scalar(V, density=material, modulus=1)
    with pytest.raises(TypeError, match="cell tags"):
        wave.by_tag(None, {1: 1})


def test_an_error_in_a_callable_reaches_every_rank(comm):
    def density(x):
        if comm.rank == comm.size - 1:
            raise KeyError("no model here")
        return 1

    with pytest.raises(KeyError, match="no model here"):
        wave.scalar(space(n=3), density=density, modulus=1)


def test_a_float32_mesh_far_from_the_origin_gets_a_warning():
    V = space(transform=lambda x: 100 * x + 4e6, dtype=np.float32)
    with warns_once("dtype="):
        uniform(V)
