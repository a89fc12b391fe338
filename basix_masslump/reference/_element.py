"""Basix and UFL elements from definitions, and the way back."""

import functools
import numbers
from typing import Any

import basix
import basix.ufl
import numpy as np
import numpy.typing as npt

from basix_masslump._types import Array
from basix_masslump.reference._cell import real_type
from basix_masslump.reference._definition import Definition
from basix_masslump.reference._nodes import nodal_rule, nodes_by_entity
from basix_masslump.reference._space import highest_degree, orthonormal_basis, tabulate_space
from basix_masslump.reference._table import ATTRIBUTE, Cell, definition


def element(
    cell: Cell,
    degree: int | None = None,
    *,
    nodes: int | None = None,
    shape: tuple[int, ...] | int | None = None,
    dtype: npt.DTypeLike | None = None,
) -> basix.ufl._ElementBase:
    """Create a mass-lumped UFL element.

    Args:
        cell: "triangle", "tetrahedron", a cell of Basix, UFL or DOLFINx, or a `Definition`.
        degree: 1-4 for tetrahedra, 1-6 for triangles.
        nodes: The node count. Only tetrahedra of degree 4 have a choice: 60, 61 or 65 (default).
        shape: The value shape, such as `(3,)` or `3` for a vector field.
        dtype: The float type of the mesh; float64 by default.
    """
    real = real_type(dtype, np.float64)
    scalar = _scalar_element(definition(cell, degree, nodes=nodes), real)
    lengths = _shape(shape)
    return basix.ufl.blocked_element(scalar, shape=lengths) if lengths else scalar


def _shape(given: Any) -> tuple[int, ...]:
    lengths = np.atleast_1d(np.array(given, dtype=object))
    if np.ndim(given) == 0 and not given:
        return ()
    if not all(isinstance(n, numbers.Real) and float(n) > 0 and n % 1 == 0 for n in lengths):
        raise ValueError(f"shape must be positive integers, such as (3,), not {given!r}.")
    return tuple(map(int, lengths))


@functools.cache
def _scalar_element(data: Definition, dtype: np.dtype) -> basix.ufl._ElementBase:
    values = tabulate_space(data.cell, data.space, nodal_rule(data).points)
    rank = np.linalg.matrix_rank(values, tol=1e-9)
    if values.shape != (rank, rank):
        raise ValueError(
            f"The {data.nodes} nodes do not determine a function in {data.space!r}, which has "
            f"dimension {values.shape[1]} (condition C1). See analysis.check."
        )
    points = [[rows[:, :-1].astype(dtype) for rows in dim] for dim in nodes_by_entity(data)]
    scalar = basix.ufl.custom_element(
        basix.CellType[data.cell],
        (),
        orthonormal_basis(data.cell, data.space).astype(dtype),
        points,
        [[np.eye(len(x), dtype=dtype)[:, None, :, None] for x in dim] for dim in points],
        0,
        basix.MapType.identity,
        basix.SobolevSpace.H1,
        False,
        data.degree,
        highest_degree(data.cell, data.space),
        dtype=dtype,
    )
    setattr(scalar, ATTRIBUTE, data)
    return scalar


def tabulate(data: Definition, points: Array) -> Array:
    """Return the nodal basis in float64: `[0]` its values, `[1:]` its reference derivatives.

    The shape is `(1 + dimension, point, node)`.
    """
    # Basix's own element, since the UFL one fails on a rank that has no points.
    element = _scalar_element(data, np.dtype(np.float64)).basix_element
    return np.asarray(element.tabulate(1, np.array(points, order="C")), dtype=np.float64)[..., 0]
