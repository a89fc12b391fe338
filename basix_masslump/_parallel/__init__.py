"""The plumbing between ranks.

It offers collective errors, halos, vectors, compiled forms, and a numbering that no partition
changes. Importing it checks that a supported DOLFINx is installed.
"""

from basix_masslump._parallel import _platform  # noqa: F401

# isort: split
from basix_masslump._parallel._collective import (
    collective_errors,
    raise_everywhere,
    require_comm,
    warn,
)
from basix_masslump._parallel._compile import assemble_owned, compile_form, compiler_options, frozen
from basix_masslump._parallel._extras import require
from basix_masslump._parallel._halo import Exchange, halo_of
from basix_masslump._parallel._memory import available_memory, release_zeros, require_memory
from basix_masslump._parallel._numbering import (
    InputOrder,
    Route,
    input_cells,
    mesh_digest,
    scramble,
    values_digest,
)
from basix_masslump._parallel._petsc import (
    diagonal_matrix,
    ghosted_vector,
    global_entries,
    matrix_free,
    petsc_can_index,
    plain_vector,
    require_petsc_index,
    sparse_matrix,
)
from basix_masslump._parallel._signals import HeldSignals
from basix_masslump._parallel._vectors import (
    Part,
    global_size,
    kept_with,
    local_size,
    owned_size,
    parts,
    to_owners,
    unroll,
)
from basix_masslump._parallel._versions import (
    constrains,
    coordinate_element,
    create_partitioned,
    geometry_dofmap,
    space_of,
    tags_belong_to,
)

__all__ = [
    "Exchange",
    "HeldSignals",
    "InputOrder",
    "Part",
    "Route",
    "assemble_owned",
    "available_memory",
    "collective_errors",
    "compile_form",
    "compiler_options",
    "constrains",
    "coordinate_element",
    "create_partitioned",
    "diagonal_matrix",
    "frozen",
    "geometry_dofmap",
    "ghosted_vector",
    "global_entries",
    "global_size",
    "halo_of",
    "input_cells",
    "kept_with",
    "local_size",
    "matrix_free",
    "mesh_digest",
    "owned_size",
    "parts",
    "petsc_can_index",
    "plain_vector",
    "raise_everywhere",
    "release_zeros",
    "require",
    "require_comm",
    "require_memory",
    "require_petsc_index",
    "scramble",
    "space_of",
    "sparse_matrix",
    "tags_belong_to",
    "to_owners",
    "unroll",
    "values_digest",
    "warn",
]
