"""Unstructured meshes from Gmsh, for the demos and benchmarks."""

from typing import Literal

from mpi4py import MPI

import basix.ufl
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh, create_mesh


def unstructured_box(
    comm: MPI.Comm,
    corners: npt.ArrayLike,
    size: float,
    *,
    optimiser: Literal["netgen", "default", "none"] = "netgen",
    pore: tuple[float, float, float, float] | None = None,
) -> Mesh:
    """Mesh a box with tetrahedra. Collective.

    Args:
        comm: The communicator. Its first rank runs Gmsh.
        corners: Two opposite corners.
        size: The length of the edges that Gmsh aims for.
        optimiser: What removes slivers: Netgen's optimiser, Gmsh's own, or nothing.
        pore: The centre and radius of a spherical hole, at which the cells are as small as it.
    """
    box = np.sort(np.asarray(corners, dtype=np.float64), axis=0)
    if box.shape != (2, 3) or not (box[0] < box[1]).all() or not size > 0:
        raise ValueError(f"A box needs two corners and a positive size; got {corners!r}, {size}.")
    cells, x, failure = np.empty((0, 4), dtype=np.int64), np.empty((0, 3)), None
    if comm.rank == 0:
        try:
            cells, x = _generate(box, size, optimiser, pore)
        except (ImportError, OSError) as error:
            failure = (
                f"Gmsh cannot be loaded ({error}). Run `pip install gmsh`, and on Debian or Ubuntu "
                "`apt-get install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1`."
            )
        except Exception as error:  # Gmsh raises nothing narrower.
            failure = f"Gmsh could not mesh the box: {error}"
    if failure := comm.bcast(failure):
        raise SystemExit(failure)
    return create_mesh(comm, cells, basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)), x)


def _generate(
    box: np.ndarray, size: float, optimiser: str, pore: tuple[float, ...] | None
) -> tuple[np.ndarray, np.ndarray]:
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMin", pore[3] if pore else size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.OptimizeNetgen", optimiser == "netgen")
        gmsh.option.setNumber("Mesh.Optimize", optimiser != "none")
        solid = gmsh.model.occ.addBox(*box[0], *(box[1] - box[0]))
        if pore:
            gmsh.model.occ.cut([(3, solid)], [(3, gmsh.model.occ.addSphere(*pore))])
            gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 6)
            gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(3)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        _, vertices = gmsh.model.mesh.getElementsByType(4)
    finally:
        gmsh.finalize()
    used, cells = np.unique(vertices, return_inverse=True)
    order = np.argsort(tags)
    x = coordinates.reshape(-1, 3)[order[np.searchsorted(tags, used, sorter=order)]]
    return cells.reshape(-1, 4).astype(np.int64), x
