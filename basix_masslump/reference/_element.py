"""Basix and UFL elements from definitions, and the way back."""

import functools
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
from basix_masslump.reference._table import Cell, definition

# Basix compares custom elements by nodes and space alone, so the definition, with its stiffness
# rule, has to travel on the element object itself.
_ATTRIBUTE = "_masslump_definition"


def element(
    cell: Cell,
    degree: int | None = None,
    *,
    nodes: int | None = None,
    shape: tuple[int, ...] | None = None,
    dtype: npt.DTypeLike | None = None,
) -> basix.ufl._ElementBase:
    """Create a mass-lumped UFL element.

    Args:
        cell: "triangle", "tetrahedron", a `basix.CellType`, or a `Definition`.
        degree: 1-4 for tetrahedra, 1-6 for triangles.
        nodes: The node count. Only tetrahedra of degree 4 have a choice: 60, 61 or 65 (default).
        shape: The value shape, such as `(3,)` for a vector field.
        dtype: The float type of the mesh; float64 by default.
    """
    real = real_type(dtype, np.float64)
    scalar = _scalar_element(definition(cell, degree, nodes=nodes), real)
    return basix.ufl.blocked_element(scalar, shape=tuple(shape)) if shape else scalar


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
    setattr(scalar, _ATTRIBUTE, data)
    return scalar


def tabulate(data: Definition, points: Array) -> Array:
    """Return the nodal basis in float64: `[0]` its values, `[1:]` its reference derivatives.

    The shape is `(1 + dimension, point, node)`.
    """
    table = _scalar_element(data, np.dtype(np.float64)).tabulate(1, np.array(points, order="C"))
    return np.asarray(table, dtype=np.float64)


def definition_of(space: Any) -> Definition:
    """Return the definition behind a function space or a UFL element."""
    ufl_element = space.ufl_element() if hasattr(space, "ufl_element") else space
    if not isinstance(ufl_element, basix.ufl._ElementBase):
        raise TypeError(f"Expected a function space, not {space!r}.")
    if ufl_element.sub_elements:
        found = {definition_of(sub) for sub in ufl_element.sub_elements}
        if len(found) > 1:
            raise ValueError(
                "The parts of this mixed space have different elements, each with its own "
                "rules. Pass the part that you mean: W.sub(i)."
            )
        return found.pop()
    if hasattr(ufl_element, _ATTRIBUTE):
        return getattr(ufl_element, _ATTRIBUTE)
    family, degree = ufl_element.family_name, ufl_element.degree
    if family == "P" and degree == 1 and not ufl_element.discontinuous:
        return definition(ufl_element.cell_type, 1)
    name = "discontinuous " * ufl_element.discontinuous + ("Lagrange" if family == "P" else family)
    raise ValueError(
        f"The {name} element of degree {degree} has no rule that lumps its mass. Build the "
        "space from basix_masslump.element(cell, degree) instead."
    )
