"""Tests that every rank runs together. `test_ranks.py` runs this folder again on 2 and 3 ranks."""

import sys

import pytest
from mpi4py import MPI

WORLD = MPI.COMM_WORLD


def pytest_runtest_logreport(report):
    if report.failed and WORLD.size > 1:
        print(report.nodeid, report.longreprtext, file=sys.stderr, flush=True)
        WORLD.Abort(1)


@pytest.fixture
def folder(tmp_path):
    """One folder for all ranks."""
    yield WORLD.bcast(tmp_path)
    WORLD.Barrier()
