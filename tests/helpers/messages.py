"""Warnings, which rank 0 alone gives."""

import contextlib
import re
import warnings

from mpi4py import MPI


@contextlib.contextmanager
def warns_once(pattern, comm=MPI.COMM_WORLD):
    """Expect exactly one warning that matches, on rank 0, and none on the other ranks."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        yield
    found = [str(w.message) for w in seen if re.search(pattern, str(w.message))]
    assert len(found) == (comm.rank == 0), [str(w.message) for w in seen]


@contextlib.contextmanager
def no_warning():
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        yield
    assert not [str(w.message) for w in seen if issubclass(w.category, UserWarning)]
