"""Meshes whose cells follow the local wavelength. They need Gmsh: the extra `meshing`."""

from basix_masslump import _parallel  # noqa: F401

# isort: split
from basix_masslump.meshing._for_waves import for_waves

__all__ = ["for_waves"]
