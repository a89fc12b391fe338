"""How the set-up of each feature grows with the mesh: its time and memory at two sizes.

Run it alone. Each job runs first on a tiny mesh, so that no compiler is timed, and then on a fresh
mesh of each size. The memory is the peak of Python's and NumPy's allocations, from a run of its
own; what DOLFINx, PETSc and Gmsh allocate is not in it. The growth is the cost per cell on the
large mesh over that on the small one, so it is 1 for what is linear.
"""

import argparse
import functools
import gc
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

import basix_masslump as ml
from basix_masslump import adjoint, io, meshing, wave

comm = MPI.COMM_SELF
#: A job takes a space and a folder, prepares what is not to be measured, and returns the rest.
Work = Callable[[], Any]
Job = Callable[[fem.FunctionSpace, Path], Work]
MATERIALS: dict[str, Any] = {"density": 1, "vp": 2, "vs": 1}
ELEMENT = ml.element("tetrahedron", 2, shape=(3,))


def create_space(cells: int) -> fem.FunctionSpace:
    """Return a space on a unit cube with about so many cells, of which one layer is thin."""
    n = 2 * max(2, round((cells / 48) ** (1 / 3)))
    mesh = dolfinx.mesh.create_unit_cube(comm, n, n, n)
    x = mesh.geometry.x[:, 0]
    x[np.isclose(x, 0.5)] += 0.9 / n
    return fem.functionspace(mesh, ELEMENT)


def cell_count(V: fem.FunctionSpace) -> int:
    """Return the number of cells."""
    return V.mesh.topology.index_map(3).size_global


def started(system: wave.System, **options: Any) -> wave.Dablain:
    """Return a stepper of five steps. The estimate of the stable step is left out."""
    return wave.Dablain(system, (0, 5e-4), dt=1e-4, check_dt=False, **options)


def elastic(V: fem.FunctionSpace, folder: Path) -> Work:
    """What the other jobs add to."""
    return lambda: started(wave.elastic(V, **MATERIALS))


def fitted_points(V: fem.FunctionSpace, folder: Path) -> Work:
    """One receiver for each thousand cells."""
    system = wave.elastic(V, **MATERIALS)
    points = np.random.default_rng(0).uniform(0.1, 0.9, (1 + cell_count(V) // 1000, 3))
    return lambda: wave.Receivers(system, points)


def local_steps(V: fem.FunctionSpace, folder: Path) -> Work:
    """The choice of the cells, and their operators."""
    system = wave.elastic(V, **MATERIALS)
    return lambda: started(system, local_steps=True)


def curved_cells(V: fem.FunctionSpace, folder: Path) -> Work:
    """Second-order cells, which all bend."""
    element = basix.ufl.element("Lagrange", "tetrahedron", 2, shape=(3,))
    nodes = fem.functionspace(V.mesh, element)
    x = nodes.tabulate_dof_coordinates()
    x[:, 2] += 0.05 * np.sin(3 * x[:, 0]) * np.cos(2 * x[:, 1])
    mesh = dolfinx.mesh.create_mesh(comm, nodes.dofmap.list.astype(np.int64), ufl.Mesh(element), x)
    return elastic(fem.functionspace(mesh, ELEMENT), folder)


def own_forms(V: fem.FunctionSpace, folder: Path) -> Work:
    """A stiffness with a coefficient, on the fast kernel."""
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    m = ufl.inner(u, v) * ml.dx_mass(V)
    a = (1 + x[2]) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ml.dx_stiffness(V)
    return lambda: started(wave.from_forms(m, a, kernel="fast"))


def grid(V: fem.FunctionSpace, folder: Path) -> Work:
    """A speed with about eight samples for each cell."""
    n = round(2 * cell_count(V) ** (1 / 3))
    values = np.random.default_rng(0).uniform(2, 2.1, (n, n, n))
    vp = functools.partial(wave.Grid, values, origin=(0, 0, 0), spacing=1 / (n - 1))
    return lambda: started(wave.elastic(V, density=1, vp=vp(), vs=1))


def for_waves(V: fem.FunctionSpace, folder: Path) -> Work:
    """A mesh with about as many cells as the space has."""
    corners, mesh = [(0, 0, 0), (1, 1, 1)], functools.partial(meshing.for_waves, comm)
    frequency = 1.27 * (cell_count(V) / 1000) ** (1 / 3)
    return lambda: mesh(corners, 1, frequency, ELEMENT).mesh


def attenuation(V: fem.FunctionSpace, folder: Path) -> Work:
    """A band of a decade."""
    loss = wave.Attenuation((1, 10), qp=60, qs=30)
    return lambda: started(wave.elastic(V, **MATERIALS, attenuation=loss))


def pml(V: fem.FunctionSpace, folder: Path) -> Work:
    """A layer of fixed thickness on five sides."""
    layer = wave.PML([(0.25, 0.25, 0.25), (0.75, 0.75, 2)], 2)
    return lambda: started(wave.elastic(V, **MATERIALS, pml=layer))


def elastoacoustic(V: fem.FunctionSpace, folder: Path) -> Work:
    """Water on a solid."""
    return lambda: started(wave.elastoacoustic(V, density=1, vp=2, vs=lambda x: 1.0 * (x[2] < 0.5)))


def gradient(V: fem.FunctionSpace, folder: Path) -> Work:
    """Five steps forwards and back."""
    vp = wave.Grid(np.full((8, 8, 8), 2.0), origin=(0, 0, 0), spacing=1 / 7)
    system = wave.elastic(V, density=1, vp=vp, vs=1)
    source = wave.PointSource(V, (0.3, 0.3, 0.3), np.cos, amplitude=(1, 0, 0))
    shot = system, (0, 5e-4), [source], wave.Receivers(V, [(0.3, 0.3, 0.31)])
    options: dict[str, Any] = {"wrt": "vp", "dt": 1e-4, "check_dt": False}
    return lambda: adjoint.gradient(*shot, lambda t: (t.values.sum(), t.values**0), **options)


def checkpoint(V: fem.FunctionSpace, folder: Path) -> Work:
    """Writing and reading, with the memory of attenuation."""
    stepper, path = attenuation(V, folder)(), folder / "run.ckpt"

    def work() -> None:
        io.write_checkpoint(path, stepper)
        io.read_checkpoint(path, stepper)

    return work


def snapshot(V: fem.FunctionSpace, folder: Path) -> Work:
    """The first frame, which has the mesh."""
    u = fem.Function(V)
    return lambda: io.SnapshotWriter(folder / "frames.vtkhdf", u).write(0)


JOBS = {
    job.__name__: job
    for job in (
        *(elastic, fitted_points, local_steps, curved_cells, own_forms, grid, for_waves),
        *(attenuation, pml, elastoacoustic, gradient, checkpoint, snapshot),
    )
}


def measure(job: Job, cells: int, folder: Path, *, memory: bool) -> float:
    """Return the seconds, or the peak bytes, that a job takes for each cell of a fresh mesh."""
    V = create_space(cells)
    work = job(V, folder)
    gc.collect()
    if memory:
        tracemalloc.start()
    began = time.perf_counter()
    made = work()
    cost = tracemalloc.get_traced_memory()[1] if memory else time.perf_counter() - began
    tracemalloc.stop()
    mesh = made if isinstance(made, dolfinx.mesh.Mesh) else V.mesh
    return cost / mesh.topology.index_map(3).size_global


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=6000, help="of the small mesh")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--only", choices=["time", "memory"])
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # No wave is meant to be resolved.
    sizes = args.cells, 10 * args.cells
    kinds = {"time": ("µs", 1e6), "memory": ("bytes", 1)}
    kinds = {kind: kinds[kind] for kind in kinds if args.only in (None, kind)}
    counts = "".join(f"{cell_count(create_space(size)):10,}" for size in sizes)
    print(f"{'':<16}" + "".join(f"{unit + ' per cell':>20}{'':8}" for unit, _ in kinds.values()))
    print(f"{'cells':<16}" + f"{counts}  growth" * len(kinds))
    with tempfile.TemporaryDirectory() as folder:
        for name in args.jobs:
            line = f"{name:<16}"
            measure(JOBS[name], 1, Path(folder), memory=False)
            for kind, (_, factor) in kinds.items():
                small, large = (
                    factor * measure(JOBS[name], size, Path(folder), memory=kind == "memory")
                    for size in sizes
                )
                line += f"{small:10.1f}{large:10.1f}{large / small:8.2f}"
            print(line, flush=True)


if __name__ == "__main__":
    main()
