"""Changing a file so that its old bytes are touched last, and only if all else went well."""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any


class _Overlay(io.RawIOBase):
    """A file whose growth goes to disk, while changes to its old bytes wait in `patches`.

    It keeps a failure to itself, since HDF5 cannot close a file after one.
    """

    def __init__(self, descriptor: int):
        self._descriptor, self._position = descriptor, 0
        self.old_size = self.size = os.fstat(descriptor).st_size
        self.patches: list[tuple[int, bytes]] = []
        self.failure: OSError | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = max(self.old_size, self._position if size is None else size)
        return self.size

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        view[:] = os.pread(self._descriptor, len(view), start).ljust(len(view), b"\0")
        for offset, data in self.patches:
            low, high = max(start, offset), min(start + len(view), offset + len(data))
            if low < high:
                view[low - start : high - start] = data[low - offset : high - offset]
        self._position += len(view)
        return len(view)

    def write(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        if old := view[: max(0, self.old_size - start)]:
            self.patches.append((start, bytes(old)))
        try:
            _write_at(self._descriptor, start + len(old), view[len(old) :])
        except OSError as error:
            self.failure = error.with_traceback(None)
        self._position += len(view)
        self.size = max(self.size, self._position)
        return len(view)


def _write_at(descriptor: int, offset: int, data: bytes | memoryview) -> None:
    while data:
        done = os.pwrite(descriptor, data, offset)
        offset, data = offset + done, data[done:]


@contextlib.contextmanager
def transaction(path: Path) -> Iterator[io.RawIOBase]:
    """Yield the file for `h5py.File`. If the block or the disk fails, it stays as it was."""
    with open(path, "rb+", buffering=0) as file:
        descriptor = file.fileno()
        overlay = _Overlay(descriptor)
        try:
            try:
                yield overlay
            finally:  # It is the cause of whatever else went wrong.
                if overlay.failure:
                    raise overlay.failure
            file.truncate(overlay.size)
            os.fsync(descriptor)
        except BaseException:
            file.truncate(overlay.old_size)
            raise
        # HDF5's superblock, at 0, must have the new size before anything points past the old one.
        for offset, data in sorted(overlay.patches, key=lambda patch: patch[0] > 0):
            _write_at(descriptor, offset, data)
        os.fsync(descriptor)
