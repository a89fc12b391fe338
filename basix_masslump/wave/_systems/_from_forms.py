"""A System from the user's own bilinear forms."""

import logging
from collections.abc import Iterable
from typing import Literal

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from basix_masslump._cells import Geometry, check_mesh
from basix_masslump._parallel import compile_form, frozen, owned_size, sparse_matrix, unroll
from basix_masslump._types import Array
from basix_masslump.reference import real_type
from basix_masslump.wave._medium import NodalDamping
from basix_masslump.wave._systems._field import Discretisation, Field, Stiffness
from basix_masslump.wave._systems._forms import FormAction
from basix_masslump.wave._systems._own import (
    DENSE,
    Obstacle,
    fast_action,
    nodal_blocks,
    space_of,
    with_subdomains,
)
from basix_masslump.wave._systems._system import (
    System,
    conditions,
    held_entries,
    require_whole_space,
)

_log = logging.getLogger("basix_masslump")
_DOUBLE = np.dtype(np.float64)


def from_forms(
    m: ufl.Form,
    a: ufl.Form,
    *,
    damping: ufl.Form | None = None,
    bcs: Iterable[fem.DirichletBC] = (),
    kernel: Literal["fast", "forms"] | None = None,
    dtype: npt.DTypeLike | None = None,
) -> System:
    """Build `M u'' + C u' + K u = f` from bilinear UFL forms on one space. Collective.

    The space may be mixed. The forms' coefficients and constants are copied.

    The fast kernel takes a stiffness on a scalar or blocked space that is made of terms with two
    gradients on `dx_stiffness`, terms without derivatives on `dx_mass`, and facet terms.

    Args:
        m: The mass, which must be diagonal and positive: integrate it with `dx_mass`.
        a: The stiffness, symmetric and not negative: usually integrated with `dx_stiffness`.
        damping: The damping, symmetric and not negative. With `dx_mass` and `ds_mass` it costs
            little; one that couples nodes needs a linear solve in every step.
        bcs: Dirichlet conditions, held at their present values.
        kernel: None takes the fast kernel where the form allows, and logs what is in the way
            elsewhere. "fast" insists on it. With "forms", DOLFINx assembles every product.
        dtype: The precision of the fast kernel and its time loop; the mesh's by default.
    """
    if kernel not in (None, "fast", "forms"):
        raise ValueError(f'kernel must be None, "fast" or "forms", not {kernel!r}.')
    V = space_of("m", m)
    require_whole_space(V)
    real, held = real_type(dtype, V.mesh.geometry.x.dtype), conditions(bcs)
    given = {"m": m, "a": a} | ({} if _vanishes(damping) else {"damping": damping})
    for name, form in given.items():
        if space_of(name, form) != V:
            raise ValueError(f"{name} and m must be forms on the same function space.")
    if V.mesh.topology.cell_name() in ("triangle", "tetrahedron"):
        check_mesh(Geometry(V.mesh))
    forms = {name: frozen(with_subdomains(name, form, V)) for name, form in given.items()}
    field = Field(
        "u",
        V,
        np.arange(V.mesh.topology.index_map(V.mesh.topology.dim).size_local, dtype=np.int32),
        _mass(forms["m"], V),
        _stiffness(forms["a"], V, kernel, real),
        _damping(forms["damping"], V) if "damping" in forms else None,
        *held_entries(V, held),
        forms=(forms["m"], forms["a"]),
    )
    return System(Discretisation((field,), None, {"u": V}), held)


def _vanishes(form: ufl.Form | None) -> bool:
    """Return whether there is no form, or one that a factor of 0 has left without arguments."""
    if not isinstance(form, ufl.Form):
        return form is None
    return all(isinstance(each.integrand(), ufl.classes.Zero) for each in form.integrals())


def _mass(form: ufl.Form, V: fem.FunctionSpace) -> Array:
    """Return the diagonal, in one column if the components of every node share it."""
    action, (x, _, tolerance), comm = FormAction(form, V), _probes(V), V.mesh.comm
    mass = action(np.ones_like(x))
    coupled = np.abs(action(x) - mass * x) > tolerance * np.abs(mass)
    faults = {"finite": ~np.isfinite(mass), "diagonal": coupled, "positive": mass <= 0}
    for wanted, wrong in faults.items():
        if count := comm.allreduce(int(wrong.sum())):
            raise ValueError(
                f"The mass matrix is not {wanted} in {count} of its rows. To get one that is "
                "diagonal and positive, build the space from ml.element and integrate density * "
                "inner(u, v) with ml.dx_mass(V), with a density that is positive at every node."
                + " If it is zero on an axis, bound it from below there."
                * (wanted == "positive")
            )
    mass = mass.reshape(-1, V.dofmap.index_map_bs)
    alike = np.abs(mass - mass[:, :1]) <= _round_off(V) * mass
    return mass[:, :1].copy() if comm.allreduce(bool(alike.all()), MPI.LAND) else mass


def _stiffness(a: ufl.Form, V: fem.FunctionSpace, kernel: str | None, dtype: np.dtype) -> Stiffness:
    obstacle = ""
    if kernel != "forms":
        try:
            return _symmetric("a", fast_action(a, V, dtype), V, dtype)
        except Obstacle as error:
            obstacle = f"The fast kernel cannot take the stiffness: {error}."
    if obstacle and kernel == "fast":
        raise ValueError(f"{obstacle} Rewrite that, or leave kernel= out.")
    action = _symmetric("a", FormAction(a, V), V)
    if obstacle and V.mesh.comm.rank == 0:
        _log.warning(
            '%s DOLFINx assembles it instead, which is much slower. kernel="forms" accepts that.',
            obstacle,
        )
    return action


def _damping(form: ufl.Form, V: fem.FunctionSpace) -> NodalDamping | PETSc.Mat:
    action, (x, _, tolerance), comm = FormAction(form, V), _probes(V), V.mesh.comm
    blocks = nodal_blocks(_symmetric("damping", action, V), V)
    sizes, block = np.abs(blocks).max(axis=(1, 2)), blocks.shape[1]
    noise = _round_off(V) * comm.allreduce(sizes.max(initial=0), MPI.MAX)
    rest = action(x).reshape(-1, block) - np.einsum("nab,nb->na", blocks, x.reshape(-1, block))
    if comm.allreduce(bool((np.abs(rest).T > tolerance * sizes + noise).any()), MPI.LOR):
        return _matrix(form, V)
    rates = blocks[:, 0, 0].copy()
    deviation = np.abs(blocks - rates[:, None, None] * np.eye(block)).max(axis=(1, 2))
    plain = (deviation <= _round_off(V) * sizes) & (rates > 0)
    dense = comm.allreduce(int(plain.sum())) > DENSE * V.dofmap.index_map.size_global
    nodes = np.flatnonzero((sizes > 0) & ~(plain & dense))
    return NodalDamping(rates * plain if dense else None, nodes, blocks[nodes])


def _matrix(form: ufl.Form, V: fem.FunctionSpace) -> PETSc.Mat:
    matrix = fem.assemble_matrix(compile_form(form, V))
    matrix.scatter_reverse()
    entries, column_map = matrix.to_scipy().tocoo(), matrix.index_map(1)
    nodes = np.append(np.arange(*column_map.local_range), column_map.ghosts)
    columns = unroll(nodes, V.dofmap.index_map_bs).ravel()
    return sparse_matrix(V, entries.row, columns[entries.col], entries.data)


def _round_off(V: fem.FunctionSpace) -> float:
    return 16 * float(np.finfo(V.mesh.geometry.x.dtype).eps)


def _probes(V: fem.FunctionSpace, dtype: np.dtype = _DOUBLE) -> tuple[Array, Array, float]:
    """Return two random vectors, and the relative error in a product that counts as round-off."""
    x, y = np.random.default_rng(V.mesh.comm.rank).uniform(-1, 1, (2, owned_size(V)))
    eps = float(max(np.finfo(V.mesh.geometry.x.dtype).eps, np.finfo(dtype).eps))
    return x, y, eps**0.6


def _symmetric(
    name: str, action: Stiffness, V: fem.FunctionSpace, dtype: np.dtype = _DOUBLE
) -> Stiffness:
    """Return the action, unless random vectors show it to be unsymmetric or negative."""
    x, y, tolerance = _probes(V, dtype)
    ax, ay = action(x), action(y)
    with np.errstate(invalid="ignore", over="ignore"):
        sums = np.array([y @ ax - x @ ay, x @ ax, ax @ ax + ay @ ay])
        skew, energy, squares = V.mesh.comm.allreduce(sums)
    if not np.isfinite(squares):
        raise ValueError(f"{name} has values that are not finite. Does it divide by zero?")
    if abs(skew) > tolerance * np.sqrt(squares) or energy < -tolerance * np.sqrt(squares):
        raise ValueError(
            f"{name} must be symmetric and not negative, or the time stepping is not stable. "
            "Mind its sign: it stands on the left of M u'' + C u' + K u = f."
        )
    return action
