"""Trace files, one module for each format.

It offers `read_traces` and `write_traces`.
"""

from basix_masslump.io._traces._formats import read_traces, write_traces

__all__ = ["read_traces", "write_traces"]
