"""Focus ultrasound through fat into muscle with a phased transducer.

A disc in the rigid plane z = 0 sends a burst of 1 MHz. Its rim leads its centre in phase, which
focuses the beam. The pressure on the axis is compared with the exact solution for two layers.

Units are mm, microseconds and mg, so frequencies are in MHz and pressures in GPa. Rigid planes are
mirrors for sound, so the mesh covers a quarter of the tissue with no condition at x = 0 and y = 0.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary, meshtags
from matplotlib.figure import Figure
from scipy.integrate import simpson
from scipy.special import j0

import basix_masslump as ml
from basix_masslump import lattice, wave
from support.measurements import clock, relative_error, report, save
from support.mirrors import far_facets

RADIUS, FOCUS, FAT = 7.0, 9.0, 4.0
CORNER, DURATION = (10.0, 10.0, 16.0), 17.0
DENSITIES, SPEEDS = (0.95, 1.05), (1.45, 1.58)  # of fat and of muscle
FACE_SPEED = 1e-4  # 0.1 m/s
KILOPASCAL = 1e-6


class Transducer:
    """A face whose acceleration is the real part of `profile(r) burst(t)`."""

    def __init__(self, frequency: float):
        self.omega = 2 * np.pi * frequency
        self.envelope = wave.Gaussian(1.2, delay=5)

    def profile(self, r: np.ndarray) -> np.ndarray:
        """Return the amplitude, which tapers to zero at the rim, and the phase that focuses."""
        taper = (1 - np.minimum(r / RADIUS, 1) ** 6) ** 2
        lead = (np.hypot(r, FOCUS) - FOCUS) / np.mean(SPEEDS)
        return FACE_SPEED * self.omega * taper * np.exp(1j * self.omega * lead)

    def burst(self, t: np.ndarray) -> np.ndarray:
        """Return a complex tone under a Gaussian of unit height."""
        return np.exp(1j * self.omega * t) * self.envelope(t) / self.envelope(self.envelope.delay)

    def loads(self, V: fem.FunctionSpace) -> list[wave.Load]:
        """Return two loads, a quarter of a period apart, whose sum has any phase at any point."""
        face = locate_entities_boundary(V.mesh, 2, lambda x: np.isclose(x[2], 0))
        ds = ml.ds_mass(V, subdomain_data=meshtags(V.mesh, 2, np.sort(face), 1))
        real, imaginary, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        real.interpolate(lambda x: self.profile(np.hypot(x[0], x[1])).real)
        imaginary.interpolate(lambda x: self.profile(np.hypot(x[0], x[1])).imag)
        return [
            wave.Load(real * v * ds(1), lambda t: self.burst(t).real),
            wave.Load(imaginary * v * ds(1), lambda t: -self.burst(t).imag),
        ]


def exact_on_axis(transducer: Transducer, depths: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the pressure `[depth, time]`, as a sum of cylindrical waves with all their echoes.

    The transforms are Hankel's in r and Laplace's in t. The real part of the Laplace variable s
    keeps it clear of the waves that the fat guides.
    """
    r, k = np.linspace(0, RADIUS, 401), np.linspace(0, 3 * transducer.omega + 3, 2001)
    profile = simpson(transducer.profile(r) * j0(k[:, None] * r) * r, x=r)
    period = 2 * DURATION
    t, dt = np.linspace(0, period, 2048, endpoint=False, retstep=True)
    band = transducer.omega + np.arange(-5, 5, 2 * np.pi / period)
    pressure = np.zeros((len(depths), len(times)))
    for s in 7 / period + 1j * band:
        fat, muscle = (np.sqrt(k**2 + (s / speed) ** 2) for speed in SPEEDS)
        upper, lower = fat / DENSITIES[0], muscle / DENSITIES[1]
        reflection = (upper - lower) / (upper + lower)
        amplitude = profile / (upper * (1 - reflection * np.exp(-2 * fat * FAT)))
        z = np.minimum(depths, FAT)[:, None]
        shape = np.exp(-fat * z) + reflection * np.exp(-fat * (2 * FAT - z))
        shape *= np.exp(-muscle * (depths[:, None] - z))
        spectrum = transducer.burst(t) @ np.exp(-s * t) * dt / period
        pressure += np.outer(simpson(amplitude * shape * k, x=k), spectrum * np.exp(s * times)).real
    return pressure


def plot(traces: wave.Traces, exact: np.ndarray) -> Figure:
    """Draw the beam, its peak along the axis, and the pressure at the focus."""
    x, z = (np.unique(traces.points[:, axis]) for axis in (0, 2))
    pressure, exact = traces.values.reshape(len(x), len(z), -1) / KILOPASCAL, exact / KILOPASCAL
    peak = abs(pressure).max(axis=2)
    figure = Figure(figsize=(12, 6), layout="constrained")
    axes = figure.subplot_mosaic([["beam", "axis"], ["beam", "focus"]])
    image = axes["beam"].pcolormesh(
        np.r_[-x[:0:-1], x], z, np.r_[peak[:0:-1], peak].T, shading="gouraud", cmap="magma"
    )
    figure.colorbar(image, label="peak pressure (kPa)")
    axes["beam"].axhline(FAT, color="white", linestyle=":")
    axes["beam"].set(xlabel="x (mm)", ylabel="z (mm)", ylim=z[[-1, 0]], title="Fat over muscle")
    focus = peak[0].argmax()
    for label, values, style in (("computed", pressure[0], "C3-"), ("exact", exact, "k--")):
        axes["axis"].plot(z, abs(values).max(axis=1), style, label=label)
        axes["focus"].plot(traces.times, values[focus], style)
    axes["axis"].set(xlabel="z (mm)", ylabel="peak pressure on the axis (kPa)")
    axes["focus"].set(xlabel="time (µs)", ylabel=f"pressure at z = {z[focus]:.1f} mm (kPa)")
    axes["axis"].legend()
    return figure


def main(argv: Sequence[str] | None = None) -> float:
    """Run the benchmark, and return the relative error of the pressure on the axis."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frequency", type=float, default=1, help="in MHz")
    parser.add_argument("--degree", type=int, choices=(2, 3, 4), default=3)
    parser.add_argument("--size", type=float, default=0.6, help="edge of the cubes in mm")
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    args = parser.parse_args(argv)
    if not (args.size > 0 and args.frequency > 0):
        parser.error("--size and --frequency must be positive")

    start = clock()
    mesh = lattice.create_box(MPI.COMM_WORLD, [(0, 0, 0), CORNER], args.size, interfaces=[FAT])
    V = fem.functionspace(mesh, ml.element("tetrahedron", args.degree))
    system = wave.acoustic(
        V,
        density=lambda x: np.where(x[2] < FAT, *DENSITIES),
        speed=lambda x: np.where(x[2] < FAT, *SPEEDS),
        absorbing=far_facets(mesh),
    )
    transducer = Transducer(args.frequency)
    stepper = wave.Dablain(system, (0, DURATION), sources=transducer.loads(V))
    depths = np.linspace(0, 14, 71)
    receivers = wave.Receivers(V, [(x, 0, z) for x in np.linspace(0, 8, 41) for z in depths])
    ready = clock()
    traces = stepper.run(receivers)
    end = clock()
    assert traces is not None

    on_axis, exact = (
        traces.values[: len(depths), 0],
        exact_on_axis(transducer, depths, traces.times),
    )
    error = relative_error(on_axis, exact)
    report(
        f"{V.dofmap.index_map.size_global:,} nodes, {stepper.num_steps} steps, "
        f"set-up {ready - start:.1f} s, time loop {end - ready:.1f} s, error {error:.2e}"
    )
    for label, values in (("computed", on_axis), ("exact", exact)):
        peak = abs(values).max(axis=1) / KILOPASCAL
        report(f"{label} focus: {peak.max():.0f} kPa at z = {depths[peak.argmax()]:.1f} mm")
    save(plot(traces, exact), args.output / "transducer.png")
    return error


if __name__ == "__main__":
    main()
