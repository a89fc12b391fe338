import contextlib
import os
import resource
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import settings

# Every rank must draw the same examples, and no test may depend on the clock.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=20)
settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    if MPI.COMM_WORLD.size > 1:
        serial = [item for item in items if item.get_closest_marker("serial")]
        config.hook.pytest_deselected(items=serial)
        items[:] = [item for item in items if not item.get_closest_marker("serial")]


def pytest_runtest_setup(item):
    if item.get_closest_marker("gmsh"):
        try:
            import gmsh  # noqa: F401
        except (ImportError, OSError) as error:
            pytest.skip(f"Gmsh cannot be loaded ({error}): see .ci/apt-packages")


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def folder(tmp_path, comm):
    """An empty folder that all ranks share."""
    yield comm.bcast(tmp_path)
    comm.barrier()


@pytest.fixture
def data():
    """The folder of public meshes and reference seismograms."""
    path = os.environ.get("MASSLUMP_TEST_DATA")
    if not path:
        pytest.skip("MASSLUMP_TEST_DATA does not name the folder of public test data")
    return Path(path)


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
