"""From a mesh file's arrays to a DOLFINx mesh on all ranks, with its tags.

It offers `read_mesh`, what that returns, and `balance`.
"""

from basix_masslump.io._distribution._balance import balance
from basix_masslump.io._distribution._data import MeshData, PhysicalGroup
from basix_masslump.io._distribution._read import read_mesh

__all__ = ["MeshData", "PhysicalGroup", "balance", "read_mesh"]
