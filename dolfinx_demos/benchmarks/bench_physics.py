"""Time a step with attenuation, and the cells of a PML, beside the lossless elastic step."""

import argparse
import warnings

from mpi4py import MPI

import numpy as np
import problems
from measuring import time_in_turns

import basix_masslump as ml
from basix_masslump import wave


def main() -> None:
    """Print the costs, in units of the lossless step and of its cells."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=float, default=6e4)
    parser.add_argument("--degrees", type=int, nargs="+", default=[3])
    parser.add_argument("--dtype", choices=("float32", "float64"), default="float32")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The PML is only")
    mesh = problems.tiled_mesh(MPI.COMM_SELF, 3, args.cells)
    x, count = mesh.geometry.x, problems.cell_count(mesh)
    # About four cells on the sides and the bottom, with their edges and corners.
    width = min(0.45, x.max(axis=0).min() / 4)
    box = np.array([x.min(axis=0) + width, x.max(axis=0) - (width, width, 0)])
    corners = x[mesh.geometry.dofmaps[0]]
    share = ((corners < box[0]) | (corners > box[1])).any(axis=(1, 2)).mean()
    features: dict[str, dict] = {
        "lossless": {},
        "attenuation": {"attenuation": wave.Attenuation((0.2, 5), qp=100, qs=50)},
        "pml": {"pml": wave.PML(box, 2)},
    }
    for degree in args.degrees:
        V = problems.space(mesh, ml.definition("tetrahedron", degree), elastic=True)
        systems = {n: problems.system(V, dtype=args.dtype, **more) for n, more in features.items()}
        seconds = time_in_turns({n: problems.stepping(s, steps=16) for n, s in systems.items()})
        lossy, layered = (seconds[name] / seconds["lossless"] for name in ("attenuation", "pml"))
        print(
            f"degree {degree}, {count:,} cells: a step with attenuation costs {lossy:.2f}; "
            f"a cell of the layer, which has {share:.0%} of them, {1 + (layered - 1) / share:.2f}"
        )


if __name__ == "__main__":
    main()
