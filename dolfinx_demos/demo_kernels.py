"""Sensitivity kernels of one arrival in 3D: where the medium decides when a P wave comes.

An explosion is recorded 8 km away in a uniform solid. The gradient of the P wave's travel time by
vp is no line along the ray, but a hollow tube as wide as the first Fresnel zone (Marquering, Dahlen
and Nolet, 1999). Its sum is known: speeds higher by 1 % make the wave 1 % earlier. The kernels of
vs and density are weak, and sum to almost nothing.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from matplotlib.figure import Figure

import basix_masslump as ml
from basix_masslump import adjoint, io, lattice, wave
from support.measurements import positive

SOLID = {"vp": 3464.0, "vs": 2000.0, "density": 2600.0}
DISTANCE, CORNER = 8000.0, np.array([6000.0, 3500.0, 3500.0])


def kernels(frequency: float, degree: int) -> tuple[dict[str, np.ndarray], float]:
    """Return the derivatives of the travel time by each sample's logarithm, and their spacing."""
    wavelength = SOLID["vp"] / frequency
    mesh = lattice.create_box(MPI.COMM_WORLD, [-CORNER, CORNER], degree * wavelength / 10)
    mesh.topology.create_connectivity(2, 3)
    V = fem.functionspace(mesh, ml.element("tetrahedron", degree, shape=(3,)))

    # A gradient has the shape of the material, so even a uniform one is given as a grid.
    spacing = CORNER[1] / np.ceil(8 * CORNER[1] / wavelength)
    half = np.ceil(CORNER / spacing).astype(int)
    grids: dict[str, Any] = {
        name: wave.Grid(np.full(2 * half + 1, value), origin=-half * spacing, spacing=spacing)
        for name, value in SOLID.items()
    }
    edge = exterior_facet_indices(mesh.topology)
    system = wave.elastic(V, **grids, absorbing=edge, dtype=np.float32)
    wavelet = wave.Gaussian(1 / (2 * np.pi * frequency))
    source = wave.MomentSource(system, (-DISTANCE / 2, 0, 0), wavelet, moment=1e15 * np.eye(3))
    receiver = wave.Receivers(system, [(DISTANCE / 2, 0, 0)])
    arrival, reach = wavelet.delay + DISTANCE / SOLID["vp"], 5 * wavelet.width

    # A delay by T changes a trace by -T u'. So to first order, the delay that cross-correlation
    # measures is the change of the trace projected on -u', within a window around the arrival.
    def delay(traces: wave.Traces) -> tuple[float, np.ndarray]:
        velocity = traces.differentiate().values
        windowed = velocity * np.exp(-((1.3 * (traces.times - arrival) / reach) ** 8))
        return 0.0, -windowed / np.vdot(windowed, velocity)

    span = (0, arrival + reach)
    _, gradients = adjoint.gradient(system, span, [source], receiver, delay, wrt=SOLID)
    return {name: SOLID[name] * each for name, each in gradients.items()}, spacing


def draw(path: Path, found: dict[str, np.ndarray], spacing: float) -> None:
    """Draw each kernel along the ray, and across it at half way."""
    figure = Figure(figsize=(8.6, 8), layout="constrained")
    rows = figure.subplots(3, 2, sharex="col", sharey=True, width_ratios=list(CORNER[:2]))
    x, y, z = np.array(found["vp"].shape) // 2
    limit = abs(found["vp"][x]).max() * 1.5e3 / (spacing / 1e3) ** 3
    for (along, across), (name, kernel) in zip(rows, found.items()):
        density = 1e3 * kernel / (spacing / 1e3) ** 3
        for axes, section, half in (along, density[:, y], x), (across, density[x], y):
            box = np.array([-half - 0.5, half + 0.5, -z - 0.5, z + 0.5]) * spacing / 1e3
            style = {"vmin": -limit, "vmax": limit, "interpolation": "bicubic", "origin": "lower"}
            image = axes.imshow(section.T, "RdBu", extent=tuple(box), **style)
        along.plot([-DISTANCE / 2e3], 0, "k*", [DISTANCE / 2e3], 0, "kv", markersize=9)
        along.set(title=f"{name}: the sum is {kernel.sum():.3f} s", ylabel="z (km)")
    along.set(xlabel="x (km)")
    across.set(xlabel="y (km)")
    figure.colorbar(image, ax=rows, label="delay per relative change (ms / km³)", shrink=0.6)
    figure.savefig(path, dpi=100)


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    """Compute and draw the kernels, and return their sums."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frequency", type=positive, default=1.2, help="the peak (1.2 Hz)")
    parser.add_argument("--degree", type=int, choices=(2, 3, 4), default=3)
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    args = parser.parse_args(argv)
    io.check_writable(picture := args.output / "kernels.png")
    found, spacing = kernels(args.frequency, args.degree)
    sums = {name: float(kernel.sum()) for name, kernel in found.items()}
    if MPI.COMM_WORLD.rank == 0:
        draw(picture, found, spacing)
        print(f"The travel time is {DISTANCE / SOLID['vp']:.3f} s. The kernels sum to")
        print(", ".join(f"{total:.3f} s ({name})" for name, total in sums.items()))
        print(f"Wrote {picture}")
    return sums


if __name__ == "__main__":
    main()
