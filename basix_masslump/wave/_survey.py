"""What to know about a set-up before running it."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from basix_masslump._cells import Geometry, format_point
from basix_masslump._parallel import halo_of, local_size
from basix_masslump._types import Array
from basix_masslump.wave._medium import NodalDamping
from basix_masslump.wave._stepping import cell_work, default_step, local_gain, stiffness_of_cells
from basix_masslump.wave._systems import (
    Field,
    KernelAction,
    System,
    cell_frequencies,
    discretisation_of,
)


@dataclass(frozen=True)
class Survey:
    """The figures of a set-up. Print it for a summary.

    Attributes:
        cells: The number of cells.
        unknowns: The number of scalar unknowns.
        dt: The default time step: 0.99 of the stable one.
        cell_steps: An estimate of the step that each cell would allow, as a piecewise constant
            `Function`. It follows from the largest eigenvalue of the cell's stiffness over the
            masses of its nodes, scaled so that the smallest value is `dt`.
        limiting_points: The centres of the ten cells with the smallest steps, worst first.
        limiting_steps: Their steps.
        error: The relative error in wave speed that counts as resolved.
        max_frequency: The highest frequency that every cell resolves to that error. It is NaN
            for forms whose wave speeds cannot be told.
        cell_frequencies: That frequency cell by cell, as a piecewise constant `Function`.
        memory: The bytes that the system and a stepper hold during a run, over all ranks. The
            mesh, the function space and the traces come on top.
        local_dt: The default time step with `local_steps=True`.
        local_gain: The factor by which local steps should make the time loop faster.
        cell_work: What each cell costs under local steps, as a piecewise constant `Function`: the
            weights for `io.balance`.
    """

    cells: int
    unknowns: int
    dt: float
    cell_steps: fem.Function
    limiting_points: Array
    limiting_steps: Array
    error: float
    max_frequency: float
    cell_frequencies: fem.Function
    memory: int
    local_dt: float = math.nan
    local_gain: float = 1.0
    cell_work: fem.Function | None = None

    def __str__(self) -> str:
        limits = zip(self.limiting_steps[:3], self.limiting_points)
        return "\n".join(
            [
                f"cells      {self.cells:,}",
                f"unknowns   {self.unknowns:,}",
                f"memory     {self.memory / 1e6:,.1f} MB, beside the mesh",
                f"frequency  up to {self.max_frequency:.3g} (dispersion error {self.error:g})",
                f"time step  {self.dt:.4g}, set by the cells at",
                *(f"           {format_point(x)}: {dt:.3g}" for dt, x in limits),
                f"local step {self.local_dt:.4g}, for a run {self.local_gain:.1f} times as fast",
            ]
        )


def survey(system: System, *, order: int = 4, error: float = 1e-3) -> Survey:
    """Report size, time step, limiting cells, resolved frequency and memory. Collective.

    The frequency applies `analysis.elements_per_wavelength`, which holds for near-regular cells, to
    each cell's volume and slowest mean speed. Flat cells resolve less than that.

    Args:
        system: The system.
        order: The order of the time stepping.
        error: The relative error in wave speed that counts as resolved. After n wavelengths it has
            grown to a phase error of `2 pi n error`.
    """
    discretisation = discretisation_of(system)
    V, comm = system.function_space, system.function_space.mesh.comm
    geometry = Geometry(V.mesh)
    frequencies = np.full(geometry.owned, np.nan)
    for field in discretisation.fields:
        frequencies[field.cells] = cell_frequencies(field, field.cells, error, order)
    with np.errstate(divide="ignore"):
        steps = 1 / np.sqrt(np.max(stiffness_of_cells(discretisation), axis=0))
    dt = default_step(system, order)
    if (shortest := comm.allreduce(steps.min(initial=np.inf), MPI.MIN)) < np.inf:
        steps *= dt / shortest
    worst = np.argsort(steps)[:10].astype(np.int32)
    table = np.column_stack([steps[worst], geometry.vertices(worst).mean(axis=1)])
    table = np.vstack(comm.allgather(table))
    table = table[np.argsort(table[:, 0])[:10]]
    constants = fem.functionspace(V.mesh, ("DG", 0))
    return Survey(
        cells=V.mesh.topology.index_map(geometry.dim).size_global,
        unknowns=comm.allreduce(sum(_unknowns(field) for field in discretisation.fields)),
        dt=dt,
        cell_steps=_cell_function(constants, "step", steps),
        limiting_points=table[:, 1:],
        limiting_steps=table[:, 0],
        error=error,
        max_frequency=float(np.min(comm.allgather(frequencies.min(initial=np.inf)))),
        cell_frequencies=_cell_function(constants, "frequency", frequencies),
        memory=comm.allreduce(sum(_memory(field, order) for field in discretisation.fields)),
        local_dt=default_step(system, order, True),
        local_gain=local_gain(system, order),
        cell_work=_cell_function(constants, "work", cell_work(discretisation)),
    )


def _cell_function(space: fem.FunctionSpace, name: str, values: Array) -> fem.Function:
    function = fem.Function(space, name=name, dtype=space.mesh.geometry.x.dtype)
    function.x.array[space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function


def _unknowns(field: Field) -> int:
    return int(np.count_nonzero(field.mass[:, 0])) * field.block


def _memory(field: Field, order: int) -> int:
    V, unknowns, action = field.space, _unknowns(field), field.stiffness
    held = 8 * local_size(V) + field.mass.nbytes + field.cells.nbytes  # with the stepper's Function
    if isinstance(field.damping, NodalDamping):
        held += 20 * field.damping.sparse(local_size(V)).nnz + 12 * local_size(V)
    cells = len(field.cells) * V.dofmap.list.shape[1]
    if not isinstance(action, KernelAction):
        # The scheme's vectors and the action's; the moduli, and the packed coefficients.
        return held + 7 * 8 * local_size(V) + 8 * cells * (4 + V.dofmap.bs)
    real = action.library.dtype.itemsize
    vectors = real * unknowns * (4 if order > 2 else 3) + real * unknowns // field.block
    numbering = 4 * halo_of(V).count + 4 * cells + 9 * len(field.cells)
    remembered = field.force.nbytes(field) if field.force else 0
    stiffness = sum(g.nbytes for g in action.groups) + sum(term.nbytes for term in action.terms)
    return held + vectors + numbering + remembered + stiffness
