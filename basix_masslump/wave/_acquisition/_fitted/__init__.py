"""Values and gradients at points, from a polynomial that is fitted to the nodes around each.

A wave travels with an error of order 2p, but one cell's basis gives a value only to order p + 1
and a gradient to order p. The excess changes sign from node to node, so a fit averages it away.
"""

from basix_masslump.wave._acquisition._fitted._patches import among
from basix_masslump.wave._acquisition._fitted._weights import fitted_weights

__all__ = ["among", "fitted_weights"]
