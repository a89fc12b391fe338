"""The reference simplices and their barycentric coordinates."""

import basix
import numpy as np
import numpy.typing as npt

from basix_masslump._types import Array

DIMENSIONS = {"triangle": 2, "tetrahedron": 3}


def cell_name(cell: str | basix.CellType) -> str:
    """Return "triangle" or "tetrahedron", and refuse every other cell."""
    name = cell.name if isinstance(cell, basix.CellType) else cell
    if name in ("interval", "quadrilateral", "hexahedron"):
        raise ValueError(
            f"A {name} needs no special element to lump its mass: use Basix's Lagrange element "
            "with lagrange_variant=basix.LagrangeVariant.gll_warped and the GLL rule "
            '(metadata={"quadrature_rule": "GLL", "quadrature_degree": 2 * degree - 1}).'
        )
    if not isinstance(name, str) or name not in DIMENSIONS:
        raise ValueError(f'The cell must be "triangle" or "tetrahedron", not {cell!r}.')
    return name


def real_type(dtype: npt.DTypeLike | None, default: npt.DTypeLike) -> np.dtype:
    """Return the user's `dtype=`, checked, or else the default."""
    real = np.dtype(default if dtype is None else dtype)
    if real not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {real}.")
    return real


def barycentric(points: Array) -> Array:
    """Convert reference coordinates (last axis) to barycentric ones, in Basix's vertex order."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)
