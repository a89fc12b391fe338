"""Judge elements and quadrature rules, and find new rules. Needs neither DOLFINx nor MPI."""

from basix_masslump.analysis._conditions import Condition, Report, check
from basix_masslump.analysis._configurations import configurations
from basix_masslump.analysis._dablain import stability_limit
from basix_masslump.analysis._dispersion import dispersion_error, elements_per_wavelength, max_step
from basix_masslump.analysis._files import load_rule, save_rule
from basix_masslump.analysis._search import search_rules

__all__ = [
    "Condition",
    "Report",
    "check",
    "configurations",
    "dispersion_error",
    "elements_per_wavelength",
    "load_rule",
    "max_step",
    "save_rule",
    "search_rules",
    "stability_limit",
]
