"""The two products of a step, and their plain version over PETSc vectors.

W is the inverse mass: the diagonal M^-1, or with local steps a filter. For nested sets of cells
F_1 > F_2 > ... > F_n, of which F_k alone has the stiffness K_k,

    W_(n+1) = M^-1,    W_k = W_(k+1) - W_(k+1) K_k W_(k+1) / a_k,    W = W_1.

While a_k exceeds the eigenvalues of W_(k+1) K_k, W is symmetric and positive, and each level takes
those eigenvalues from [0, a_k] into [0, a_k / 4].
"""

from typing import Any, Protocol

import numpy as np
import numpy.typing as npt

from basix_masslump._parallel import halo_of, owned_size, plain_vector, require_petsc_index
from basix_masslump._types import Array
from basix_masslump.wave._stepping._operators._levels import Levels
from basix_masslump.wave._systems import Field

#: A PETSc `Vec`, or another vector with its `array`, `axpby`, `axpy`, `copy`, `dot` and `scale`.
Vector = Any


class Operators(Protocol):
    """K and W of one field. All methods but `entries` and `take` are collective.

    At `level` k they are K_k and W_(k+1), on the nodes of F_k.
    """

    field: Field
    levels: Levels
    dtype: np.dtype

    def vector(self, level: int = 0) -> Vector:
        """Return a new vector of zeros."""

    def add_product(self, x: Vector, y: Vector, level: int = 0) -> None:
        """Add K x to y."""

    def solve(self, r: Vector, out: Vector, gain: float, level: int = 0) -> None:
        """Set `out` to `gain` W r: the inverse mass seam. It is zero at held entries."""

    def entries(self, user_entries: npt.NDArray) -> npt.NDArray:
        """Return where entries of the user's vectors are in a vector's `array`."""

    def put(self, owned: Array, x: Vector, scale: float = 1) -> None:
        """Set x to the user's owned entries over `scale`."""

    def take(self, x: Vector, scale: float = 1) -> Array:
        """Return the user's owned entries of x, times `scale`."""

    def publish(self, x: Vector, scale: float, local: npt.NDArray) -> None:
        """Set the user's `local` entries, ghosts included, to x times `scale`."""


class PlainOperators:
    """The `Operators` of any field, in the user's numbering."""

    dtype = np.dtype(np.float64)

    def __init__(self, field: Field, levels: Levels):
        require_petsc_index(field.space, "The plain integrator")
        self.field, self.levels = field, levels
        self._inverse_mass = field.inverse_mass()
        sets = (levels.cells >= k for k in range(1, levels.count + 1))
        self._stiffness = [field.stiffness, *map(field.stiffness.restricted, sets)]

    def inverse_mass(self, r: Array, k: int = 1) -> Array:
        """Return W_k r."""
        if k > self.levels.count:
            return self._inverse_mass * r
        w = self.inverse_mass(r, k + 1)
        return w - self.inverse_mass(self._stiffness[k](w), k + 1) / self.levels.bounds[k]

    def vector(self, level: int = 0) -> Vector:
        """Return a new vector of zeros."""
        return plain_vector(self.field.space.mesh.comm, owned_size(self.field.space))

    def add_product(self, x: Vector, y: Vector, level: int = 0) -> None:
        """Add K x to y."""
        y.array[:] += self._stiffness[level](x.array_r)

    def solve(self, r: Vector, out: Vector, gain: float, level: int = 0) -> None:
        """Set `out` to `gain` W r."""
        out.array[:] = gain * self.inverse_mass(r.array_r, level + 1)

    def entries(self, user_entries: npt.NDArray) -> npt.NDArray:
        """Return the entries as they are."""
        return user_entries

    def put(self, owned: Array, x: Vector, scale: float = 1) -> None:
        """Set x to the user's owned entries over `scale`."""
        x.array_w[:] = owned / scale

    def take(self, x: Vector, scale: float = 1) -> Array:
        """Return the user's owned entries of x, times `scale`."""
        return scale * x.array_r

    def publish(self, x: Vector, scale: float, local: npt.NDArray) -> None:
        """Set the user's `local` entries, ghosts included, to x times `scale`."""
        rows = self.take(x, scale).reshape(-1, self.field.block)
        local[:] = halo_of(self.field.space).with_ghosts(rows).ravel()
