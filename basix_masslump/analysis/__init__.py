"""Judge elements and quadrature rules, and find new rules. Needs neither DOLFINx nor MPI."""

from basix_masslump.analysis._dablain import stability_limit

__all__ = ["stability_limit"]
