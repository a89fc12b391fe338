"""Writing a file all or nothing, by way of a draft beside it. Needs only the standard library."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """Return the path with `~` expanded."""
    return Path(path).expanduser()


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Name the file in the block's operating-system errors."""
    try:
        yield
    except OSError as error:
        message = f"Cannot write '{os.fspath(path)}': {error.strerror or error}."
        raise OSError(error.errno or errno.EIO, message) from error


def create_draft(path: PathLike, label: str | None = None) -> Path:
    """Create an empty file beside `path` that is to take its place, and any missing folders.

    Without a `label` the draft's name is unique.
    """
    target = Path(os.path.realpath(as_path(path)))
    if target.is_dir():
        raise OSError(errno.EISDIR, "it is a folder")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise OSError(errno.EACCES, "it is read-only or not a regular file")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except FileExistsError as error:
        raise OSError(errno.ENOTDIR, f"'{error.filename}' is not a folder") from error
    draft = target.with_name(f".{target.name}.{label or uuid.uuid4().hex[:8]}")
    draft.write_bytes(b"")
    return draft


def publish(draft: Path, path: PathLike) -> None:
    """Put a finished draft in the place of `path`, in one step."""
    target = os.path.realpath(as_path(path))
    with open(draft, "rb+") as file:
        os.fsync(file.fileno())
    with contextlib.suppress(OSError):  # There may be no earlier file, or no modes.
        shutil.copymode(target, draft)
    os.replace(draft, target)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a draft that replaces `path` only if the block succeeds."""
    with writing(path):
        draft = create_draft(path)
        try:
            yield draft
            publish(draft, path)
        finally:
            draft.unlink(missing_ok=True)
