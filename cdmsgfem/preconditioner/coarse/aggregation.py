"""Smoothed aggregation, whose smoothing fades out where convection dominates.

Galerkin's method on smooth functions is a central scheme, and unstable at a high grid Péclet
number. On constants it inherits the fine scheme's upwinding.
"""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.decomposition.geometry import Prolongation
from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.preconditioner.sparse.blocks import entries_structure
from cdmsgfem.preconditioner.sparse.matrix_products import written_by_rows
from cdmsgfem.preconditioner.sparse.petsc_storage import stored_rows
from cdmsgfem.runtime import bindings
from cdmsgfem.runtime.exchange import Request, ownership
from cdmsgfem.runtime.parallel import comm_of


def smoothed_aggregates(matrix: PETSc.Mat, species: np.ndarray | None, size: int) -> Prolongation:
    """Each column belongs to an aggregate of one species, of about ``size`` unknowns or more.

    Collective.
    """
    comm, library = comm_of(matrix), kernels.library("aggregates")
    with stored_rows(matrix) as stored:
        rows = stored.owned.shape[0]
        bindings.require(species is None or len(species) == rows, "the species of each row")
        request, kinds = Request(comm, ownership(comm, rows), stored.ghosts), None
        if species is not None:
            kinds = bindings.indices(np.append(species, request.dense(species)))
        parts = bindings.Structure.array("Entries", list(map(entries_structure, stored[:2])))
        least, skewness = np.empty((2, rows))
        next_entries = np.empty(rows, np.int32)
        library.measure_links(parts, kinds, tuning.STRENGTH, least, skewness, next_entries)
        labels, first, count = _aggregates(comm, request, parts.members, kinds, least, size)

        labels = np.append(labels, request.dense(labels))
        foreign = np.flatnonzero((labels >= 0) & ((labels < first) | (labels >= first + count)))
        names, numbers = np.unique(labels[foreign], return_inverse=True)
        local = np.maximum(labels - first, -1)
        local[foreign] = count + numbers
        damping = tuning.DAMPING * np.clip(2 - skewness / tuning.SKEWNESS, 0, 1)
        arguments = parts, kinds, least, bindings.indices(local), damping, tuning.SMALLEST_WEIGHT
        P = written_by_rows(library.interpolation, arguments, (rows, count + len(names)), 6 * rows)
    coarse_species = None
    if species is not None:
        own = np.flatnonzero((local[:rows] >= 0) & (local[:rows] < count))
        coarse_species = np.empty(count, dtype=species.dtype)
        coarse_species[local[own]] = species[own]
    return Prolongation(P, np.append(first + np.arange(count), names), count, coarse_species)


def _aggregates(
    comm: MPI.Comm,
    request: Request,
    parts: list[bindings.Structure],
    kinds: np.ndarray | None,
    least: np.ndarray,
    size: int,
) -> tuple[np.ndarray, int, int]:
    """Each unknown's global aggregate, or −1 if nothing pulls it; and this rank's first and count.

    They form within the ranks. An unknown that is left over joins another rank's, or stays single.
    """
    library, rows = kernels.library("aggregates"), len(least)
    local, ghost = np.empty((2, rows), np.int32)
    for radius in (1, 2):
        count = library.aggregate(parts[0], kinds, least, radius, local, ghost)
        if count * size <= rows:
            break
    is_aggregated = request.dense((local >= 0).astype(np.uint8))
    library.strongest_ghosts(parts[1], kinds, least, local, is_aggregated, ghost)
    single = np.flatnonzero((local < 0) & (ghost < 0) & (least != 0))
    local[single] = count + np.arange(len(single))
    first = ownership(comm, count := count + len(single))[comm.rank]
    labels, joining = np.where(local < 0, -1, first + local), np.flatnonzero(ghost >= 0)
    labels[joining] = request.dense(labels)[ghost[joining]]
    return labels, first, count
