"""A test that is stuck, or fails on one rank, ends the run and says where.

The ranks write their tracebacks at once and word by word, so only single words stay whole.
"""

import shutil

import pytest
from launch import ROOT, run_python

WAITS_FOR_EVER = """
import cdmsgfem
from mpi4py import MPI
def wait_for_nobody():
    MPI.COMM_WORLD.recv()
"""


@pytest.fixture
def on_two_ranks(tmp_path):
    def run(source, *flags):
        shutil.copy(ROOT / "tests/conftest.py", tmp_path)
        (tmp_path / "test_it.py").write_text(WAITS_FOR_EVER + source)
        settings = ("-c", ROOT / "pyproject.toml", "-p", "no:cacheprovider", *flags)
        settings += ("--disable-plugin-autoload",)
        return run_python("-m", "pytest", *settings, tmp_path, ranks=2, timeout=90)

    return run


@pytest.mark.parametrize(
    "source", ["def test_stuck(): wait_for_nobody()", "wait_for_nobody()"], ids=["test", "import"]
)
def test_a_stuck_rank_ends_with_its_traceback(on_two_ranks, source):
    result = on_two_ranks(source, "-o", "faulthandler_timeout=2")
    assert result.returncode != 0
    assert "wait_for_nobody" in result.stderr


def test_a_failure_on_one_rank_is_shown_and_ends_the_other(on_two_ranks):
    result = on_two_ranks("def test_half(comm):\n assert comm.rank == 0\n wait_for_nobody()")
    assert result.returncode != 0
    assert "assert 1 == 0" in result.stderr and "test_half failed on rank 1" in result.stderr


def test_a_stuck_script_fails_with_its_traceback():
    script = "def wait_for_nobody():\n import time; time.sleep(100)\nwait_for_nobody()"
    with pytest.raises(pytest.fail.Exception, match="wait_for_nobody"):
        run_python("-c", script, ranks=2, timeout=3)
