"""What has to be settled about the installed FEniCSx before any of it is used. Starts no MPI."""

import importlib
import importlib.util
import re
import sys

import basix

#: The supported release of FEniCSx.
VERSION = "0.11"


class _MpiFirst:
    """Import `mpi4py.MPI` just before DOLFINx or PETSc load, as their wheel requires.

    The wheel's libraries do not know where libmpi is. Only mpi4py finds it.
    """

    def find_spec(self, name: str, *_: object) -> None:
        if name in ("dolfinx.cpp", "petsc4py.lib"):
            importlib.import_module("mpi4py.MPI")


def _numbers(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)[:2]]


# The requirements set no version, since pip would meet one by breaking an older FEniCSx.
if _numbers(basix.__version__) < _numbers(VERSION):
    raise ImportError(
        f"basix_masslump needs FEniCSx {VERSION}, but Basix {basix.__version__} is installed. "
        "Upgrade all of FEniCSx in the way that you installed it, or use a new environment: "
        "pip install 'basix-masslump[wheels]'. If you have no DOLFINx and need none: "
        "pip install --upgrade fenics-basix fenics-ufl."
    )

if "mpi4py.MPI" not in sys.modules and importlib.util.find_spec("dolfinx_solver"):
    sys.meta_path.insert(0, _MpiFirst())
