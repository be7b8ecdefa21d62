"""A domain from the cells, the points and the groups that each rank has made."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from cdmsgfem.meshes.domain import Domain, Groups
from cdmsgfem.meshes.membership import Membership
from cdmsgfem.runtime.compat import create_mesh
from cdmsgfem.runtime.exchange import Request, ownership


def assembled(
    comm: MPI.Comm,
    cells: NDArray,
    points: NDArray,
    shape: str,
    regions: Membership,
    boundaries: Membership,
    degree: int = 1,
    repartition: bool = False,
) -> Domain:
    """The cells number the points of all ranks in turn. Collective.

    The ``regions`` have a row for each of this rank's cells, and the ``boundaries`` one for each
    side of each cell.
    """
    mesh = create_mesh(comm, cells, points, shape, degree, repartition=repartition)
    topology, offsets = mesh.topology, ownership(comm, len(cells))
    topology.create_connectivity(topology.dim, topology.dim - 1)
    count = mesh.ufl_cell().num_facets
    facets = topology.connectivity(topology.dim, topology.dim - 1).array.reshape(-1, count)
    original = np.array(topology.original_cell_index)
    order = np.argsort(original)
    sides = (count * original[order, None] + np.arange(count)).ravel()
    return Domain.from_groups(
        mesh,
        _groups(regions, Request(comm, offsets, original[order]), order),
        _groups(boundaries, Request(comm, count * offsets, sides), facets[order].ravel()),
        dict(regions.names),
        dict(boundaries.names),
    )


def membership(groups: Groups, names: dict[str, int], count: int) -> Membership:
    """The table of some groups of ``count`` entities. One more row, the last, is in none."""
    rows = np.concatenate([np.zeros(0, dtype=int), *groups.values()])
    columns = np.repeat(np.arange(len(groups)), [len(group) for group in groups.values()])
    table = csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), (count + 1, len(groups)))
    return Membership(table, list(groups), names)


def inherited(parents: Membership, rows: NDArray) -> Membership:
    """The groups of entities that are in those of some rows, where −1 stands for none."""
    return Membership(parents.table[rows % parents.table.shape[0]], parents.tags, parents.names)


def _groups(members: Membership, request: Request, entities: NDArray) -> Groups:
    """The requested rows are those of the local ``entities``."""
    shape = len(entities), len(members.tags)
    table = csr_array(request.sparse(members.table), shape).tocsc()
    members_by_tag = np.split(entities[table.indices], table.indptr[1:-1])
    return dict(zip(members.tags, members_by_tag, strict=False))
