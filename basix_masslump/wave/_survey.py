"""What to know about a set-up before running it."""

import itertools
import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from basix_masslump._cells import (
    Geometry,
    barycentric_gradients,
    edges,
    format_point,
    volume_factor,
)
from basix_masslump._types import Array
from basix_masslump.analysis import elements_per_wavelength
from basix_masslump.reference import definition_of
from basix_masslump.wave._medium import christoffel
from basix_masslump.wave._stepping import default_step
from basix_masslump.wave._systems import Physics, System, require_system


@dataclass(frozen=True)
class Survey:
    """The figures of a set-up. Print it for a summary.

    Attributes:
        cells: The number of cells.
        unknowns: The number of scalar unknowns.
        dt: The default time step: 0.99 of the stable one.
        cell_steps: An estimate of the step that each cell would allow, as a piecewise constant
            `Function`: the cell's narrowest width over its fastest speed, scaled so that the
            smallest value is `dt`.
        limiting_points: The centres of the ten cells with the smallest steps, worst first.
        limiting_steps: Their steps.
        error: The relative error in wave speed that counts as resolved.
        max_frequency: The highest frequency that every cell resolves to that error.
        cell_frequencies: That frequency cell by cell, as a piecewise constant `Function`.
        memory: The bytes that the system and a stepper hold during a run, over all ranks. The
            mesh, the function space and the traces come on top.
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
            ]
        )


def survey(system: System, *, order: int = 4, error: float = 1e-3) -> Survey:
    """Report size, time step, limiting cells, resolved frequency and memory. Collective.

    The frequency applies `analysis.elements_per_wavelength`, which holds for near-regular cells, to
    each cell's volume and slowest mean speed. Flat cells resolve less than that.

    Args:
        system: A system from one of the built-in equations.
        order: The order of the time stepping.
        error: The relative error in wave speed that counts as resolved. After n wavelengths it has
            grown to a phase error of `2 pi n error`.
    """
    require_system(system)
    if system._physics is None:
        raise ValueError(
            "A system from forms does not know its wave speeds. wave.stable_step gives its step."
        )
    V, comm = system.function_space, system.function_space.mesh.comm
    geometry = Geometry(V.mesh)
    resolution = elements_per_wavelength(definition_of(V), error=error, order=order)
    steps, frequencies = np.empty((2, geometry.owned))
    for cells in geometry.chunks():
        sides = edges(geometry.vertices(cells))
        slowest, fastest = _speeds(system._physics, cells, geometry.gdim)
        steps[cells] = 1 / (fastest * np.linalg.norm(barycentric_gradients(sides), 2, axis=(1, 2)))
        size = (volume_factor(sides) / math.factorial(geometry.dim)) ** (1 / geometry.dim)
        frequencies[cells] = slowest / (resolution * size)
    dt = default_step(system, order)
    steps *= dt / comm.allreduce(steps.min(initial=np.inf), MPI.MIN)
    worst = np.argsort(steps)[:10].astype(np.int32)
    table = np.column_stack([steps[worst], geometry.vertices(worst).mean(axis=1)])
    table = np.vstack(comm.allgather(table))
    table = table[np.argsort(table[:, 0])[:10]]
    constants = fem.functionspace(V.mesh, ("DG", 0))
    return Survey(
        cells=V.mesh.topology.index_map(geometry.dim).size_global,
        unknowns=system.mass.size,
        dt=dt,
        cell_steps=_cell_function(constants, "step", steps),
        limiting_points=table[:, 1:],
        limiting_steps=table[:, 0],
        error=error,
        max_frequency=float(comm.allreduce(frequencies.min(initial=np.inf), MPI.MIN)),
        cell_frequencies=_cell_function(constants, "frequency", frequencies),
        memory=comm.allreduce(_memory(system, system._physics, order)),
    )


def _speeds(physics: Physics, cells: np.ndarray, gdim: int) -> tuple[Array, Array]:
    """Return the slowest and fastest speeds, sought along the axes and diagonals."""
    directions = np.array(list(itertools.product((1, 0, -1), repeat=gdim)))[: 3**gdim // 2]
    if physics.name != "anisotropic":
        directions = directions[:1]
    normals = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    matrices = christoffel(physics.name, physics.specific_moduli[cells, None], normals)
    speeds = np.sqrt(np.linalg.eigvalsh(matrices))
    return speeds.min(axis=(1, 2)), speeds.max(axis=(1, 2))


def _cell_function(space: fem.FunctionSpace, name: str, values: Array) -> fem.Function:
    function = fem.Function(space, name=name, dtype=space.mesh.geometry.x.dtype)
    function.x.array[space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function


def _memory(system: System, physics: Physics, order: int) -> int:
    V, unknowns, moduli = system.function_space, system.mass.local_size, physics.specific_moduli
    held = 2 * 8 * unknowns + moduli.nbytes  # M and the stepper's Function
    if system.damping is not None:
        entries = system.damping.getInfo(system.damping.InfoType.LOCAL)["nz_used"]
        held += int(20 * entries) + 12 * unknowns
    if system._kernel is None:
        # Four vectors of the scheme and two of the action; the moduli, and the packed coefficients.
        points = V.dofmap.list.shape[1]
        return held + 6 * 8 * unknowns + 8 * points * (2 * moduli.size + len(moduli) * V.dofmap.bs)
    real, nodes = system._kernel.library.dtype.itemsize, unknowns // V.dofmap.bs
    vectors = real * unknowns * (4 if order > 2 else 3) + (real + 5) * nodes
    return held + vectors + system._kernel.batches.nbytes + 2 * V.dofmap.list.nbytes
