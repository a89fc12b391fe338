"""The check that a supported DOLFINx is installed, made before anything imports it."""

import importlib

from basix_masslump._installation import VERSION

try:
    # MPI comes first: it loads the library that the DOLFINx wheel links to.
    importlib.import_module("mpi4py.MPI")
    importlib.import_module("petsc4py")
    _version = importlib.import_module("dolfinx").__version__
except ImportError as error:
    raise ImportError(
        f"This part of basix_masslump needs DOLFINx {VERSION} with mpi4py and petsc4py "
        f"({error}). Install fenics-dolfinx from conda-forge, apt or Spack, or get it as a wheel "
        "with: pip install 'basix-masslump[wheels]' (x86-64 Linux, Python 3.12 or later)."
    ) from error

if _version.split(".")[:2] != VERSION.split("."):
    raise ImportError(
        f"basix_masslump supports DOLFINx {VERSION}, but DOLFINx {_version} is installed. "
        "Install that version in a new environment."
    )
