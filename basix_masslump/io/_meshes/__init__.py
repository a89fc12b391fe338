"""Mesh files, one module for each format.

It offers `parse`, which gives each rank its part of what a file lists.
"""

from basix_masslump.io._meshes._arrays import choose_tags
from basix_masslump.io._meshes._formats import parse
from basix_masslump.io._meshes._raw import (
    DIMENSIONS,
    PIECE,
    UNTAGGED,
    Block,
    Integers,
    RawMesh,
    require_room_for,
)

__all__ = [
    "DIMENSIONS",
    "PIECE",
    "UNTAGGED",
    "Block",
    "Integers",
    "RawMesh",
    "choose_tags",
    "parse",
    "require_room_for",
]
