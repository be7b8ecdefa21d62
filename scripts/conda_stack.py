"""Build the conda environment that environment.yml states."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

SPECIFICATION = Path(__file__).resolve().parent.parent / "environment.yml"


def find_manager() -> str | None:
    """The fastest package manager at hand. One that is a shell function is named by a variable."""
    names = (
        "micromamba",
        os.environ.get("MAMBA_EXE"),
        "mamba",
        "conda",
        os.environ.get("CONDA_EXE"),
    )
    return next(filter(None, (shutil.which(name) for name in names if name)), None)


def build(prefix: Path, mpi: str) -> None:
    """Build the environment afresh, unless a whole one of the same specification is there."""
    wanted = re.sub(r"(?m)^( *- )mpich\b.*", rf"\g<1>{mpi}", SPECIFICATION.read_text("utf-8"))
    finished = prefix / "environment.yml"
    if finished.exists() and finished.read_text("utf-8") == wanted:
        return
    manager = find_manager()
    if manager is None:
        sys.exit("The conda-forge stack needs micromamba, mamba or conda, and none is on PATH.")
    print(f"Building the conda-forge stack in {prefix}, with {manager}", flush=True)
    pending, previous = prefix.with_name("pending.yml"), prefix.with_name("previous")
    if finished.exists():  # to fall back on; a conda environment cannot be built under another name
        shutil.rmtree(previous, ignore_errors=True)
        prefix.rename(previous)
    shutil.rmtree(prefix, ignore_errors=True)
    prefix.parent.mkdir(parents=True, exist_ok=True)
    pending.write_text(wanted, "utf-8")
    command = [manager, "env", "create", "--prefix", prefix, "--file", pending]
    # Older versions of `env create` do not know --yes.
    consent = {"CONDA_ALWAYS_YES": "true", "MAMBA_ALWAYS_YES": "true"}
    if subprocess.run(command, env={**os.environ, **consent}, stdin=subprocess.DEVNULL).returncode:
        shutil.rmtree(prefix, ignore_errors=True)
        if previous.exists():
            previous.rename(prefix)
        sys.exit(
            f"{manager} could not build environment.yml. Try again, or do without conda by naming "
            "an interpreter: make env PYTHON=python3.12"
        )
    pending.replace(finished)
    shutil.rmtree(previous, ignore_errors=True)
