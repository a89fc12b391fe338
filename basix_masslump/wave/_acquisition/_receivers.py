"""Receivers at points, and what they have in common with fibres and probes."""

from collections.abc import Sequence
from typing import Literal

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
import ufl
from dolfinx import fem

from basix_masslump._parallel import assemble_owned, collective_errors, compile_form
from basix_masslump._types import Array
from basix_masslump.wave._acquisition._points import Points, in_field, mesh_comm, place
from basix_masslump.wave._acquisition._quantities import (
    DYNAMIC,
    KINEMATIC,
    Stresses,
    combined,
    components,
    stress_tensors,
)
from basix_masslump.wave._acquisition._reading import Reading
from basix_masslump.wave._acquisition._traces import receiver_names
from basix_masslump.wave._systems import System, discretisation_of

Quantity = Literal["field", "gradient", "strain", "rotation", "divergence", "stress", "pressure"]
#: For each space that is read, a matrix from its owned entries to `(receiver, component)`.
Shares = list[tuple[fem.FunctionSpace, scipy.sparse.csr_array]]


class ReceiverSet:
    """Linear functionals of a field, which a stepper can record.

    Each rank weighs its owned unknowns and the ranks' shares add up, so no ghost is read.
    """

    def __init__(
        self,
        shares: Shares,
        points: Array,
        names: Sequence[str] | None,
        quantity: str,
        *,
        fitted: bool = False,
        stresses: Stresses | None = None,
    ):
        self._shares, self._fitted, self._stresses = shares, fitted, stresses
        self.function_space: fem.FunctionSpace = shares[0][0]
        self.points: Array = points
        self.quantity: str = quantity
        with collective_errors(self.function_space.mesh.comm):
            self.names: tuple[str, ...] | None = receiver_names(names, len(points))

    def __call__(self, u: fem.Function, pressure: fem.Function | None = None) -> Array:
        """Return what is read from `u` as `[receiver, component]`, on every rank. Collective.

        Where a fluid meets a solid, pass `stepper.u` and `stepper.pressure`.
        """
        given = [f for f in (u, pressure) if isinstance(f, fem.Function)]
        values = np.zeros(self._shares[0][1].shape[0])
        for V, matrix in self._shares:
            field = next((f for f in given if f.function_space.contains(V)), None)
            if field is None:
                raise ValueError(
                    "The receivers need a Function of the space that they were built on."
                    + " Pass both stepper.u and stepper.pressure." * (self.quantity in DYNAMIC)
                )
            values += matrix @ field.x.array[: matrix.shape[1]]
        self.function_space.mesh.comm.Allreduce(MPI.IN_PLACE, values)
        return values.reshape(len(self.points), -1)


class Receivers(ReceiverSet):
    """Points at which a field, or a quantity that follows from it, is read. Collective.

    A point on the surface to round-off is inside. Points outside are refused with their distance.

    Args:
        V: The system, with which a point is fitted to the nodes around it; or its space, or a
            sub-space of that, with which a point uses the basis of its cell and is less accurate.
        points: Shape `(receiver, dimension)`, the same on every rank.
        quantity: "field" or "gradient" (`du_i/dx_j`, with j fastest). Of a vector field also
            "strain", "rotation" (half the curl) and "divergence". With a system also "stress" and
            "pressure", which in a solid is minus the mean of the stress's diagonal. Tensors come as
            xx yy zz yz xz xy, or xx yy xy, with no factor of two.
        names: A name for each point.

    Attributes:
        function_space: The space.
        points: The points, in input order.
        quantity: What is read.
        names: The names, or None.
    """

    def __init__(
        self,
        V: fem.FunctionSpace | System,
        points: npt.ArrayLike,
        *,
        quantity: Quantity = "field",
        names: Sequence[str] | None = None,
    ):
        mesh_comm(V)
        known, stresses = ("field", "gradient", *KINEMATIC, *DYNAMIC), None
        if not isinstance(quantity, str) or quantity not in known:
            raise ValueError(
                f"quantity must be one of {', '.join(known)}, not {quantity!r}. For a velocity or "
                "an acceleration, differentiate the traces."
            )
        if quantity in DYNAMIC:
            points, shares, stresses = _dynamic(V, points, quantity)
        else:
            cure = 'Record quantity="pressure" there, in a set of its own.'
            found = place(V, points, "receiver", cure)
            points, shares = found.located.points, [(found.space, _kinematic(found, quantity))]
        super().__init__(
            shares, points, names, quantity, fitted=isinstance(V, System), stresses=stresses
        )


class Probe(ReceiverSet):
    """Linear UFL forms of the field, such as its mean over a transducer's face. Collective.

    Each form is assembled once, here, and gives a trace of one component.

    Args:
        forms: A form or several, each with a `TestFunction` where the field would stand.
        names: A name for each form.

    Attributes:
        function_space: The space of the first form.
        names: The names, or None.
    """

    def __init__(self, forms: ufl.Form | Sequence[ufl.Form], *, names: Sequence[str] | None = None):
        forms = list(forms) if isinstance(forms, list | tuple) else [forms]
        if not forms or not all(isinstance(L, ufl.Form) and len(L.arguments()) == 1 for L in forms):
            raise TypeError(
                "A Probe takes linear UFL forms, before fem.form compiles them, with "
                "v = ufl.TestFunction(V) in place of the field: v[0] * ds(1), for example."
            )
        spaces = [L.arguments()[0].ufl_function_space() for L in forms]
        rows = [
            scipy.sparse.csr_array(assemble_owned(compile_form(L, V), V)[None])
            for L, V in zip(forms, spaces)
        ]
        shares: Shares = []
        for V, row in {id(V): (V, row) for V, row in zip(spaces, rows)}.values():
            mine = [
                r if W is V else scipy.sparse.csr_array(row.shape) for W, r in zip(spaces, rows)
            ]
            shares.append((V, scipy.sparse.vstack(mine, format="csr")))
        with collective_errors(spaces[0].mesh.comm):
            if not all(np.isfinite(row.data).all() for row in rows):
                raise ValueError("A probe's form has values that are not finite.")
        super().__init__(shares, np.zeros((len(forms), 0)), names, "probe")


def reading_of(receivers: ReceiverSet, system: System) -> Reading:
    """Return what a stepper of `system` needs of a set of receivers."""
    if not isinstance(receivers, ReceiverSet):
        raise TypeError(
            "receivers must be a wave.Receivers(V, points), a wave.Fibre, a wave.Probe, or a list "
            "of such sets."
        )
    weights: dict[str, scipy.sparse.csr_array] = {}
    fields, stresses = discretisation_of(system).fields, receivers._stresses
    for V, matrix in receivers._shares:
        if (field := discretisation_of(system).field_on(V)) is None:
            raise ValueError("The receivers belong to another function space than the system.")
        weights[field.name] = weights[field.name] + matrix if field.name in weights else matrix
    if stresses is not None and all(field.medium is not stresses.medium for field in fields):
        raise ValueError(
            f"These receivers give the {receivers.quantity} with the moduli of another system. "
            "Build them anew from this one."
        )
    return Reading(
        receivers.points, receivers.names, receivers.quantity, receivers._fitted, weights, stresses
    )


def require_vectors(V: fem.FunctionSpace, gdim: int, what: str) -> None:
    """Refuse a space whose values are not vectors in the mesh's space."""
    if tuple(V.value_shape) != (gdim,):
        raise ValueError(
            f"{what} needs a field with {gdim} components, but this one has shape "
            f'{tuple(V.value_shape)}. Record quantity="gradient", or give the sub-space of the '
            "displacement."
        )


def _kinematic(found: Points, quantity: str) -> scipy.sparse.csr_array:
    if quantity not in KINEMATIC:
        return found.weights(gradient=quantity == "gradient").T
    count, gdim = found.located.points.shape
    require_vectors(found.space, gdim, f"The {quantity}")
    maps = components(quantity, gdim).reshape(1, -1, gdim**2)
    return combined(found.weights(gradient=True), maps, np.arange(count), count)


def _dynamic(
    system: fem.FunctionSpace | System, given: npt.ArrayLike, quantity: str
) -> tuple[Array, Shares, Stresses | None]:
    """Return the points, and their weights in a solid, a fluid, or both."""
    if not isinstance(system, System):
        raise TypeError(f"The {quantity} depends on the material: pass the system, not its space.")
    fields = discretisation_of(system).fields
    if any(field.medium is None or "modulus" in field.medium.materials for field in fields):
        raise ValueError(
            f"wave.scalar and wave.from_forms do not say what the {quantity} is. Record "
            'quantity="field" or "gradient", or write the formula as a wave.Probe.'
        )
    # Pressure jumps at the sea bed, where a hydrophone is in the water and a stress gauge is not.
    first, *other = sorted(fields, key=lambda f: (f.block > 1) == (quantity == "pressure"))
    found = in_field(first, given, "receiver")
    (count, gdim), inside = found.located.points.shape, found.inside()
    shares, stresses = [], None
    for field, chosen in zip([first, *other], [inside, ~inside]):
        if not chosen.any():
            continue
        assert field.medium is not None
        some, numbers = Points(field.space, field, found.located).only(chosen), chosen.nonzero()[0]
        if field.block == 1:
            maps = -np.einsum("caa->c", components(quantity, gdim))[None, :, None]
            shares.append((field.space, combined(some.weights(), maps, numbers, count)))
        else:
            gradients, tensors = some.weights(gradient=True), stress_tensors(quantity, field.medium)
            stresses = Stresses(field.medium, some.located, numbers, gradients, tensors)
            shares.append((field.space, stresses.rows(stresses.moduli(), count)))
    return found.located.points, shares, stresses
