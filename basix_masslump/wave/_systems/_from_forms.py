"""A System from the user's own bilinear forms."""

from collections.abc import Iterable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from basix_masslump._parallel import (
    compile_form,
    diagonal_matrix,
    frozen,
    owned_size,
    sparse_matrix,
    unroll,
)
from basix_masslump._types import Array
from basix_masslump.wave._systems._field import Discretisation, Field
from basix_masslump.wave._systems._forms import FormAction
from basix_masslump.wave._systems._system import (
    System,
    conditions,
    held_entries,
    require_whole_space,
)


def from_forms(
    m: ufl.Form,
    a: ufl.Form,
    *,
    damping: ufl.Form | None = None,
    bcs: Iterable[fem.DirichletBC] = (),
) -> System:
    """Build `M u'' + C u' + K u = f` from bilinear UFL forms on one space. Collective.

    The space may be mixed. The forms' coefficients and constants are copied.

    Args:
        m: The mass, which must be diagonal and positive: integrate it with `dx_mass`.
        a: The stiffness, symmetric and not negative: usually integrated with `dx_stiffness`.
        damping: The damping, symmetric and not negative. With `dx_mass` and `ds_mass` it costs
            little; one that couples nodes needs a linear solve in every step.
        bcs: Dirichlet conditions, held at their present values.
    """
    V = _space_of("m", m)
    require_whole_space(V)
    for name, form in (("a", a), ("damping", m if damping is None else damping)):
        if _space_of(name, form) != V:
            raise ValueError(f"{name} and m must be forms on the same function space.")
    mass = _diagonal(FormAction(m, V), V)
    if mass is None or not V.mesh.comm.allreduce(bool((mass > 0).all()), MPI.LAND):
        raise ValueError(
            f"The mass matrix is not {'diagonal' if mass is None else 'positive'}. To get one that "
            "is diagonal and positive, build the space from ml.element and integrate "
            "density * inner(u, v) with ml.dx_mass(V), with a density that is positive everywhere."
        )
    forms = frozen(m), frozen(a)
    stiffness = FormAction(forms[1], V)
    _require_symmetric("a", stiffness, V)
    matrix, held = None if damping is None else _damping(damping, V), conditions(bcs)
    cells = np.arange(V.mesh.topology.index_map(V.mesh.topology.dim).size_local, dtype=np.int32)
    masses = mass.reshape(-1, V.dofmap.index_map_bs)
    field = Field("u", V, cells, masses, stiffness, matrix, *held_entries(V, held), forms=forms)
    return System(Discretisation((field,), None, {"u": V}), held)


def _space_of(name: str, form: ufl.Form) -> fem.FunctionSpace:
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
        raise TypeError(f"{name} must be a bilinear UFL form, before fem.form compiles it.")
    test, trial = (argument.ufl_function_space() for argument in form.arguments())
    if test != trial:
        raise ValueError(f"The trial and test functions of {name} must come from one space.")
    return test


def _probes(V: fem.FunctionSpace) -> tuple[Array, Array, float]:
    """Return two random vectors, and the relative error that counts as round-off."""
    x, y = np.random.default_rng(V.mesh.comm.rank).uniform(-1, 1, (2, owned_size(V)))
    return x, y, float(np.finfo(V.mesh.geometry.x.dtype).eps) ** 0.6


def _diagonal(action: FormAction, V: fem.FunctionSpace) -> Array | None:
    """Return the diagonal of a matrix, or None if it has other entries."""
    x, _, tolerance = _probes(V)
    diagonal = action(np.ones_like(x))
    coupled = np.abs(action(x) - diagonal * x) > tolerance * np.abs(diagonal)
    return None if V.mesh.comm.allreduce(bool(coupled.any()), MPI.LOR) else diagonal


def _require_symmetric(name: str, action: FormAction, V: fem.FunctionSpace) -> None:
    x, y, tolerance = _probes(V)
    ax, ay = action(x), action(y)
    sums = np.array([y @ ax - x @ ay, x @ ax, ax @ ax + ay @ ay])
    skew, energy, squares = V.mesh.comm.allreduce(sums)
    if not np.isfinite(squares):
        raise ValueError(f"{name} has values that are not finite.")
    if abs(skew) > tolerance * np.sqrt(squares) or energy < -tolerance * np.sqrt(squares):
        raise ValueError(
            f"{name} must be symmetric and not negative, or the time stepping is not stable. "
            "Mind its sign: it stands on the left of M u'' + C u' + K u = f."
        )


def _damping(form: ufl.Form, V: fem.FunctionSpace) -> PETSc.Mat:
    action = FormAction(form, V)
    _require_symmetric("damping", action, V)
    if (diagonal := _diagonal(action, V)) is not None:
        return diagonal_matrix(V, diagonal)
    matrix = fem.assemble_matrix(compile_form(form, V))
    matrix.scatter_reverse()
    entries, column_map = matrix.to_scipy().tocoo(), matrix.index_map(1)
    nodes = np.append(np.arange(*column_map.local_range), column_map.ghosts)
    columns = unroll(nodes, V.dofmap.index_map_bs).ravel()
    return sparse_matrix(V, entries.row, columns[entries.col], entries.data)
