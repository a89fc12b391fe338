"""The time functions of sources.

It offers the built-in wavelets, and the signals of a batch of sources.
"""

from basix_masslump.wave._acquisition._wavelets._shapes import (
    Gaussian,
    Ricker,
    Sampled,
    ToneBurst,
    extent,
)
from basix_masslump.wave._acquisition._wavelets._signals import Signals, Wavelet

__all__ = ["Gaussian", "Ricker", "Sampled", "Signals", "ToneBurst", "Wavelet", "extent"]
