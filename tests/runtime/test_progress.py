"""Where progress bars show."""

import io
import sys

from mpi4py import MPI

import pytest

from cdmsgfem.runtime import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "setting", "shown"),
    [
        (io.StringIO, "", False),
        (Terminal, "", True),
        (Notebook, "", True),
        (Terminal, "0", False),
        (io.StringIO, "1", True),
    ],
)
def test_a_bar_stays_out_of_a_log(stream, setting, shown, monkeypatch):
    monkeypatch.setenv("CDMSGFEM_PROGRESS", setting)
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    with progress.progress_bar(MPI.COMM_SELF, "waiting", 2) as bar:
        bar.update()
    assert ("waiting" in sys.stderr.getvalue()) == shown
