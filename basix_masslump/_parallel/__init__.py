"""The plumbing between ranks.

It offers collective errors, halos, vectors, compiled forms, and a numbering that no partition
changes. Importing it checks that a supported DOLFINx is installed.
"""

from basix_masslump._parallel import _platform  # noqa: F401

# isort: split
from basix_masslump._parallel._collective import collective_errors, require_comm, warn
from basix_masslump._parallel._compile import assemble_owned, compile_form, compiler_options
from basix_masslump._parallel._extras import require
from basix_masslump._parallel._halo import Exchange, Halo
from basix_masslump._parallel._memory import require_memory
from basix_masslump._parallel._numbering import (
    InputOrder,
    Route,
    input_cells,
    mesh_digest,
    scramble,
    values_digest,
)
from basix_masslump._parallel._vectors import (
    diagonal_matrix,
    first_owned,
    local_size,
    matrix_free,
    owned_size,
    parts,
    petsc_vector,
    sparse_matrix,
    to_owners,
    unroll,
)
from basix_masslump._parallel._versions import (
    coordinate_element,
    create_partitioned,
    geometry_dofmap,
)

__all__ = [
    "Exchange",
    "Halo",
    "InputOrder",
    "Route",
    "assemble_owned",
    "collective_errors",
    "compile_form",
    "compiler_options",
    "coordinate_element",
    "create_partitioned",
    "diagonal_matrix",
    "first_owned",
    "geometry_dofmap",
    "input_cells",
    "local_size",
    "matrix_free",
    "mesh_digest",
    "owned_size",
    "parts",
    "petsc_vector",
    "require",
    "require_comm",
    "require_memory",
    "scramble",
    "sparse_matrix",
    "to_owners",
    "unroll",
    "values_digest",
    "warn",
]
