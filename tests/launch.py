"""Start Python under MPI from a serial test."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def run_python(*arguments, ranks=1, cwd=ROOT, timeout=600):
    """Run ``python arguments`` on some ranks, and return the finished process."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        command = [shutil.which("mpiexec", path=search), "-n", str(ranks), *command]
    # Three ranks may have to share two cores.
    crowded = {
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    return subprocess.run(
        command,
        cwd=cwd,
        env=os.environ | crowded,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
