"""Gridded models in netCDF, with the CF conventions for coordinates, gaps and packing."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.io

from basix_masslump._parallel import require_memory
from basix_masslump._types import Array
from basix_masslump.io._files import require

_NAMES = [
    ("x", "easting", "east", "distance", "lon", "longitude"),
    ("y", "northing", "north", "lat", "latitude"),
    ("z", "depth", "height", "elevation", "altitude"),
]
_POSITIVE = {"depth": "down", "height": "up", "elevation": "up", "altitude": "up"}


def require_room(shape: Sequence[int], itemsize: int) -> None:
    """Refuse to read a grid into memory if it cannot fit."""
    try:
        require_memory(
            math.prod(shape) * itemsize,
            f"its values, of shape {tuple(shape)}, cannot be mapped and",
            "Convert it to .npy or raw binary, piece by piece: those are not read into memory.",
        )
    except MemoryError as error:  # From a parser, that would be taken for a sign of damage.
        raise ValueError(str(error)) from None


def read_netcdf(
    path: Path, name: str | None, transpose: Sequence[int] | None, up: int, placed: bool
) -> tuple[npt.NDArray, list[Array]]:
    """Return a variable in the mesh's order and, unless the user `placed` it, its coordinates."""
    netcdf = require("netCDF4", "a netCDF grid")
    try:
        file = netcdf.Dataset(path)
    except OSError as error:
        raise EOFError(error.strerror) from error
    with file:
        variable = file.variables[_choose(file.variables, name)]
        # A model of one time step has that dimension too.
        kept = [k for k, n in enumerate(variable.shape) if n > 1 or variable.ndim <= 3]
        dimensions = [variable.dimensions[k] for k in kept]
        order = list(transpose or _order(file.variables, dimensions))
        values = _values(path, variable, netcdf.default_fillvals)
        values = values.reshape([variable.shape[k] for k in kept]).transpose(order)
        return values, [] if placed else _axes(file.variables, [dimensions[k] for k in order], up)


def _choose(variables: dict[str, Any], name: str | None) -> str:
    arrays = [key for key, v in variables.items() if v.ndim and key not in v.dimensions]
    most = max((variables[key].ndim for key in arrays), default=0)
    largest = [key for key in arrays if variables[key].ndim == most]
    if name is None and len(largest) == 1:
        return largest[0]
    if name not in arrays:
        raise ValueError(f"variable= must name one of its arrays, {arrays}, not {name!r}.")
    return name


def _order(variables: dict[str, Any], dimensions: list[str]) -> list[int]:
    """Return the order that sorts dimensions to x, y, z."""
    ranks = []
    for name in dimensions:
        marks = {name.lower(), str(getattr(variables.get(name), "axis", "")).lower()}
        ranks.append(next((k for k, names in enumerate(_NAMES) if marks & set(names)), -1))
    if len(ranks) > 1 and (-1 in ranks or len(set(ranks)) < len(ranks)):
        raise ValueError(
            f"its dimensions are {dimensions}, which does not say which is x, y or z. Give the "
            f"file's axis for each of the mesh's, as in transpose={(*range(len(ranks)),)[::-1]}."
        )
    return np.argsort(ranks).tolist()


def _axes(variables: dict[str, Any], dimensions: list[str], up: int) -> list[Array]:
    cure = "Give origin and spacing, or axes, in the mesh's unit of length."
    if missing := [name for name in dimensions if name not in variables]:
        raise ValueError(f"it has no coordinates for the dimensions {missing}. {cure}")
    units = {name: str(getattr(variables[name], "units", "")).lower() for name in dimensions}
    kinds = {unit.replace("kilo", "k")[:1] for unit in units.values()} - {""}
    if len(kinds) > 1 or any(unit.startswith("deg") for unit in units.values()):
        raise ValueError(f"its coordinates are not in one unit of length: {units}. {cure}")
    axes = []
    for name in dimensions:
        positive = str(getattr(variables[name], "positive", _POSITIVE.get(name.lower()))).lower()
        sign = {"up": up, "down": -up}.get(positive, 1)
        axes.append(sign * np.ma.filled(variables[name][:].astype(np.float64), np.nan))
    return axes


def _values(path: Path, variable: Any, default_fills: dict[str, Any]) -> npt.NDArray:
    """Return the values: mapped if they are stored as they are meant, and else with NaN in gaps."""
    if not (isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "iuf"):
        raise ValueError(f"{variable.name} does not hold real numbers.")
    mapped = _map(path, variable)
    attributes = {key: variable.getncattr(key) for key in variable.ncattrs()}
    if mapped is not None and not {"scale_factor", "add_offset", "_Unsigned"} & set(attributes):
        fill = attributes.get("_FillValue", default_fills[variable.dtype.str[1:]])
        gaps = np.append(fill, attributes.get("missing_value", fill)).astype(variable.dtype)
        pieces = np.array_split(mapped, min(len(mapped), mapped.size // 2**20 + 1))
        if np.isnan(gaps).all() or not any(np.isin(piece, gaps).any() for piece in pieces):
            return mapped
    require_room(variable.shape, 3 * max(variable.dtype.itemsize, 4))
    values = variable[:]
    return np.ma.filled(values.astype(np.result_type(values, np.float32), copy=False), np.nan)


def _map(path: Path, variable: Any) -> npt.NDArray | None:
    """Return a variable as a view of the file, or `None` if it is not stored in a regular way."""
    model = variable.group().data_model
    if model.startswith("NETCDF4"):
        if variable.chunking() != "contiguous":
            return None
        # By its name, an HDF5 library that h5py shares with netCDF4 would not open it again.
        with open(path, "rb") as raw, require("h5py", "a netCDF-4 grid").File(raw) as file:
            offset, dtype = file[variable.name].id.get_offset(), file[variable.name].dtype
        return None if offset is None else np.memmap(path, dtype, "r", offset, variable.shape)
    if model == "NETCDF3_64BIT_DATA":  # SciPy does not know it.
        if path.stat().st_size < variable.size * variable.dtype.itemsize:
            raise EOFError("it is shorter than its values")
        return None
    # SciPy notices a truncated file, where the netCDF library would make up zeros.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # that the view outlives the file
        try:
            with scipy.io.netcdf_file(path, mmap=True) as classic:
                return classic.variables[variable.name].data
        except ValueError as error:
            fault = str(error)  # Its traceback would keep the file, to warn when it is collected.
    raise EOFError(fault)
