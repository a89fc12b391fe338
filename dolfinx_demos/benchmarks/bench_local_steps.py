"""Time local steps against the global step, for elastic waves on tetrahedra of degree 3.

Name mesh files to add them to the Gmsh cubes. Under mpirun, all ranks are timed against one on a
cube whose small cells lie in one corner, with the usual partition and with a weighted one.
"""

import argparse
import logging
import time
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
import problems
from dolfinx.mesh import Mesh
from measuring import time_in_turns

import basix_masslump as ml
from basix_masslump import io, lattice, wave
from support.gmsh_meshes import unstructured_box

CUBE, STEPS = [(0, 0, 0), (1, 1, 1)], 8


def elastic(mesh: Mesh, dtype: str) -> wave.System:
    """Return the system on a new space."""
    V = problems.space(mesh, ml.definition("tetrahedron", 3), elastic=True)
    return wave.elastic(V, density=1, vp=1.732, vs=1, dtype=dtype)


def stepping(system: wave.System, local_steps: bool) -> tuple[Callable[[], object], float]:
    """Return a job that takes some steps, and the time that they cover."""
    x = system.function_space.mesh.geometry.x
    size = system.function_space.mesh.comm.allreduce(np.abs(x).max(initial=0), MPI.MAX)
    stepper = wave.Dablain(system, (0, 1e3 * size), u0=lambda x: x / size, local_steps=local_steps)
    span = STEPS * stepper.dt
    return lambda: stepper.run(until=stepper.t + span, progress=False), span


def compare(name: str, mesh: Mesh, dtype: str) -> None:
    """Print a row of the table."""
    jobs, spans, set_up = {}, [], []
    for kind in "global", "local":
        started = time.perf_counter()
        system = elastic(mesh, dtype)
        jobs[kind], span = stepping(system, kind == "local")
        set_up.append(time.perf_counter() - started)
        spans.append(span)
    slow, fast = np.divide(list(time_in_turns(jobs, rounds=4).values()), spans)
    print(
        f"{name:24} {problems.cell_count(mesh):8,} {spans[1] / spans[0]:6.2f} "
        f"{wave.survey(system).local_gain:10.2f} {slow / fast:9.2f} {set_up[1] / set_up[0]:7.2f}"
    )


def ranks(size: float, dtype: str) -> None:
    """Print the speed of all ranks over that of one."""

    def cube(comm: MPI.Comm) -> Mesh:
        mesh = unstructured_box(comm, CUBE, size)
        radius = mesh.geometry.x.max(axis=1, keepdims=True)
        mesh.geometry.x[:] *= np.minimum(1, 0.15 + 0.85 * (radius / 0.55) ** 2)
        return mesh

    comm = MPI.COMM_WORLD
    usual = elastic(cube(comm), dtype)
    weighted = elastic(io.balance(usual.function_space.mesh, wave.survey(usual).cell_work), dtype)
    alone = stepping(elastic(cube(MPI.COMM_SELF), dtype), True)[0]

    def apart(count: int) -> None:
        if comm.rank < count:
            alone()
        waiting = comm.Ibarrier()
        while not waiting.Test():  # A spinning rank would take its share of the processor.
            time.sleep(1e-3)

    jobs = {
        "one": lambda: apart(1),
        "each": lambda: apart(comm.size),
        "usual": stepping(usual, True)[0],
        "weighted": stepping(weighted, True)[0],
    }
    # No rank may decide by its own clock how often to call a collective job.
    one, each, *many = time_in_turns(jobs, rounds=15, turn=0, patience=np.inf).values()
    if comm.rank == 0:
        print(f"{comm.size} ranks against one: {one / many[0]:.2f}, weighted {one / many[1]:.2f}")
        print(f"ranks that share nothing: {comm.size * one / each:.2f}")


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="further meshes")
    parser.add_argument("--size", type=float, default=0.05, help="of the unit cubes' cells")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    options = parser.parse_args()
    logging.disable(logging.WARNING)  # The advice to take local steps.
    comm, size = MPI.COMM_WORLD, options.size
    if comm.size > 1:
        ranks(size, options.dtype)
        return
    stepping(elastic(lattice.create_box(comm, CUBE, 1), options.dtype), True)  # Compile.
    print(f"{'mesh':24} {'cells':>8} {'step':>6} {'predicted':>10} {'measured':>9} {'set-up':>7}")
    cubes = {
        "lattice": lambda: lattice.create_box(comm, CUBE, 1.4 * size),
        "Gmsh, default": lambda: unstructured_box(comm, CUBE, size, optimiser="default"),
        "Gmsh, with a pore": lambda: unstructured_box(
            comm, CUBE, size, optimiser="default", pore=(0.43, 0.52, 0.47, size / 13)
        ),
        "Gmsh, not optimised": lambda: unstructured_box(comm, CUBE, size, optimiser="none"),
    }
    for name, create in cubes.items():
        compare(name, create(), options.dtype)
    for path in options.files:
        compare(path.name, io.read_mesh(path, comm).mesh, options.dtype)


if __name__ == "__main__":
    main()
