import functools
import gc
import importlib.metadata
import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest
import setuptools

# setuptools would read those of all installed packages anew for each form that is compiled.
importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)
# And it would search the whole cache of forms for licence files.
setuptools.Distribution._finalize_license_files = lambda self: None


def pytest_collection_modifyitems(items):
    if MPI.COMM_WORLD.size > 1:
        for item in items:
            if item.get_closest_marker("launches"):
                item.add_marker(pytest.mark.skip(reason="It starts ranks of its own."))


def pytest_collection_finish():
    """What has been imported stays, so no later collection of garbage needs to search it."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def folder():
    """A path that is the same on all ranks."""
    comm = MPI.COMM_WORLD
    parent = comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None)
    yield Path(parent) / "run"
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(parent)
