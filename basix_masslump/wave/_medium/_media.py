"""A medium: a law, and its materials on the cells of a mesh."""

import inspect
from collections.abc import Callable, Mapping

import numpy as np

from basix_masslump._cells import Geometry
from basix_masslump._types import Array, Index
from basix_masslump.wave._medium._laws import Formula, Law
from basix_masslump.wave._medium._materials import Checked, Material, Sampler, Sites, checked

#: A map from owned cells to `[cell, point or 1, ...]`. It is local.
Evaluate = Callable[[Index], Array]

_POSITIVE = ("density", "modulus", "speed", "vp", "vs", "mu")


def check_materials(geometry: Geometry, materials: Mapping[str, Material]) -> dict[str, Checked]:
    """Check the kind and shape of each of the user's materials. Collective."""
    return {
        name: checked(_label(name), material, geometry, _shape(name, geometry))
        for name, material in materials.items()
    }


class Medium:
    """What samples the coefficients of an equation. Its methods are collective.

    Args:
        law: The equation's law.
        geometry: The cells.
        materials: By the names that the law's formulas give their parameters.
    """

    def __init__(self, law: Law, geometry: Geometry, materials: Mapping[str, Checked]):
        self.law, self.geometry, self.materials = law, geometry, materials
        self._samplers: dict[tuple[str, bytes], Sampler] = {}

    def with_materials(self, more: Mapping[str, Checked]) -> "Medium":
        """Return the medium with more materials for `sample`, such as a damping rate."""
        return Medium(self.law, self.geometry, {**self.materials, **more})

    def inertia(self, points: Array) -> Evaluate:
        """Prepare to sample the inertia at reference points."""
        return self.sample(self.law.inertia, points)

    def moduli(self, points: Array) -> Evaluate:
        """Prepare to sample the moduli at reference points."""
        return self.sample(self.law.moduli, points)

    def sample(self, formula: Formula, points: Array) -> Evaluate:
        """Prepare to sample a formula of the materials. Values out of range are refused then."""
        names = list(inspect.signature(formula).parameters)[1:]
        samplers, geometry = {name: self._sampler(name, points) for name in names}, self.geometry

        def evaluate(cells: Index) -> Array:
            sites = Sites(geometry, cells, points)
            values = {
                n: _in_range(_label(n), sample(sites), sites) for n, sample in samplers.items()
            }
            result = formula(sites, **values)
            return np.broadcast_to(result, (len(cells), *result.shape[1:]))

        return evaluate

    def _sampler(self, name: str, points: Array) -> Sampler:
        if (key := (name, points.tobytes())) not in self._samplers:
            # A rank may have none of the cells in question, which few callables would bear.
            sample, shape = self.materials[name].at(points), _shape(name, self.geometry)
            nothing = np.empty((0, 1, *shape))
            self._samplers[key] = lambda sites: sample(sites) if len(sites.cells) else nothing
        return self._samplers[key]


def _shape(name: str, geometry: Geometry) -> tuple[int, ...]:
    return (geometry.dim * (geometry.dim + 1) // 2,) * 2 if name == "voigt" else ()


def _label(name: str) -> str:
    return "lambda" if name == "lam" else name


def _in_range(name: str, values: Array, sites: Sites) -> Array:
    if name in ("q", "qp", "qs"):  # They may be infinite, and their range depends on the band.
        return values
    if not np.isfinite(values).all():
        finite = np.isfinite(values).reshape(*values.shape[:2], -1).all(axis=2)
        sites.require(finite, f"{name} is {{}}, but it must be finite.", values)
    if name in ("vs", "mu"):
        cure = "Model it with wave.acoustic, or beside a solid with wave.elastoacoustic."
        sites.require(values != 0, f"{name} is 0, which is a fluid. {cure}")
    if name in _POSITIVE:
        sites.require(values > 0, f"{name} is {{:g}}, but it must be positive.", values)
    if name == "damping":
        sites.require(values >= 0, "damping is {:g}, but it must not be negative.", values)
    return values
