"""What the stepper needs of a system: its fields, and the seams through which physics comes in."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, Protocol

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
import scipy.sparse
import ufl
from dolfinx import fem

from basix_masslump._types import Array, Index, Mask
from basix_masslump.reference import Rule
from basix_masslump.wave._medium import Medium, NodalDamping

if TYPE_CHECKING:
    from basix_masslump.wave._systems._kernel import CellPass
    from basix_masslump.wave._systems._layout import Layout


class Stiffness(Protocol):
    """The product with K, on either back end. All methods are collective.

    Attributes:
        name: What `System.kernel` says.
    """

    name: str

    def __call__(self, x: Array) -> Array:
        """Return the owned entries of K x, from those of x."""

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = K x, for PETSc."""

    def restricted(self, chosen: Mask) -> "Stiffness":
        """Return the stiffness of some of the owned cells, without facet terms."""

    def cell_eigenvalues(self, roots: Array, start: Array, iterations: int) -> Array:
        """Estimate for each owned cell the largest eigenvalue of S K S, with its own K alone.

        Args:
            roots: The diagonal of S, ghosts included.
            start: The vector, for one cell, from which the power iteration starts.
            iterations: The number of products.
        """


@dataclass(frozen=True, eq=False)
class Part:
    """One array of a run's state, with a row for some of this rank's nodes or cells.

    Attributes:
        where: "node" or "cell".
        rows: Their local numbers, increasing. Cells are owned. A node may be a ghost, whose row
            adds to its owner's; the owner then has a row too.
        values: Shape `(row, ...)`. The other axes are the same on every rank.
    """

    where: Literal["node", "cell"]
    rows: npt.NDArray[np.integer]
    values: npt.NDArray


class Memory(Protocol):
    """The state seam: named arrays that are saved and restored without being understood."""

    def save(self, scale: float) -> dict[str, Part]:
        """Return copies of the arrays, times `scale`. Local."""

    def restore(self, parts: Mapping[str, Part], scale: float) -> None:
        """Set the arrays from what `save` gave, over `scale`. Collective."""


class Force(Memory, Protocol):
    """The force seam of the plain integrator: what takes the place of K z once in every step."""

    def __call__(self, z: Array) -> Array:
        """Advance the memory by a step, and return the force. Both are owned entries."""


class SweptForce(Memory, Protocol):
    """The force seam of the fused integrator, on the vectors of a `Layout`.

    Attributes:
        main: What the sweep applies in place of the layout's own main pass.
    """

    main: "CellPass"

    def begin(self, z: npt.NDArray, y: npt.NDArray) -> None:
        """Advance the memory by a step, and add to y, which is zero, all that `main` will not.

        The ghosts of z are current, and those of y are added to their owners afterwards.
        """


class ForceLaw(Protocol):
    """Physics with a memory, which gives each run its own force. Its methods are collective."""

    def plain(self, field: "Field", dt: float) -> Force:
        """Return the force for the plain integrator, with its memory at rest."""

    def swept(self, field: "Field", layout: "Layout", dt: float) -> SweptForce:
        """Return the force for the fused integrator, with its memory at rest."""

    def step_share(self, order: int, local_steps: bool) -> float:
        """Return the share of the stable step up to which the force is known to last. Local."""

    def nbytes(self, field: "Field") -> int:
        """Return about how much memory the force takes on this rank. Local."""


@dataclass(frozen=True, eq=False)
class Field:
    """One unknown field and its equation, `M u'' + C u' + K u = f`.

    Attributes:
        name: "u", or "pressure" for the fluid beside a solid.
        space: The space, whose nodes outside `cells` stay zero.
        cells: The owned cells in which the field lives.
        mass: The diagonal of M as `[owned node, component or 1]`; zero outside the cells.
        stiffness: K.
        damping: C, or None.
        held: The owned entries that Dirichlet conditions hold, sorted.
        held_values: Their values.
        medium: The materials, if the equation is built in.
        points: The reference points at which K samples the moduli, if the equation is built in.
        force: What acts in place of K z, or None.
        forms: Copies of the user's forms for M and K, if the equation is their own.
        rule: The stiffness rule, if the equation is built in and has one.
    """

    name: str
    space: fem.FunctionSpace
    cells: Index
    mass: Array
    stiffness: Stiffness
    damping: NodalDamping | PETSc.Mat | None
    held: npt.NDArray[np.integer]
    held_values: Array
    medium: Medium | None = None
    points: Array | None = None
    force: ForceLaw | None = None
    forms: tuple[ufl.Form, ...] = ()
    rule: Rule | None = None

    @property
    def block(self) -> int:
        """The number of entries of a node."""
        return self.space.dofmap.index_map_bs

    def diagonal(self) -> Array:
        """Return the owned entries of the diagonal of M."""
        return np.repeat(self.mass, self.block // self.mass.shape[1], axis=1).ravel()

    def inverse_mass(self, entries: npt.NDArray[np.integer] | None = None) -> Array:
        """Return some or all owned entries of M^-1, which is zero where nothing may move."""
        if entries is None:
            mass = self.diagonal()
            mass[self.held] = 0
        else:
            nodes, components = np.divmod(entries, self.block)
            mass = self.mass[nodes, components % self.mass.shape[1]] * ~np.isin(entries, self.held)
        return np.divide(1, mass, out=mass, where=mass > 0)


@dataclass(frozen=True, eq=False)
class Discretisation:
    """A system as the stepper sees it. `discretisation_of` gives it.

    Attributes:
        fields: One field, or two that are coupled.
        coupling: For two fields, this rank's share of B in `K = [[K_0, B], [0, K_1]]` and
            `M = [[M_0, 0], [-B^T, M_1]]`, over local entries with ghosts.
        spaces: By name, the spaces in which users see fields. One may have no cells, and no field.
        found: What the layers above have worked out for this system, such as its stable step.
    """

    fields: tuple[Field, ...]
    coupling: scipy.sparse.coo_array | None
    spaces: Mapping[str, fem.FunctionSpace]
    found: dict[Any, Any] = field(default_factory=dict)

    def field_on(self, V: fem.FunctionSpace) -> Field | None:
        """Return the field whose space is V or has V as a part.

        Users do not make the space of a fluid's pressure, so one like it will do.
        """
        for each in self.fields:
            alike = V.mesh is each.space.mesh and V.ufl_element() == each.space.ufl_element()
            if each.space.contains(V) or (each.name != "u" and alike and not len(V.component())):
                return each
        return None
