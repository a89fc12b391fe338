"""The check that a supported DOLFINx is installed, made before anything imports it."""

import importlib

_SUPPORTED = "0.11"

try:
    # MPI comes first: it loads the library that the DOLFINx wheel links to.
    importlib.import_module("mpi4py.MPI")
    importlib.import_module("petsc4py")
    _version = importlib.import_module("dolfinx").__version__
except ImportError as error:
    raise ImportError(
        f"This part of basix_masslump needs DOLFINx {_SUPPORTED} with mpi4py and petsc4py "
        f"({error}). Install fenics-dolfinx from conda-forge, apt or Spack, or get it as a wheel "
        "with: pip install 'basix-masslump[wheels]' (Python 3.12 or later)."
    ) from error

if _version.split(".")[:2] != _SUPPORTED.split("."):
    raise ImportError(
        f"basix_masslump supports DOLFINx {_SUPPORTED}, but DOLFINx {_version} is installed."
    )
