"""Run the worker under a cap on time and memory."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

WORKER = Path(__file__).with_name("worker.py")


def run(
    arguments: list[str],
    folder: Path,
    ranks: int,
    seconds: float,
    gigabytes: float,
    clock: Path | None = None,
) -> dict:
    """The worker's result, or else ``{"failure": why}``. It may be timed by a preloaded clock."""
    started, result = folder / "started", folder / "result.json"
    started.unlink(missing_ok=True)
    result.unlink(missing_ok=True)
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = [shutil.which("mpiexec", path=search) or "mpiexec", "-n", str(ranks)]
    if clock:  # MPICH's ranks then sleep while they wait, and so can share the cores
        launcher += ["env", f"LD_PRELOAD={clock}", "MPIR_CVAR_CH4_PROGRESS_THROTTLE=1"]
        launcher += ["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=16"]
    command = [*(launcher if ranks > 1 else []), sys.executable, WORKER, *arguments, folder]
    quiet = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "CDMSGFEM_PROGRESS": "0"}
    process = psutil.Popen(command, env=os.environ | quiet, stdin=subprocess.DEVNULL)
    try:
        while process.poll() is None:
            if started.exists() and time.time() - started.stat().st_mtime > seconds:
                return {"failure": f"over {seconds:.1f} s"}
            if _resident(process) > gigabytes * 1e9:
                return {"failure": f"over {gigabytes:g} GB"}
            time.sleep(0.2)
    finally:
        for member in _family(process):
            with suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()
    return json.loads(result.read_text()) if result.exists() else {"failure": "crashed"}


def _family(process: psutil.Process) -> list[psutil.Process]:
    with suppress(psutil.NoSuchProcess):
        return [*process.children(recursive=True), process]
    return []


def _resident(process: psutil.Process) -> int:
    total = 0
    for member in _family(process):
        with suppress(psutil.NoSuchProcess):
            total += member.memory_info().rss
    return total
