"""Checks that all formats share, with errors that name the file."""

import contextlib
import importlib
import os
from collections.abc import Iterator
from types import ModuleType

from mpi4py import MPI

from basix_masslump._drafts import PathLike, as_path, create_draft, writing
from basix_masslump._parallel import collective_errors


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
