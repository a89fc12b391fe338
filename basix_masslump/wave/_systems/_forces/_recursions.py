"""What both loops share: the trapezoidal rule's coefficients, and where the layer has memory."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import numpy.typing as npt

from basix_masslump._parallel import halo_of
from basix_masslump._types import Array, Mask, chunks
from basix_masslump.reference import definition_of, nodal_rule
from basix_masslump.wave._medium import Attenuation, Layer
from basix_masslump.wave._systems._field import Field, Part

#: The names of the state's parts: the mechanisms', and for each axis the layer's.
RELAXATION = "relaxation"
IN_CELLS = [f"layer cells {axis}" for axis in "xyz"]
AT_NODES = [f"layer nodes {axis}" for axis in "xyz"]


def shares(attenuation: Attenuation, dt: float) -> Array:
    """Return how much of the present z each mechanism's variable takes up at once."""
    return attenuation.rates * dt / (2 + attenuation.rates * dt)


def fading(layer: Layer, dt: float) -> tuple[float, float]:
    """Return a and b such that a - b gain is (2 - alpha dt) / (2 + alpha dt), at any sigma."""
    retain = (2 - layer.alpha(0) * dt) / (2 + layer.alpha(0) * dt)
    return float(retain), float(layer.restraint * (1 + retain))


def gains(layer: Layer, x: Array, dt: float) -> Array:
    """Return by how much each axis's s exceeds one at once, at the points `x[..., axis]`."""
    sigma = layer.sigma(x)
    return sigma * dt / (2 + layer.alpha(sigma) * dt)


@dataclass(frozen=True)
class Recursion:
    """Multiplies or divides a series of values by s = 1 + sigma / (alpha + d/dt), one each step.

    By the trapezoidal rule, s x = (1 + gain) x + state, where the state holds the past.
    """

    rows: npt.NDArray[np.integer]
    gain: npt.NDArray
    fading: tuple[float, float]
    state: npt.NDArray

    def multiply(self, x: Array, column: Any = ...) -> Array:
        """Return s x, and advance a column of the state."""
        excess = self.gain * x + self.state[column]
        retain = self.fading[0] - self.fading[1] * self.gain
        self.state[column] = retain * excess + self.gain * x
        return x + excess

    def divide(self, x: Array, column: Any = ...) -> Array:
        """Return x / s, and advance a column of the state."""
        quotient = (x - self.state[column]) / (1 + self.gain)
        self.multiply(quotient, column)
        return quotient


def nodal_recursions(
    layer: Layer, field: Field, stretched: Mask, dt: float, dtype: npt.DTypeLike
) -> list[Recursion]:
    """Return for each axis the recursion at the local nodes of some cells. Collective.

    It is linear, so each rank applies it to its own share of a node's force.
    """
    V, cells = field.space, np.flatnonzero(stretched).astype(np.int32)
    halo, nodes = halo_of(V).compact(V.dofmap.list[cells])
    points, place = nodal_rule(definition_of(V)).points, np.empty(halo_of(V).count, np.int32)
    place[nodes] = np.arange(len(nodes))
    # The last column counts the ranks that know a node's position, which its owner may not.
    known = np.zeros((len(nodes), points.shape[1] + 1))
    for chunk in chunks(cells):
        rows = place[V.dofmap.list[chunk]]
        known[rows, :-1], known[rows, -1] = layer.positions(chunk, points), 1
    known = halo.with_ghosts(halo.summed(known))
    recursions = []
    for gain in gains(layer, known[:, :-1] / known[:, -1:], dt).T:
        rows, gain = nodes[gain > 0], gain[gain > 0, None].astype(dtype)
        state = np.zeros((len(rows), field.block), dtype)
        recursions.append(Recursion(rows, gain, fading(layer, dt), state))
    return recursions


def saved(
    where: Literal["node", "cell"], rows: npt.NDArray, values: npt.NDArray, scale: float
) -> Part:
    """Return a copy of some memory times `scale`: in float64, unless that changes nothing."""
    copy = values.copy() if scale == 1 else np.multiply(values, scale, dtype=np.float64)
    return Part(where, rows, copy)


def unscaled(part: Part, scale: float) -> npt.NDArray:
    """Return what `saved` was given."""
    return part.values if scale == 1 else np.divide(part.values, scale, dtype=np.float64)
