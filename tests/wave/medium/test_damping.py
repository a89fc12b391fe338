"""Absorbing boundaries and sponges, and the plane waves that test them."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.spatial.transform import Rotation

import basix_masslump as ml
from basix_masslump import wave
from helpers.messages import warns_once
from helpers.systems import (
    boundary,
    bump,
    largest,
    mismatch,
    noise,
    owned,
    space,
    times,
    uniform,
    varying,
    voigt_field,
)

# Transversely isotropic about z.
SHALE = np.diag([9.0, 9, 6.25, 1.44, 1.44, 2.25])
SHALE[0, 1] = SHALE[1, 0] = 4.5
SHALE[:2, 2] = SHALE[2, :2] = 2


def plane_pulse(dim, axis, component, speed, build, cells=32):
    """A stepper for a pulse at 0.4 that runs up a thin bar of length 1 with an absorbing end."""
    counts = np.where(np.arange(dim) == axis, cells, 1)
    V = space(dim, 3, counts, vector=component is not None, transform=lambda x: x * counts / cells)
    end = dmesh.locate_entities_boundary(V.mesh, dim - 1, lambda x: np.isclose(x[axis], 1))
    bcs = []
    for other in set(range(V.num_sub_spaces)) - {component}:  # These walls guide a plane wave.
        dofs = fem.locate_dofs_topological(V.sub(other), dim - 1, boundary(V.mesh))
        bcs.append(fem.dirichletbc(0.0, dofs, V.sub(other)))

    def pulse(x, t=0):
        value = np.exp(-(((x[axis] - 0.4 - speed * t) / 0.1) ** 2))
        return value if component is None else np.outer(np.eye(dim)[component], value)

    system = build(V, absorbing=end, bcs=bcs)
    stepper = wave.Dablain(
        system, (0, 1 / speed), u0=pulse, v0=lambda x: pulse(x) * speed * (x[axis] - 0.4) / 0.005
    )
    return stepper, pulse


def shale(V, **options):
    return wave.anisotropic(V, density=4, voigt=4 * SHALE, **options)


@pytest.mark.parametrize(
    ("dim", "axis", "component", "speed", "build"),
    [
        (3, 0, None, 1.5, lambda V, **o: wave.acoustic(V, density=7, speed=1.5, **o)),
        (2, 1, None, 2, lambda V, **o: wave.scalar(V, density=3, modulus=12, **o)),
        (3, 1, 1, 2, uniform),
        (2, 0, 1, 1, uniform),
        (3, 0, 0, 3, shale),
        (3, 0, 1, 1.5, shale),
        (3, 0, 2, 1.2, shale),
        (3, 2, 2, 2.5, shale),
        (3, 2, 0, 1.2, shale),
    ],
)
def test_a_plane_wave_has_its_speed_and_leaves(dim, axis, component, speed, build):
    stepper, pulse = plane_pulse(dim, axis, component, speed, build)
    stepper.run(until=0.25 / speed)
    exact = fem.Function(stepper.u.function_space)
    exact.interpolate(lambda x: pulse(x, stepper.t))
    assert largest(stepper.u.x.array - exact.x.array) < 3e-3
    stepper.run()
    assert largest(stepper.u.x.array) < 0.01


def test_a_barely_resolved_pulse_leaves_too():
    """Without the mass that the scheme gives back at the boundary, 2 % of it returns."""
    stepper, _ = plane_pulse(2, 0, None, 1, uniform, cells=16)
    stepper.run()
    assert largest(stepper.u.x.array) < 0.01


@pytest.mark.parametrize("physics", ["scalar", "isotropic", "anisotropic"])
@pytest.mark.parametrize("order", [2, 4, 8])
def test_damping_costs_no_time_step_and_the_energy_never_grows(physics, order):
    V = space(vector=physics != "scalar")
    sponge = wave.sponge([(0, 0, 0), (0.5, 1, 1)], 0.5, 1e4)
    system = varying(V, physics, absorbing=boundary(V.mesh), damping=sponge)
    u0 = fem.Function(V)
    owned(u0)[:] = noise(system)
    step = wave.stable_step(varying(V, physics), order)
    stepper = wave.Dablain(system, (0, 60 * step), order=order, dt=step, u0=u0, v0=bump(V))
    energies = [stepper.energy(), *(stepper.energy() for _ in stepper)]
    assert len(energies) == 61 and (np.diff(energies) < 0).all() and energies[-1] > 0


def test_rotating_the_problem_rotates_the_answer():
    pairs = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
    i, j = np.array([[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]])
    tensor = voigt_field(3)(np.ones((3, 1)))[pairs[:, :, None, None], pairs, 0]
    traces = []
    for r in np.eye(3), Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix():
        V = space(vector=True, transform=lambda x, r=r: x @ r.T)
        rotated = np.einsum("ai,bj,ck,dl,ijkl->abcd", r, r, r, r, tensor)
        voigt = rotated[i[:, None], j[:, None], i, j]
        system = wave.anisotropic(V, density=2, voigt=voigt, absorbing=boundary(V.mesh))
        moment = r @ wave.moment_tensor(10, 40, 70) @ r.T
        source = wave.MomentSource(V, r @ [0.3, 0.4, 0.6], wave.Ricker(4), moment=moment)
        stepper = wave.Dablain(system, (0, 1), dt=0.01, sources=[source])
        traces.append(r.T @ stepper.run(wave.Receivers(V, [r @ [0.9, 0.2, 1]])).values[0])
    assert mismatch(*traces) < 1e-11


def test_the_damping_matrix_is_lysmers_form_plus_the_sponge():
    V = space(vector=True, transform=lambda x: x + 0.3 * x[:, ::-1] ** 2)
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    m = 3 * ufl.inner(u, v) * ml.dx_mass(V)
    a = 3 * (2 * ufl.div(u) * ufl.div(v) + 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)))
    lysmer = 3 * (ufl.inner(u, v) + (2 - 1) * ufl.dot(u, n) * ufl.dot(v, n)) * ml.ds_mass(V)
    expected = wave.from_forms(m, a * ml.dx_stiffness(V), damping=lysmer + 0.5 * m, kernel="forms")
    twice = np.tile(boundary(V.mesh), 2)
    system = wave.elastic(V, density=3, vp=2, vs=1, absorbing=twice, damping=0.5)
    x = noise(system)
    assert mismatch(times(system.damping, x), times(expected.damping, x)) < 1e-13
    steppers = [wave.Dablain(s, (0, 0.5), v0=bump(V)) for s in (system, expected)]
    for stepper in steppers:
        stepper.run()
    assert mismatch(*(stepper.u.x.array for stepper in steppers)) < 1e-12
    assert uniform(V).damping is None


@pytest.mark.parametrize("coupled", [False, True])
def test_a_damped_mode_follows_its_oscillator_to_second_order(coupled):
    V = space(2, 4, 4)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    m, a = u * v * ml.dx_mass(V), ufl.inner(ufl.grad(u), ufl.grad(v)) * ml.dx_stiffness(V)
    # For the mode cos(pi x), damping by a / pi^2 is damping by m: a rate of one.
    system = wave.from_forms(m, a, damping=np.pi**-2 * a if coupled else m)
    omega, errors = np.sqrt(np.pi**2 - 0.25), []
    for dt in 0.02, 0.01:
        stepper = wave.Dablain(system, (0, 0.4), dt=dt, v0=lambda x: np.cos(np.pi * x[0]))
        value = stepper.run(wave.Receivers(V, [(0, 0.5)])).values[0, 0, -1]
        errors.append(value / (np.exp(-0.2) * np.sin(0.4 * omega) / omega) - 1)
    assert abs(errors[1]) < 1e-4 and errors[0] / errors[1] == pytest.approx(4, rel=0.3)


def test_a_sponge_weakens_a_wave_as_documented():
    V = space(2, 3, (160, 1), transform=lambda x: x * [4, 0.025])
    system = uniform(V, damping=wave.sponge([(0, 0), (2, 1)], width=2, rate=3))
    source = wave.PointSource(V, (0, 0.01), wave.Ricker(4))
    traces = wave.Dablain(system, (0, 8), sources=[source]).run(wave.Receivers(V, [(1, 0.01)]))
    direct, back = (np.ptp(traces.values[0, 0, abs(traces.times - t) < 0.6]) for t in (1.4, 7.4))
    assert back / direct == pytest.approx(np.exp(-3 * 2 / 3), rel=0.05)


def test_facets_that_cannot_absorb_are_refused():
    V = space(jitter=0)
    middle = dmesh.locate_entities(V.mesh, 2, lambda x: np.isclose(x[0], 0.5))
    with pytest.raises(ValueError, match=r"interior facet, at \(0.5"):
        uniform(V, absorbing=middle)
    with pytest.raises(ValueError, match="this rank's facets"):
        uniform(V, absorbing=[10**6])
    with pytest.raises(TypeError, match=r"facet_tags.find"):
        uniform(V, absorbing=True)
    with warns_once("no facet"):
        uniform(V, absorbing=[])
