"""What `make env` has each Python of its environment run first, in place of an activation."""

import os
import sys
from importlib import import_module


class MPIFirst:
    """An import hook: the binary wheel's libraries find MPI only once mpi4py has loaded it."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name in ("dolfinx", "petsc4py", "slepc4py"):
            import_module("mpi4py.MPI")


if os.path.isdir(os.path.join(os.path.dirname(__file__), "dolfinx_solver")):
    # The wheel's UCX aborts where it finds a network device that it cannot open.
    os.environ.setdefault("UCX_TLS", "self,sm,tcp")
    sys.meta_path.insert(0, MPIFirst)

# Conda's compiler, also for scripts that use DOLFINx alone.
TOOLS = os.path.join(sys.base_prefix, "bin")
if os.path.isdir(os.path.join(sys.base_prefix, "conda-meta")) and TOOLS not in os.get_exec_path():
    os.environ["PATH"] = os.pathsep.join([*os.get_exec_path(), TOOLS])
