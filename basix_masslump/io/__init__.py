"""Files: meshes in; traces, snapshots and checkpoints out."""

from basix_masslump import _parallel  # noqa: F401

# isort: split
from basix_masslump.io._checkpoints import checkpoint_on_signal, read_checkpoint, write_checkpoint
from basix_masslump.io._distribution import MeshData, PhysicalGroup, balance, read_mesh
from basix_masslump.io._files import check_writable
from basix_masslump.io._grids import read_grid
from basix_masslump.io._snapshots import Animation, SnapshotWriter
from basix_masslump.io._stations import Stations, read_stations
from basix_masslump.io._traces import read_traces, write_traces

__all__ = [
    "Animation",
    "MeshData",
    "PhysicalGroup",
    "SnapshotWriter",
    "Stations",
    "balance",
    "check_writable",
    "checkpoint_on_signal",
    "read_checkpoint",
    "read_grid",
    "read_mesh",
    "read_stations",
    "read_traces",
    "write_checkpoint",
    "write_traces",
]
