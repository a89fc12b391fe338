import pytest

from basix_masslump._parallel._collective import collective_errors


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
