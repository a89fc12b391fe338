"""A few numbers at points of each cell that are smooth just where the equation's material is."""

from collections.abc import Callable

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.algorithms import analysis, apply_algebra_lowering, apply_derivatives

from basix_masslump._parallel import compiler_options
from basix_masslump._types import Array, Index
from basix_masslump.wave._medium import Medium, flux_tensors
from basix_masslump.wave._systems import Field

#: A map from owned cells to `[cell, point, number]`. A change by 0.01 is one of 1 %. It is local.
Texture = Callable[[Index], Array]


def texture_of(field: Field, points: Array) -> Texture | None:
    """Prepare to sample at reference points, or return None if that cannot be done. Collective."""
    if field.medium is not None:
        pieces = _of_medium(field.medium, points)
    else:
        integrals = [each for form in field.forms for each in form.integrals()]
        cells = [each for each in integrals if each.integral_type() != "exterior_facet"]
        if not (cells and all(map(_can_be_sampled, cells))):
            return None
        pieces = [_of_integral(each, field.space, points) for each in cells]

    def sample(cells: Index) -> Array:
        found = (piece(cells) for piece in pieces)
        shape = (len(cells), len(points))
        return np.concatenate([np.broadcast_to(v, (*shape, v.shape[2])) for v in found], axis=2)

    return sample


def _probes(shape: tuple[int, ...]) -> Array:
    """Return gradients in no special direction. Two are nearly pure shear, if there is such."""
    probes = np.sin(np.arange(1, 1 + 3 * np.prod(shape)) ** 2).reshape(3, *shape)
    if len(shape) == 2 and shape[0] == shape[1]:
        for probe, trace in zip(probes, (1e-3, 1e-3, 3)):
            probe += np.eye(len(probe)) * (trace - probe.trace() / len(probe))
    return probes


def _of_medium(medium: Medium, points: Array) -> list[Texture]:
    """The logarithms of the inertia, and of the energy of some gradients."""
    tensors = flux_tensors(medium.law.physics, medium.geometry.gdim)
    probes = _probes(tensors.shape[1:3])[-len(tensors) :]
    energies = np.einsum("maibj,kai,kbj->mk", tensors, probes, probes)
    inertia, moduli = medium.inertia(points), medium.moduli(points)
    return [lambda c: np.log(inertia(c))[..., None], lambda c: np.log(moduli(c) @ energies)]


def _can_be_sampled(integral: ufl.Integral) -> bool:
    elements = [f.ufl_element() for f in analysis.extract_coefficients(integral)]
    tabulated = any(e.is_quadrature for e in analysis.extract_sub_elements(elements))
    whole = len(ufl.domain.extract_domains(integral.integrand())) == 1
    tagged = integral.subdomain_id() == "everywhere" or type(integral.subdomain_data()) is MeshTags
    return integral.integral_type() == "cell" and whole and tagged and not tabulated


def _of_integral(integral: ufl.Integral, V: fem.FunctionSpace, points: Array) -> Texture:
    """Whether an integral covers the cell, and the logarithms of its integrand for some fields."""
    mesh, dtype = V.mesh, V.mesh.geometry.x.dtype
    lowered = apply_algebra_lowering.apply_algebra_lowering(integral.integrand())
    integrand = apply_derivatives.apply_derivatives(lowered)
    gradients = _probes((*V.value_shape, mesh.geometry.dim))
    states = [(0 * g[..., 0], g) for g in gradients] + [(gradients[0][..., 0], 0 * gradients[0])]
    energies = [
        ufl.replace(
            integrand,
            {
                key: ufl.as_tensor(given.tolist()) if given.ndim else ufl.as_ufl(float(given))
                for u in analysis.extract_arguments(integrand)
                for key, given in ((ufl.grad(u), gradient), (u, value))
            },
        )
        for value, gradient in states
    ]
    kinds = (ufl.Coefficient, ufl.classes.GeometricQuantity)
    varying = [e for e in energies if any(analysis.extract_type(e, kind) for kind in kinds)]
    compiled = None
    if varying:
        compiled = fem.Expression(
            ufl.as_vector(varying), points.astype(dtype), mesh.comm, compiler_options(dtype),
            dtype=dtype,
        )  # fmt: skip
    covered: npt.NDArray | None = None
    if integral.subdomain_id() != "everywhere":
        tags = integral.subdomain_data()
        covered = tags.indices[np.isin(tags.values, integral.subdomain_id())]

    def sample(cells: Index) -> Array:
        values = np.ones((len(cells), len(points), 1 + len(varying)))
        if compiled is not None and len(cells):
            with np.errstate(invalid="ignore"):
                values[..., 1:] = np.log(np.abs(compiled.eval(mesh, cells), dtype=float) + 1e-300)
        if covered is not None:
            values[~np.isin(cells, covered)] = 0
        return np.nan_to_num(values)

    return sample
