"""Dispersion errors and time steps on the periodic mesh."""

import functools
import math
import numbers
from typing import Any, Literal

import numpy as np
import scipy
import ufl

from basix_masslump._types import Array
from basix_masslump.analysis._conditions import ROUND_OFF, RuleChoice, asymmetry, resolve_rule
from basix_masslump.analysis._dablain import frequency, stability_limit
from basix_masslump.analysis._honeycomb import Bloch, cell_size, maximise, wedges
from basix_masslump.reference import Cell, Definition, Rule, definition, nodal_rule, require_volume

Wave = Literal["P", "S"] | None


def max_step(
    cell: Cell,
    degree: int | None = None,
    *,
    nodes: int | None = None,
    rule: RuleChoice = None,
    order: int | None = None,
    vp_vs: float | None = None,
) -> float:
    """Return the largest stable time step on the periodic mesh, for wave speed 1.

    The mesh consists of equilateral triangles with edges of length 1, or of tetragonal
    disphenoids with four edges of length 1 and two of length sqrt(4/3).

    Args:
        cell: "triangle", "tetrahedron", a `basix.CellType`, or a `Definition`.
        degree: The element's degree.
        nodes: The node count, where a degree has several elements.
        rule: A stiffness rule, "exact", or `None` for the element's own.
        order: The order of Dablain's scheme: by default twice the degree, at most 8.
        vp_vs: Makes the medium elastic (plane strain in 2D), with S speed 1 and this P speed.
    """
    return _Scheme(definition(cell, degree, nodes=nodes), rule, order, vp_vs, None).dt


def dispersion_error(
    cell: Cell,
    degree: float | None = None,
    elements_per_wavelength: float | None = None,
    *,
    nodes: int | None = None,
    rule: RuleChoice = None,
    order: int | None = None,
    vp_vs: float | None = None,
    wave: Wave = None,
) -> float:
    """Return the relative error of the phase speed in the worst direction, at `max_step`.

    Args:
        cell: "triangle", "tetrahedron", a `basix.CellType`, or a `Definition`.
        degree: The element's degree. Leave it out after a `Definition`.
        elements_per_wavelength: N_E, the wavelength divided by (cell volume)^(1 / dimension).
            In an elastic medium it counts on the S wavelength, also for the P wave.
        nodes: The node count, where a degree has several elements.
        rule: A stiffness rule, "exact", or `None` for the element's own.
        order: The order of Dablain's scheme: by default twice the degree, at most 8.
        vp_vs: Makes the medium elastic (plane strain in 2D), with this ratio of speeds.
        wave: "P" or "S". By default the worse of the two at the same frequency.
    """
    own_degree: Any = degree
    if _names_degree(cell) and elements_per_wavelength is None:
        own_degree, elements_per_wavelength = None, degree
    element = definition(cell, own_degree, nodes=nodes)
    resolution = _require_between("elements_per_wavelength", elements_per_wavelength, 0, math.inf)
    return _Scheme(element, rule, order, vp_vs, wave).worst(resolution)


def elements_per_wavelength(
    cell: Cell,
    degree: float | None = None,
    error: float = 1e-3,
    *,
    nodes: int | None = None,
    rule: RuleChoice = None,
    order: int | None = None,
    vp_vs: float | None = None,
    wave: Wave = None,
) -> float:
    """Return the N_E at which `dispersion_error` falls to `error`.

    N_E is the wavelength divided by (cell volume)^(1 / dimension); in an elastic medium, the
    S wavelength. A wave that has travelled n wavelengths is off by about `n * error` periods.

    Args:
        cell: "triangle", "tetrahedron", a `basix.CellType`, or a `Definition`.
        degree: The element's degree. Leave it out after a `Definition`.
        error: The relative error of the phase speed, between 1e-12 and 0.1.
        nodes: The node count, where a degree has several elements.
        rule: A stiffness rule, "exact", or `None` for the element's own.
        order: The order of Dablain's scheme: by default twice the degree, at most 8.
        vp_vs: Makes the medium elastic (plane strain in 2D), with this ratio of speeds.
        wave: "P" or "S". By default the worse of the two at the same frequency.
    """
    own_degree: Any = degree
    if _names_degree(cell) and isinstance(degree, numbers.Real) and degree < 1:
        own_degree, error = None, degree
    element = definition(cell, own_degree, nodes=nodes)
    error = _require_between("error", error, 0.999e-12, 0.1001)
    scheme = _Scheme(element, rule, order, vp_vs, wave)
    corners = scheme.directions[0]

    # The worst direction is nearly always one of the lattice's axes, so try those alone first.
    @functools.cache
    def excess(resolution: float) -> float:
        return max(scheme.error(resolution, d) for d in corners) / error - 1

    rate = min(scheme.order, 2 * element.degree)
    unreachable = ValueError(
        f"The dispersion error of {element.name} with this rule does not fall at the rate {rate} "
        f"down to {error}. See analysis.check."
    )
    fine = 3 * error ** (-1 / rate)
    fine *= 1.2 * (excess(fine) + 1.01) ** (1 / rate)
    if excess(fine) > 0:
        fine *= 2
    if excess(fine) > 0:
        raise unreachable
    # Come from the fine side and visit the edges of the Brillouin zones, where the error peaks.
    edges = 2 * np.pi / (np.linalg.norm(corners, axis=1) * cell_size(element.dimension))
    edges = np.outer(edges, 1 / np.arange(1, element.degree + 1))
    peaks = np.outer(edges, [1 - error / 2, 1 + error / 2]).ravel()
    stops = [*fine / 1.15 ** np.arange(1, 40), *peaks[peaks < 2 * fine]]
    coarse = next((n for n in sorted(stops, reverse=True) if excess(n) > 0), min(stops))

    if excess(coarse) > 0:
        fine = min(n for n in (*stops, fine, 2 * fine) if n > coarse)
        coarse = scipy.optimize.brentq(excess, coarse, fine, rtol=1e-4)
    for _ in range(50):
        if (ratio := scheme.worst(coarse) / error) < 1.02:
            return float(coarse)
        coarse *= max(ratio ** (1 / rate), 1.02)
    raise unreachable


def _names_degree(cell: Cell) -> bool:
    """Return whether `cell` is a whole element, after which the degree can be left out."""
    return isinstance(cell, Definition | ufl.FunctionSpace | ufl.AbstractFiniteElement)


def _require_between(name: str, value: object, low: float, high: float) -> float:
    if not isinstance(value, numbers.Real) or not low < float(value) < high:
        bounds = f"above {low:.4g}" if high == math.inf else f"between {low:.2g} and {high:.2g}"
        raise ValueError(f"{name} must be a number {bounds}, not {value!r}.")
    return float(value)


@functools.lru_cache(maxsize=4)
def _operator(
    element: Definition, rule: Rule, vp_vs: float | None, symmetric: bool
) -> tuple[Bloch, float]:
    """Return the Bloch matrices and their largest eigenvalue over all wave vectors."""
    bloch = Bloch(element, rule, vp_vs)

    def largest(wave_vector: Array) -> float:
        matrix = bloch.matrix(wave_vector)
        if len(matrix) < 100:
            return np.linalg.eigvalsh(matrix)[-1]
        start = np.random.default_rng(0).standard_normal(len(matrix))
        return scipy.sparse.linalg.eigsh(matrix, 1, which="LA", v0=start, tol=1e-7)[0][0]

    return bloch, maximise(largest, wedges(element.dimension, symmetric))


class _Scheme:
    """An element, a rule and a medium, stepped at the largest stable time step."""

    def __init__(
        self,
        element: Definition,
        rule: RuleChoice,
        order: int | None,
        vp_vs: float | None,
        wave: Wave,
    ):
        dim, stiffness = element.dimension, require_volume(resolve_rule(element, rule), "stiffness")
        require_volume(nodal_rule(element), "mass")
        self.order = min(2 * element.degree, 8) if order is None else order
        limit = stability_limit(self.order)
        if vp_vs is not None:  # Below this bound the bulk modulus is negative.
            vp_vs = _require_between("vp_vs", vp_vs, math.sqrt(2 - 2 / dim), math.inf)
        if wave not in (None, "P", "S") or (wave and vp_vs is None):
            raise ValueError(f'wave can be "P" or "S" when vp_vs is given; got {wave=}, {vp_vs=}.')
        speeds = {"scalar": 1.0} if vp_vs is None else {"P": vp_vs, "S": 1.0}
        self._speeds = {name: speed for name, speed in speeds.items() if wave in (None, name)}
        symmetric = rule == "exact" or bool(asymmetry(stiffness) < ROUND_OFF)
        self._bloch, largest = _operator(element, stiffness, vp_vs, symmetric)
        self.dt = math.sqrt(limit / largest)
        self.directions = [wedge[1:] for wedge in wedges(dim, symmetric)]

    def worst(self, resolution: float) -> float:
        """Return the error in the worst direction."""
        return maximise(functools.partial(self.error, resolution), self.directions)

    def error(self, resolution: float, direction: Array) -> float:
        """Return the relative error of the phase speed in one direction."""
        omega = 2 * np.pi / (resolution * cell_size(len(direction)))
        unit = direction / np.linalg.norm(direction)
        polarisations = {
            "scalar": np.ones((1, 1)),
            "P": unit[None],
            "S": scipy.linalg.null_space(unit[None]).T,
        }
        return max(
            self._mode_error(omega / speed * unit, omega, polarisations[name])
            for name, speed in self._speeds.items()
        )

    def _mode_error(self, wave_vector: Array, omega: float, polarisations: Array) -> float:
        """Return the error of the closest modes, one for each polarisation."""
        eigenvalues = self._bloch.eigenvalues_near(wave_vector, omega**2, polarisations)
        if eigenvalues is None:  # So coarse a mesh that several modes are about as close.
            eigenvalues = np.linalg.eigvalsh(self._bloch.matrix(wave_vector))
        errors = np.abs(frequency(eigenvalues, self.dt, self.order) / omega - 1)
        return float(np.sort(errors)[len(polarisations) - 1])
