"""Errors that reach every rank, so that no rank is left waiting, and warnings."""

import contextlib
import inspect
import pickle
import warnings
from collections.abc import Iterator

from mpi4py import MPI


@contextlib.contextmanager
def collective_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. Collective.

    All ranks get the error of the lowest rank that failed. The block must not communicate after
    a point at which only some ranks can fail.
    """
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, MPI.MIN)
    if first == comm.size:
        return
    if failure is not None and comm.rank == first:
        comm.bcast(_portable(failure), root=first)
        raise failure
    raise comm.bcast(None, root=first)


def _portable(error: Exception) -> Exception:
    """Return the error in a form that survives the trip to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def warn(message: str) -> None:
    """Issue a warning that points at the user's line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("basix_masslump."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
