"""Refuse a mesh that cannot fit, before building it."""

from mpi4py import MPI

import psutil

from cdmsgfem.errors import InputError

# The peak while DOLFINx builds the topology, rounded down.
BYTES_PER_CELL = {"triangle": 250, "quadrilateral": 350, "tetrahedron": 350, "hexahedron": 700}


def check_size(comm: MPI.Comm, cells: float, cell: str, remedy: str) -> None:
    """Raise if this many cells exceed the memory of the machines in use. Collective."""
    machines = dict(comm.allgather((MPI.Get_processor_name(), psutil.virtual_memory().total)))
    needed, memory = cells * BYTES_PER_CELL[cell], sum(machines.values())
    if needed > memory:
        raise InputError(
            f"A mesh of {cells:.3g} cells needs at least {needed / 1e9:.3g} GB of memory, "
            f"and there are {memory / 1e9:.3g} GB. {remedy}"
        )
