"""The cost of reading a mesh, and of setting up on the same mesh again, as an inversion does.

Run it alone or under mpirun. The memory is the peak of Python's and NumPy's allocations on rank 0,
for each cell of the whole mesh; what DOLFINx allocates is not in it.
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np

import basix_masslump as ml
from basix_masslump import io, wave

comm = MPI.COMM_WORLD


def report(what: str, job: Callable[[], object], repeats: int = 1) -> None:
    """Print the least time that a job takes."""
    seconds = []
    for _ in range(repeats):
        comm.barrier()
        started = time.perf_counter()
        job()
        seconds.append(comm.allreduce(time.perf_counter() - started, MPI.MAX))
    if comm.rank == 0:
        print(f"{what:<32}{min(seconds):9.4f} s")


def write(folder: Path, n: int) -> None:
    """Write a tagged cube in two formats."""
    geometry = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, n, n, n).geometry
    cells, tags = [("tetra", geometry.dofmaps[0])], [np.ones(6 * n**3, dtype=np.int32)]
    meshio.write(folder / "cube.xdmf", meshio.Mesh(geometry.x, cells, {}, {"material": tags}))
    mesh = meshio.Mesh(geometry.x, cells, {}, {"gmsh:physical": tags, "gmsh:geometrical": tags})
    meshio.write(folder / "cube.msh", mesh, file_format="gmsh22", binary=False)


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cubes", type=int, default=40, help="along an edge, of six cells each")
    n = parser.parse_args().cubes
    with tempfile.TemporaryDirectory() as name:
        folder = Path(comm.bcast(name))
        if comm.rank == 0:
            print(f"{6 * n**3:,} cells on {comm.size} ranks")
            write(folder, n)
        for path in folder / "cube.xdmf", folder / "cube.msh":
            report(f"read {path.suffix}", lambda: io.read_mesh(path, comm))  # noqa: B023
            tracemalloc.start()
            mesh = io.read_mesh(path, comm).mesh
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            if comm.rank == 0:
                print(f"{'':<32}{peak / (6 * n**3):9.0f} bytes a cell")
    V = dolfinx.fem.functionspace(mesh, ml.element("tetrahedron", 1))
    points = np.random.default_rng(0).random((100, 3))
    report("100 receivers, the first time", lambda: wave.Receivers(V, points))
    report("100 receivers again", lambda: wave.Receivers(V, points), 5)
    report("a system again", lambda: wave.acoustic(V, density=1, speed=1), 3)


if __name__ == "__main__":
    main()
