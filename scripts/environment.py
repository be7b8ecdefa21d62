"""Set up a virtual environment with DOLFINx and cdmsgfem, as `make env` does.

It borrows an installed DOLFINx, or else one that it builds from environment.yml in its own folder
``conda``, or else it takes the binary wheel. This runs on whichever python3 is there, even 3.8.
"""

from __future__ import annotations

import argparse
import hashlib
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import conda_stack

ROOT = Path(__file__).resolve().parent.parent
STACKS = ("auto", "conda", "openmpi", "wheel")
GMSH_LIBRARIES = (
    "libgl1 libglu1-mesa libgomp1 libfontconfig1 libxcursor1 libxft2 libxinerama1 libxrender1"
)
HAS_DOLFINX = """
import sys
from importlib.util import find_spec
assert sys.version_info >= (3, 11)
assert not find_spec("dolfinx_solver")  # the wheel works only beside its own MPI
from mpi4py import MPI
import dolfinx, numpy, slepc4py
from petsc4py import PETSc
assert tuple(map(int, dolfinx.__version__.split(".")[:2])) >= (0, 11)
assert PETSc.Sys.getVersion() >= (3, 24)
assert PETSc.ScalarType is numpy.float64 and PETSc.Sys.hasExternalPackage("mumps")
"""
HAS_COMPILER = """
import os, shlex, shutil, sysconfig
assert shutil.which(shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))[0])
"""
TAKES_WHEEL = "import sys; assert sys.version_info >= (3, 12)"


def output(*command: str | Path) -> str | None:
    """What a command prints, or None if it fails or does not exist."""
    try:
        done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    except OSError:
        return None
    return done.stdout.strip() if done.returncode == 0 else None


def passes(python: str | Path, code: str) -> bool:
    return output(python, "-c", code) is not None


def interpreters() -> Iterator[str | Path]:
    """The candidates, in order of preference."""
    if os.environ.get("PYTHON"):
        yield os.environ["PYTHON"]
        return
    yield from (sys.executable, "python3.12", "python3.13", "python3.14", "/usr/bin/python3")
    # A pyenv shim fails unless its version is selected, so go behind it.
    pyenv = output("pyenv", "root") or os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv"
    yield from sorted(Path(pyenv).glob("versions/3.1[2-9]*/bin/python3"))
    if managed := output("uv", "python", "find", "--system", ">=3.12"):
        yield managed


def create(folder: Path, stack: str) -> None:
    """Make a virtual environment that sees some DOLFINx, or can take the binary wheel."""
    conda = folder / "conda"
    if stack == "auto" and not conda.exists():
        if lender := next((p for p in interpreters() if passes(p, HAS_DOLFINX)), None):
            print(f"Borrowing the DOLFINx of {lender}", flush=True)
            return create_borrowing(folder, lender)
        print("Found no DOLFINx 0.11 with a real PETSc 3.24, MUMPS and SLEPc.", flush=True)
        stack = "conda" if conda_stack.find_manager() and not os.environ.get("PYTHON") else "wheel"
    if stack != "wheel":
        conda_stack.build(conda, "openmpi" if stack == "openmpi" else "mpich")
        return create_borrowing(folder, conda / "bin/python", "-I")  # blind to PYTHONPATH
    base = next((p for p in interpreters() if passes(p, TAKES_WHEEL)), None)
    if base is None:
        sys.exit(
            "The binary wheel needs Python 3.12 or later. Install micromamba, which needs no "
            "Python, or name one: make env PYTHON=/path/to/python"
        )
    print(
        f"Using {base} and the binary wheel: a third party's DOLFINx, in alpha and without hypre. "
        "With micromamba, mamba or conda on PATH, `make env` builds the official one.",
        flush=True,
    )
    return create_empty(folder, base)


def create_empty(folder: Path, base: str | Path) -> None:
    if subprocess.run([base, "-m", "venv", folder]).returncode:
        sys.exit(f"{base} cannot create an environment. On Debian: apt-get install python3-venv")


def create_borrowing(folder: Path, lender: str | Path, *flags: str) -> None:
    # --system-site-packages would miss a DOLFINx that is itself in a virtual environment.
    sites = output(lender, *flags, "-c", "import sys; print([path for path in sys.path if path])")
    create_empty(folder, lender)
    link = f"import site; list(map(site.addsitedir, {sites}))\n"
    (site_packages(folder) / "dolfinx.pth").write_text(link)


def site_packages(folder: Path) -> Path:
    code = "import sysconfig; print(sysconfig.get_path('purelib'))"
    return Path(output(folder / "bin/python", "-c", code) or sys.exit(f"{folder} is broken."))


def link_launcher(folder: Path) -> None:
    """Give the environment the mpiexec of the MPI that its borrowed DOLFINx uses."""
    source = output(folder / "bin/python", "-c", "import mpi4py; print(mpi4py.__file__)")
    # The system's own bin folder is left to PATH, where a cluster's module may precede it.
    markers = ("conda-meta", "pyvenv.cfg")
    homes = [p for p in Path(source or "").parents if any((p / m).exists() for m in markers)]
    places = [*(home / "bin" for home in homes[:1]), *map(Path, os.get_exec_path())]
    others = (str(place) for place in places if place.resolve() != (folder / "bin").resolve())
    launcher, link = shutil.which("mpiexec", path=os.pathsep.join(others)), folder / "bin/mpiexec"
    if launcher:
        # Not a symbolic link, since a launcher looks for its daemons beside its own name.
        link.unlink(missing_ok=True)
        link.write_text(f'#!/bin/sh\nexec {shlex.quote(os.path.abspath(launcher))} "$@"\n')
        link.chmod(0o755)


def prepare(folder: Path, stack: str) -> list[str]:
    """Create the environment if there is none, and return the extras that give it DOLFINx."""
    python, built = folder / "bin/python", (folder / "conda").exists()
    if built or stack in ("conda", "openmpi") or not passes(python, "import pip"):
        create(folder, stack)
    site = site_packages(folder)
    shutil.copy(ROOT / "scripts/venv_startup.py", site / "_cdmsgfem_venv.py")
    (site / "cdmsgfem-venv.pth").write_text("import _cdmsgfem_venv\n")
    if not passes(python, HAS_COMPILER):
        sys.exit(
            "No C compiler: the forms and the solver's kernels are compiled at first use. "
            "Set CC, or on Debian or Ubuntu: apt-get install build-essential"
        )
    probe = subprocess.run([python, "-c", HAS_DOLFINX], capture_output=True, text=True)
    if probe.returncode == 0:
        link_launcher(folder)
        return []
    if (site / "dolfinx.pth").exists():
        sys.exit(
            f"{probe.stderr}The DOLFINx of {folder} does not load. Mend it, or remove {folder}."
        )
    if not passes(python, TAKES_WHEEL):
        sys.exit(f"{folder} has no DOLFINx, and its Python is older than 3.12. Remove it.")
    return ["binary"]


def install(folder: Path, stack: str, extra: str) -> None:
    """Install the checkout into the environment, unless nothing has changed since the last time."""
    python, stamp = folder / "bin/python", folder / "installed.sha256"
    inputs = [ROOT / name for name in ("pyproject.toml", "setup.py", "environment.yml")]
    inputs += sorted(ROOT.glob("scripts/*.py"))
    state = b"".join(map(Path.read_bytes, inputs)) + f"{ROOT} {stack} {extra}".encode()
    wanted = hashlib.sha256(state).hexdigest()
    if python.exists() and stamp.exists() and stamp.read_text() == wanted:
        return
    target = f"{ROOT}[{','.join([extra, *prepare(folder, stack)])}]"
    print(f"Installing {target}", flush=True)
    if subprocess.run([python, "-m", "pip", "install", "--quiet", "--editable", target]).returncode:
        sys.exit("The installation failed. docs/installing.md lists other ways to get DOLFINx.")
    gmsh = subprocess.run([python, "-c", "import gmsh"], capture_output=True, text=True)
    if gmsh.returncode:
        sys.exit(
            f"Gmsh does not load: {gmsh.stderr.strip().splitlines()[-1]}\nIt needs the system's "
            f"OpenGL and X libraries. On Debian or Ubuntu: apt-get install {GMSH_LIBRARIES}"
        )
    print("Compiling the usual kernels", flush=True)
    ahead = [python, ROOT / "scripts/compile_ahead.py"]
    if subprocess.run(ahead, env={**os.environ, "CDMSGFEM_PROGRESS": "0"}).returncode:
        sys.exit("The installation cannot solve small problems: see the error above.")
    stamp.write_text(wanted)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / ".venv")
    parser.add_argument("--stack", choices=STACKS, default="auto")
    parser.add_argument("--extra", default="dev", help="the extra of pyproject.toml to install")
    arguments = parser.parse_args()
    install(arguments.folder.absolute(), arguments.stack, arguments.extra)


if __name__ == "__main__":
    main()
