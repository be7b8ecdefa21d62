"""Start Python under MPI from a serial test."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

ROOT = Path(__file__).parent.parent


def run_python(*arguments, ranks=1, cwd=ROOT, timeout=200):
    """Run ``python arguments`` on some ranks, and return the finished process.

    After ``timeout`` seconds the test fails, with the tracebacks of the ranks.
    """
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        command = [shutil.which("mpiexec", path=search), "-n", str(ranks), *command]
    with subprocess.Popen(
        command,
        cwd=cwd,
        env=os.environ | {"PYTHONFAULTHANDLER": "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            output, errors = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            output, errors = end_with_tracebacks(process)
            pytest.fail(f"Stuck after {timeout} s:\n{output[-3000:]}\n{errors}", pytrace=False)
        finally:
            process.terminate()
    return subprocess.CompletedProcess(command, process.returncode, output, errors)


def end_with_tracebacks(process):
    """End a process and its descendants, and return its output and errors."""
    leader = psutil.Process(process.pid)
    family = [leader, *leader.children(recursive=True)]
    for member in family:
        with suppress(psutil.Error):
            if os.path.samefile(member.exe() or os.devnull, sys.executable):
                member.send_signal(signal.SIGABRT)
    with suppress(subprocess.TimeoutExpired):
        process.communicate(timeout=5)
    for member in family:
        with suppress(psutil.Error):
            member.kill()
    return process.communicate(timeout=10)
