"""Checks that all formats share, with errors that name the file."""

import contextlib
import os
from collections.abc import Iterator

from mpi4py import MPI

from basix_masslump._drafts import PathLike, as_path, create_draft, writing
from basix_masslump._parallel import collective_errors
from basix_masslump._parallel import require as require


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
def reading(path: PathLike, what: str, damage: str = "truncated or corrupt") -> Iterator[None]:
    """Check that a file has content, and add its name to whatever goes wrong in the block.

    `damage` is what the file is said to be if a parser fails without a reason.
    """
    prefix = f"Cannot read {what} from '{os.fspath(path)}'"
    try:
        if as_path(path).stat().st_size == 0:
            raise ValueError("the file is empty.")
        yield
    except ImportError as error:
        raise ImportError(f"{prefix}: {error}") from error
    except MemoryError as error:
        if type(error) is MemoryError:  # NumPy's own kind comes from a count that is corrupt.
            raise MemoryError(f"{prefix}: {error}") from error
        raise ValueError(f"{prefix}: the file is too large or corrupt ({error}).") from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise OSError(error.errno, f"{prefix}: {error.strerror}.") from error
        if type(error) is ValueError:
            raise ValueError(f"{prefix}: {error}") from error
        # Parsers meet damage with any kind of exception.
        if isinstance(error, EOFError) or "truncated" in str(error):
            damage = "truncated or corrupt"
        raise ValueError(f"{prefix}: the file is {damage} ({error!r}).") from error


def require_version(found: int, supported: int) -> None:
    """Refuse a stored file whose format this release does not know."""
    if found != supported:
        raise ValueError(
            f"it has format version {found}, and this release reads version {supported}. "
            + ("Upgrade basix-masslump." if found > supported else "The file is corrupt.")
        )
