"""Compare a step of a sea over a solid with one of each medium alone, on tetrahedra of degree 3.

The coupled run is timed against the sum of an acoustic and an elastic run on the two parts, for a
thin, an even and a deep sea. The memory is what `survey` reports, without and with the `Function`s
that a stepper fills once they are read.
"""

import argparse

from mpi4py import MPI

import numpy as np
import problems
from measuring import time_in_turns

import basix_masslump as ml
from basix_masslump import lattice, wave

ELEMENT = ml.definition("tetrahedron", 3)


def compare(size: float, sea: float) -> None:
    """Print the ratios for a unit cube, of which this share is fluid."""
    meshes = [
        lattice.create_box(MPI.COMM_SELF, [(0, 0, low), (1, 1, high)], size, interfaces=inside)
        for low, high, inside in [(sea - 1, sea, [0]), (sea - 1, 0, []), (0, sea, [])]
    ]
    both, solid, fluid = (problems.space(m, ELEMENT, m is not meshes[2]) for m in meshes)
    systems = {
        "both": wave.elastoacoustic(both, density=1, vp=2, vs=lambda x: 1.0 * (x[2] < 0)),
        "solid": wave.elastic(solid, density=1, vp=2, vs=1),
        "fluid": wave.acoustic(fluid, density=1, speed=2),
    }
    steppers = {name: wave.Dablain(system, (0, 1e3)) for name, system in systems.items()}
    jobs = {
        name: lambda s=s: s.run(until=s.t + 8 * s.dt, progress=False)
        for name, s in steppers.items()
    }
    times = np.array(list(time_in_turns(jobs, rounds=4).values()))  # type: ignore[arg-type]
    memory = np.array([wave.survey(system).memory for system in systems.values()])
    nodes = np.array([V.dofmap.index_map.size_local for V in (both, solid, fluid)])
    ratios = [x[0] / x[1:].sum() for x in (times, memory - 8 * nodes * [4, 3, 1], memory)]
    print(f"{sea:5.0%}", *(f"{ratio:7.2f}" for ratio in ratios))


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=0.05, help="of the unit cube's cells")
    size = parser.parse_args().size
    print("fluid    time  memory    read")
    for sea in 0.1, 0.5, 0.9:
        compare(size, sea)


if __name__ == "__main__":
    main()
