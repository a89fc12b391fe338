"""A compiled kernel, called with NumPy arrays."""

import functools
import math
import re
from pathlib import Path
from typing import Any

import cffi
import numpy as np
import numpy.typing as npt

from basix_masslump.kernel._compile import SOURCES

_CTYPES = {"float32": "float", "float64": "double", "int32": "int32_t", "int64": "int64_t"}


class Library:
    """The functions of `c/api.h`, and of an extension's `api.h`, in one shared library.

    Attributes:
        c: The functions.
        dtype: The type `real`.
        batch: The number of cells that the kernel handles at once.
        lanes: The number of reals in a vector.
    """

    def __init__(self, path: Path, dtype: np.dtype, extension: str = ""):
        self._ffi = _interface(_CTYPES[dtype.name], extension)
        self.c: Any = self._ffi.dlopen(str(path))
        self.dtype = dtype
        self.batch: int = self.c.batch_size()
        self.lanes: int = self.c.vector_lanes()

    def pointer(self, array: npt.NDArray | None) -> Any:
        """Return a typed pointer to a contiguous array, which the caller must keep alive."""
        if array is None:
            return self._ffi.NULL
        return self._ffi.from_buffer(f"{_CTYPES[array.dtype.name]}[]", array)

    def struct(self, name: str, **fields: npt.NDArray | float | None) -> Any:
        """Return a struct of `api.h`. It points to the arrays, which the caller must keep alive."""
        values = {k: v if np.isscalar(v) else self.pointer(v) for k, v in fields.items()}  # type: ignore[arg-type]
        return self._ffi.new(f"{name} *", values)


@functools.cache
def _interface(real: str, extension: str) -> cffi.FFI:
    ffi = cffi.FFI()
    if extension:  # With the same types, so that a struct of one library serves the other.
        ffi.include(_interface(real, ""))
        shared = re.sub(r"typedef struct \{.*?\} \w+;", "", _api(""), flags=re.DOTALL)
        ffi.cdef(shared + _api(extension))
    else:
        ffi.cdef(f"typedef {real} real;\n" + _api(""))
    return ffi


def _api(extension: str) -> str:
    return (SOURCES / extension / "api.h").read_text()


def aligned_zeros(shape: tuple[int, ...], dtype: npt.DTypeLike) -> npt.NDArray:
    """Return zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, dtype=np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
