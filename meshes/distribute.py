"""Build a mesh on the first rank, and share it out with its groups and fields.

Only that rank touches the file, so that no damage can leave the others waiting in a library.
"""

from __future__ import annotations

import time
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.checks import require_valid
from cdmsgfem.meshes.contents import MeshFile
from cdmsgfem.meshes.domain import Domain, Groups
from cdmsgfem.meshes.fields import distributed
from cdmsgfem.meshes.membership import Membership
from cdmsgfem.meshes.serial import SerialMesh, serial_mesh
from cdmsgfem.runtime.compat import create_mesh
from cdmsgfem.runtime.limits import require_mesh
from cdmsgfem.runtime.parallel import together

FEW_CELLS = 16  # per rank; graph partitioners fail on graphs that are nearly empty


def from_file(comm: MPI.Comm, contents: Callable[[], MeshFile], notes: list[str]) -> Domain:
    """The domain of a file, whose contents only the first rank asks for."""
    whole = None
    failure: Exception | None = None
    if comm.rank == 0:
        try:
            whole = serial_mesh(contents(), notes)
        except MemoryError:
            failure = InputError(
                "The mesh does not fit in the first rank's memory. Use fewer cells."
            )
        except Exception as error:
            failure = error
    _idle_barrier(comm)
    with together(comm):
        if failure is not None:
            raise failure
    shape, degree, count = comm.bcast(whole and (whole.shape, whole.degree, len(whole.cells)))
    require_mesh(comm, count, f"A mesh of {count:,} cells")
    cells = comm.scatter(np.array_split(whole.cells, comm.size) if whole else None)
    points = comm.scatter(np.array_split(whole.points, comm.size) if whole else None)
    repartition = comm.bcast(whole and _can_partition(whole, comm.size))
    mesh = create_mesh(comm, cells, points, shape, degree, repartition=repartition)
    require_valid(mesh, comm.bcast(whole and whole.format))

    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim, dim - 1)
    original = np.array(topology.original_cell_index)
    sides = topology.connectivity(dim, dim - 1).array
    per_cell = len(sides) // max(len(original), 1)
    rows = (per_cell * original[:, None] + np.arange(per_cell)).ravel()
    cell_groups, regions = _fetch(comm, whole.regions if whole else None, original)
    side_groups, boundaries = _fetch(comm, whole.boundaries if whole else None, rows)
    facet_groups = {tag: sides[group] for tag, group in side_groups.items()}
    domain = Domain.from_groups(mesh, cell_groups, facet_groups, regions, boundaries)
    domain.fields = distributed(mesh, whole.fields if whole else {})
    return domain


def _can_partition(whole: SerialMesh, ranks: int) -> bool:
    """ParMETIS fails, or hangs, unless every rank starts with an edge of the graph."""
    shares = np.array_split(whole.has_neighbour, ranks)
    return len(whole.cells) > FEW_CELLS * ranks and all(share.any() for share in shares)


def _idle_barrier(comm: MPI.Comm) -> None:
    """A barrier that leaves the cores to the rank at work, and that Ctrl-C can interrupt."""
    request = comm.Ibarrier()
    while not request.Test():
        time.sleep(0.005)


def _fetch(
    comm: MPI.Comm, whole: Membership | None, rows: np.ndarray
) -> tuple[Groups, dict[str, int]]:
    """The positions in ``rows`` of each group's members, and the groups' names."""
    wanted = comm.gather(rows) or []
    answers = None
    if whole is not None:
        answers = [(whole.table[rows].tocsc(), whole.tags, whole.names) for rows in wanted]
    table, tags, names = comm.scatter(answers)
    return dict(zip(tags, np.split(table.indices, table.indptr[1:-1]), strict=False)), names
