"""Start MPI, and check that DOLFINx is there, before anything else is imported."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

if not (find_spec("mpi4py") and find_spec("dolfinx")):
    _ADVICE = (
        "cdmsgfem needs DOLFINx 0.11: install fenics-dolfinx from conda-forge, use the Docker "
        'image, or run pip install ".[binary]" in the checkout (Python 3.12 or later).'
    )
    if Path(sys.argv[0]).stem == "cdmsgfem" or sys.orig_argv[1:3] == ["-m", "cdmsgfem"]:
        print(_ADVICE, file=sys.stderr)
        raise SystemExit(2)
    raise ImportError(_ADVICE)

if find_spec("dolfinx_solver"):
    # The binary wheel's UCX aborts where it finds a network device that it cannot open.
    os.environ.setdefault("UCX_TLS", "self,sm,tcp")

from mpi4py import MPI  # noqa: E402, F401
