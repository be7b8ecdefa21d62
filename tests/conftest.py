"""Fixtures for tests that also run under mpiexec, and the settings of the property tests."""

import os
import shutil
import tempfile
from pathlib import Path

import cdmsgfem  # noqa: F401  # isort: skip  # starts MPI
from mpi4py import MPI

import pytest
from hypothesis import HealthCheck, settings

os.environ["CDMSGFEM_PROGRESS"] = "0"
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def shared_path(comm):
    """A temporary folder that is the same on all ranks."""
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)
