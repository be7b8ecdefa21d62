"""What happens before the first import: the checks of the stack, and finding its parts."""

import os
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import dolfinx
import numpy as np
import pytest
from launch import ROOT, run_python
from petsc4py import PETSc
from threadpoolctl import threadpool_info, threadpool_limits

import cdmsgfem as cd
from cdmsgfem import _startup
from cdmsgfem.runtime.threads import single_threaded

# Each turns the installed stack into one that we cannot work with.
SPOILED = {
    "but this is 0.10.0.post2": (dolfinx, "__version__", "0.10.0.post2"),
    "but this is 0.9.0": (dolfinx, "__version__", "0.9.0"),
    "but this is 3.23.7": (PETSc, "Sys", Mock(getVersion=lambda: (3, 23, 7))),
    "has complex128": (PETSc, "ScalarType", np.complex128),
    "has float32": (PETSc, "ScalarType", np.float32),
    "with MUMPS": (PETSc, "Sys", Mock(wraps=PETSc.Sys, hasExternalPackage="mumps".__ne__)),
    "finds no slepc4py": ("slepc4py", None),
}


@pytest.mark.parametrize("cause", SPOILED)
def test_an_unfit_stack_is_refused(cause, monkeypatch):
    spoil = SPOILED[cause]
    monkeypatch.setattr(*spoil) if len(spoil) == 3 else monkeypatch.setitem(sys.modules, *spoil)
    with pytest.raises(ImportError, match=f"^cdmsgfem needs .*{cause}"):
        _startup._start()


def test_the_command_refuses_it_in_one_line():
    script = """
import sys
from mpi4py import MPI
import dolfinx
dolfinx.__version__, sys.argv[0] = "0.9.0", "bin/cdmsgfem"
import cdmsgfem
"""
    result = run_python("-c", script, ranks=2)
    (line,) = (line for line in result.stderr.splitlines() if "cdmsgfem needs" in line)
    assert result.returncode == 2 and "0.9.0" in line and "Traceback" not in result.stderr


@pytest.mark.skipif(not Path(sys.prefix, "installed.sha256").exists(), reason="not from `make env`")
@pytest.mark.parametrize("first", ["dolfinx", "petsc4py.PETSc", "slepc4py.SLEPc"])
def test_mpi4py_need_not_be_imported_first(first):
    check = "from mpi4py import MPI; assert MPI.COMM_WORLD.allreduce(1) == 2"
    result = run_python("-c", f"import {first}; {check}", ranks=2)
    assert result.returncode == 0, result.stderr


@pytest.mark.skipif(not Path(sys.base_prefix, "conda-meta").exists(), reason="not conda's Python")
def test_the_compiler_of_conda_is_found_without_activation(tmp_path):
    # Without its site packages' start-up files, as in a conda environment that make has not seen.
    script = f"import sys; sys.path = {sys.path}; from cdmsgfem.cli.main import main"
    case = ["run", "checkerboard", "--n", "8", "--subdomains", "4"]
    bare = {"PATH": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
    bare["CDMSGFEM_CFLAGS"] = "-O0"
    bare |= {
        name: os.environ[name] for name in ("UCX_TLS", "XDG_CONFIG_HOME") if name in os.environ
    }
    command = [sys.executable, "-S", "-c", f"{script}; sys.exit(main())", *case]
    result = subprocess.run(
        command, cwd=ROOT, env=bare, capture_output=True, text=True, timeout=200
    )
    assert result.returncode == 0, result.stderr
    assert list(tmp_path.rglob("form-*.so")) and list(tmp_path.glob("cdmsgfem/*.so"))


LOADED = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); "


def test_the_help_loads_none_of_the_stack():
    script = (
        "sys.argv = 'cdmsgfem run pipes --help'.split(); import cdmsgfem.cli.main as m; m.main()"
    )
    words = run_python("-c", LOADED + script).stdout.split()
    assert "--a-min" in words and not {"dolfinx", "petsc4py", "scipy"} & set(words)


def test_a_solve_with_the_tuned_flags_loads_only_what_it_uses(monkeypatch):
    monkeypatch.delenv("XDG_CONFIG_HOME")
    script = """import cdmsgfem as cd
pde = cd.ConvectionDiffusion(cd.meshes.rectangle(4), diffusion=3, dirichlet={"left": 1, "right": 0})
assert abs(cd.solve(pde, scheme="supg").outflow("right") - 3) < 1e-9
assert sys.float_info.min / 4 > 0  # which a library built with -ffast-math would end
"""
    result = run_python("-c", LOADED + script)
    assert result.returncode == 0, result.stderr
    unused = {"meshio", "h5py", "gmsh", "matplotlib", "scipy.spatial", "setuptools"}
    unused |= {f"cdmsgfem.{name}" for name in ("meshes.reader", "output", "api.evolve", "cli")}
    assert not unused & set(result.stdout.split())


def test_the_import_replaces_nothing_in_ffcx():
    script = """
from mpi4py import MPI
from ffcx.codegeneration import jit
before = dict(vars(jit))
import cdmsgfem as cd
assert cd.LinearProblem and vars(jit) == before
"""
    result = run_python("-c", script)
    assert result.returncode == 0, result.stderr


def test_every_public_name_loads():
    for module in cd, cd.meshes:
        assert all(getattr(module, name) and name in dir(module) for name in module.__all__)
        assert not hasattr(module, "misspelt")


def test_blas_and_openmp_both_get_one_thread():
    with threadpool_limits(2), single_threaded():
        assert {library["num_threads"] for library in threadpool_info()} == {1}
