"""The coarse basis: each subdomain's vectors χφ. A new coarse space goes here."""

from __future__ import annotations

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.coarse.davidson import davidson, least_workspace
from cdmsgfem.preconditioner.coarse.eigenproblem import (
    Eigenproblem,
    Selection,
    eigenvalues,
    orthonormaliser,
)
from cdmsgfem.preconditioner.coarse.energy import excess, laplacian
from cdmsgfem.preconditioner.coarse.mixed import mixed
from cdmsgfem.preconditioner.coarse.workspace import Workspace
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.decomposition.geometry import Geometry
from cdmsgfem.preconditioner.decomposition.halo import Halo
from cdmsgfem.preconditioner.decomposition.local_solver import Factor
from cdmsgfem.preconditioner.decomposition.subdomains import Subdomain
from cdmsgfem.preconditioner.settings import Factoring, Settings
from cdmsgfem.preconditioner.sparse.block_lu import Dropping
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix, unknowns_of
from cdmsgfem.runtime.limits import require_memory

LEAST_SHARE = 1e-3


class SpectralSpace:
    """The eigenfunctions of the subdomains, asked for one after another in the given order."""

    def __init__(
        self,
        comm: MPI.Comm,
        rows: BlockMatrix,
        near_null: np.ndarray | None,
        halo: Halo,
        subdomains: list[Subdomain],
        settings: Settings,
        context: Context,
    ) -> None:
        """``rows`` are the halo's. ``near_null`` has the owned rows of the given vectors.

        Collective.
        """
        assert settings.coarse is not None
        self._coarse, self._clock = settings.coarse, context.clock
        self._band = _band_factoring(settings.factoring)
        self._prefix = context.prefix if context.has_options("eps_", "st_") else None
        self._wanted = Selection(self._coarse.threshold, self._coarse.eigenvectors)
        self._size = size = rows.block_size
        self._constant = self._given = None
        self._workspace, largest = Workspace(), max((len(s.nodes) for s in subdomains), default=0)
        if self._coarse.eigensolver == "davidson":
            needed = least_workspace(size * largest, self._wanted, self._coarse.rough)
            require_memory(comm, needed, "The eigensolver on the largest subdomain")
        if near_null is not None:
            given = halo.dense(near_null.reshape(-1, size, near_null.shape[1]))
            self._given = given if given.shape[2] > 1 else None
            total = given.sum(axis=2).ravel()
            self._constant = np.where(np.abs(total) > 1e-12, total, 0.0)
        self._energies: Iterator[sp.csr_array] | None = None
        with self._clock("energy"):
            if self._coarse.energy == "form" and context.neumann is not None:
                unknowns = [unknowns_of(halo.nodes[s.nodes], size) for s in subdomains]
                self._energies = context.neumann.matrices(unknowns)
            else:
                owned = excess(rows, self._constant).reshape(-1, size)[: halo.owned]
                self._mass = halo.dense(owned).ravel()

    def eigenpairs(
        self, subdomain: Subdomain, matrix: BlockMatrix, factor: Factor
    ) -> tuple[np.ndarray, np.ndarray]:
        """The wanted eigenvalues λ, descending, and their eigenvectors on ω*."""
        unknowns = unknowns_of(subdomain.nodes, self._size)
        constant = None if self._constant is None else self._constant[unknowns]
        with self._clock("energy"):
            if self._energies is None:
                energy = laplacian(matrix, self._mass[unknowns], constant)
            else:
                energy = BlockMatrix.of(next(self._energies), self._size)
            if subdomain.interior == len(subdomain.nodes):  # without a rim, nothing is harmonic
                return np.empty(0), np.empty((len(unknowns), 0))
            chi = np.zeros(len(subdomain.nodes))
            chi[: subdomain.support] = subdomain.chi
            eigenproblem = Eigenproblem(matrix, energy, chi, subdomain.interior, constant)
        with self._clock("eigensolves"):
            if self._coarse.eigensolver == "mixed":
                mu, vectors = mixed(eigenproblem, self._wanted, self._prefix)
            else:
                mu, vectors = davidson(
                    eigenproblem,
                    factor,
                    self._wanted,
                    self._band,
                    self._coarse.rough,
                    self._workspace,
                )
        return eigenvalues(mu), vectors

    def __call__(self, subdomain: Subdomain, matrix: BlockMatrix, factor: Factor) -> np.ndarray:
        vectors = self.eigenpairs(subdomain, matrix, factor)[1]
        if self._given is None:
            return vectors
        # The energy can vanish on only one of several near-null vectors, their sum.
        given = self._given[subdomain.nodes].reshape(len(vectors), -1)
        return np.hstack([vectors, _is_coupled(matrix)[:, None] * given])


class PolynomialSpace:
    """The constant on each subdomain, and the coordinates where there are any."""

    def __init__(self, halo: Halo, size: int, geometry: Geometry | None) -> None:
        points = geometry.points() if geometry else np.empty((size * halo.owned, 0))
        self._points = halo.dense(points.reshape(halo.owned, size, points.shape[1]))

    def __call__(self, subdomain: Subdomain, matrix: BlockMatrix, factor: Factor) -> np.ndarray:
        points = np.concatenate(self._points[subdomain.nodes])
        polynomials = np.column_stack([np.ones(len(points)), points - points.mean(0)])
        return _is_coupled(matrix)[:, None] * polynomials


def localised(subdomain: Subdomain, matrix: BlockMatrix, vectors: np.ndarray) -> np.ndarray:
    """A basis of the vectors χφ, on the support of χ.

    It is orthonormal in the weights of B's diagonal, which keeps ZᵀBZ well scaled
    whatever the contrast and the units.
    """
    size = matrix.block_size
    basis = np.repeat(subdomain.chi, size)[:, None] * vectors[: size * subdomain.support]
    if basis.shape[1] == 0:
        return basis
    weight = np.abs(matrix.diagonal()[: len(basis)])
    weight = np.where(weight > 0, weight, weight.max() or 1.0)
    return basis @ orthonormaliser(basis.T @ (weight[:, None] * basis))


def by_species(vectors: np.ndarray, labels: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Each vector's parts in the species that have a share in it, as vectors of their own.

    One vector for two species would add the correction of one to the other, whatever their units.
    """
    masks = [labels == label for label in np.unique(labels)]
    shares = np.array([np.abs(diagonal[mask]) @ vectors[mask] ** 2 for mask in masks])
    wanted = shares > LEAST_SHARE * shares.sum(axis=0)
    return np.hstack([mask[:, None] * vectors[:, w] for mask, w in zip(masks, wanted, strict=True)])


def _is_coupled(matrix: BlockMatrix) -> np.ndarray:
    """Which unknowns are not strongly fixed."""
    entries = matrix.to_scipy().tocsr()
    return abs(entries).sum(axis=1) > np.abs(entries.diagonal())


def _band_factoring(interior: Factoring) -> Factoring:
    """A smoother needs no accuracy, but exact local solves keep it exact too."""
    if not interior.dropping.tolerance:
        return interior
    return Factoring(Dropping(tuning.BAND_TOLERANCE, single=True), "rcm", interior.tile)
