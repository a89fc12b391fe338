"""The semi-discrete system M u'' + C u' + K u = f."""

from collections.abc import Iterable
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from basix_masslump._parallel import (
    collective_errors,
    local_size,
    matrix_free,
    owned_size,
    petsc_vector,
)
from basix_masslump._types import Array
from basix_masslump.wave._medium import NodalDamping
from basix_masslump.wave._systems._forms import FormAction
from basix_masslump.wave._systems._kernel import KernelAction


@dataclass(frozen=True)
class Physics:
    """What a built-in equation knows beyond its matrices.

    Attributes:
        name: As in `flux_tensors`.
        specific_moduli: Each owned cell's mean moduli over its mean inertia.
        damping: C, node by node.
    """

    name: str
    specific_moduli: Array
    damping: NodalDamping | None


class System:
    """The system `M u'' + C u' + K u = f`. Get one from `scalar`, `elastic` and their kin.

    It holds copies of its materials and boundary values. Treat its attributes as read-only.

    Attributes:
        function_space: The space of u.
        mass: The diagonal of M, as a ghosted PETSc `Vec`.
        stiffness: K, as a matrix-free PETSc `Mat`, without boundary conditions.
        damping: C, as a PETSc `Mat`, or None.
        bcs: The Dirichlet conditions.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        mass: Array,
        action: FormAction | KernelAction,
        damping: PETSc.Mat | None,
        bcs: Iterable[fem.DirichletBC] | None,
        physics: Physics | None = None,
    ):
        self.function_space: fem.FunctionSpace = V
        self.bcs: tuple[fem.DirichletBC, ...] = (
            (bcs,) if isinstance(bcs, fem.DirichletBC) else tuple(bcs or ())
        )
        self._held, self._held_values = _held_entries(V, self.bcs)
        # petsc4py puts off the destruction of parallel objects, such as earlier systems' vectors.
        PETSc.garbage_cleanup(V.mesh.comm)
        self.mass: PETSc.Vec = petsc_vector(V, mass)
        self.stiffness: PETSc.Mat = matrix_free(V, action)
        self.damping: PETSc.Mat | None = damping
        self._kernel = action if isinstance(action, KernelAction) else None
        self._physics = physics
        self._eigenvalues: dict[float, float] = {}


def require_system(system: System) -> None:
    """Refuse what is not a System."""
    if not isinstance(system, System):
        raise TypeError(f"Expected a System, such as wave.elastic gives, not {system!r}.")


def require_whole_space(V: fem.FunctionSpace) -> None:
    """Refuse what is not a DOLFINx function space with a vector of its own."""
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"Expected a DOLFINx function space, not {V!r}.")
    if len(V.component()):
        raise ValueError("A sub-space has no vector of its own. Collapse it first: V.collapse().")
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise RuntimeError("basix_masslump.wave needs a PETSc that is built for real float64.")


def _held_entries(
    V: fem.FunctionSpace, bcs: tuple[fem.DirichletBC, ...]
) -> tuple[np.ndarray, Array]:
    """Return the owned entries that the conditions hold, sorted, and their values. Collective."""
    values = np.zeros(local_size(V) if bcs else 0, dtype=V.mesh.geometry.x.dtype)
    entries = [np.zeros(0, dtype=np.int32)]
    with collective_errors(V.mesh.comm):
        for bc in bcs:
            if not isinstance(bc, fem.DirichletBC):
                raise TypeError(f"bcs must be conditions from fem.dirichletbc, not {bc!r}.")
            if not V._cpp_object.contains(bc.function_space):
                raise ValueError("A Dirichlet condition belongs to another function space.")
            bc.set(values)
            entries.append(bc.dof_indices()[0])
        held = np.unique(np.concatenate(entries))
        held = held[held < owned_size(V)]
        if not np.isfinite(values[held]).all():
            raise ValueError("A Dirichlet condition has values that are not finite.")
    return held, values[held].astype(np.float64)
