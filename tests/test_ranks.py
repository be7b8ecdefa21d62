"""The tests marked ``mpi``, again on 2 and 3 ranks."""

import pytest
from launch import run_python


@pytest.mark.parametrize("ranks", [2, 3])
def test_marked_tests_pass_in_parallel(ranks):
    result = run_python(
        "-m", "pytest", "-m", "mpi", "-x", "-q", "-p", "no:cacheprovider", ranks=ranks
    )
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-3000:]
