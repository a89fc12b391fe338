"""The largest stable time step, from the largest eigenvalue of M^-1 K."""

import itertools
import math
from collections.abc import Generator

from mpi4py import MPI

import numpy as np
import scipy.linalg

from basix_masslump._cells import Geometry
from basix_masslump._parallel import local_size, parts
from basix_masslump._types import Array
from basix_masslump.analysis import stability_limit
from basix_masslump.wave._stepping._sweep import Sweep
from basix_masslump.wave._systems import System, require_system

#: The diagonal and off-diagonal entries of Lanczos's tridiagonal matrix, a pair at a time.
Lanczos = Generator[tuple[float, float], None, None]


def stable_step(system: System, order: int = 4, *, rtol: float = 1e-4) -> float:
    """Return the largest time step at which Dablain's scheme is stable. Collective.

    It comes from Lanczos's method, takes 50 to 200 products with the stiffness, errs on the small
    side, and is the same on any number of ranks. Damping does not change it.

    Args:
        system: The system.
        order: The order of the scheme: 2, 4, 6 or 8.
        rtol: A bound on the relative error.
    """
    require_system(system)
    limit = stability_limit(order)
    if not 0 < rtol < 1:
        raise ValueError(f"rtol must lie between 0 and 1, not {rtol!r}.")
    if rtol not in system._eigenvalues:
        # The step goes as the root of the eigenvalue, which halves the relative error.
        system._eigenvalues[rtol] = _largest_eigenvalue(system, 2 * rtol)
    eigenvalue = system._eigenvalues[rtol]
    return math.sqrt(limit / eigenvalue) if eigenvalue > 0 else math.inf


def default_step(system: System, order: int) -> float:
    """Return 0.99 of the stable step, which under that margin needs only three digits."""
    return 0.99 * stable_step(system, order, rtol=1e-3)


def require_stable(system: System, order: int, dt: float) -> None:
    """Refuse a step above the stable one."""
    if dt > stable_step(system, order, rtol=1e-3) and dt > (limit := stable_step(system, order)):
        raise ValueError(
            f"dt = {dt:.6g} is above the stable step of order {order}, which is {limit:.6g}. "
            "Leave dt out, or see in wave.survey(system) which cells set the limit."
        )


def _largest_eigenvalue(system: System, rtol: float) -> float:
    """Return the largest Ritz value plus its residual, once that is small enough.

    Ritz values approach from below and can stall on the way, so a small change proves nothing.
    """
    if system.function_space.mesh.comm.allreduce(len(system._held)) == system.mass.size:
        return 0.0
    diagonal, off_diagonal = [], []
    lanczos = _fused_lanczos(system) if system._kernel else _petsc_lanczos(system)
    for alpha, beta in itertools.islice(lanczos, 10_000):
        if not math.isfinite(alpha + beta):
            raise FloatingPointError("The stiffness gives values that are not finite.")
        diagonal.append(alpha)
        off_diagonal.append(beta)
        unit, top = abs(diagonal[0]) or 1.0, len(diagonal) - 1
        value, vector = scipy.linalg.eigh_tridiagonal(
            np.divide(diagonal, unit),
            np.divide(off_diagonal[:-1], unit),
            select="i",
            select_range=(top, top),
        )
        ritz, residual = unit * float(value[0]), abs(beta * float(vector[-1, 0]))
        # An early estimate can settle before a mode in a few small cells has grown into view.
        if residual <= rtol * abs(ritz) and (top >= 20 or beta <= 1e-10 * abs(ritz)):
            return ritz + residual
    raise RuntimeError(f"The largest eigenvalue did not converge to {rtol:g}; ask for less.")


def _start_vector(system: System) -> Array:
    """Return noise that depends on position alone, of unit length in the M inner product.

    Dividing by the root of the mass gives the modes of small cells, the highest, their full share.
    """
    V, comm = system.function_space, system.function_space.mesh.comm
    geometry, coordinates = Geometry(V.mesh), V.mesh.geometry.x
    low = np.min(comm.allgather(coordinates.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(comm.allgather(coordinates.max(axis=0, initial=-np.inf)), axis=0)
    # Hundreds of radians between neighbouring nodes, yet round-off in a position barely shows.
    wavenumber = 200 * system.mass.size ** (1 / geometry.dim) / float((high - low).max())
    slopes = wavenumber * np.array([1.0, 0.7548776662, 0.5698402910])
    noise = np.zeros(local_size(V))
    for number, part in enumerate(parts(V)):
        points = np.asarray(part.element.basix_element.points, dtype=np.float64)
        phase = noise.reshape(-1, part.block)[:, 0]
        for cells in geometry.chunks(ghosts=True):
            x = geometry.positions(cells, points) - low[:, None, None]
            values = np.tensordot(slopes, x * (1 + x / (high - low).max()), axes=1) + number + 1
            phase[part.dofmap[cells]] = np.resize(values.T, part.dofmap.shape[1:] + cells.shape).T
    block = V.dofmap.index_map_bs
    phases = noise[: system.mass.local_size].reshape(-1, block)
    phases[:] = phases[:, :1] * np.sqrt(1 + np.arange(block))
    start = phases.ravel()
    np.sin(start, out=start)
    start[system._held] = 0
    start /= np.sqrt(comm.allreduce(start @ start) * system.mass.array_r)
    return start


def _petsc_lanczos(system: System) -> Lanczos:
    mass = system.mass
    vectors = q, previous, w = [mass.duplicate() for _ in range(3)]
    try:
        q.array_w[:], previous.array_w[:], beta = _start_vector(system), 0, 0.0
        while True:
            system.stiffness.mult(q, w)
            alpha = w.dot(q)
            w.pointwiseDivide(w, mass)
            w.array[system._held] = 0
            w.maxpy([-alpha, -beta], [q, previous])
            previous.pointwiseMult(w, mass)
            beta = math.sqrt(previous.dot(w))
            yield alpha, beta
            w.scale(1 / beta)
            q, previous, w = w, q, previous
    finally:
        for vector in vectors:
            vector.destroy()


def _fused_lanczos(system: System) -> Lanczos:
    """The same recurrence in the kernel's sweeps. Its vectors keep their lengths, near one."""
    start = _start_vector(system)
    sweep = Sweep(system)
    c, pointer = sweep.library.c, sweep.library.pointer

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        local = c.mass_dot(sweep.owned, pointer(sweep.inverse_mass), pointer(a), pointer(b))
        return sweep.comm.allreduce(local, MPI.SUM)

    q, w = sweep.vector(), sweep.vector()
    sweep.put(start, q, 1 / math.sqrt(sweep.mass_scale))
    del start
    # One plain product finds the unit of the eigenvalues, to keep float32 in range.
    sweep.run(q, sweep.update(keep=0, gain=1, u=w, out=w), w)
    unit = abs(dot(q, w)) / sweep.mass_scale or 1.0
    length, keep = 1.0, 0.0
    while True:
        gain = 1 / (length * unit * sweep.mass_scale)
        sweep.run(q, sweep.update(keep=keep, gain=gain, u=w, out=w), w)
        alpha = dot(q, w) / length
        c.add_multiple(len(w) // sweep.block, -alpha / length, pointer(q), pointer(w))
        beta = math.sqrt(dot(w, w))
        yield alpha * unit, beta * unit
        q, w, length, keep = w, q, beta, -beta / length
