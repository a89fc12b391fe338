"""Checkpoints, in the formats that docs/checkpoints.md describes."""

from basix_masslump.io._checkpoints._signals import checkpoint_on_signal
from basix_masslump.io._checkpoints._state import read_checkpoint, write_checkpoint

__all__ = ["checkpoint_on_signal", "read_checkpoint", "write_checkpoint"]
