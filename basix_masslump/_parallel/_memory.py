"""Memory: refusing what cannot fit, and giving back what is not in use."""

import contextlib
import ctypes
import math
import mmap
import os
import sys
from pathlib import Path

import numpy.typing as npt


def available_memory() -> float:
    """Return the bytes that this machine has, or that its container or batch job allows."""
    limit = math.inf
    with contextlib.suppress(OSError, ValueError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(OSError, ValueError):  # Without a limit the file holds "max".
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit


def require_memory(size: float, what: str, cure: str) -> None:
    """Raise if `size` bytes for `what` exceed the memory. Local."""
    if size > (limit := available_memory()):
        raise MemoryError(
            f"{what} would need about {size / 1e9:,.0f} GB, and the machine has "
            f"{limit / 1e9:,.0f} GB. {cure}"
        )


def release_zeros(zeros: npt.NDArray) -> None:
    """Let a contiguous array of zeros take no memory until it is written to, on Linux."""
    skipped = -zeros.ctypes.data % mmap.PAGESIZE
    length = (zeros.nbytes - skipped) // mmap.PAGESIZE * mmap.PAGESIZE
    if sys.platform == "linux" and length > 0:
        start = ctypes.c_void_p(zeros.ctypes.data + skipped)
        ctypes.CDLL(None).madvise(start, ctypes.c_size_t(length), mmap.MADV_DONTNEED)
