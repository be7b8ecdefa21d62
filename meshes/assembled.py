"""A domain from the cells, the points and the groups that each rank has made."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.sparse import csr_array

from cdmsgfem.meshes.domain import Domain, Groups
from cdmsgfem.meshes.membership import Membership
from cdmsgfem.runtime.compat import create_mesh
from cdmsgfem.runtime.exchange import Request, ownership, route

IMBALANCE = 1.1  # the most cells on a rank over their mean, beyond which all are shared out anew
FEW_CELLS = 64  # per rank; graph partitioners fail on graphs that are nearly empty


class Arrivals:
    """Brings data from the cells that each rank has made to the local cells of their mesh."""

    def __init__(self, mesh: Mesh, made: int) -> None:
        original = np.array(mesh.topology.original_cell_index)
        self._offsets, self.order = ownership(mesh.comm, made), np.argsort(original)
        self._comm, self._wanted = mesh.comm, original[self.order]
        self._request = self.request(1)

    def __call__(self, rows: NDArray) -> NDArray:
        """An array with a row for each cell. Collective."""
        arrived = np.empty((len(self.order), *rows.shape[1:]), dtype=rows.dtype)
        arrived[self.order] = self._request.dense(rows)
        return arrived

    def request(self, count: int) -> Request:
        """For so many rows of each local cell, which come in its ``order``. Collective."""
        rows = (count * self._wanted[:, None] + np.arange(count)).ravel()
        return Request(self._comm, count * self._offsets, rows)


def assembled(
    comm: MPI.Comm,
    cells: NDArray,
    points: NDArray,
    shape: str,
    regions: Membership,
    boundaries: Membership,
    degree: int = 1,
) -> tuple[Domain, Arrivals]:
    """The cells number the points of all ranks in turn. Collective.

    The ``regions`` have a row for each of this rank's cells, and the ``boundaries`` one for each
    side of each cell. The cells stay where they are, unless that leaves the ranks out of balance.
    """
    made, offsets = len(cells), ownership(comm, len(cells))
    if is_uneven := np.diff(offsets).max() > IMBALANCE * offsets[-1] / comm.size:
        (cells,) = route(
            comm, (offsets[comm.rank] + np.arange(made)) * comm.size // offsets[-1], cells
        )
    repartition = bool(is_uneven and offsets[-1] > FEW_CELLS * comm.size)
    mesh = create_mesh(comm, cells, points, shape, degree, repartition=repartition)
    topology, count, arrivals = mesh.topology, mesh.ufl_cell().num_facets, Arrivals(mesh, made)
    topology.create_connectivity(topology.dim, topology.dim - 1)
    facets = topology.connectivity(topology.dim, topology.dim - 1).array.reshape(-1, count)
    cell_groups = _groups(regions, arrivals.request(1), arrivals.order)
    facet_groups = _groups(boundaries, arrivals.request(count), facets[arrivals.order].ravel())
    names = dict(regions.names), dict(boundaries.names)
    return Domain.from_groups(mesh, cell_groups, facet_groups, *names), arrivals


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
