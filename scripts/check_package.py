"""Install the sdist, the wheel, a zip and the git URL outside the checkout, and solve with each."""

import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from environment import ROOT, prepare, site_packages

# Kept between runs, since installing DOLFINx takes longer than all the checks.
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cdmsgfem-check"
PIP = ("-m", "pip", "--quiet", "--disable-pip-version-check")
SOLVE = """
import sys
import cdmsgfem as cd
assert cd.__file__.startswith(sys.prefix), cd.__file__
report = cd.solve(cd.gallery.pipes(0.8), rtol=1e-8).report
assert report.ranks == 2 and report.residual <= 1e-8, report
"""


def run(*command: str | Path, cwd: Path) -> None:
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=1800)
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}Failed: {shlex.join(map(str, command))}")


def shipped(package: Path) -> set[Path]:
    """The source, type marker, geometry and C files of a package, through its links too."""
    return {
        Path(folder, name).relative_to(package)
        for folder, _, names in os.walk(package, followlinks=True)
        for name in names
        if name.endswith((".py", ".typed", ".geo", ".c", ".h"))
    }


def check(source: str | Path, prefix: Path, work: Path) -> None:
    python, site = prefix / "bin/python", site_packages(prefix)
    run(python, *PIP, "uninstall", "--yes", "cdmsgfem", cwd=work)
    before = set(site.iterdir())
    run(python, *PIP, "install", "--no-deps", "--no-cache-dir", source, cwd=work)
    added = {path.name for path in set(site.iterdir()) - before if path.suffix != ".dist-info"}
    if added != {"cdmsgfem"}:
        sys.exit(f"{source} adds the top-level names {sorted(added)}.")
    if differing := shipped(ROOT / "cdmsgfem") ^ shipped(site / "cdmsgfem"):
        sys.exit(f"{source} and the checkout differ in {sorted(map(str, differing))}.")
    run(prefix / "bin/cdmsgfem", "--version", cwd=work)
    run(prefix / "bin/mpiexec", "-n", "2", python, "-c", SOLVE, cwd=work)
    print(f"{source}: complete, and solves the pipe case on 2 ranks", flush=True)


def main(stack: str = "auto") -> None:
    if stack == "auto" and Path(sys.prefix, "conda").exists():  # do not borrow from the checkout
        stack = "conda"
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        run(sys.executable, "-m", "build", "--outdir", work, ROOT, cwd=work)
        (sdist,), (wheel,) = work.glob("*.tar.gz"), work.glob("*.whl")
        prefix = CACHE / stack
        extras = prepare(prefix, stack)
        if (prefix / "conda").exists():  # straight into it, as a user of conda would
            prefix /= "conda"
        python = prefix / "bin/python"
        run(python, *PIP, "uninstall", "--yes", "cdmsgfem", cwd=work)
        run(python, *PIP, "install", f"{wheel}[{','.join(extras)}]" if extras else wheel, cwd=work)
        run("git", "archive", "--prefix=cdmsgfem/", "-o", work / "main.zip", "HEAD", cwd=ROOT)
        for source in (wheel, sdist, work / "main.zip", f"git+{ROOT.as_uri()}"):
            check(source, prefix, work)


if __name__ == "__main__":
    main(*sys.argv[1:])
