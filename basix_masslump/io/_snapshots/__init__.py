"""Pictures of a field in time.

It offers series of snapshots for ParaView, and animations.
"""

from basix_masslump.io._snapshots._animation import Animation
from basix_masslump.io._snapshots._writer import SnapshotWriter

__all__ = ["Animation", "SnapshotWriter"]
