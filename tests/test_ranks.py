"""The tests marked ``mpi``, again on 2 and 3 ranks."""

import faulthandler

import pytest
from launch import run_python


@pytest.mark.parametrize("ranks", [2, 3])
def test_marked_tests_pass_in_parallel(ranks):
    faulthandler.cancel_dump_traceback_later()  # each of the tests inside has its own time limit
    arguments = ("-m", "pytest", "-m", "mpi", "-q", "-p", "no:cacheprovider")
    result = run_python(*arguments, ranks=ranks, timeout=1800)
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr
