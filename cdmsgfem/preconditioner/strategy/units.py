"""The species of a matrix, and the units in which none swamps another."""

from __future__ import annotations

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from cdmsgfem.preconditioner.strategy.statistics import MatrixStatistics
from cdmsgfem.runtime.parallel import anywhere, collective, comm_of, destroying

# Species are left in their units unless one's term in another's row exceeds the diagonal so much.
DISPARITY = 1e4


def by_label(comm: MPI.Comm, labels: np.ndarray) -> list[np.ndarray]:
    """The owned unknowns of each label that any rank has; none if there is only one. Collective."""
    present = sorted(set().union(*comm.allgather(np.flatnonzero(np.bincount(labels)).tolist())))
    return [np.flatnonzero(labels == label) for label in present] if len(present) > 1 else []


def balancing_units(
    statistics: MatrixStatistics, species: Sequence[np.ndarray]
) -> np.ndarray | None:
    """A size σ for each unknown, such that σ⁻¹Bσ couples its species no more than it must.

    ``None`` if B does not need it. Collective.
    """
    comm, diagonal = comm_of(statistics.matrix), np.abs(statistics.diagonal)
    diagonal = np.where(diagonal > 0, diagonal, np.inf)
    if not species or not anywhere(comm, np.any(statistics.scale > DISPARITY * diagonal)):
        return None
    coupling = np.zeros((len(species),) * 2)
    for t, columns in enumerate(species):
        alone = np.zeros(len(diagonal))
        alone[columns] = statistics.noise[columns]
        terms = np.abs(statistics.times(alone)) / diagonal
        coupling[:, t] = [terms[rows].max(initial=0) for rows in species]
    comm.Allreduce(MPI.IN_PLACE, coupling, op=MPI.MAX)
    np.fill_diagonal(coupling, 0)
    # No choice of units changes the product of the couplings round a cycle.
    coupling /= max(np.abs(np.linalg.eigvals(coupling)).max(), 1)
    sizes = np.ones(len(species))
    for _ in species:
        sizes = np.maximum(sizes, (coupling * sizes).max(axis=1))
    if sizes.max() < DISPARITY * sizes.min():
        return None
    units = np.empty(len(diagonal))
    for rows, size in zip(species, comm.bcast(sizes), strict=True):
        units[rows] = 2.0 ** np.round(np.log2(size))  # which rounds no entry
    return units


def in_units(matrix: PETSc.Mat, units: np.ndarray) -> PETSc.Mat:
    """The new matrix σ⁻¹Bσ. Collective."""
    inverse = 1 / units
    with collective(comm_of(matrix)):
        copy, (right, left) = matrix.copy(), matrix.createVecs()
        with destroying(left), destroying(right):
            left.array_w[:], right.array_w[:] = inverse, units
            copy.diagonalScale(left, right)
    return copy
