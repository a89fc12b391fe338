"""Measure what a whole run costs, for elastic waves on tetrahedra of degree 3.

Run each measurement in a process of its own, and `ranks` under mpirun.
"""

import argparse
import os
import resource
import tempfile
import time

from mpi4py import MPI

import numpy as np
import problems
import scipy.sparse
from dolfinx import fem, graph
from dolfinx.mesh import CellType, GhostMode, create_cell_partitioner
from measuring import time_in_turns

import basix_masslump as ml
from basix_masslump import wave

ELEMENT = ml.definition("tetrahedron", 3)
STEPS = 10


def elastic_space(cells: float, comm: MPI.Comm = MPI.COMM_SELF) -> fem.FunctionSpace:
    """Return the space on a new mesh."""
    return problems.space(problems.tiled_mesh(comm, 3, cells), ELEMENT, elastic=True)


def peak_memory() -> int:
    """Return the most bytes that this process has held."""
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def setup(cells: int) -> None:
    """Time from the mesh to the first step, with a warm cache, and the peak memory."""
    wave.Dablain(problems.system(elastic_space(1)), (0, 1))
    libraries = peak_memory()
    mesh = problems.tiled_mesh(MPI.COMM_SELF, 3, cells)
    clock = [time.perf_counter()]
    V = problems.space(mesh, ELEMENT, elastic=True)
    clock.append(time.perf_counter())
    system = problems.system(V)
    clock.append(time.perf_counter())
    source = wave.PointSource(V, (0.5, 0.5, 0.5), wave.Ricker(1), amplitude=(0, 0, 1))
    stepper = wave.Dablain(system, (0, 100), sources=[source])
    clock.append(time.perf_counter())
    job = {"step": lambda: stepper.run(until=stepper.t + STEPS * stepper.dt, progress=False)}
    step = time_in_turns(job)["step"] / STEPS
    space, build, start = np.diff(clock) / step
    peak, unknowns = peak_memory(), system.mass.size
    print(
        f"{problems.cell_count(mesh):,} cells, {system.mass.size // 3:,} nodes, step {step:.3f} s"
    )
    print(f"set-up: {space + build + start:.0f} steps", end=" ")
    print(f"(function space {space:.0f}, system {build:.0f}, source and stepper {start:.0f})")
    print(f"peak memory of the process: {peak / unknowns:.0f} bytes per unknown,", end=" ")
    print(f"{(peak - libraries) / unknowns:.0f} without the libraries' {libraries / 1e6:.0f} MB")


def size(cells: int) -> None:
    """Time per cell on a mesh ten times larger."""
    spaces = {name: elastic_space(n) for name, n in (("small", cells), ("large", 10 * cells))}
    jobs = {name: problems.stepping(problems.system(V), steps=3) for name, V in spaces.items()}
    per_cell = []
    for V, seconds in zip(spaces.values(), time_in_turns(jobs, turn=3, patience=60).values()):
        per_cell.append(1e9 * seconds / 3 / problems.cell_count(V.mesh))
        print(f"{problems.cell_count(V.mesh):,} cells: {per_cell[-1]:.0f} ns per cell and step")
    print(f"ratio {per_cell[1] / per_cell[0]:.2f}")


def ranks(cells: int) -> None:
    """All ranks against one, on the same mesh."""
    comm = MPI.COMM_WORLD
    together = problems.stepping(problems.system(elastic_space(cells, comm)), steps=STEPS)
    if comm.rank == 0:
        alone = problems.stepping(problems.system(elastic_space(cells)), steps=STEPS)

    def first_rank_only() -> None:
        if comm.rank == 0:
            alone()
        waiting = comm.Ibarrier()
        while not waiting.Test():  # A spinning rank would take its share of the processor.
            time.sleep(1e-3)

    # No rank may decide by its own clock how often to call a collective job.
    jobs = {"one": first_rank_only, "many": together}
    one, many = time_in_turns(jobs, rounds=9, turn=0, patience=np.inf).values()
    if comm.rank == 0:
        print(f"step: {one / STEPS:.4f} s on one rank, {many / STEPS:.4f} s on {comm.size}")
        print(f"speed-up {one / many:.2f}")


def points(cells: int) -> None:
    """Ten thousand moment sources, each with its own rupture time, or as many receivers."""
    V, rng = elastic_space(cells), np.random.default_rng(0)
    system, x = problems.system(V), rng.random((10_000, 3)) * V.mesh.geometry.x.max(axis=0)
    started = time.perf_counter()
    moment, delay = wave.moment_tensor(0, 60, 90), rng.random(len(x))
    sources = [wave.MomentSource(V, x, wave.Gaussian(1), moment=moment, delay=delay)]
    middle = time.perf_counter()
    receivers = wave.Receivers(V, x)
    print(
        f"set-up: sources {middle - started:.1f} s, receivers {time.perf_counter() - middle:.1f} s"
    )
    jobs = {
        "plain": problems.stepping(system, steps=STEPS),
        "sources": problems.stepping(system, steps=STEPS, sources=sources),
        "receivers": problems.stepping(system, steps=STEPS, receivers=receivers),
    }
    seconds = time_in_turns(jobs, rounds=12, patience=30)
    for name in "sources", "receivers":
        extra = seconds[name] / seconds["plain"] - 1
        print(f"{name} add {extra:.1%} to a step on {problems.cell_count(V.mesh):,} cells")


def compile(cells: int) -> None:
    """The first compile of the elastic kernels."""
    mesh = problems.tiled_mesh(MPI.COMM_SELF, 3, 1)
    for element in ml.definitions("tetrahedron")[1:]:
        V = problems.space(mesh, element, elastic=True)
        problems.system(V)  # so that FFCx has the mass form
        with tempfile.TemporaryDirectory() as empty:
            os.environ["MASSLUMP_CACHE_DIR"] = empty
            started = time.perf_counter()
            problems.system(V)
            print(f"{element.name}: {time.perf_counter() - started:.1f} s")
            del os.environ["MASSLUMP_CACHE_DIR"]


def ghosts(cells: int) -> None:
    """The shared nodes and neighbours of DOLFINx's partitions into many parts."""
    V = elastic_space(cells)
    dofmap, vertices = V.dofmap.list, V.mesh.geometry.dofmaps[0].astype(np.int64)
    partition = create_cell_partitioner(graph.partitioner(), GhostMode.none, 2)
    print("parts  most cells  most shared nodes  most neighbours")
    for count in 8, 32, 128:
        part = partition(MPI.COMM_SELF, count, [CellType.tetrahedron], [vertices.ravel()]).array
        touches = scipy.sparse.csr_array(
            (np.ones(dofmap.size), (dofmap.ravel(), np.repeat(part, dofmap.shape[1])))
        ).sign()
        shared = touches[touches.sum(axis=1) > 1]
        neighbours = (shared.T @ shared).sign().sum(axis=1).max() - 1
        most_cells, most_shared = np.bincount(part).max(), shared.sum(axis=0).max()
        print(f"{count:5} {most_cells:11} {most_shared:18.0f} {neighbours:16.0f}")


def main(argv: list[str] | None = None) -> None:
    """Run one measurement."""
    choices = {f.__name__: f for f in (setup, size, ranks, points, compile, ghosts)}
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name:9}{f.__doc__}" for name, f in choices.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("measurement", choices=choices)
    parser.add_argument("--cells", type=int, default=100_000, help="about how many cells")
    args = parser.parse_args(argv)
    choices[args.measurement](args.cells)


if __name__ == "__main__":
    main()
