"""The semi-discrete system M u'' + C u' + K u = f."""

from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from basix_masslump._parallel import (
    collective_errors,
    constrains,
    ghosted_vector,
    halo_of,
    local_size,
    matrix_free,
    owned_size,
    petsc_can_index,
    require_petsc_index,
)
from basix_masslump._types import Array
from basix_masslump.wave._medium import NodalDamping
from basix_masslump.wave._systems._field import Discretisation

Conditions = tuple[fem.DirichletBC, ...]


class System:
    """The system `M u'' + C u' + K u = f`. Get one from `scalar`, `elastic` and their kin.

    It holds copies of its materials and boundary values. Treat its attributes as read-only. Where
    a fluid meets a solid, the matrices are those of the solid alone, if there is any.

    Attributes:
        function_space: The space of u.
        bcs: The Dirichlet conditions.
        kernel: What applies the stiffness: "fast", "forms" or "exact".
    """

    def __init__(self, discretisation: Discretisation, bcs: Conditions):
        self._discretisation, self._field = discretisation, discretisation.fields[0]
        self.function_space: fem.FunctionSpace = discretisation.spaces["u"]
        self.bcs: Conditions = bcs
        self.kernel: str = self._field.stiffness.name
        V, damping = self._field.space, self._field.damping
        # The fused loop needs no PETSc object, so a system may be too large to have them.
        if petsc_can_index(V):
            # Pages that are never written cost nothing, so `mass` fills them when it is read.
            self._diagonal = np.zeros(local_size(V))
            self._ghost_mass: Array | None = (
                halo_of(V).with_ghosts(self._field.mass)[len(self._field.mass) :].copy()
            )
            self._mass = ghosted_vector(V, self._diagonal)
            self._stiffness = matrix_free(V, self._field.stiffness)
            self._damping = damping.matrix(V) if isinstance(damping, NodalDamping) else damping

    @property
    def mass(self) -> PETSc.Vec:
        """The diagonal of M, as a ghosted PETSc `Vec`."""
        require_petsc_index(self._field.space, "system.mass")
        if self._ghost_mass is not None:
            rows, owned = self._diagonal.reshape(-1, self._field.block), len(self._field.mass)
            rows[:owned], rows[owned:], self._ghost_mass = self._field.mass, self._ghost_mass, None
            self._mass.stateIncrease()
        return self._mass

    @property
    def stiffness(self) -> PETSc.Mat:
        """K, as a matrix-free PETSc `Mat`, without boundary conditions."""
        require_petsc_index(self._field.space, "system.stiffness")
        return self._stiffness

    @property
    def damping(self) -> PETSc.Mat | None:
        """C, as a PETSc `Mat`, or None."""
        require_petsc_index(self._field.space, "system.damping")
        return self._damping


def discretisation_of(system: System) -> Discretisation:
    """Return what lies behind a system, and refuse what is none."""
    if not isinstance(system, System):
        raise TypeError(f"Expected a System, such as wave.elastic gives, not {system!r}.")
    return system._discretisation


def require_whole_space(V: fem.FunctionSpace) -> None:
    """Refuse what is not a DOLFINx function space with a vector of its own."""
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"Expected a DOLFINx function space, not {V!r}.")
    if len(V.component()):
        raise ValueError("A sub-space has no vector of its own. Collapse it first: V.collapse().")
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise RuntimeError("basix_masslump.wave needs a PETSc that is built for real float64.")
    with collective_errors(V.mesh.comm):
        # The kernel pads its vectors a little.
        if local_size(V) > np.iinfo(np.int32).max - 2**12:
            raise OverflowError(
                f"A rank has {local_size(V):,} unknowns, more than 32 bits count. Use more ranks."
            )


def conditions(bcs: Iterable[fem.DirichletBC] | fem.DirichletBC | None) -> Conditions:
    """Return the user's `bcs=` as a tuple."""
    return (bcs,) if isinstance(bcs, fem.DirichletBC) else tuple(bcs or ())


def held_entries(V: fem.FunctionSpace, bcs: Conditions) -> tuple[np.ndarray, Array]:
    """Return the owned entries that the conditions hold, sorted, and their values. Collective."""
    values = np.zeros(local_size(V) if bcs else 0, dtype=V.mesh.geometry.x.dtype)
    entries = [np.zeros(0, dtype=np.int32)]
    with collective_errors(V.mesh.comm):
        for bc in bcs:
            if not isinstance(bc, fem.DirichletBC):
                raise TypeError(f"bcs must be conditions from fem.dirichletbc, not {bc!r}.")
            if not constrains(bc, V):
                raise ValueError("A Dirichlet condition belongs to another function space.")
            bc.set(values)
            entries.append(bc.dof_indices()[0])
        held = np.unique(np.concatenate(entries))
        held = held[held < owned_size(V)]
        if not np.isfinite(values[held]).all():
            raise ValueError("A Dirichlet condition has values that are not finite.")
    return held, values[held].astype(np.float64)
