"""Refusing what cannot fit into memory, before it is allocated."""

import contextlib
import math
import os
from pathlib import Path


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
