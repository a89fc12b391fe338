"""Explicit wave simulation: equations, materials, sources, receivers and time stepping."""

from basix_masslump.wave import _platform  # noqa: F401

# isort: split
from basix_masslump.wave._traces import Traces

__all__ = ["Traces"]
