"""Compiling and assembling forms in the precision of the mesh."""

from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, la

from basix_masslump._parallel._vectors import owned_size
from basix_masslump._types import Array


def compiler_options(dtype: npt.DTypeLike) -> dict[str, Any]:
    """Return FFCx options that keep its tables right to round-off.

    By default FFCx rounds entries that are within 1e-6 of 1, or within 1e-9 of 0.
    """
    return {"table_rtol": 1e-14, "table_atol": 1e-14} if np.dtype(dtype) == np.float64 else {}


def compile_form(form: ufl.Form, V: fem.FunctionSpace) -> fem.Form:
    """Compile a form in the precision of `V`'s mesh. Collective."""
    dtype = V.mesh.geometry.x.dtype
    return fem.form(form, dtype=dtype, form_compiler_options=compiler_options(dtype))


def assemble_owned(form: fem.Form, V: fem.FunctionSpace) -> Array:
    """Return the owned entries of a linear form on `V`, ghost sums included. Collective."""
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: owned_size(V)].astype(np.float64, copy=False)


def frozen(expression: Any) -> Any:
    """Return a form or expression with copies of its coefficients and constants. Collective."""
    analysis = ufl.algorithms.analysis
    copies = {f: _copy(f) for f in analysis.extract_coefficients(expression)}
    for constant in analysis.extract_constants(expression):
        copies[constant] = fem.Constant(constant.ufl_domain(), np.array(constant.value))
    return ufl.replace(expression, copies)


def _copy(function: fem.Function) -> fem.Function:
    return function.collapse() if len(function.function_space.component()) else function.copy()
