"""Set up .venv for `make env`. This runs on whichever python3 is there, so on 3.8 too."""

from __future__ import annotations

import hashlib
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
GMSH_LIBRARIES = (
    "libgl1 libglu1-mesa libgomp1 libfontconfig1 libxcursor1 libxft2 libxinerama1 libxrender1"
)
HAS_DOLFINX = """
import os, sys
assert sys.version_info >= (3, 11)
os.environ.setdefault("UCX_TLS", "self,sm,tcp")
from mpi4py import MPI
import dolfinx, petsc4py, slepc4py
assert tuple(map(int, dolfinx.__version__.split(".")[:2])) >= (0, 11)
"""
# The wheel works only beside its own MPI, so another environment cannot borrow it.
HAS_OWN_DOLFINX = (
    "from importlib.util import find_spec\nassert not find_spec('dolfinx_solver')" + HAS_DOLFINX
)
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


def create(folder: Path) -> None:
    """Make a virtual environment that sees an existing DOLFINx, or can take the binary wheel."""
    lender = next((p for p in interpreters() if passes(p, HAS_OWN_DOLFINX)), None)
    base = lender or next((p for p in interpreters() if passes(p, TAKES_WHEEL)), None)
    if base is None:
        sys.exit(
            "Found neither DOLFINx 0.11 nor Python 3.12 or later. Install one (for example by "
            "`uv python install 3.12`), or name it: make env PYTHON=/path/to/python"
        )
    print(f"Creating {folder} from {base}", flush=True)
    if subprocess.run([base, "-m", "venv", folder]).returncode:
        sys.exit(f"{base} cannot create an environment. On Debian: apt-get install python3-venv")
    if lender:
        # --system-site-packages would miss a DOLFINx that is itself in a virtual environment.
        sites = output(lender, "-c", "import sys; print([path for path in sys.path if path])")
        link = f"import site; list(map(site.addsitedir, {sites}))\n"
        (site_packages(folder) / "dolfinx.pth").write_text(link)


def site_packages(folder: Path) -> Path:
    return next(folder.glob("lib/python3*/site-packages"))


def prepare(folder: Path) -> list[str]:
    """Create the environment if there is none, and return the extras that give it DOLFINx."""
    python = folder / "bin/python"
    if not passes(python, "import pip"):
        create(folder)
    if passes(python, HAS_OWN_DOLFINX):
        return []
    if not passes(python, TAKES_WHEEL):
        sys.exit(f"{folder} has no DOLFINx, and its Python is older than 3.12. Remove it.")
    return ["binary"]


def main() -> None:
    compiler = shlex.split(os.environ.get("CC") or "cc")[0]
    if not shutil.which(compiler):
        sys.exit(
            f"No C compiler ({compiler}): the forms and the solver's kernels are compiled at first "
            "use. Set CC, or on Debian or Ubuntu: apt-get install build-essential"
        )
    folder = ROOT / ".venv"
    python, stamp = folder / "bin/python", folder / "installed.sha256"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if python.exists() and stamp.exists() and stamp.read_text() == wanted:
        return
    target = f"{ROOT}[{','.join(['dev', *prepare(folder)])}]"
    if subprocess.run([python, "-m", "pip", "install", "--editable", target]).returncode:
        sys.exit("The installation failed. docs/installing.md lists other ways to get DOLFINx.")
    gmsh = subprocess.run([python, "-c", "import gmsh"], capture_output=True, text=True)
    if gmsh.returncode:
        sys.exit(
            f"Gmsh does not load: {gmsh.stderr.strip().splitlines()[-1]}\nIt needs the system's "
            f"OpenGL and X libraries. On Debian or Ubuntu: apt-get install {GMSH_LIBRARIES}"
        )
    stamp.write_text(wanted)


if __name__ == "__main__":
    main()
