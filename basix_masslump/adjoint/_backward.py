"""The adjoint run, and its products with the forward field.

Every system is reciprocal, so the adjoint field l is an ordinary run, whose sources are the
misfit's derivative r, reversed in time, at the receivers. With * for a convolution up to the end,

    dJ = - l'' * dM u - l' * dC u - l * dK u.

All time derivatives are on l, so one vector is stored for a sample. Above order 2 the source is
r over (1 + dt^2/12 d^2/dt^2)^2, which makes the loop's field the w of `AdjointField`.

Where a fluid meets a solid the mass is not symmetric. The transposed system is the system itself
for the solid's l and for -l'' of the fluid, whose source then is -r''.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import scipy.sparse
from dolfinx import fem

from basix_masslump._parallel import HeldSignals, collective_errors, local_size
from basix_masslump._types import Array
from basix_masslump.adjoint._fields import AdjointField, AdjointFluid
from basix_masslump.adjoint._forward import Sample
from basix_masslump.adjoint._products import Products
from basix_masslump.adjoint._sampling import Sampling
from basix_masslump.wave._acquisition import Reading
from basix_masslump.wave._stepping import Forcing, Loop
from basix_masslump.wave._systems import Field, System, discretisation_of


class Backward:
    """The adjoint run of a shot. Creating it and its methods are collective.

    Args:
        system: The system.
        scheme: The order, the time step, and whether there are local steps.
        sampling: When samples are due.
        readings: The receivers.
        residuals: For each set of those, the misfit's derivative as `[value, time]`.
    """

    def __init__(
        self,
        system: System,
        scheme: tuple[int, float, bool],
        sampling: Sampling,
        readings: Sequence[Reading],
        residuals: Sequence[Array],
    ):
        discretisation, (order, self._dt, _) = discretisation_of(system), scheme
        self._comm, self._sampling = system.function_space.mesh.comm, sampling
        share, sources = 1 / 12 if order > 2 else 0, []
        for reading, residual in zip(readings, residuals):
            table = sampling.filtered(residual)[:, ::-1]
            bend = share * _second_difference(table)
            table = table - 2 * bend + 5 * share * _second_difference(bend)
            for number, field in enumerate(discretisation.fields):
                if field.name in reading.weights:
                    own = table
                    if number:
                        own = -_second_difference(table - share * _second_difference(table))
                        own /= self._dt**2
                    sources.append(_Residual.of(field, reading.weights[field.name], own, self._dt))
        # Noise in the data, and the end of the record, are no slips of the user's.
        self._forcing = Forcing(system, sources, order, watch=False)
        self._loop = Loop(discretisation, self._forcing, *scheme)
        self._loop.start_at_rest(np.concatenate([abs(s.table).max(axis=0) for s in sources]))
        self._fields = [
            (AdjointFluid if number else AdjointField)(vectors, share, self._dt)
            for number, vectors in enumerate(self._loop.vectors())
        ]

    def correlate(
        self,
        samples: Iterator[Sample],
        products: Sequence[Products],
        initial: tuple[float, Sequence[tuple[npt.NDArray, Array | None]]] | None,
        signals: HeldSignals,
    ) -> None:
        """Run, and add each field's products with the forward samples, which come in reverse.

        Args:
            samples: The forward fields.
            products: For each field, its sums.
            initial: None if the forward run began at rest. Otherwise its scale at the start, and
                for each field the vector of u and the owned entries of its velocity.
            signals: Those that wait for the next sample.
        """
        stride, last = self._sampling.stride, self._sampling.last
        for step, (scale, fields) in zip(range(0, last + 1, stride), samples):
            with collective_errors(self._comm):
                signals.deliver()
            self._advance(step)
            weight = -stride * (self._loop.scale * scale) / (2 if step == last else 1)
            for each, sums, (z, u) in zip(self._fields, products, fields):
                each.multiply(z, u, weight, sums)
            for between in range(step + 1, min(step + stride, last)):
                self._advance(between)
        if initial is not None:
            scale, starts = initial
            for each, sums, (u0, v0) in zip(self._fields, products, starts):
                each.multiply_start(u0, v0, scale, -self._loop.scale * scale, sums)

    def _advance(self, step: int) -> None:
        for each in self._fields:
            each.note(-step % self._sampling.stride)
        self._loop.advance(self._forcing.instant(0, self._dt, step))
        for each in self._fields:
            each.follow()


@dataclass
class _Residual:
    """The `Source` of a set of receivers in one field, with a row of `table` for each step."""

    function_space: fem.FunctionSpace
    pattern: scipy.sparse.coo_array
    table: Array
    dt: float

    @classmethod
    def of(
        cls, field: Field, weights: scipy.sparse.csr_array, values: Array, dt: float
    ) -> "_Residual":
        rows = scipy.sparse.coo_array(weights)
        shape = local_size(field.space), rows.shape[0]
        pattern = scipy.sparse.coo_array((rows.data, (rows.col, rows.row)), shape=shape)
        return cls(field.space, pattern, np.ascontiguousarray(values.T), dt)

    def signal(self, t: float) -> Array:
        return self.table[min(max(round(t / self.dt), 0), len(self.table) - 1)]


def _second_difference(table: Array) -> Array:
    return np.diff(table, 2, prepend=table[:, :1], append=table[:, -1:])
