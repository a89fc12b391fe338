"""Gradients of a misfit by the materials, for waveform inversion with the user's optimiser."""

from basix_masslump import _parallel  # noqa: F401

# isort: split
from basix_masslump.adjoint._gradient import gradient
from basix_masslump.adjoint._misfit import least_squares

__all__ = ["gradient", "least_squares"]
