"""A mesh for a frequency: choose the sizes, mesh, measure what is resolved, and correct."""

import contextlib
import math
import numbers
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump._cells import format_point
from basix_masslump._parallel import collective_errors, require_comm, require_memory, warn
from basix_masslump._types import Array
from basix_masslump.analysis import elements_per_wavelength
from basix_masslump.io import MeshData, read_mesh
from basix_masslump.meshing._ground import Field, Ground
from basix_masslump.meshing._layers import BOTTOM, SIDES, SURFACE, Part, Tagged, join, mesh_layers
from basix_masslump.meshing._mesher import mesher
from basix_masslump.meshing._resolution import allowed_sizes, shrink, signed_sizes
from basix_masslump.meshing._sizes import Sizes
from basix_masslump.reference import Definition, definition_of, real_type

# The edge to ask of Gmsh, over the (volume)^(1 / dim) that is allowed. Longer ones leave too many
# cells to shrink.
_EDGE = {2: 1.42, 3: 1.4}
# The mesh is kept once its worst cell resolves between these shares of the frequency.
_LEAST, _MOST, _ATTEMPTS = 0.95, 1.12, 6
_BYTES_PER_CELL = 1000


def for_waves(
    comm: MPI.Comm,
    points: npt.ArrayLike,
    speed: Field | Sequence[Field],
    frequency: float,
    element: Any,
    *,
    error: float = 1e-3,
    surface: Field | None = None,
    interfaces: Sequence[Field] = (),
    pml: float = 0,
    grading: float = 0.3,
    up: int = 1,
    order: int = 4,
    dtype: npt.DTypeLike | None = None,
) -> MeshData:
    """Mesh a box with cells that follow the local wavelength `speed / frequency`. Collective.

    The mesh is measured as `wave.survey` does it, and made again until its worst cell resolves
    about the frequency. Rank 0 calls the callables, and runs Gmsh in a process of its own.

    Args:
        comm: The communicator.
        points: Two opposite corners, in 2D or 3D. The last coordinate is the vertical.
        speed: The slowest wave's speed: a number, a `wave.Grid` or a callable of `x`. Of a tuple,
            the first that is not zero counts, so `(vs, vp)` serves a solid under water.
        frequency: The highest frequency to resolve: 2.5 times a Ricker wavelet's peak.
        element: The element that the mesh is for, or its `Definition`.
        error: The relative error in wave speed that counts as resolved.
        surface: What replaces the box's top: a height, or a `wave.Grid` or a callable of `x` that
            reads the horizontal coordinates. Heights are values of the last coordinate.
        interfaces: More of those, in any order, which cell faces follow. They must not touch.
        pml: The number of cells to add outside the box's sides and bottom, for
            `wave.PML(points, ...)` or a sponge. The surface and the interfaces continue level.
        grading: The most by which the edges lengthen per distance, along each axis.
        up: -1 if the last coordinate points down.
        order: The order of the time stepping.
        dtype: The float type of the coordinates; DOLFINx's default if not given.

    Returns:
        What `io.read_mesh` does. The cell tags 1, 2, ... count the layers from the top, and their
        groups are "layer 1" and so on. The facet tags are 1 for "surface", 2 for "sides", 3 for
        "bottom", and from 4 for "interface 1" and those below it.

    Raises:
        MemoryError: If the mesh would not fit, before Gmsh starts.
    """
    require_comm(comm, "for_waves(comm, points, speed, frequency, element)")
    definition = element if isinstance(element, Definition) else definition_of(element)
    _check(points, definition, frequency=frequency, grading=grading)
    if not (isinstance(pml, numbers.Real) and 0 <= pml < math.inf):
        raise ValueError(f"pml must be the layer's thickness in cells, such as 4, not {pml!r}.")
    if up not in (1, -1):
        raise ValueError(f"up must be 1 or -1, not {up!r}.")
    if not isinstance(interfaces, Sequence | np.ndarray):
        raise TypeError(f"interfaces must be a list, also of one: [{interfaces!r}].")
    real_type(dtype, np.float64)
    speeds = speed if isinstance(speed, Sequence) else [speed]

    with contextlib.ExitStack() as stack:
        path = Path("mesh.msh")
        with collective_errors(comm):
            if comm.rank == 0:
                ground = Ground(points, speeds, surface, interfaces, up)
                # A cell resolves the frequency if (volume)^(1 / dim) is below speed times this.
                time = 1 / frequency / elements_per_wavelength(definition, error=error, order=order)
                sizes = Sizes(ground, _EDGE[ground.dim] * time, grading)
                if pml:
                    ground.surround(pml * sizes.longest_at_sides())
                    sizes = Sizes(ground, _EDGE[ground.dim] * time, grading)
                path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / path
                _write(path, *_mesh(ground, sizes, definition, time, path.parent))
        return read_mesh(path, comm, dtype=dtype)


def _check(points: Any, element: Definition, **positive: Any) -> None:
    try:
        corners = np.array(points, dtype=np.float64)
    except (TypeError, ValueError):
        corners = np.empty(0)
    shaped = corners.shape == (2, element.dimension)
    if not (shaped and np.isfinite(corners).all() and (corners[0] != corners[1]).all()):
        raise ValueError(
            f"For a {element.cell}, points must be two corners that differ in each of "
            f"{element.dimension} finite coordinates, not {points!r}."
        )
    for name, value in positive.items():
        if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
            raise ValueError(f"{name} must be a positive number, not {value!r}.")


def _mesh(
    ground: Ground, sizes: Sizes, element: Definition, time: float, folder: Path
) -> tuple[Tagged, Tagged]:
    """Mesh until the worst cell is about right, and return the best attempt."""
    _require_room(sizes)
    best: tuple = ((True, math.inf),)
    with mesher(folder) as fill:
        for _ in range(_ATTEMPTS):
            layers, facets = mesh_layers(ground, sizes, fill)
            measured = [_adjust(part, ground, element, time) for _, part in layers]
            shares, centres = map(np.concatenate, zip(*measured))
            worst = shares.min()
            # Any mesh that resolves the frequency beats those that do not; then the smaller wins.
            rank = (False, len(shares)) if worst >= _LEAST else (True, -worst)
            if rank < best[0]:
                best = rank, (layers, facets), worst, centres[shares.argmin()]
            if _LEAST <= worst <= _MOST:
                break
            if worst > _MOST:
                if sizes.values.min() > np.ptp(ground.outer, axis=0).max():
                    break
                sizes.scale(worst / 1.03)
            else:
                # If many cells are too large, so are the sizes. The rest are local accidents.
                factor = min(np.quantile(shares, 0.005), 1)
                sizes.shorten(centres[shares < factor], 0.95 * shares[shares < factor] / factor)
                sizes.scale(factor)
                _require_room(sizes)
    _, mesh, worst, centre = best
    if worst < 0.85:
        warn(
            f"The cell at {format_point(centre)} resolves only {worst:.0%} of the frequency. "
            "Smooth the speed there, or put an interface along its jump."
        )
    return mesh


def _require_room(sizes: Sizes) -> None:
    cells = sizes.cells()
    require_memory(
        _BYTES_PER_CELL * cells,
        f"A mesh of {cells:.2g} cells, with edges from {sizes.values.min():.3g},",
        "Are the box, the speed and the frequency in the same units? If so, lower the frequency, "
        "allow a larger error, or put a floor under the speed.",
    )


def _adjust(part: Part, ground: Ground, element: Definition, time: float) -> tuple[Array, Array]:
    """Shrink large cells. Return the share of the frequency that each resolves, and its centre."""
    shrink(part, allowed_sizes(part, ground, element, time))
    vertices = part.points[part.simplices]
    shares = allowed_sizes(part, ground, element, time) / abs(signed_sizes(vertices))
    return shares, vertices.mean(axis=1)


def _write(path: Path, layers: Tagged, facets: Tagged) -> None:
    """Write the parts as a binary Gmsh file of format 2.2."""
    points, simplices = join([part for _, part in layers + facets])
    dim, count = points.shape[1], 0
    names = [(dim, tag, f"layer {tag}") for tag, _ in layers]
    names += [(dim - 1, *group) for group in ((SURFACE, "surface"), (SIDES, "sides"))]
    names += [
        (dim - 1, BOTTOM + k, f"interface {k}" if k else "bottom") for k in range(len(layers))
    ]
    nodes = np.zeros(len(points), dtype=[("tag", "i4"), ("x", "f8", 3)])
    nodes["tag"], nodes["x"][:, :dim] = np.arange(len(points)) + 1, points
    with path.open("wb") as file:
        file.write(b"$MeshFormat\n2.2 1 8\n" + np.int32(1).tobytes() + b"\n$EndMeshFormat\n")
        lines = "".join('{} {} "{}"\n'.format(*name) for name in names)
        file.write(f"$PhysicalNames\n{len(names)}\n{lines}$EndPhysicalNames\n".encode())
        file.write(b"$Nodes\n%d\n%b\n$EndNodes\n" % (len(nodes), nodes.tobytes()))
        file.write(b"$Elements\n%d\n" % sum(map(len, simplices)))
        for (tag, _), rows in zip(layers + facets, simplices):
            kind = {2: 1, 3: 2, 4: 4}[rows.shape[1]]
            labels = count + 1 + np.arange(len(rows))
            table = np.column_stack([labels, np.full((len(rows), 2), tag), rows + 1])
            file.write(np.r_[kind, len(rows), 2, table.ravel()].astype("i4").tobytes())
            count += len(rows)
        file.write(b"\n$EndElements\n")
