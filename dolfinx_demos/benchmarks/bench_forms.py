"""Time the product K u on curved cells and for own forms, each in turns with its plain kin.

Every pair has the same element, cells and unknowns, and a material that differs from point to
point.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import problems
import ufl
from bench_product import by_matrix, require_equal
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh
from measuring import time_in_turns

import basix_masslump as ml
from basix_masslump import wave

#: Builds a system; the keywords are those of `wave.scalar`.
Build = Callable[..., wave.System]
#: A name, the most that its product should cost in those of the first contender, and the system.
Contender = tuple[str, float, Build]

RADIUS = 0.2


def drilled_cube(cells: float) -> tuple[np.ndarray, np.ndarray]:
    """Return about so many tetrahedra from Gmsh, in the unit cube with a hole along z."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", min((4.1 / cells) ** (1 / 3), RADIUS))
        occ = gmsh.model.occ
        cube, hole = occ.addBox(-0.5, -0.5, 0, 1, 1, 1), occ.addCylinder(0, 0, 0, 0, 0, 1, RADIUS)
        occ.cut([(3, cube)], [(3, hole)])
        occ.synchronize()
        gmsh.model.mesh.generate(3)
        x = gmsh.model.mesh.getNodesByElementType(4)[1].reshape(-1, 3)
    finally:
        gmsh.finalize()
    x, vertices = np.unique(x, axis=0, return_inverse=True)
    return x, vertices.reshape(-1, 4)


def meshes(cells: float) -> dict[str, Mesh]:
    """Return the drilled cube with straight cells, with a round hole, and with all cells bent."""
    x, vertices = drilled_cube(cells)
    first, second = (basix.ufl.element("P", "tetrahedron", k, shape=(3,)) for k in (1, 2))
    ends = np.sort(vertices[:, second.reference_topology[1]], axis=2).reshape(-1, 2)
    edges, numbers = np.unique(ends, axis=0, return_inverse=True)
    nodes = np.hstack([vertices, len(x) + numbers.reshape(-1, 6)])
    middles = x[edges].mean(axis=1)
    everywhere = np.vstack([x, middles])
    on_wall = np.isclose(np.hypot(*x.T[:2]), RADIUS)[edges].all(axis=1)
    middles[on_wall, :2] *= RADIUS / np.hypot(*middles[on_wall].T[:2])[:, None]
    arrays = {
        "straight": (vertices, first, x),
        "drilled": (nodes, second, np.vstack([x, middles])),
        "all curved": (nodes, second, everywhere + 0.05 * np.sin(3 * everywhere[:, ::-1] + 1)),
    }
    return {name: create_mesh(MPI.COMM_SELF, *given) for name, given in arrays.items()}


def curved(shapes: dict[str, Mesh], element: ml.Definition, elastic: bool) -> Iterator[Contender]:
    """Yield the built-in equation on each mesh."""
    for (name, mesh), target in zip(shapes.items(), (1, 1.3, 2)):
        V = problems.space(mesh, element, elastic)
        yield name, target, lambda V=V, **options: problems.system(V, **options)


def own(V: fem.FunctionSpace, flux: Any, more: Any = 0) -> Build:
    """Return what builds the equation with this flux of the trial function."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(flux, ufl.grad(v)) * ml.dx_stiffness(V) + more
    return lambda **options: wave.from_forms(ufl.inner(u, v) * ml.dx_mass(V), a, **options)


def scalar_forms(V: fem.FunctionSpace) -> Iterator[Contender]:
    """Yield `wave.scalar`, and scalar forms."""
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    c, g, fixed = problems.modulus(x), ufl.grad(u), ufl.as_vector([1, 2, 3])
    robin = u * v * ml.dx_mass(V) + u * v * ml.ds_mass(V)
    yield "wave.scalar", 1, lambda **options: problems.system(V, **options)
    yield "axisymmetric", 1.5, own(V, (1 + x[0]) * g)
    yield "Klein-Gordon, Robin", 1.5, own(V, c * g, robin)
    yield "fixed tilt", 1.5, own(V, c * (g + ufl.dot(g, fixed) * fixed))
    yield "turning tilt", 1.5, own(V, c * (g + ufl.dot(g, x) * x))


def vector_forms(V: fem.FunctionSpace) -> Iterator[Contender]:
    """Yield `wave.anisotropic`, and forms with 8, 27 and 45 numbers at each point."""
    g, x = ufl.grad(ufl.TrialFunction(V)), ufl.SpatialCoordinate(V.mesh)
    c, fibre, skew = problems.modulus(x), ufl.outer(x, x), ufl.outer(x, ufl.as_vector([1, 2, 3]))
    stress = c * (ufl.tr(g) * ufl.Identity(3) + 2 * ufl.sym(g))

    def voigt(x: np.ndarray) -> np.ndarray:
        return (np.eye(6) + 0.1)[..., None] * problems.modulus(x)

    yield "wave.anisotropic", 1, lambda **more: wave.anisotropic(V, density=1, voigt=voigt, **more)
    yield "prestressed isotropic", 1.3, own(V, stress + g * fibre)
    yield "prestressed anisotropic", 1.3, own(V, stress + ufl.inner(g, fibre) * fibre + g * fibre)
    yield "general", 1.3, own(V, stress + ufl.inner(g, skew) * skew)


def product(system: wave.System) -> Callable[[], np.ndarray]:
    """Return the product with noise."""
    u = fem.Function(system.function_space)
    u.x.array[:] = np.random.default_rng(0).normal(size=len(u.x.array))
    return by_matrix(system.stiffness, u)


def main(argv: list[str] | None = None) -> None:
    """Print the times and their ratios."""
    known = {d.name: d for d in ml.definitions("tetrahedron")}
    tables: dict[str, Callable[[dict[str, Mesh], ml.Definition], Iterator[Contender]]] = {
        "curved-scalar": lambda shapes, element: curved(shapes, element, False),
        "curved-elastic": lambda shapes, element: curved(shapes, element, True),
        "scalar-forms": lambda s, e: scalar_forms(problems.space(s["straight"], e, False)),
        "vector-forms": lambda s, e: vector_forms(problems.space(s["straight"], e, True)),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--element", choices=known, default="3n32")
    parser.add_argument("--cells", type=float, default=4e4)
    parser.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    parser.add_argument("--check", action="store_true", help="compare with DOLFINx's assembly")
    args = parser.parse_args(argv)
    if MPI.COMM_WORLD.size > 1:
        parser.error("this benchmark times one core; run it without mpirun")
    shapes = meshes(args.cells)
    cells = problems.cell_count(shapes["straight"])
    print(f"{cells:,} cells of {args.element} in {args.dtype}")
    for table in args.tables:
        products, targets = {}, {}
        for name, targets[name], build in tables[table](shapes, known[args.element]):
            products[name] = product(build(kernel="fast", dtype=args.dtype))
            if args.check:
                tolerance = 1e-8 if args.dtype == "float64" else 1e-5
                require_equal(name, product(build(kernel="forms")), products[name], tolerance)
        seconds = time_in_turns(products, rounds=5, turn=min(0.15, cells / 1e5))
        print(f"\n{table:24} ns per cell   ratio  target")
        for name, time in seconds.items():
            ratio = time / next(iter(seconds.values()))
            print(f"{name:24} {1e9 * time / cells:11.0f} {ratio:7.2f} {targets[name]:7.1f}")


if __name__ == "__main__":
    main()
