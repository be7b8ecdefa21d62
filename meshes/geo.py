"""Mesh a .geo script in a process of its own.

Gmsh has global state, ignores Ctrl-C while it meshes, and can crash. A separate process can be
ended at any moment, and does not touch a Gmsh session that the user has open.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.formats.safety import text_of
from cdmsgfem.runtime.progress import progress_bar

PROGRAM = Path(__file__).with_name("_run_gmsh.py")


def mesh_script(script: Path, numbers: dict[str, float], notes: list[str]) -> bytes:
    """The .msh file that Gmsh makes of a script, given some of its constants. Not collective."""
    data = script.read_bytes()
    if not data.strip():
        raise InputError("The script is empty. Save or copy it again.")
    with tempfile.TemporaryDirectory() as name:
        if b"\0" in data:  # Gmsh cannot read wide characters
            script = Path(name, script.name)
            script.write_text(text_of(data), "utf-8")
        log, output = Path(name, "log"), Path(name, "mesh.msh")
        status = _run([str(script.absolute()), str(output), json.dumps(numbers)], log)
        lines = log.read_text("utf-8", errors="replace").splitlines()
        errors = _messages(lines, "Error")
        if status or errors or not output.exists():
            cause = "; ".join(errors[:3]) or f"it stopped early, with status {status}"
            if not errors and lines:
                cause += f", after {lines[-1]!r}"
            raise InputError(f"Gmsh could not mesh the script: {cause}. Check it with gmsh -3.")
        notes += _messages(lines, "Note")
        return output.read_bytes()


def _run(arguments: list[str], log: Path) -> int:
    # A Gmsh that is linked to MPI must not take itself for a rank of this job.
    launcher = ("PMI_", "PMIX_", "OMPI_")
    environment = {key: value for key, value in os.environ.items() if not key.startswith(launcher)}
    command = [sys.executable, "-P", str(PROGRAM), *arguments]
    with (
        log.open("wb") as sink,
        log.open(encoding="utf-8", errors="replace") as source,
        progress_bar(MPI.COMM_SELF, "meshing") as bar,
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=sink, stderr=sink, env=environment
        ) as process,
    ):
        bar.bar_format = "{desc}: {elapsed}{postfix}"
        try:
            while process.poll() is None:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(0.25)
                if steps := _messages(source.readlines(), "Info"):
                    bar.set_postfix_str(steps[-1][:60], refresh=False)
                bar.update()
        finally:
            process.kill()
            process.wait()
        return process.returncode


def _messages(lines: list[str], level: str) -> list[str]:
    return [line.partition(":")[2].strip() for line in lines if line.startswith(level)]
