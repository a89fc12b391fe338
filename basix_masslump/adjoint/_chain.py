"""The chain rule, from the entries of M, C and K through the law to the user's numbers."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from basix_masslump._cells import volume_factor
from basix_masslump._parallel import collective_errors
from basix_masslump._types import Array, Index, chunks
from basix_masslump.adjoint._products import Products, attenuation_of, layer_cells
from basix_masslump.reference import definition_of, nodal_rule
from basix_masslump.wave._acquisition import Stresses
from basix_masslump.wave._medium import (
    Attenuation,
    Formula,
    Medium,
    NodalDamping,
    Sites,
    Transpose,
    christoffel,
    facet_nodes,
    flux_tensors,
    split_moduli,
)
from basix_masslump.wave._systems import Field

#: Some cells, and the derivatives by a formula's values there, as `[cell, point, ...]`.
Weights = Iterable[tuple[Index, Array]]

#: The relative step of the central differences of a formula, whose error is its square.
_STEP = 1e-5
#: The number of stress receivers that are treated together, each in the cells of all.
_TOGETHER = 32


class Chain:
    """What takes one field's derivatives to its materials. All methods are collective.

    Args:
        field: The field.
        transposes: The sums for the wanted materials, by their names in the field's law.
    """

    def __init__(self, field: Field, transposes: Mapping[str, Transpose]):
        assert field.medium is not None
        self.field, self._transposes = field, transposes
        self._medium: Medium = field.medium
        self._rule = nodal_rule(definition_of(field.space))
        self._fixed = layer_cells(field)
        self._moduli = [field.medium.law.moduli]
        if attenuation := attenuation_of(field):
            self._moduli = [_Relaxing(attenuation, field.medium, part) for part in (0, 1)]

    def needs(self) -> dict[str, bool]:
        """Return the keywords of `Products` that say which are needed. Local."""
        law, wanted = self._medium.law, set(self._transposes)
        return {
            "inertia": bool(wanted & {*_parameters(law.inertia), "damping"}),
            "moduli": bool(wanted & set(_parameters(self._moduli[0]))),
        }

    def add_products(self, products: Products) -> None:
        """Add the terms of M, C and K."""
        field, law, nodes = self.field, self._medium.law, self._rule.points
        assert field.points is not None
        for part, formula in enumerate(self._moduli):
            self._pull_back(formula, field.points, products.by_moduli(part))
        if (by_mass := products.by_mass()) is not None:
            self._pull_back(law.inertia, nodes, self._unlumped(by_mass))
        if (by_diagonal := products.by_diagonal()) is not None:
            inertia, rate = self._medium.inertia(nodes), self._medium.sample(_rate, nodes)
            for formula, factor in (law.inertia, rate), (_rate, inertia):
                weights = ((c, w * factor(c)) for c, w in self._unlumped(by_diagonal))
                self._pull_back(formula, nodes, weights)
        if isinstance(field.damping, NodalDamping) and field.damping.facets is not None:
            self._add_impedance(products, field.damping.facets)

    def add_stresses(self, stresses: Stresses, by_moduli: Array) -> None:
        """Add the derivatives by the moduli with which receivers turn strain into stress."""
        located, comm = stresses.located, self.field.space.mesh.comm
        reference = np.zeros((len(by_moduli), located.reference.shape[1]))
        reference[located.mine] = located.reference
        reference = comm.allreduce(reference)
        for start in range(0, len(reference), _TOGETHER):
            points = reference[start : start + _TOGETHER]
            here = located.mine // _TOGETHER == start // _TOGETHER
            mine = located.mine[here]
            weights = np.zeros((len(mine), len(points), by_moduli.shape[1]))
            weights[range(len(mine)), mine - start] = by_moduli[mine]
            self._pull_back(self._medium.law.moduli, points, [(located.cells[here], weights)])

    def _unlumped(self, by_node: Array) -> Iterator[tuple[Index, Array]]:
        """Yield the transpose of lumping."""
        geometry, rule = self._medium.geometry, self._rule
        for cells in chunks(self.field.cells):
            points = rule.points if geometry.curved_cells[cells].any() else geometry.centre
            volumes = volume_factor(geometry.tangents(cells, points)) * rule.weights
            yield cells, volumes * by_node[self.field.space.dofmap.list[cells]]

    def _add_impedance(self, products: Products, facets: Any) -> None:
        """Add the term of the absorbing blocks, each the root of A = inertia times Christoffel's.

        Along A's eigenvectors, the root changes by dA_ij / (s_i + s_j), where s^2 are its values.
        """
        V, medium, points = self.field.space, self._medium, self._rule.points
        law, dofmap = medium.law, V.dofmap.list
        local, by_blocks = products.by_blocks(dofmap[facets[0]])
        inertia, moduli = medium.inertia(points), medium.moduli(points)
        tensors = flux_tensors(law.physics, medium.geometry.gdim)
        by_inertia, by_moduli = [], []
        for cells, nodes, normals, areas in facet_nodes(V, medium.geometry, facets):
            rho, c = inertia(cells)[..., None], moduli(cells)
            weights = np.zeros((len(cells), len(points), len(tensors)))
            product = np.broadcast_to(rho * c, weights.shape)[:, nodes]
            values, vectors = np.linalg.eigh(christoffel(law.physics, product, normals))
            roots, back = np.sqrt(values), vectors.swapaxes(2, 3)
            along = back @ by_blocks[np.searchsorted(local, dofmap[cells][:, nodes])] @ vectors
            by_square = vectors @ (along / (roots[..., None] + roots[..., None, :])) @ back
            weights[:, nodes] = areas[..., None] * np.einsum(
                "cnab,maibj,cni,cnj->cnm", by_square, tensors, normals, normals, optimize=True
            )
            by_inertia.append((cells, (weights * c).sum(axis=2)))
            by_moduli.append((cells, weights * rho))
        self._pull_back(law.inertia, points, by_inertia)
        self._pull_back(law.moduli, points, by_moduli)

    def _pull_back(self, formula: Formula, points: Array, weights: Weights) -> None:
        """Add the derivatives of a weighted sum of a formula's values at reference points."""
        names, geometry = _parameters(formula), self._medium.geometry
        if not (wanted := [name for name in names if name in self._transposes]):
            return
        samplers = {name: self._medium.materials[name].at(points) for name in names}
        adders = {name: self._transposes[name].at(points) for name in wanted}
        with collective_errors(geometry.mesh.comm):
            for cells, by_value in weights:
                if not (free := ~self._fixed[cells]).any():
                    continue
                sites, by_value = _Unchecked(geometry, cells[free], points), by_value[free]
                values = {name: sample(sites) for name, sample in samplers.items()}
                for name in wanted:
                    slopes = _slopes(lambda v: formula(sites, **v), values, name)  # noqa: B023
                    adders[name](sites, _by_material(name, slopes * by_value))


class _Unchecked(Sites):
    """Sites at which a formula may step over the edge of its range."""

    def require(self, *_: Any) -> None:
        """Accept all."""


class _Relaxing:
    """The formula of the moduli of K, or as `part` 1 of those of K_Q."""

    def __init__(self, attenuation: Attenuation, medium: Medium, part: int):
        law, qualities = medium.law, [n for n in ("q", "qp", "qs") if n in medium.materials]
        self._attenuation, self._law, self._part = attenuation, law, part
        self._given = _parameters(law.moduli)
        self._qualities = qualities[: 1 + (law.physics == "isotropic")]
        self.names = self._given + self._qualities

    def __call__(self, sites: Sites, **values: Array) -> Array:
        moduli = self._law.moduli(sites, **{name: values[name] for name in self._given})
        qp, qs = values[self._qualities[0]], values[self._qualities[-1]]
        return split_moduli(self._attenuation, self._law.physics, moduli, qp, qs)[self._part]


def _parameters(formula: Formula) -> list[str]:
    if isinstance(formula, _Relaxing):
        return formula.names
    return list(inspect.signature(formula).parameters)[1:]


def _rate(sites: Sites, damping: Array) -> Array:
    return damping


def _slopes(formula: Callable[[dict], Array], values: dict[str, Array], name: str) -> Array:
    """Return the derivative of a pointwise formula by one material.

    Each modulus is linear in one entry of Voigt's matrix, so all of those can step at once.
    """
    value = values[name]
    if name == "voigt":
        step = np.abs(value).max(axis=(2, 3))[..., None]
        return (formula(values | {name: value + step[..., None]}) - formula(values)) / step
    size = np.abs(value) + values["mu"] if name == "lam" else np.abs(value)
    step = _STEP * np.where((size > 0) & np.isfinite(size), size, 1)
    change = formula(values | {name: value + step}) - formula(values | {name: value - step})
    return change / (2 * step).reshape(step.shape + (1,) * (change.ndim - 2))


def _by_material(name: str, terms: Array) -> Array:
    """Turn a term for each of a formula's values into one for each of a material's numbers."""
    if name != "voigt":
        return terms if terms.ndim == 2 else np.einsum("cpm->cp", terms)
    size = int(np.sqrt(2 * terms.shape[2]))
    lower = np.zeros((*terms.shape[:2], size, size))
    lower[:, :, *np.tril_indices(size)] = terms
    return (lower + lower.swapaxes(2, 3)) / 2
