"""Functions and UFL expressions as values at the nodes of VTK's Lagrange cells."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from basix_masslump._parallel import compiler_options, coordinate_element

#: VTK's numbers for its Lagrange cells.
_LAGRANGE_CELLS = {"triangle": 69, "tetrahedron": 71}


def functions_in(u: Any) -> list[fem.Function]:
    """Return the Functions that `u` is made of, and refuse what has no values to show."""
    if not isinstance(u, ufl.core.expr.Expr):
        raise TypeError(
            "Expected a Function, such as stepper.u, or a UFL expression of one, not a "
            f"{type(u).__name__}."
        )
    functions = ufl.algorithms.extract_coefficients(u)
    if not functions or not all(isinstance(f, fem.Function) for f in functions):
        raise ValueError("The expression must contain a Function, such as stepper.u.")
    if ufl.algorithms.extract_arguments(u) or u.ufl_free_indices:
        raise ValueError("The expression must have no test or trial function, and no free index.")
    if len(ufl.domain.extract_domains(u)) > 1:
        raise ValueError("All that is shown together must be on one mesh.")
    cell = functions[0].function_space.mesh.topology.cell_name()
    if cell not in _LAGRANGE_CELLS or any(np.iscomplexobj(f.x.array) for f in functions):
        raise ValueError("Snapshots need a real function on triangles or tetrahedra.")
    if any(element.is_quadrature for element in _elements(functions)):
        raise ValueError("A Function at quadrature points has no values elsewhere. Project it.")
    return list(functions)


def lagrange(functions: list[fem.Function], degree: int | None, discontinuous: bool) -> Any:
    """Return the element whose nodes sample these functions: by default, of their degree."""
    if degree is not None and not (isinstance(degree, numbers.Integral) and degree > 0):
        raise ValueError(f"degree must be a positive integer, not {degree!r}.")
    mesh = functions[0].function_space.mesh
    degrees = [degree] if degree else [e.embedded_subdegree for e in _elements(functions)]
    return basix.ufl.element(
        "Lagrange",
        mesh.topology.cell_name(),
        int(max(coordinate_element(mesh).degree, *degrees)),
        basix.LagrangeVariant.equispaced,
        discontinuous=discontinuous,
        dtype=mesh.geometry.x.dtype,
    )


def at_nodes(u: Any, element: Any) -> fem.Expression:
    """Compile `u` for the nodes of an element. Collective."""
    function = functions_in(u)[0]
    comm, dtype = function.function_space.mesh.comm, function.x.array.dtype
    points = element.basix_element.points
    try:
        return fem.Expression(u, points, comm, compiler_options(dtype), dtype=dtype)
    except (RuntimeError, ValueError) as error:
        raise ValueError(f"The expression cannot be evaluated in cells: {error!s:.150}") from error


class Fields:
    """What a series shows, on one mesh of Lagrange cells. Creating it is collective.

    Attributes:
        space: The space whose nodes, ghosts included, are the rows of all values.
        cells: The nodes of each owned cell, in VTK's order.
        cell_type: VTK's number for the cells.
        shapes: For each name, the number of components.
    """

    def __init__(self, u: Any, name: str | None, degree: int | None):
        if isinstance(u, Mapping) and (name is not None or not u):
            raise ValueError(
                "A dictionary must hold at least one field, and its keys are the names."
            )
        given = (
            u if isinstance(u, Mapping) else {getattr(u, "name", "u") if name is None else name: u}
        )
        parts: dict[str, Any] = {}
        for key, value in given.items():
            if not isinstance(key, str):
                raise TypeError(f"A field's name must be a string, not {key!r}.")
            functions_in(value)
            for label, part in _parts(
                value, "".join(c if c.isprintable() else " " for c in key) or "u"
            ):
                if parts.setdefault(label, part) is not part:
                    raise ValueError(f"Two fields have the name {label!r}.")
        functions = [f for part in parts.values() for f in functions_in(part)]
        mesh = functions[0].function_space.mesh
        if any(f.function_space.mesh.ufl_domain() != mesh.ufl_domain() for f in functions):
            raise ValueError("All that is shown together must be on one mesh.")
        # Derivatives and materials jump between cells, so each cell then has its own nodes.
        scalar = lagrange(functions, degree, not all(map(_is_continuous, parts.values())))
        self._fields = {}
        for label, part in parts.items():
            shape = tuple(part.ufl_shape)
            element = basix.ufl.blocked_element(scalar, shape) if shape else scalar
            self.space = fem.functionspace(mesh, element)
            plain = isinstance(part, fem.Function) and not part.ufl_element().is_symmetric
            target = fem.Function(self.space, dtype=functions_in(part)[0].x.array.dtype)
            self._fields[label] = part if plain else at_nodes(part, scalar), target
        self.shapes = {
            label: 3 if part.ufl_shape == (2,) else math.prod(part.ufl_shape)
            for label, part in parts.items()
        }
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        order = np.argsort(dolfinx.cpp.io.perm_vtk(mesh.topology.cell_type, scalar.dim))
        self.cells = self.space.dofmap.list[:owned, order]
        self.cell_type = _LAGRANGE_CELLS[mesh.topology.cell_name()]

    def values(self) -> dict[str, npt.NDArray]:
        """Return the present values, with one row per node."""
        values = {}
        for name, (source, target) in self._fields.items():
            target.interpolate(source)
            rows = target.x.array.reshape(-1, target.function_space.dofmap.bs)
            # ParaView takes only three components for a vector.
            values[name] = np.pad(rows, [(0, 0), (0, 1)]) if target.ufl_shape == (2,) else rows
        return values


def _parts(u: Any, name: str) -> list[tuple[str, Any]]:
    if not (isinstance(u, fem.Function) and u.ufl_element().is_mixed):
        return [(name, u)]
    return [part for i, w in enumerate(u.split()) for part in _parts(w, f"{name}_{i}")]


def _elements(functions: list[fem.Function]) -> list[Any]:
    """Return the functions' elements, with mixed ones taken apart."""
    return [part.ufl_element() for f in functions for _, part in _parts(f, "")]


def _is_continuous(u: Any) -> bool:
    return isinstance(u, fem.Function) and u.ufl_element() in ufl.H1
