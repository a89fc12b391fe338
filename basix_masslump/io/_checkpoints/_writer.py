"""Writing the file from all ranks with MPI-IO, all or nothing."""

import contextlib
import errno
import json
import math
import os
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump._drafts import PathLike, create_draft, publish, writing
from basix_masslump._parallel import collective_errors
from basix_masslump._types import Array
from basix_masslump.io._checkpoints._reader import (
    MAGIC,
    PREFIX,
    REAL,
    VERSION,
    Reader,
    digest,
    offsets,
    pieces,
)

_CAUSES = {
    MPI.ERR_NO_SPACE: errno.ENOSPC,
    MPI.ERR_QUOTA: errno.EDQUOT,
    MPI.ERR_ACCESS: errno.EACCES,
    MPI.ERR_READ_ONLY: errno.EROFS,
}


class _Stretch(NamedTuple):
    values: Array
    first: int


def write_file(
    comm: MPI.Intracomm, path: PathLike, header: dict[str, Any], arrays: Mapping[str, Array]
) -> None:
    """Write a draft, read it back, and only then put it in the place of `path`. Collective.

    Each array of the file is the ranks' rows, one after the other. Rank 0's header counts.
    """
    entries, stretches = {}, {}
    for name, rows in arrays.items():
        values, others = np.ascontiguousarray(rows, np.float64), rows.shape[1:]
        first = (comm.scan(len(rows)) - len(rows)) * math.prod(others)
        total = comm.allreduce(digest(values, first)) % 2**64
        entries[name] = {"shape": [comm.allreduce(len(rows)), *others], "digest": total}
        stretches[name] = _Stretch(values, first)
    draft, head = None, b""
    try:
        with collective_errors(comm), writing(path):
            if comm.rank == 0:
                head = _head(header | {"arrays": entries})
                # One fixed name: a writer that was killed leaves at most one draft behind.
                draft = create_draft(path, "partial")
        shared, starts = comm.bcast((draft, offsets(entries, len(head))))
        with _opened(comm, shared, path) as file, _errors(comm, path):
            _write(file, 0, np.frombuffer(head, np.uint8))
            for name, (values, first) in stretches.items():
                for n, piece in pieces(values.astype(REAL, copy=False)):
                    _write(file, starts[name] + REAL.itemsize * (first + n), piece)
        with writing(path):
            try:
                Reader(comm, shared).verify()
            except ValueError as error:
                fault = f"what was written reads back wrong, so nothing was replaced ({error})"
                raise OSError(errno.EIO, fault) from error
        with collective_errors(comm), writing(path):
            if draft:
                publish(draft, path)
    finally:
        if draft:
            draft.unlink(missing_ok=True)


def _head(header: dict[str, Any]) -> bytes:
    text = json.dumps(header).encode()
    text += b" " * (-(PREFIX.size + len(text)) % REAL.itemsize)
    return PREFIX.pack(MAGIC, VERSION, len(text), zlib.crc32(text)) + text


def _write(file: MPI.File, offset: int, values: npt.NDArray) -> None:
    """Write without the other ranks: a collective write that fails on one can hang the rest."""
    if values.size:
        status = MPI.Status()
        file.Write_at(offset, [values, MPI.BYTE], status)
        if status.Get_count(MPI.BYTE) != values.nbytes:
            raise OSError(errno.ENOSPC, "only a part was written. The disk may be full")


@contextlib.contextmanager
def _opened(comm: MPI.Intracomm, draft: Path, path: PathLike) -> Iterator[MPI.File]:
    """Open the draft on all ranks, and bring it to the disk if the block succeeds."""
    with _errors(comm, path):
        try:
            open(draft, "rb+").close()
        except FileNotFoundError:
            raise OSError(
                errno.ENOENT, f"rank {comm.rank} does not see it. Use a file system that all share"
            ) from None
    with _errors(comm, path):
        file = MPI.File.Open(comm, os.fspath(draft), MPI.MODE_WRONLY)
    try:
        yield file
        with _errors(comm, path):
            file.Sync()
    finally:
        with _errors(comm, path):
            file.Close()


@contextlib.contextmanager
def _errors(comm: MPI.Comm, path: PathLike) -> Iterator[None]:
    """Raise the block's errors on every rank, and those of MPI as the operating system's."""
    with collective_errors(comm), writing(path):
        try:
            yield
        except MPI.Exception as error:
            text = " ".join(error.Get_error_string().split())
            quoted = (n for n in errno.errorcode if os.strerror(n) in text)
            number = _CAUSES.get(error.Get_error_class()) or next(quoted, None)
            raise OSError(number or errno.EIO, os.strerror(number) if number else text) from error
