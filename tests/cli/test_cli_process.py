"""The commands as processes: their streams, their ranks and Ctrl-C."""

import json
import signal
import subprocess
import sys

from mpi4py import MPI

import dolfinx
import pytest
from launch import ROOT, run_python

SMALL = ["run", "checkerboard", "--n", "8", "--subdomains", "4"]
WITH_OWN_SOLVER = """
import ctypes, signal, sys
import cdmsgfem
from cdmsgfem.cli import failures
from cdmsgfem.cli.main import main
failures.PATIENCE_SECONDS = 0.1
signal.signal(signal.SIGINT, signal.default_int_handler)
def solve(pde, **settings):
    comm = pde.mesh.comm
    {}
cdmsgfem.solve = solve
sys.exit(main())
"""


def test_version_is_ours_and_not_that_of_petsc():
    result = run_python("-m", "cdmsgfem", "--version")
    lines = result.stdout.splitlines()
    assert result.returncode == 0
    assert [line.split()[0] for line in lines] == ["cdmsgfem", "DOLFINx", "PETSc", "MPI"]
    assert dolfinx.__version__ in lines[1]
    assert MPI.get_vendor()[0] in lines[3]


def test_json_stands_alone_on_two_ranks(tmp_path, monkeypatch):
    monkeypatch.setenv("PETSC_OPTIONS", "-log_view")
    files = ["--output", tmp_path / "u.pvd", "--plot", tmp_path / "u.png"]
    result = run_python("-m", "cdmsgfem", *SMALL, *files, "--json", ranks=2)
    assert result.returncode == 0, result.stderr
    report = json.loads(result.stdout)
    assert (report["converged"], report["ranks"], report["subdomains"]) == (True, 2, 4)
    assert "PETSc Performance Summary" in result.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["u.png", "u.pvd", "u_0.vtu"]


def test_a_mistake_is_told_once_on_two_ranks():
    result = run_python("-m", "cdmsgfem", "info", "absent.msh", ranks=2)
    assert result.returncode == 2
    assert result.stderr.count("cdmsgfem: error: ") == 1
    assert "Traceback" not in result.stderr


def test_a_failure_on_one_rank_ends_all():
    script = WITH_OWN_SOLVER.format("1 / (comm.rank - 1); comm.barrier()")
    result = run_python("-c", script, *SMALL, ranks=2, timeout=90)
    assert result.returncode != 0
    assert result.stderr.count("ZeroDivisionError") == 1


@pytest.mark.skipif(sys.platform != "linux", reason="relies on the C library's mutex")
def test_ctrl_c_stops_compiled_code():
    # Locking twice never returns, whatever signal arrives, and PyDLL keeps the interpreter lock.
    stuck = (
        "lock, mutex = ctypes.PyDLL(None).pthread_mutex_lock, ctypes.create_string_buffer(99); "
        "lock(mutex); print('stuck', flush=True); lock(mutex)"
    )
    command = [sys.executable, "-c", WITH_OWN_SOLVER.format(stuck), *SMALL]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=ROOT, text=True, **pipes) as process:
        try:
            assert process.stdout.readline() == "stuck\n"
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=30)
        finally:
            process.kill()
    assert process.returncode == -signal.SIGINT
    assert "Traceback" not in errors
