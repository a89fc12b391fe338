"""Gridded models from files, mapped into memory where the format allows."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump._drafts import PathLike, as_path
from basix_masslump._parallel import collective_errors, require_comm, warn
from basix_masslump.io._files import reading, require
from basix_masslump.io._grids_netcdf import read_netcdf, require_room
from basix_masslump.wave import Grid

_NETCDF = (b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF")
# SEG-Y's codes for the formats that NumPy has. Code 1 is IBM's floats.
_SEGY_TYPES = {2: "i4", 3: "i2", 5: "f4", 6: "f8", 8: "i1", 9: "i8", 10: "u4", 11: "u2", 16: "u1"}


def read_grid(
    path: PathLike,
    comm: MPI.Comm = MPI.COMM_SELF,
    *,
    origin: npt.ArrayLike | None = None,
    spacing: npt.ArrayLike | None = None,
    axes: Sequence[npt.ArrayLike] | None = None,
    method: Literal["linear", "nearest"] = "linear",
    shape: Sequence[int] | None = None,
    dtype: npt.DTypeLike | None = None,
    offset: int = 0,
    transpose: Sequence[int] | None = None,
    variable: str | None = None,
    up: int = 1,
) -> Grid:
    """Read a `wave.Grid` from `.npy`, SEG-Y (`.sgy`, `.segy`), netCDF or raw binary.

    Each rank maps the file read-only. Only SEG-Y with IBM floats, and netCDF that is compressed,
    chunked or packed or has gaps, are read into each rank's memory.

    Args:
        path: The file. It must not change while the grid is in use.
        comm: The ranks that make this call together, to share its errors and warnings.
        origin: As for `wave.Grid`. Only netCDF can do without it and `spacing`, or `axes`.
        spacing: As for `wave.Grid`: negative along an axis of depths, if the mesh has heights.
        axes: As for `wave.Grid`.
        method: As for `wave.Grid`.
        shape: Of a raw file, with the axis that runs fastest last. A SEG-Y file has the shape
            `(inlines, crosslines, samples)` if its headers say so, and else `(traces, samples)`.
        dtype: The type and byte order of a raw file; `"<f4"` if not given.
        offset: The bytes before the values in a raw file.
        transpose: The file's axis for each of the mesh's, as for `numpy.transpose`. By default
            they are the same, but netCDF's are sorted by their names, such as x, y and depth.
        variable: The array to read, if a netCDF file has several.
        up: -1 if the mesh's last coordinate points down. A netCDF axis that is marked as a depth
            or a height changes its sign to match.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, does not match the arguments, or cannot be mapped and would
            not fit into memory.
    """
    require_comm(comm, "read_grid(path, comm, origin=..., spacing=...)")
    if up not in (1, -1):
        raise ValueError(f"up must be 1 or -1, not {up!r}.")
    placed = not (origin is None and spacing is None and axes is None)
    with collective_errors(comm), reading(path, "a grid"):
        file = as_path(path)
        kind = _format(file)
        unused = {
            "shape": shape is not None and kind not in ("raw", "SEG-Y"),
            "dtype or offset": (dtype is not None or offset) and kind != "raw",
            "variable": variable is not None and kind != "netCDF",
        }
        if names := [name for name, given in unused.items() if given]:
            raise ValueError(f"it is a {kind} file, which takes no {names[0]}.")
        if kind == "netCDF":
            values, own_axes = read_netcdf(file, variable, transpose, up, placed)
            axes = axes if placed else own_axes
        elif not placed:
            raise ValueError(f"a {kind} file needs origin and spacing, or axes.")
        else:
            if kind == "raw":
                values = _read_raw(file, shape, "<f4" if dtype is None else dtype, offset)
            else:
                values = _read_segy(file, shape) if kind == "SEG-Y" else _read_npy(file)
            if kind == "raw" and comm.rank == 0:
                _check_shape(file, values)
            values = values.transpose(transpose or range(values.ndim))
        if values.dtype.kind not in "iuf":
            raise ValueError(f"it holds {values.dtype}, not real numbers.")
        grid = Grid(values, origin=origin, spacing=spacing, axes=axes, method=method)
        if comm.rank == 0:
            grid.check(name=f"'{file}'")
    return grid


def _format(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(512)
    suffix = path.suffix.lower()
    if start.startswith(b"\x93NUMPY"):
        return "NumPy"
    if start.startswith(_NETCDF):
        return "netCDF"
    if start.startswith((b"\x1f\x8b\x08", b"PK\x03\x04")):
        raise ValueError("it is an archive. Unpack it, or save one array with numpy.save.")
    if suffix in (".sgy", ".segy"):
        return "SEG-Y"
    if suffix in (".npy", ".nc", ".nc4"):
        raise ValueError(f"it does not start as a {suffix} file does.")
    if len(set(start)) > 4 and set(start) <= set(b"0123456789+-.eE,; \t\r\n"):
        raise ValueError("it is text. Read it with numpy.loadtxt, and give that to wave.Grid.")
    return "raw"


def _read_npy(path: Path) -> npt.NDArray:
    try:
        return np.load(path, mmap_mode="r")
    except ValueError as error:
        raise ValueError(f"it is truncated or corrupt, or holds objects ({error}).") from error


def _counts(shape: Any) -> tuple[int, ...]:
    counts = tuple(np.ravel(shape).tolist())
    if not all(isinstance(count, int) and count > 0 for count in counts):
        raise ValueError(f"it needs shape=, the number of samples along each axis, not {shape!r}.")
    return counts


def _read_raw(path: Path, shape: Any, dtype: Any, offset: int) -> npt.NDArray:
    counts, size = _counts(shape), path.stat().st_size
    try:
        dtype = np.dtype(dtype)
    except TypeError as error:
        raise ValueError(f"dtype must be like '<f4' or '>f8', not {dtype!r}.") from error
    count = math.prod(counts)
    if size != offset + count * dtype.itemsize:
        marker = (size - 8).to_bytes(8, "little")[:4] if size > 8 else b""
        with path.open("rb") as file:
            fortran = file.read(4) in (marker, marker[::-1]) and size == 8 + count * dtype.itemsize
        if fortran:  # Fortran writes a record's length before and after it.
            return np.memmap(path, dtype, "r", 4, counts)
        each, rest = divmod(size - offset, count)
        raise ValueError(
            f"it has {size:,} bytes, but shape {counts} of {dtype.name} at offset {offset} needs "
            f"{offset + count * dtype.itemsize:,}. "
            + (f"Has each value {each} bytes?" if each and not rest else "Check shape and offset.")
        )
    return np.memmap(path, dtype, "r", offset, counts)


def _check_shape(path: Path, values: npt.NDArray) -> None:
    """Warn if the rows of a raw file would follow each other more smoothly at another length."""
    flat, lengths = values.reshape(-1), [count for count in values.shape if count > 1]
    if len(lengths) < 2:
        return
    picks = np.random.default_rng(0).integers(flat.size - max(lengths), size=2048)
    with np.errstate(all="ignore"):
        jumps = {n: abs(flat[picks + n] - flat[picks].astype(float)).mean() for n in lengths}
    best = min(jumps, key=jumps.__getitem__)
    # Rows of a multiple of the right length are only further apart, as rows of another axis are.
    if jumps[best] < jumps[lengths[-1]] / 4 and best % lengths[-1]:
        warn(
            f"'{path}' looks striped with shape {values.shape}, and smoother with rows of {best}. "
            "shape lists the axis that runs fastest last; transpose= then gives the mesh's order."
        )


def _read_segy(path: Path, shape: Any) -> npt.NDArray:
    segyio = require("segyio", "SEG-Y")
    code = np.fromfile(path, ">u2", 1, offset=3224)
    little = bool(code.size and code[0] > 255)
    number = int((code.byteswap() if little else code).sum())
    if number not in (1, *_SEGY_TYPES):
        raise ValueError(f"it is not SEG-Y, or has the unknown sample format {number}.")
    with segyio.open(str(path), strict=False, endian="little" if little else "big") as file:
        traces, samples = file.tracecount, len(file.samples)
        lines = () if file.unstructured else (len(file.ilines), len(file.xlines))
        if number == 1:
            require_room((traces, samples), 4)
            values = file.trace.raw[:]
        else:
            dtype = np.dtype(_SEGY_TYPES[number]).newbyteorder("<" if little else ">")
            trace = np.dtype([("header", "V240"), ("values", dtype, (samples,))])
            values = np.memmap(path, trace, "r", 3600 + 3200 * file.ext_headers, traces)["values"]
        if shape is not None:
            counts = _counts(shape)
            if (math.prod(counts[:-1]), counts[-1]) != (traces, samples):
                raise ValueError(
                    f"it has {traces} traces of {samples} samples, not shape {counts}."
                )
            return values.reshape(counts)
        if not (min(lines, default=0) > 1 and math.prod(lines) == traces):
            return values
        if file.sorting == segyio.TraceSortingFormat.INLINE_SORTING:
            return values.reshape(*lines, samples)
        return values.reshape(*lines[::-1], samples).swapaxes(0, 1)
