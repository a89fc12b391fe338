"""Optional libraries, and the extras that bring them."""

import importlib
from types import ModuleType

_EXTRAS = {
    **dict.fromkeys(["h5py", "meshio", "netCDF4", "segyio"], "io"),
    **dict.fromkeys(["matplotlib", "PIL"], "plot"),
    **dict.fromkeys(["vtk", "vtkmodules"], "vtk"),
    "gmsh": "meshing",
    "obspy": "obspy",
}


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional library or a module of it, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {library} ({error}): pip install 'basix-masslump[{_EXTRAS[library]}]'"
        ) from error
