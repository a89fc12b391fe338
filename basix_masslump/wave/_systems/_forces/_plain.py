"""Attenuation and the layer for the plain integrator, as their formulas have them.

Filtering in time commutes with the gradient, so attenuation remembers at the nodes:

    xi_l' = w_l (z - xi_l),    w = sum of y_l xi_l,    force = K z - K_Q w.

In the layer the equation is multiplied by S = s_1 s_2 s_3, which makes it symmetric:

    S inertia u'' = sum of d/dx_j (S / s_j flux_j),    with d/dx_k / s_k in the flux's gradient.

Dividing the nodal force by S then leaves the mass, and so the rest of the step, as it was.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from basix_masslump._cells import determinant
from basix_masslump._parallel import collective_errors, halo_of
from basix_masslump._types import Array
from basix_masslump.reference import definition_of, tabulate
from basix_masslump.wave._medium import Layer, flux_tensors
from basix_masslump.wave._systems._field import Field, Part
from basix_masslump.wave._systems._forces._growth import GrowthWatch
from basix_masslump.wave._systems._forces._recursions import (
    AT_NODES,
    IN_CELLS,
    RELAXATION,
    Recursion,
    gains,
    nodal_recursions,
    saved,
    shares,
    unscaled,
)

if TYPE_CHECKING:
    from basix_masslump.wave._systems._forces._law import Dissipation


class PlainDissipation:
    """The `Force` of a `Dissipation`. Creating it is collective."""

    def __init__(self, law: "Dissipation", field: Field, dt: float):
        self._stiffness, self._loss, self._layer = field.stiffness, law.loss, None
        self._parts: dict[str, Part] = {}
        if law.attenuation:
            self._weights, self._shares = law.attenuation.weights, shares(law.attenuation, dt)
            self._rows = np.flatnonzero(field.mass[:, 0])
            self._memory = np.zeros((len(self._rows), len(self._weights), field.block))
            self._parts[RELAXATION] = Part("node", self._rows, self._memory)
        if law.layer:
            in_box = ~law.axes.any(axis=1)
            self._stiffness = self._stiffness.restricted(in_box)
            self._loss = self._loss and self._loss.restricted(in_box)
            self._layer = _StretchedCells(law, law.layer, field, dt)
            self._parts |= self._layer.parts

    def __call__(self, z: Array) -> Array:
        """Advance the memory by a step, and return the force."""
        inputs, force = [z], self._stiffness(z)
        if self._loss:
            inputs.append(self._relax(z))
            force = force - self._loss(inputs[1])
        return force + self._layer(inputs) if self._layer else force

    def save(self, scale: float) -> dict[str, Part]:
        """Return copies of the memory, times `scale`."""
        return {name: saved(p.where, p.rows, p.values, scale) for name, p in self._parts.items()}

    def restore(self, parts: Mapping[str, Part], scale: float) -> None:
        """Set the memory from what `save` gave, over `scale`."""
        for name, part in self._parts.items():
            part.values[:] = unscaled(parts[name], scale)

    def _relax(self, z: Array) -> Array:
        """Advance the mechanisms by the trapezoidal rule, and return w."""
        share, block = self._shares[:, None], self._memory.shape[2]
        now, w = z.reshape(-1, 1, block)[self._rows], np.zeros_like(z)
        xi = share * now + self._memory
        self._memory += 2 * share * (now - xi)
        w.reshape(-1, block)[self._rows] = self._weights @ xi
        return w


class _StretchedCells:
    """The force of the layer's cells.

    Gradients and fluxes carry the root of their point's volume, as in the generated kernel. The
    state of axis j is `[cell, point, component, column]`. Column j divides the gradient of z, and
    a last one that of w; the others multiply the flux.
    """

    def __init__(self, law: "Dissipation", layer: Layer, field: Field, dt: float):
        assert field.medium
        V, points, weights, dim = field.space, law.rule.points, law.rule.weights, layer.geometry.dim
        cells = np.flatnonzero(law.axes.any(axis=1)).astype(np.int32)
        self._halo, self._nodes, self._block = halo_of(V), V.dofmap.list[cells], field.block
        tangents = layer.geometry.tangents(cells, points)
        roots = np.sqrt(np.abs(weights * determinant(tangents)))
        self._maps, self._signs = roots[..., None, None] * np.linalg.inv(tangents), np.sign(weights)
        self._basis = tabulate(definition_of(V), points)[1:]
        self._tensors = flux_tensors(field.medium.law.physics, dim)
        with collective_errors(law.comm):
            nothing = np.zeros((0, 1, len(self._tensors)))
            self._moduli = [moduli(cells) if len(cells) else nothing for moduli in law.moduli]

        self._nodal = nodal_recursions(layer, field, law.axes.any(axis=1), dt, np.float64)
        self._watch, self._in_cells = GrowthWatch(layer, field, self._nodal, dt), []
        gain, self.parts = gains(layer, layer.positions(cells, points), dt), {}
        for j, nodal in enumerate(self._nodal):
            rows = np.flatnonzero(law.axes[cells, j])
            state = np.zeros((len(rows), len(points), field.block, dim + len(law.moduli) - 1))
            self._in_cells.append(Recursion(rows, gain[rows, :, j, None], nodal.fading, state))
            self.parts[IN_CELLS[j]] = Part("cell", cells[rows], state)
            self.parts[AT_NODES[j]] = Part("node", nodal.rows, nodal.state)

    def __call__(self, inputs: list[Array]) -> Array:
        """Return the owned entries of the force, from those of z and, if there is one, of w."""
        self._watch.look(inputs[0])
        dim, flux = len(self._in_cells), np.zeros(())
        for number, (x, moduli) in enumerate(zip(inputs, self._moduli)):
            values = self._halo.with_ghosts(x.reshape(-1, self._block))[self._nodes]
            derivatives = np.einsum("kpn,cna->cpak", self._basis, values, optimize=True)
            gradient = derivatives @ self._maps.swapaxes(2, 3)
            for j, s in enumerate(self._in_cells):
                column = np.s_[..., dim if number else j]
                gradient[s.rows, ..., j] = s.divide(gradient[s.rows, ..., j], column)
            responses = np.tensordot(gradient, self._tensors, ([2, 3], [3, 4]))
            flux = flux + (-1) ** number * (moduli[..., None, None] * responses).sum(axis=2)
        for j, s in enumerate(self._in_cells):
            for k in set(range(dim)) - {j}:
                flux[s.rows, ..., k] = s.multiply(flux[s.rows, ..., k], np.s_[..., k])
        flux = self._signs[:, None, None] * flux @ self._maps
        force = np.zeros((self._halo.count, self._block))
        np.add.at(force, self._nodes, np.einsum("kpn,cpak->cna", self._basis, flux, optimize=True))
        for s in self._nodal:
            force[s.rows] = s.divide(force[s.rows])
        return self._halo.summed(force).ravel()
