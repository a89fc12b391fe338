"""Materials of every kind: checked once, then sampled cell by cell."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import basix
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from basix_masslump._cells import Geometry, format_point
from basix_masslump._parallel import compiler_options, frozen, tags_belong_to
from basix_masslump._types import Array, Index
from basix_masslump.wave._medium._grid import Grid, check_grid

#: A number, Constant, Function, UFL expression, callable `x -> values`, or the result of `by_tag`.
Material = Any


@dataclass(frozen=True)
class _ByTag:
    tags: MeshTags
    materials: dict[int, Material]


def by_tag(cell_tags: MeshTags, materials: Mapping[int, Material]) -> Material:
    """Return a material that is given tag by tag.

    Args:
        cell_tags: A tag for every cell of the mesh.
        materials: A material of any kind for each tag that the mesh has.
    """
    if not isinstance(cell_tags, MeshTags):
        raise TypeError(
            f"by_tag needs the mesh's cell tags, not {cell_tags!r}. A mesh file without physical "
            "volumes has none."
        )
    if cell_tags.dim != cell_tags.topology.dim:
        raise ValueError(f"by_tag needs tags of cells, but these have dimension {cell_tags.dim}.")
    return _ByTag(cell_tags, dict(materials))


@dataclass(frozen=True)
class Sites:
    """The same reference points in some cells."""

    geometry: Geometry
    cells: Index
    points: Array

    @functools.cached_property
    def x(self) -> Array:
        """The positions a hair inside their cells, shape `(3, cell, point)`."""
        return self.geometry.positions(self.cells, self.points, inside=True)

    def require(self, valid: npt.NDArray[np.bool_], message: str, *values: Array) -> None:
        """Raise at the first site that is not `valid`; `message` formats the `values` there."""
        if valid.all():
            return
        shape = (len(self.cells), len(self.points))
        cell, point = np.argwhere(~np.broadcast_to(valid, shape))[0]
        there = [np.broadcast_to(v, shape + v.shape[2:])[cell, point] for v in values]
        position = self.geometry.positions(self.cells[[cell]], self.points)[:, 0, point]
        where = format_point(position[: self.geometry.gdim])
        raise ValueError(f"At {where}: {message.format(*there)}")


#: Gives `[cell, point, ...]`, where either of the first two axes may have length one.
Sampler = Callable[[Sites], Array]


class Checked(Protocol):
    """A material whose kind and shape suit a mesh. Its numbers are copies, as far as possible."""

    def at(self, points: Array) -> Sampler:
        """Prepare to sample at reference points. Collective, unlike the result."""


def checked(
    name: str, material: Material, geometry: Geometry, shape: tuple[int, ...] = ()
) -> Checked:
    """Tell what kind of material the user gave, or why it is none. Collective."""
    if isinstance(material, _ByTag):
        parts = {t: checked(name, m, geometry, shape) for t, m in material.materials.items()}
        return Tagged(_tags_of_cells(name, material, geometry), parts)
    if isinstance(material, fem.Constant):
        material = material.value
    if isinstance(material, ufl.core.expr.Expr):
        if ufl.domain.extract_domains(material):
            return _checked_expression(name, material, geometry, shape)
        entries = [float(material[i] if i else material) for i in np.ndindex(material.ufl_shape)]
        material = np.reshape(entries, material.ufl_shape)
    if isinstance(material, Grid):
        check_grid(name, material, geometry)
    if callable(material):
        return OfPosition(name, material, shape)
    value = np.array(material)
    if value.dtype.kind not in "iuf" or value.shape != shape:
        found = f"an array of shape {value.shape}" if value.ndim else repr(material)
        raise (ValueError if value.dtype.kind in "iuf" else TypeError)(
            f"{name} must be {f'an array of shape {shape}' if shape else 'a real number'}, a "
            f"Constant, a Function, a UFL expression, a callable of x or by_tag(...), not {found}."
        )
    return Uniform(value.astype(np.float64))


def _checked_expression(
    name: str, material: Material, geometry: Geometry, shape: tuple[int, ...]
) -> Checked:
    if list(ufl.domain.extract_domains(material)) != [geometry.mesh.ufl_domain()]:
        raise ValueError(f"{name} lives on another mesh. Interpolate it to this one first.")
    if material.ufl_shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {material.ufl_shape}.")
    if isinstance(material, fem.Function) and not shape and is_tabulated(material.function_space):
        return Nodal(material.function_space, material.x.array.astype(np.float64))
    return Symbolic(geometry, frozen(material))


def is_tabulated(V: fem.FunctionSpace) -> bool:
    """Return whether each component of a function is its own dofs times one table of the basis."""
    element = V.ufl_element()
    tabulated = element.family_name in ("P", "custom") and not element.is_quadrature
    plain = not (len(V.component()) or V.element.needs_dof_transformations)
    apart = V.dofmap.bs == math.prod(V.value_shape)
    return tabulated and plain and apart and element.map_type == basix.MapType.identity


@dataclass(frozen=True)
class Uniform:
    """A number, or an array that is the same everywhere."""

    value: Array

    def at(self, points: Array) -> Sampler:
        """Return the sampler."""
        return lambda sites: self.value[None, None]


@dataclass(frozen=True)
class Nodal:
    """A scalar `Function`, which is sampled without compiling anything."""

    space: fem.FunctionSpace
    values: Array

    def basis(self, points: Array) -> Array:
        """Return the basis as `[point, node]`; for a piecewise constant, at one point."""
        element = self.space.ufl_element()
        if element.embedded_superdegree == 0:
            return np.ones((1, 1))
        return element.tabulate(0, points.astype(element.dtype))[0].astype(np.float64)

    def at(self, points: Array) -> Sampler:
        """Return the sampler."""
        basis = self.basis(points)
        return lambda sites: self.values[self.space.dofmap.list[sites.cells]] @ basis.T


@dataclass(frozen=True)
class Symbolic:
    """Any other UFL expression."""

    geometry: Geometry
    expression: Any

    def at(self, points: Array) -> Sampler:
        """Compile the expression for the points."""
        mesh, dtype = self.geometry.mesh, self.geometry.mesh.geometry.x.dtype
        compiled = fem.Expression(
            self.expression, points.astype(dtype), mesh.comm, compiler_options(dtype), dtype=dtype
        )
        return lambda sites: compiled.eval(mesh, sites.cells).astype(np.float64, copy=False)


@dataclass(frozen=True)
class OfPosition:
    """A callable of x, such as a `Grid`."""

    name: str
    function: Callable
    shape: tuple[int, ...]

    def at(self, points: Array) -> Sampler:
        """Return the sampler."""
        return functools.partial(_sample_callable, self.name, self.function, self.shape)


@dataclass(frozen=True)
class Tagged:
    """The tag of each owned cell, and a material for each tag."""

    tags: npt.NDArray
    parts: dict[int, Checked]

    def at(self, points: Array) -> Sampler:
        """Return the sampler."""
        parts = {tag: part.at(points) for tag, part in self.parts.items()}
        return functools.partial(_sample_parts, self.tags, parts)


def _sample_callable(name: str, function: Callable, shape: tuple[int, ...], sites: Sites) -> Array:
    # A copy, since callables that shift x in place are common and the next material needs it too.
    x = sites.x.reshape(3, -1).copy()
    values = np.asarray(function(x))
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{name}(x) must return real numbers, not {values.dtype}.")
    values = values.astype(np.float64, copy=False)
    if values.shape == shape:
        return values[None, None]
    if values.shape not in ((*shape, x.shape[1]), (1, *shape, x.shape[1])):
        raise ValueError(
            f"{name}(x) must return shape {(*shape, x.shape[1])} for x of shape {x.shape}, "
            f"not {values.shape}."
        )
    return np.moveaxis(values.reshape(*shape, *sites.x.shape[1:]), (-2, -1), (0, 1))


def _tags_of_cells(name: str, material: _ByTag, geometry: Geometry) -> npt.NDArray:
    """Return each owned cell's tag, after checking that each has a material. Collective."""
    comm, tags = geometry.mesh.comm, material.tags
    if not tags_belong_to(tags, geometry.mesh):
        raise ValueError(f"The cell tags of {name} belong to another mesh.")
    owned = tags.indices < geometry.owned
    present = sorted(set().union(*comm.allgather(np.unique(tags.values[owned]).tolist())))
    if untagged := comm.allreduce(geometry.owned - int(owned.sum())):
        raise ValueError(
            f"{name} is given by tag, but {untagged} cells have no tag. The others have {present}."
        )
    if missing := [tag for tag in present if tag not in material.materials]:
        raise ValueError(
            f"{name} is missing for the tags {missing}. The mesh has the tags {present}, and "
            f"by_tag was given {list(material.materials)}."
        )
    of_cells = np.empty(geometry.owned, dtype=tags.values.dtype)
    of_cells[tags.indices[owned]] = tags.values[owned]
    return of_cells


def _sample_parts(tags: npt.NDArray, parts: dict[int, Sampler], sites: Sites) -> Array:
    here = tags[sites.cells]
    pieces = [
        (here == tag, parts[tag](Sites(sites.geometry, sites.cells[here == tag], sites.points)))
        for tag in np.unique(here).tolist()
    ]
    values = np.empty((len(here), *np.broadcast_shapes(*(v.shape[1:] for _, v in pieces))))
    for mask, piece in pieces:
        values[mask] = piece
    return values
