"""The transposes of the materials' sampling, from values at sites to the user's numbers."""

import functools
import math
from collections.abc import Callable
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from basix_masslump._cells import Geometry
from basix_masslump._parallel import halo_of
from basix_masslump._types import Array
from basix_masslump.wave._medium._fluids import OneSided, Shore
from basix_masslump.wave._medium._grid import Grid, grid_stencil
from basix_masslump.wave._medium._materials import (
    Checked,
    Nodal,
    OfPosition,
    Sites,
    Symbolic,
    Tagged,
    Uniform,
    is_tabulated,
)

#: Adds derivatives by a material's values at some sites, given as `[cell, point, ...]`.
Adder = Callable[[Sites, Array], None]


class Transpose(Protocol):
    """A sum of derivatives by the numbers of a material."""

    def at(self, points: Array) -> Adder:
        """Prepare to add at reference points. Collective, unlike the result."""

    def total(self) -> Any:
        """Return the sum over the ranks, in the shape of the user's numbers. Collective."""


def transpose_of(name: str, material: Checked, geometry: Geometry) -> Transpose:
    """Return a sum of zeros for a material, and refuse one that has no numbers."""
    comm = geometry.mesh.comm
    match material:
        case Uniform(value):
            return _OfUniform(comm, value.shape)
        case OfPosition(function=Grid() as grid):
            return _OfGrid(comm, grid)
        case Nodal(space):
            return _OfFunction(space)
        case Symbolic(expression=fem.Function() as f) if is_tabulated(f.function_space):
            return _OfFunction(f.function_space)
        case OneSided(inner, shore):
            return _OfOneSide(transpose_of(name, inner, geometry), shore)
        case Tagged(tags, parts):
            label = f"{name} of tag {{}}".format
            return _OfTags(tags, {t: transpose_of(label(t), m, geometry) for t, m in parts.items()})
    kind = "a callable" if isinstance(material, OfPosition) else "a UFL expression"
    if isinstance(material, Symbolic) and isinstance(material.expression, fem.Function):
        kind = "a Function of a space whose values are not plainly nodal"
    raise TypeError(
        f"{name} is {kind}, which cannot be differentiated. Sample it into a wave.Grid, or "
        "interpolate it into a Function of a Lagrange or DG space, and give the system that."
    )


class _OfUniform:
    def __init__(self, comm: MPI.Comm, shape: tuple[int, ...]):
        self._comm, self._sum = comm, np.zeros(shape)

    def at(self, points: Array) -> Adder:
        return self._add

    def _add(self, sites: Sites, weights: Array) -> None:
        self._sum += weights.sum(axis=(0, 1))

    def total(self) -> Any:
        return self._comm.allreduce(self._sum if self._sum.ndim else float(self._sum))


class _OfGrid:
    def __init__(self, comm: MPI.Comm, grid: Grid):
        self._comm, self._grid, self._sum = comm, grid, np.zeros(grid.values.shape)

    def at(self, points: Array) -> Adder:
        return self._add

    def _add(self, sites: Sites, weights: Array) -> None:
        indices, shares = grid_stencil(self._grid, sites.x)
        np.add.at(self._sum.reshape(-1), indices.ravel(), (shares * weights.ravel()).ravel())

    def total(self) -> Array:
        self._comm.Allreduce(MPI.IN_PLACE, self._sum)
        return self._sum


class _OfFunction:
    def __init__(self, V: fem.FunctionSpace):
        self._V, self._halo = V, halo_of(V)
        self._sum = np.zeros((self._halo.count, math.prod(V.value_shape)))

    def at(self, points: Array) -> Adder:
        element = self._V.element.basix_element
        return functools.partial(self._add, element.tabulate(0, points.astype(element.dtype))[0])

    def _add(self, basis: Array, sites: Sites, weights: Array) -> None:
        nodes = self._V.dofmap.list[sites.cells]
        terms = np.tensordot(weights.reshape(*weights.shape[:2], -1), basis[..., 0], (1, 0))
        for total, values in zip(self._sum.T, terms.swapaxes(0, 1)):
            np.add.at(total, nodes.ravel(), values.ravel())

    def total(self) -> Array:
        return self._halo.with_ghosts(self._halo.summed(self._sum)).ravel()


class _OfTags:
    def __init__(self, tags: Array, parts: dict[int, Transpose]):
        self._tags, self._parts = tags, parts

    def at(self, points: Array) -> Adder:
        return functools.partial(self._add, {t: part.at(points) for t, part in self._parts.items()})

    def _add(self, parts: dict[int, Adder], sites: Sites, weights: Array) -> None:
        here = self._tags[sites.cells]
        for tag in np.unique(here).tolist():
            some = Sites(sites.geometry, sites.cells[here == tag], sites.points)
            parts[tag](some, weights[here == tag])

    def total(self) -> dict[int, Any]:
        return {tag: part.total() for tag, part in self._parts.items()}


class _OfOneSide:
    def __init__(self, inner: Transpose, shore: Shore):
        self._inner, self._shore = inner, shore

    def at(self, points: Array) -> Adder:
        shore, geometry, wet = self._shore, self._shore.geometry, self._shore.wet(points)
        own, central = self._inner.at(points), self._inner.at(geometry.centre)

        def add(sites: Sites, weights: Array) -> None:
            if (touched := shore.touched[sites.cells]).any():
                cells, weights = sites.cells[touched], weights.copy()
                astray = wet(Sites(geometry, cells, points)) != shore.fluid[cells, None]
                moved = (weights[touched] * astray).sum(axis=1, keepdims=True)
                central(Sites(geometry, cells, geometry.centre), moved)
                weights[touched] *= ~astray
            own(sites, weights)

        return add

    def total(self) -> Any:
        return self._inner.total()
