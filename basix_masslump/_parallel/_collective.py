"""Errors that reach every rank, so that no rank is left waiting, and warnings."""

import inspect
import pickle
import warnings

from mpi4py import MPI


class collective_errors:
    """Raise on every rank if the block raises on any. Collective.

    All ranks get the error of the lowest rank that failed. The block must not communicate after
    a point at which only some ranks can fail.
    """

    # Not a generator, and no frame keeps the error: its traceback would form a cycle that holds
    # the caller's mesh.
    def __init__(self, comm: MPI.Comm):
        self._comm = comm

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            if error is None or isinstance(error, Exception | KeyboardInterrupt):
                raise_everywhere(self._comm, error)
        finally:
            del error, traceback


def raise_everywhere(comm: MPI.Comm, failure: BaseException | None) -> None:
    """Raise the failure of the lowest rank that has one, on every rank. Collective."""
    first = comm.allreduce(comm.size if failure is None else comm.rank, MPI.MIN)
    if first == comm.size:
        return
    if failure is not None and comm.rank == first:
        comm.bcast(_portable(failure), root=first)
        try:
            raise failure
        finally:
            del failure
    raise comm.bcast(None, root=first)


def _portable(error: BaseException) -> BaseException:
    """Return the error in a form that survives the trip to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def warn(message: str, comm: MPI.Comm = MPI.COMM_SELF) -> None:
    """Warn on rank 0, pointing at the user's line however deep in the package the cause is."""
    if comm.rank:
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("basix_masslump."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def require_comm(comm: object, call: str) -> None:
    """Refuse what is not a communicator, and show the `call` with its arguments in order."""
    if not isinstance(comm, MPI.Comm):
        raise TypeError(
            f"comm must be an MPI communicator, such as MPI.COMM_WORLD, not {comm!r}. "
            f"The call is {call}."
        )
