"""The program that runs Gmsh: it reads pickled jobs for `fill`, and answers each in turn.

Gmsh has one global state, and some of its failures end the process. Here neither can reach the
user's program. This file is run as a script, and imports nothing of the package.
"""

import os
import pickle
import sys
from pathlib import Path

import gmsh
import numpy as np

_OPTIONS = {
    "General.Terminal": 0,
    "General.NumThreads": 1,  # More threads give another mesh each time.
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.Renumber": 0,
    "Mesh.Smoothing": 3,
    # HXT leaves fewer slivers than the default with Netgen's optimiser, and they set the time step.
    "Mesh.Algorithm3D": 10,
    "Mesh.OptimizeThreshold": 0.5,
}


def fill(
    points: np.ndarray, faces: np.ndarray | None, box: np.ndarray, sizes: np.ndarray, folder: Path
) -> tuple[np.ndarray, np.ndarray]:
    """Fill a polygon with triangles or a closed surface with tetrahedra, keeping its boundary.

    Args:
        points: The polygon's corners in order, or the surface's vertices.
        faces: The surface's triangles.
        box: The first and the last point of the lattice that holds the sizes.
        sizes: The length of the edges.
        folder: A place for files.

    Returns:
        The new points, and the cells, which count the given points first.
    """
    dim, model, geo = points.shape[1], gmsh.model, gmsh.model.geo
    # Gmsh's tolerances suit neither UTM coordinates nor millimetres in metres.
    centre, unit = points.mean(axis=0), np.ptp(points, axis=0).max()
    x = np.pad((points - centre) / unit, [(0, 0), (0, 3 - dim)])
    gmsh.clear()
    if faces is None:
        corners = [geo.addPoint(*point) for point in x]
        lines = [geo.addLine(a, b) for a, b in zip(corners, [*corners[1:], corners[0]])]
        for line in lines:
            geo.mesh.setTransfiniteCurve(line, 2)
        geo.addPlaneSurface([geo.addCurveLoop(lines)])
    else:
        shell = model.addDiscreteEntity(2)
        model.mesh.addNodes(2, shell, np.arange(len(x)) + 1, x.ravel())
        model.mesh.addElementsByType(shell, 2, [], faces.ravel() + 1)
        geo.addVolume([geo.addSurfaceLoop([shell])])
    geo.synchronize()

    steps = np.pad(np.ptp(box, axis=0) / unit / (np.array(sizes.shape) - 1), (0, 3 - dim), "edge")
    origin = np.pad((box[0] - centre) / unit, (0, 3 - dim))
    counts = np.array([*sizes.shape, 1][:3], dtype=np.intc)
    (folder / "sizes").write_bytes(
        b"".join(a.tobytes() for a in (origin, steps, counts, sizes / unit))
    )
    field = model.mesh.field.add("Structured")
    model.mesh.field.setString(field, "FileName", str(folder / "sizes"))
    model.mesh.field.setNumber(field, "TextFormat", 0)
    model.mesh.field.setAsBackgroundMesh(field)
    model.mesh.generate(dim)

    tags, coordinates, _ = model.mesh.getNodes(dim, -1)
    given = np.arange(len(x)) + 1
    if faces is None:
        given = np.concatenate([model.mesh.getNodes(0, corner)[0] for corner in corners])
    cells = model.mesh.getElementsByType(2 if dim == 2 else 4)[1].astype(np.int64)
    known = np.concatenate([given.astype(np.int64), tags.astype(np.int64)])
    index = np.full(max(known.max(), cells.max(initial=0)) + 1, -1)
    index[known] = np.arange(len(known))
    if not cells.size or index[cells].min() < 0:
        raise RuntimeError("it could not keep the boundary")
    return coordinates.reshape(-1, 3)[:, :dim] * unit + centre, index[cells].reshape(-1, dim + 1)


def serve() -> None:
    """Answer jobs until the input ends. An answer that is text tells of a failure."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What Gmsh's libraries print must not get among the answers.
    gmsh.initialize(readConfigFiles=False)
    for name, value in _OPTIONS.items():
        gmsh.option.setNumber(name, value)
    while True:
        try:
            job = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        try:
            pickle.dump(fill(*job), answers)
        except Exception as error:  # Gmsh raises nothing narrower.
            pickle.dump(str(error), answers)
        answers.flush()


if __name__ == "__main__":
    serve()
