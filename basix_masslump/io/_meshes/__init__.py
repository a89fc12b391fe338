"""Mesh files, one module for each format.

It offers `read_mesh` and what that returns.
"""

from basix_masslump.io._meshes._mesh import MeshData, PhysicalGroup, read_mesh

__all__ = ["MeshData", "PhysicalGroup", "read_mesh"]
