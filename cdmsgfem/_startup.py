"""Start MPI, and check that DOLFINx is there, before anything else is imported."""

import os
from importlib.util import find_spec

if not (find_spec("mpi4py") and find_spec("dolfinx")):
    raise ImportError(
        "cdmsgfem needs DOLFINx 0.11: install fenics-dolfinx from conda-forge, use the Docker "
        'image, or run pip install ".[binary]" in the checkout (Python 3.12 or later).'
    )

if find_spec("dolfinx_solver"):
    # The binary wheel's UCX aborts where it finds a network device that it cannot open.
    os.environ.setdefault("UCX_TLS", "self,sm,tcp")

from mpi4py import MPI  # noqa: E402, F401
