"""Start MPI, and check the stack, before anything else is imported."""

import os
import re
import shlex
import shutil
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path
from typing import NoReturn

OLDEST_DOLFINX = (0, 11)
OLDEST_PETSC = (3, 24)  # the first with PCMatApplyTranspose
REMEDY = "Run `make env` in the checkout, or build the conda environment of its environment.yml."


def _is_command() -> bool:
    return Path(sys.argv[0]).stem == "cdmsgfem" or sys.orig_argv[1:3] == ["-m", "cdmsgfem"]


def _refuse(need: str, rank: int = 0) -> NoReturn:
    message = f"cdmsgfem needs {need}. {REMEDY}"
    if not _is_command():
        raise ImportError(message)
    if rank == 0:
        print(message, file=sys.stderr, flush=True)
    raise SystemExit(2)


def _unmet_need() -> str | None:
    import dolfinx
    import numpy as np
    from petsc4py import PETSc

    if tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2])) < OLDEST_DOLFINX:
        return f"DOLFINx 0.11 or later, but this is {dolfinx.__version__}"
    if (version := PETSc.Sys.getVersion()) < OLDEST_PETSC:
        return f"PETSc 3.24 or later, but this is {'.'.join(map(str, version))}"
    if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
        return f"a PETSc with real scalars in double precision, but this one has {scalar}"
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return "a PETSc with MUMPS, but this one was built without it"
    return None


def _expose_compiler() -> None:
    """Let a conda environment's own compiler be found though the environment is not activated."""
    compiler = shlex.split(sysconfig.get_config_var("CC") or "cc")[0]
    tools = os.path.join(sys.base_prefix, "bin")
    if not shutil.which(compiler) and shutil.which(compiler, path=tools):
        os.environ["PATH"] = os.pathsep.join([*os.get_exec_path(), tools])


def _start() -> None:
    required = ("dolfinx", "mpi4py", "petsc4py", "slepc4py")
    if missing := [name for name in required if not find_spec(name)]:
        _refuse(f"DOLFINx 0.11 with PETSc and SLEPc, but finds no {', '.join(missing)}")
    if find_spec("dolfinx_solver"):
        # The binary wheel's UCX aborts where it finds a network device that it cannot open.
        os.environ.setdefault("UCX_TLS", "self,sm,tcp")
    from mpi4py import MPI

    if _is_command() and {"-h", "--help"} & set(sys.argv[1:]):  # which needs none of the stack
        return
    if need := _unmet_need():
        _refuse(need, MPI.COMM_WORLD.rank)
    _expose_compiler()


_start()
