"""Box meshes of near-regular cells, which allow a far larger time step than a mesher's.

Cells and points have numbers that do not depend on the number of ranks. Each rank generates
only its share of them, and the box is partitioned into blocks without a graph partitioner.
"""

from basix_masslump import _parallel  # noqa: F401

# isort: split
from basix_masslump.lattice._create import create_box, create_rectangle

__all__ = ["create_box", "create_rectangle"]
