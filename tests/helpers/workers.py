"""A pytest plugin that lets several workers of pytest-xdist share a machine."""

import json
import os
import tempfile
from pathlib import Path

import mpi4py

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_load_initial_conftests(early_config):
    """Prepare the process that starts the workers. They inherit its environment."""
    options = early_config.known_args_namespace
    if not getattr(options, "numprocesses", None) or "PYTEST_XDIST_WORKER" in os.environ:
        return
    if options.collectonly or options.usepdb:  # Then there are no workers.
        return
    # It runs no test, and the children of an MPI process may take themselves for its ranks.
    mpi4py.rc.initialize = False
    # A worker that needs a form which another is compiling waits for it: by default only 10 s.
    # Only a file of options also reaches the scripts that tests start.
    folder = tempfile.TemporaryDirectory()
    early_config.add_cleanup(folder.cleanup)
    path = Path(folder.name, "dolfinx", "dolfinx_jit_options.json")
    path.parent.mkdir()
    path.write_text(json.dumps({"timeout": 180}))
    os.environ["XDG_CONFIG_HOME"] = folder.name
