"""Check that a PML lasts: start from noise, and follow the field over many steps.

Each line gives the field's largest root mean square in each fifth of a run, over the first. Noise
holds every mode, and those of the mesh's own scale stay in the box for long.
"""

import argparse

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import basix_masslump as ml
from basix_masslump import wave

CASES = "half-space", "soft layer", "plate", "corner"


def rough_box(counts: tuple[int, ...], jitter: float) -> mesh.Mesh:
    """Return a box of cells of size 1/4, whose inner vertices are moved by a share of that."""
    ends = [np.zeros(len(counts)), np.array(counts, dtype=float)]
    box = (mesh.create_rectangle if len(counts) == 2 else mesh.create_box)(
        MPI.COMM_SELF, ends, counts
    )
    x = box.geometry.x[:, : len(counts)]
    inner = (x > 0.5) & (x < ends[1] - 0.5)
    x[:] = (x + inner * np.random.default_rng(0).uniform(-jitter, jitter, x.shape)) / 4
    return box


def create_system(case: str) -> wave.System:
    """Return a system with a free top, and four cells of layer on its other sides or some."""
    if case == "corner":
        V = fem.functionspace(rough_box((6, 6, 6), 0.24), ml.element("tetrahedron", 2, shape=(3,)))
        pml, loss = (
            wave.PML([(1, 1, 1), (9, 9, 9)], 0.4),
            wave.Attenuation((0.1, 1), qp=200, qs=100),
        )
        return wave.elastic(V, density=1, vp=1.8, vs=1, pml=pml, attenuation=loss, dtype=np.float32)
    box = rough_box((14, 4 if case == "plate" else 10), 0.2)
    V = fem.functionspace(box, ml.element("triangle", 3, shape=(2,)))
    pml = wave.PML([(1, 0 if case == "plate" else 1), (2.5, 9)], 0.6)
    if case != "soft layer":
        return wave.elastic(V, density=1, vp=1.8, vs=1, pml=pml, dtype=np.float32)
    density, vp, vs = (
        lambda x, pair=pair: np.where(x[1] > 1.5, *pair) for pair in ((1, 1.3), (5, 6), (1, 3))
    )
    return wave.elastic(V, density=density, vp=vp, vs=vs, pml=pml, dtype=np.float32)


def sizes(case: str, steps: int) -> np.ndarray:
    """Return the field's largest root mean square in each fifth of a run, over the first."""
    system, local_steps, rng = create_system(case), case == "corner", np.random.default_rng(0)
    share = 0.8 if local_steps else 0.99
    dt, size = (
        share * wave.stable_step(system, local_steps=local_steps),
        system.function_space.value_size,
    )
    stepper = wave.Dablain(
        system,
        (0, steps * dt),
        dt=dt,
        u0=lambda x: rng.normal(size=(size, x.shape[1])),
        local_steps=local_steps,
    )
    found: list[float] = []
    stepper.run(
        callback=lambda s: found.append(s.u.x.array.std()), every=steps // 100, progress=False
    )
    largest = np.array([part.max() for part in np.array_split(found, 5)])
    return largest / largest[0]


def main() -> None:
    """Run the cases."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=50_000, help="at least 100")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    args = parser.parse_args()
    for case in args.cases:
        print(f"{case:12}", *(f"{size:8.2g}" for size in sizes(case, args.steps)), flush=True)


if __name__ == "__main__":
    main()
