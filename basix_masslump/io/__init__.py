"""Files: meshes in; traces, snapshots and checkpoints out."""

from basix_masslump.wave import _platform  # noqa: F401

# isort: split
from basix_masslump.io._files import check_writable
from basix_masslump.io._mesh import MeshData, PhysicalGroup, read_mesh

__all__ = ["MeshData", "PhysicalGroup", "check_writable", "read_mesh"]
