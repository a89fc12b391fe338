import contextlib
import resource

import pytest

from basix_masslump.wave._collective import collective_errors


@pytest.fixture
def on_root(comm):
    """Call a function on rank 0 while the others wait, and give all of them its result."""

    def call(function, *args, **kwargs):
        result = None
        comm.barrier()
        with collective_errors(comm):
            if comm.rank == 0:
                result = function(*args, **kwargs)
        return comm.bcast(result)

    return call


@pytest.fixture
def full_disk():
    """Make writes beyond a file size fail, as on a full disk. It binds root too."""

    @contextlib.contextmanager
    def limit(size):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limit
