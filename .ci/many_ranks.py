"""Run all features together on many ranks, through a checkpoint from fewer, against one rank.

It starts itself under mpirun three times: `whole` on one rank, `first` up to the checkpoint, and
`second` from there. Each solves the problem in float64 and in float32.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

#: The largest difference from one rank, relative to the peak. Only the order of sums differs.
TOLERANCES = {"float64": 1e-10, "float32": 2e-5}
STEPS, BREAK = 36, 18


def create_mesh(comm):
    """Return a square of second-order cells, with thin ones in the middle and a wavy top."""
    import basix.ufl
    import ufl
    from dolfinx import mesh

    n, element = 16, basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    ticks = np.linspace(0, 1, n + 1)
    across = np.where(np.arange(n + 1) == n // 2 + 1, 0.5 + 0.1 / n, ticks)
    halves = np.arange(2 * n + 1) / 2
    x, y = np.meshgrid(*(np.interp(halves, np.arange(n + 1), t) for t in (across, ticks)))
    y += 0.1 * np.maximum(y - 0.625, 0) * np.sin(6 * x)
    up = 2 * n + 1
    corners = 2 * (np.arange(n) + up * np.arange(n)[:, None]).reshape(-1, 1)
    lower = [0, 2, 2 * up + 2, up + 2, up + 1, 1]
    upper = [0, 2 * up, 2 * up + 2, 2 * up + 1, up + 1, up]
    cells = np.vstack([corners + lower, corners + upper])
    points, mine = 1000 * np.c_[x.ravel(), y.ravel()], slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[mine], ufl.Mesh(element), points[mine])


def solve(stage: str, folder: Path, dtype: str) -> None:
    """Run one stage, and save what it ends with."""
    from mpi4py import MPI

    from dolfinx import fem

    import basix_masslump as ml
    from basix_masslump import io, wave

    comm = MPI.COMM_WORLD
    V = fem.functionspace(create_mesh(comm), ml.element("triangle", 3, shape=(2,)))
    system = wave.elastoacoustic(
        V,
        density=wave.Grid([[2200, 1500], [2300, 1400]], origin=(0, 0), spacing=1100),
        vp=lambda x: np.where(x[1] < 625, 2500, 1500),
        vs=lambda x: np.where(x[1] < 625, 1300, 0),
        attenuation=wave.Attenuation((2, 20), qp=40, qs=25),
        pml=wave.PML([(250, 250), (750, np.inf)], 6),
        dtype=dtype,
    )
    # The wavelets start early and near the layer, so that all memory counts by the checkpoint.
    wavelet = wave.Ricker(6, delay=0.05)
    sources = [
        wave.MomentSource(system, (330, 400), wavelet, moment=1e12 * np.array([[1, 2], [2, -1]])),
        wave.PointSource(system, (680, 720), wavelet, amplitude=1e7),
    ]
    receivers = [
        wave.Receivers(system, [(280, 300), (505, 450), (600, 610)], names=["A", "B", "C"]),
        wave.Receivers(system, [(720, 800), (400, 560)], quantity="pressure"),
        wave.Fibre(system, [(300, 500), (700, 350)], gauge=60, spacing=90),
    ]
    dt = 0.003
    if not wave.stable_step(system) < dt / 1.5:
        raise SystemExit("The step is too short to need local steps.")
    stepper = wave.Dablain(system, (0, STEPS * dt), dt=dt, sources=sources, local_steps=True)
    checkpoint, name = folder / f"{dtype}.ckpt", "whole" if stage == "whole" else "broken"
    if stage == "second":
        io.read_checkpoint(checkpoint, stepper)
    fields = {"u": stepper.u, "pressure": stepper.pressure}
    frames = io.SnapshotWriter(folder / f"{name}_{dtype}.vtkhdf", fields, append=stage == "second")
    until = BREAK * dt if stage == "first" else None
    traces = stepper.run(
        receivers, until=until, callback=frames, every=12, gather=comm.size - 1, progress=False
    )
    if stage == "first":
        io.write_checkpoint(checkpoint, stepper)
        return
    io.write_checkpoint(folder / f"{name}_{dtype}.ckpt", stepper)
    energy = stepper.energy()
    if traces:
        found = {f"traces of {each.quantity}": each.values for each in traces}
        np.savez(folder / f"{name}_{dtype}.npz", energy=energy, **found)


def results(stem: Path) -> dict[str, np.ndarray]:
    """Return the traces, the last state and the frames of a run, in an order of their own."""
    import h5py

    found = dict(np.load(stem.with_suffix(".npz")))
    with open(stem.with_suffix(".ckpt"), "rb") as file:
        header = json.loads(file.read(int.from_bytes(file.read(20)[12:16], "little")))
        for name, entry in header["arrays"].items():
            values = np.fromfile(file, "<f8", np.prod(entry["shape"]))
            if values.size and (name == "field" or name.endswith("/values")):
                found[f"checkpoint's {name}"] = values
    with h5py.File(stem.with_suffix(".vtkhdf")) as file:
        series = file["VTKHDF"]
        found["times of the frames"] = series["Steps/Values"][:]
        for name, data in series["PointData"].items():
            frames = data[:].reshape(len(series["Steps/Values"]), -1)
            found[f"frames of {name}"] = np.sort(frames, axis=1)
    return found


def compare(folder: Path) -> bool:
    """Print how the broken run differs from the whole one, and return whether they agree."""
    agree = True
    for dtype, tolerance in TOLERANCES.items():
        whole, broken = (results(folder / f"{name}_{dtype}") for name in ("whole", "broken"))
        for name, expected in whole.items():
            # An array that stayed zero has shown nothing, and fails as NaN.
            error = np.abs(broken[name] - expected).max() / np.abs(expected).max()
            good = error <= tolerance
            print(f"{dtype}  {name:<58}{error:9.1e}{'' if good else '  DIFFERS'}")
            agree &= bool(good)
    return agree


def main() -> None:
    """Run the check, or one of its stages."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, nargs=2, default=(5, 16), help="first and second")
    parser.add_argument("--stage", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.stage:
        for dtype in TOLERANCES:
            solve(args.stage[0], Path(args.stage[1]), dtype)
        return
    with tempfile.TemporaryDirectory() as folder:
        for stage, ranks in zip(("whole", "first", "second"), (1, *args.ranks)):
            print(f"{stage} on {ranks} rank{'s' * (ranks > 1)}", flush=True)
            script = [sys.executable, "-m", "mpi4py", __file__, "--stage", stage, folder]
            subprocess.run(["mpirun", "-n", str(ranks), *script], check=True)
        sys.exit(0 if compare(Path(folder)) else "The runs differ.")


if __name__ == "__main__":
    main()
