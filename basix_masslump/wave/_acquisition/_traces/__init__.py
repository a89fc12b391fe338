"""Recorded traces: their processing, their pictures, and the way to and from ObsPy.

It offers `Traces`, and the names of their receivers and components.
"""

from basix_masslump.wave._acquisition._traces._series import Traces, receiver_names

__all__ = ["Traces", "receiver_names"]
