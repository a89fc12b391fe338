"""Shots in the unit box, and central differences of their misfit."""

from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from basix_masslump import adjoint, wave
from helpers.systems import owned

POINTS = np.array([[0.8, 0.3, 0.6], [0.65, 0.85, 0.35], [0.15, 0.7, 0.75]])
SOURCE = np.array([0.32, 0.37, 0.42])
VOIGT = np.array([[4.0, 1.2, 0.3], [1.2, 3.0, -0.2], [0.3, -0.2, 1.1]])


def grid(mean, dim=2, seed=0):
    """A material that is rough on the scale of a quarter of the box."""
    values = mean * (1 + 0.1 * np.random.default_rng(seed).uniform(-1, 1, (5, 4, 3)[:dim]))
    return wave.Grid(values, axes=[np.linspace(0, 1, n) for n in values.shape])


def function(mesh, mean, element=("Lagrange", 1)):
    f = fem.Function(fem.functionspace(mesh, element))
    f.interpolate(lambda x: mean * (1 + 0.1 * np.sin(4 * x[0] + 3 * x[1])))
    return f


@dataclass
class ByTag:
    """The parts of `wave.by_tag`, which a test can still change."""

    tags: object
    parts: dict


def moved(material, h):
    """The material with each of its numbers changed by about h of itself."""
    if isinstance(material, ByTag):
        parts = {tag: moved(m, h * (1 + tag)) for tag, m in material.parts.items()}
        return ByTag(material.tags, parts)
    if isinstance(material, fem.Function):
        copy, V = material.copy(), material.function_space
        x = V.tabulate_dof_coordinates()
        factors = 1 + h * (0.5 + np.cos(5 * x[:, 0] - 3 * x[:, 1]))
        copy.x.array[:] *= np.repeat(factors, V.dofmap.bs)
        return copy
    values = numbers(material)
    factors = np.random.default_rng(5).uniform(-0.5, 1.5, np.shape(values))
    if isinstance(material, wave.Grid):
        return wave.Grid(values * (1 + h * factors), axes=material.axes, method=material.method)
    return values * (1 + h * (factors + factors.T) / 2)


def numbers(material):
    if isinstance(material, fem.Function):
        return material.x.array
    return material.values if isinstance(material, wave.Grid) else np.asarray(material)


def change(gradient, before, after):
    """The change of the misfit that a gradient predicts, and the sum of its terms' squares."""
    if isinstance(before, ByTag):
        return sum(change(gradient[t], m, after.parts[t]) for t, m in before.parts.items())
    assert np.shape(gradient) == numbers(before).shape
    terms, comm = np.ravel(gradient * (numbers(after) - numbers(before))), MPI.COMM_SELF
    if isinstance(before, fem.Function):
        terms, comm = terms[: len(owned(before))], before.function_space.mesh.comm
    return comm.allreduce(np.array([terms.sum(), terms @ terms]))


def force(system, amplitude=1.0, wavelet=None):
    V = system.function_space
    dim = V.mesh.topology.dim
    direction = np.array([1, -0.6, 0.3])[:dim] if V.value_shape else 1
    wavelet = wavelet or wave.Ricker(1.5)
    return [wave.PointSource(V, SOURCE[:dim], wavelet, amplitude=amplitude * direction)]


def squares(traces):
    return (traces.values**2).sum() * traces.dt / 2, traces.values * traces.dt


def points(system):
    V = system.function_space
    return wave.Receivers(V, POINTS[:, : V.mesh.topology.dim])


@dataclass
class Shot:
    """A run that ends while the waves are strong, against data that are late and weak."""

    equation: object
    V: object
    materials: dict
    options: dict = field(default_factory=dict)
    stepping: dict = field(default_factory=dict)
    sources: object = force
    receivers: object = points
    span: tuple = (0, 2.2)
    band: object = None

    def __post_init__(self):
        system = self.system()
        local = self.stepping.get("local_steps", False)
        order = self.stepping.get("order", 4)
        step = 0.95 * wave.stable_step(system, order, rtol=1e-2, local_steps=local)
        self.stepping = {"dt": step, "check_dt": False} | self.stepping
        self.fired = self.sources(system)
        traces = self.traces(system)

        def data(each):
            return replace(each, values=0.7 * np.roll(each.values, len(each.times) // 25, axis=2))

        if isinstance(traces, list):
            weights = [1 / np.abs(each.values).max() ** 2 for each in traces]
            self.misfit = adjoint.least_squares([*map(data, traces)], weights=weights)
        else:
            self.misfit = adjoint.least_squares(data(traces), band=self.band)

    def system(self, **others):
        given = {
            name: wave.by_tag(m.tags, m.parts) if isinstance(m, ByTag) else m
            for name, m in (self.materials | others).items()
        }
        if "lam" in given:
            given["lame"] = given.pop("lam"), given.pop("mu")
        if qualities := {name: given.pop(name) for name in ("q", "qp", "qs") if name in given}:
            given["attenuation"] = wave.Attenuation((0.4, 4), **qualities)
        return self.equation(self.V, **given, **self.options)

    def traces(self, system):
        stepper = wave.Dablain(system, self.span, sources=self.fired, **self.stepping)
        return stepper.run(self.receivers(system), progress=False)

    def gradient(self, wrt=None, **options):
        system = self.system()
        shot = system, self.span, self.fired, self.receivers(system), self.misfit
        return adjoint.gradient(*shot, wrt=wrt or list(self.materials), **self.stepping | options)

    def errors(self, wrt=None, h=1e-4, move=moved, **options):
        """For each material, the relative error of a directional derivative.

        Where its terms happen to cancel, the measure is the size that random signs would give.
        """
        found = {}
        for name, gradient in self.gradient(wrt, **options)[1].items():
            ends = [move(self.materials[name], step) for step in (-h, h)]
            low, high = (self.misfit(self.traces(self.system(**{name: m})))[0] for m in ends)
            predicted, squares = change(gradient, *ends)
            found[name] = float(abs(predicted - (high - low)) / max(abs(high - low), squares**0.5))
        return found
