"""The geometry of a mesh's cells, and finding points in them.

It offers the maps from the reference cell, in float64, and one owning cell for each point.
"""

from basix_masslump._cells._checks import check_mesh
from basix_masslump._cells._geometry import (
    Geometry,
    barycentric_gradients,
    determinant,
    edges,
    format_point,
    volume_factor,
)
from basix_masslump._cells._points import (
    Located,
    candidates,
    cell_numbers,
    checked_points,
    locate,
    pull_back,
)

__all__ = [
    "Geometry",
    "Located",
    "barycentric_gradients",
    "candidates",
    "cell_numbers",
    "check_mesh",
    "checked_points",
    "determinant",
    "edges",
    "format_point",
    "locate",
    "pull_back",
    "volume_factor",
]
