"""The cost of a gradient in forward runs, its memory against the steps, and a new system's cost.

Run it alone. The memory is the peak of Python's and NumPy's allocations during the call.
"""

import argparse
import tracemalloc
import warnings
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from measuring import time_in_turns

import basix_masslump as ml
from basix_masslump import adjoint, lattice, wave


def energy(traces: wave.Traces) -> tuple[float, np.ndarray]:
    """Return a misfit against silence."""
    return np.vdot(traces.values, traces.values) / 2, traces.values


class Shot:
    """A shot in a unit box of gridded materials, with absorbing sides and in float32."""

    def __init__(self, dim: int, elastic: bool, cells: int):
        create = lattice.create_box if dim == 3 else lattice.create_rectangle
        mesh = create(MPI.COMM_WORLD, [np.zeros(dim), np.ones(dim)], 1 / cells)
        element = ml.element(mesh.topology.cell_name(), 3, shape=(dim,) * elastic)
        self.V, self.sides = fem.functionspace(mesh, element), wave.buried_facets(mesh)
        speed = np.broadcast_to(np.linspace(1.5, 1, 40), (40,) * dim)
        speeds = {"vp": 1.8 * speed, "vs": speed} if elastic else {"speed": speed}
        self.speeds: dict[str, Any] = {
            n: wave.Grid(c, origin=0, spacing=1 / 39) for n, c in speeds.items()
        }
        self.system, top = self.build(), np.full((50, dim), 0.9)
        top[:, 0], amplitude = np.linspace(0.1, 0.9, 50), np.ones(dim) if elastic else 1
        self.receivers, wavelet = wave.Receivers(self.V, top), wave.Ricker(cells / 5)
        self.sources = [wave.PointSource(self.V, np.full(dim, 0.47), wavelet, amplitude=amplitude)]
        self.dt = 0.99 * wave.stable_step(self.system, rtol=1e-3)
        self.field = 4 * self.system.mass.local_size

    def build(self) -> wave.System:
        """Return the system, with its stable step known."""
        equation = wave.elastic if self.V.value_shape else wave.acoustic
        system = equation(self.V, density=1, **self.speeds, absorbing=self.sides, dtype=np.float32)
        wave.stable_step(system, rtol=1e-3)
        return system

    def forward(self, steps: int) -> None:
        """Run the shot."""
        stepper = wave.Dablain(self.system, (0, steps * self.dt), sources=self.sources)
        stepper.run(self.receivers, progress=False)

    def gradient(self, steps: int, fields: float) -> None:
        """Find the gradient by all speeds, with memory for so many copies of the field."""
        shot = self.system, (0, steps * self.dt), self.sources, self.receivers, energy
        adjoint.gradient(*shot, wrt=self.speeds, memory=fields * self.field)


def costs(shot: Shot, steps: int) -> str:
    """Return a row of the table."""
    jobs = {
        "forward": lambda: shot.forward(steps),
        "stored": lambda: shot.gradient(steps, np.inf),
        "checkpoints": lambda: shot.gradient(steps, 30),
        "system": shot.build,
    }
    shot.gradient(10, np.inf)  # This compiles.
    forward, *others = time_in_turns(jobs, rounds=3, turn=0, patience=1.5).values()
    return f"{shot.field // 4:10,}{forward:11.2f} s" + "".join(
        f"{t / forward:13.2f}" for t in others
    )


def main() -> None:
    """Run the benchmark."""
    warnings.filterwarnings("ignore", ".*injects next to nothing")  # The runs that only compile.
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=8, help="along an edge in 3D; 7 times in 2D")
    parser.add_argument("--steps", type=int, default=1500)
    args = parser.parse_args()
    print(f"{args.steps} steps. The last columns count forward runs; the aims are 3, 4.5 and 0.1.")
    print(f"{'':12}{'unknowns':>10}{'forward':>13}{'stored':>13}{'checkpoints':>13}{'system':>13}")
    for dim, elastic in (3, True), (3, False), (2, True), (2, False):
        shot = Shot(dim, elastic, args.cells * (1 if dim == 3 else 7))
        print(f"{dim}D {'elastic' if elastic else 'acoustic':9}{costs(shot, args.steps)}")
    print(f"\nPeak memory in copies of the field\n{'steps':>8}{'stored':>10}{'memory for 60':>16}")
    for steps in args.steps // 2, args.steps, 4 * args.steps:
        peaks = []
        for fields in np.inf, 60:
            tracemalloc.start()
            shot.gradient(steps, fields)
            peaks.append(tracemalloc.get_traced_memory()[1] / shot.field)
            tracemalloc.stop()
        print(f"{steps:8}{peaks[0]:10.0f}{peaks[1]:16.0f}")


if __name__ == "__main__":
    main()
