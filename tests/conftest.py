"""Set-up for all tests. It imports nothing beyond the base install, which runs some of them too."""

import collections
import os
import sys
import tempfile
from pathlib import Path

import pytest
import quick_compiling

_config = tempfile.TemporaryDirectory()
quick_compiling.set_up(_config.name)
os.environ["MPLBACKEND"] = "agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Give the marks by which the Makefile's targets choose among the cases of a test."""
    seen, first_cases = set(), collections.Counter()
    for item in items:
        is_for_complex = any("complex build" in mark.kwargs.get("reason", "") for mark in item.iter_markers("skipif"))
        if item.function in seen and item.get_closest_marker("slow_cases"):
            item.add_marker("soak")
        if item.function in seen and item.get_closest_marker("extended_cases"):
            item.add_marker("extended")
        is_slow = item.get_closest_marker("soak") or item.get_closest_marker("extended")
        is_first = not (item.function in seen or is_slow)
        first_cases[item.path] += is_first
        if is_for_complex or (is_first and first_cases[item.path] % 16 == 1):
            item.add_marker("sample")
        seen.add(item.function)


def pytest_runtest_logreport(report):
    """End all ranks when a test fails on one: the others would wait for it forever."""
    mpi = sys.modules.get("mpi4py.MPI")
    if report.failed and mpi is not None and mpi.COMM_WORLD.size > 1:
        print(report.nodeid, report.longreprtext, file=sys.__stderr__, flush=True)
        mpi.COMM_WORLD.Abort(1)


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on every rank."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture(scope="session")
def authors_matrices():
    """The paper's authors' param_est.mat, which the project does not ship."""
    if not (path := os.environ.get("FEM_ROM_PARAM_EST")):
        pytest.skip("set FEM_ROM_PARAM_EST to param_est.mat from github.com/siobhanie/ChebyshevHOPGD")
    return Path(path)
