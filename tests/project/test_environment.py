"""What `make env` and the build install. A script that records its call stands in for conda."""

import importlib
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import pytest
from launch import ROOT, run_python

MANAGER = """#!/bin/sh
while [ "$1" != --prefix ]; do shift; done
echo "${0##*/}" >> "${0%/*}/calls"
/bin/mkdir -p "$2"
"""


@pytest.fixture
def environment(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    for name in ("PYTHON", "MAMBA_EXE", "CONDA_EXE"):
        monkeypatch.delenv(name, raising=False)
    return importlib.import_module("environment")


@pytest.fixture
def managers(tmp_path, monkeypatch):
    """Put only these package managers on PATH, and return the file that lists their calls."""

    def provide(*names, status=0):
        for name in names:
            (tmp_path / name).write_text(f"{MANAGER}exit {status}\n")
            (tmp_path / name).chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path))
        return tmp_path / "calls"

    return provide


@pytest.fixture
def chosen(environment, monkeypatch, tmp_path):
    """The interpreter that a new environment is made from, on a machine with or without DOLFINx."""

    def choose(installed):
        bases = []
        monkeypatch.setattr(environment, "interpreters", lambda: ["python3"])
        monkeypatch.setattr(environment, "passes", lambda _, c: installed or "dolfinx" not in c)
        for name in ("create_empty", "create_borrowing"):
            monkeypatch.setattr(environment, name, lambda _, base, *flags: bases.append(base))
        environment.create(tmp_path / "venv", "auto")
        return bases[0]

    return choose


def test_an_installed_dolfinx_comes_first(chosen, managers, capsys):
    calls = managers("micromamba")
    assert chosen(installed=True) == "python3" and not calls.exists()
    assert "Borrowing" in capsys.readouterr().out


@pytest.mark.parametrize(
    "names", [("micromamba", "mamba", "conda"), ("mamba", "conda"), ("conda",)]
)
def test_conda_forge_comes_second(chosen, managers, tmp_path, names):
    calls = managers(*names)
    assert chosen(installed=False) == tmp_path / "venv/conda/bin/python"
    assert calls.read_text().split() == [names[0]]


def test_the_wheel_comes_last_and_is_announced(chosen, managers, capsys):
    managers()
    assert chosen(installed=False) == "python3"
    assert "binary wheel" in capsys.readouterr().out


def test_a_stack_is_rebuilt_when_it_changes_and_survives_a_failure(environment, managers, tmp_path):
    build, prefix = environment.conda_stack.build, tmp_path / "venv/conda"
    calls = managers("conda")
    for mpi in ("mpich", "mpich", "openmpi"):
        build(prefix, mpi)
    assert len(calls.read_text().split()) == 2
    managers("conda", status=1)
    with pytest.raises(SystemExit, match="could not build"):
        build(prefix, "mpich")
    built = (prefix / "environment.yml").read_text()
    assert "- openmpi\n" in built and "- mpich" not in built


@pytest.mark.skipif(bool(find_spec("dolfinx_solver")), reason="the wheel cannot be borrowed")
def test_a_borrowed_dolfinx_comes_with_its_launcher(environment, monkeypatch, tmp_path):
    monkeypatch.setenv("PYTHON", sys.executable)
    venv = [sys.executable, "-m", "venv", "--without-pip", tmp_path]  # pip is slow to install
    monkeypatch.setattr(environment, "create_empty", lambda *_: subprocess.run(venv, check=True))
    assert environment.prepare(tmp_path, "auto") == []
    count = "import dolfinx; from mpi4py import MPI; print(MPI.COMM_WORLD.size, end='')"
    ranks = (tmp_path / "bin/mpiexec", "-n", "2", tmp_path / "bin/python", "-c", count)
    assert environment.output(*ranks) == "22"


def test_conda_supplies_every_requirement():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    required = {re.match(r"[\w-]+", line)[0] for line in project["dependencies"]}
    supplied = re.findall(r"- (?:python-)?([\w-]+)", (ROOT / "environment.yml").read_text("utf-8"))
    assert required <= {name.removesuffix("-base") for name in supplied}


def test_an_installation_that_cannot_solve_fails(environment, monkeypatch, tmp_path):
    """So does the build of the Docker image, which runs this script."""
    python = tmp_path / "bin/python"
    python.parent.mkdir()
    python.write_text('#!/bin/sh\ncase "$1" in *compile_ahead.py) exit 1;; esac\n')
    python.chmod(0o755)
    monkeypatch.setattr(environment, "prepare", lambda *_: [])
    with pytest.raises(SystemExit, match="cannot solve"):
        environment.install(tmp_path, "conda", "notebook")
    assert not (tmp_path / "installed.sha256").exists()


def test_the_files_of_the_image_give_a_whole_package_without_links(environment, tmp_path):
    lines = (ROOT / "Dockerfile").read_text("utf-8").splitlines()
    copied = {name for line in lines if line.startswith("COPY") for name in line.split()[1:-1]}
    assert {f"!{name}" for name in copied} <= set((ROOT / ".dockerignore").read_text().split())
    for name in copied - {"demos"}:
        copy = partial(shutil.copytree, symlinks=True) if (ROOT / name).is_dir() else shutil.copy
        copy(ROOT / name, tmp_path / name)
    for link in tmp_path / "cdmsgfem/forms", tmp_path / "cdmsgfem/meshes":  # as a zip unpacks them
        link.unlink()
        link.write_text(f"../{link.name}")
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    result = run_python("-c", build, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        found = {Path(name) for name in wheel.namelist() if ".dist-info/" not in name}
    shipped = importlib.import_module("check_package").shipped(ROOT / "cdmsgfem")
    assert found == {"cdmsgfem" / path for path in shipped}
