"""The file: a header, and arrays of float64 that each have a digest. How it is read."""

import contextlib
import json
import math
import os
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

from mpi4py import MPI

import numpy as np

from basix_masslump._drafts import PathLike, as_path
from basix_masslump._parallel import collective_errors, values_digest
from basix_masslump._types import Array
from basix_masslump.io._files import reading, require_version

MAGIC, VERSION = b"MASSLUMP", 2
PREFIX = struct.Struct("<8sIII")  # Magic, version, length of the header, its CRC-32.
REAL = np.dtype("<f8")
#: The most values in one call to MPI, whose counts may have 32 bits, and in one temporary array.
_PIECE = 2**20


class Reader:
    """A checkpoint whose header and length are sound. Creating it and all methods are collective.

    Attributes:
        header: The header, in the terms of the newest version.
    """

    def __init__(self, comm: MPI.Comm, path: PathLike):
        self._comm, self._path, head = comm, path, None
        with self.errors():
            if comm.rank == 0:
                with open(as_path(path), "rb") as file:
                    head = _read_head(file)
        self.header, first = comm.bcast(head)
        self._offsets = offsets(self.header["arrays"], first)

    @contextlib.contextmanager
    def errors(self) -> Iterator[None]:
        """Raise the block's errors on every rank, with the file's name."""
        with collective_errors(self._comm), reading(self._path, "a checkpoint"):
            yield

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of an array. Local."""
        return tuple(self.header["arrays"][name]["shape"])

    def rows(self, name: str, start: int, count: int) -> Array:
        """Return some rows of an array. The ranks must ask for each row once between them."""
        others = self.shape(name)[1:]
        with self.errors():
            values = self._read(name, start * math.prod(others), count * math.prod(others))
        self._require(name, digest(values, start * math.prod(others)))
        return values.reshape(count, *others)

    def whole(self, name: str, root: int | None) -> Array:
        """Return an array on rank `root` and no rows of it elsewhere, or with None on all."""
        shape, here = self.shape(name), self._comm.rank == (root or 0)
        values = self.rows(name, 0, shape[0] * here)
        if root is None:
            values = values if here else np.empty(shape)
            for _, piece in pieces(values):
                self._comm.Bcast(piece)
        return values

    def verify(self) -> None:
        """Check all digests. A rank reads what another has written, not what its cache holds."""
        ranks = self._comm.size
        share = (self._comm.rank + (ranks + 1) // 2) % ranks
        for name in self._offsets:
            start, end = (math.prod(self.shape(name)) * n // ranks for n in (share, share + 1))
            with self.errors():
                firsts = range(start, end, _PIECE)
                total = sum(digest(self._read(name, n, min(_PIECE, end - n)), n) for n in firsts)
            self._require(name, total)

    def _read(self, name: str, start: int, count: int) -> Array:
        values = np.empty(count, REAL)
        if count:
            with open(as_path(self._path), "rb") as file:
                file.seek(self._offsets[name] + REAL.itemsize * start)
                if file.readinto(values.data) != values.nbytes:
                    raise ValueError("the file is truncated, or was replaced while it was read.")
        return values.astype(np.float64, copy=False)

    def _require(self, name: str, share: int) -> None:
        total = self._comm.allreduce(share) % 2**64
        with self.errors():
            if total != self.header["arrays"][name]["digest"]:
                raise ValueError(f"the file is corrupt: '{name}' does not match its checksum.")


def pieces(values: Array) -> Iterator[tuple[int, Array]]:
    """Yield an array in C order, piece by piece, each with the position of its first value."""
    flat = values.reshape(-1)
    for first in range(0, len(flat), _PIECE):
        yield first, flat[first : first + _PIECE]


def digest(values: Array, start: int) -> int:
    """Return the share in an array's digest of its values from position `start` on. Local."""
    return sum(values_digest(MPI.COMM_SELF, x, start + n) for n, x in pieces(values)) % 2**64


def offsets(arrays: dict[str, Any], first: int) -> dict[str, int]:
    """Return the byte at which each of a header's arrays starts."""
    found = {}
    for name, entry in arrays.items():
        found[name], first = first, first + _nbytes(entry)
    return found


def _nbytes(entry: dict[str, Any]) -> int:
    return REAL.itemsize * math.prod(entry["shape"])


def _read_head(file: BinaryIO) -> tuple[dict[str, Any], int]:
    """Return the header and where it ends, and verify it and the file's length."""
    size, prefix = os.fstat(file.fileno()).st_size, file.read(PREFIX.size)
    if not MAGIC.startswith(prefix[: len(MAGIC)]):
        raise ValueError("it is not a checkpoint of basix_masslump, or its start is corrupt.")
    if len(prefix) < PREFIX.size:
        raise ValueError(f"the file is truncated: it has only {size} bytes.")
    _, version, length, crc = PREFIX.unpack(prefix)
    if version != 1:
        require_version(version, VERSION)
    if (end := PREFIX.size + length) > size:
        raise ValueError("the file is truncated or corrupt: it ends inside its header.")
    text = file.read(length)
    if zlib.crc32(text) != crc:
        raise ValueError("the file is corrupt: the header does not match its checksum.")
    stored = json.loads(text)
    header = _from_version_1(stored) if version == 1 else stored
    if size != (expected := end + sum(map(_nbytes, header["arrays"].values()))):
        fault = "truncated" if size < expected else "corrupt"
        raise ValueError(f"the file is {fault}: it has {size} bytes instead of {expected}.")
    if version == 1 and stored["traces"]:  # They have a CRC-32 in place of digests.
        crc = 0
        for entry in list(header["arrays"].values())[:-1]:
            data = file.read(_nbytes(entry))
            crc, entry["digest"] = zlib.crc32(data, crc), digest(np.frombuffer(data, REAL), 0)
        if crc != stored["traces"]["crc32"]:
            raise ValueError("the file is corrupt: the traces do not match their checksum.")
    return header, end


def _from_version_1(header: dict[str, Any]) -> dict[str, Any]:
    shapes = header["traces"]["shapes"] if header["traces"] else []
    names = (f"traces/0/{name}" for name in ("times", "points", "values"))
    arrays = {name: {"shape": shape} for name, shape in zip(names, shapes)}
    arrays["field"] = {"shape": [header["unknowns"], 2], "digest": header["fields_digest"]}
    traces = {"sets": [{}], "list": False, "rank": None, "fitted": []} if shapes else None
    return header | {"by_position": False, "memory": {}, "traces": traces, "arrays": arrays}
