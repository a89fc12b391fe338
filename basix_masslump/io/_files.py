"""Paths: reading them with errors that name the file, and writing them all or nothing."""

import contextlib
import errno
import importlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from mpi4py import MPI

from basix_masslump.wave._collective import collective_errors

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
    """Make sure that a file can be written, before a run that would end by writing it. Collective.

    Missing folders are created. A file that exists is left as it is.

    Raises:
        OSError: On every rank, if the path cannot be written.
    """
    with collective_errors(comm):
        if comm.rank == 0:
            with writing(path):
                probe = create_draft(path)
                try:
                    probe.write_bytes(b"\0")
                finally:
                    probe.unlink()


def as_path(path: PathLike) -> Path:
    """Return the path with `~` expanded."""
    return Path(path).expanduser()


@contextlib.contextmanager
def reading(path: PathLike, what: str) -> Iterator[None]:
    """Check that a file has content, and add its name to whatever goes wrong in the block."""
    prefix = f"Cannot read {what} from '{os.fspath(path)}'"
    try:
        if as_path(path).stat().st_size == 0:
            raise ValueError("the file is empty.")
        yield
    except ImportError as error:
        raise ImportError(f"{prefix}: {error}") from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise OSError(error.errno, f"{prefix}: {error.strerror}.") from error
        if type(error) is ValueError:
            raise ValueError(f"{prefix}: {error}") from error
        # Parsers meet damage with any kind of exception.
        raise ValueError(f"{prefix}: the file is truncated or corrupt ({error!r}).") from error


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


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional library, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"{purpose} needs {module} ({error}): pip install {module}") from error


def require_version(found: int, supported: int) -> None:
    """Refuse a stored file whose format this release does not know."""
    if found != supported:
        raise ValueError(
            f"it has format version {found}, and this release reads version {supported}. "
            + ("Upgrade basix-masslump." if found > supported else "The file is corrupt.")
        )
