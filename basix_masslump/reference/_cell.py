"""The reference simplices and their barycentric coordinates."""

import enum

import numpy as np
import numpy.typing as npt

from basix_masslump._types import Array

DIMENSIONS = {"triangle": 2, "tetrahedron": 3}


def cell_name(cell: object) -> str:
    """Return "triangle" or "tetrahedron", and refuse every other cell."""
    # Basix's and DOLFINx's cell types are enums, and UFL's cell is an object.
    name = cell.name if isinstance(cell, enum.Enum) else getattr(cell, "cellname", cell)
    if not isinstance(name, str):
        name = ""
    if name in ("interval", "quadrilateral", "hexahedron"):
        raise ValueError(
            f"A {name} needs no special element to lump its mass: use Basix's Lagrange element "
            "with lagrange_variant=basix.LagrangeVariant.gll_warped and the GLL rule "
            '(metadata={"quadrature_rule": "GLL", "quadrature_degree": 2 * degree - 1}).'
        )
    if name not in DIMENSIONS:
        raise ValueError(
            f'The cell must be "triangle" or "tetrahedron", or a mesh\'s ufl_cell(), not {cell!r}.'
        )
    return name


def real_type(dtype: npt.DTypeLike | None, default: npt.DTypeLike) -> np.dtype:
    """Return the user's `dtype=`, checked, or else the default."""
    try:
        real = np.dtype(default if dtype is None else dtype)
    except TypeError:
        raise TypeError(f"dtype must be float32 or float64, not {dtype!r}.") from None
    if real not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {real}.")
    return real


def barycentric(points: Array) -> Array:
    """Convert reference coordinates (last axis) to barycentric ones, in Basix's vertex order."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)
