"""The coarse basis: each subdomain's vectors χφ. A new coarse space goes here."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cdmsgfem.preconditioner.coarse.davidson import davidson
from cdmsgfem.preconditioner.coarse.eigenproblem import (
    Eigenproblem,
    Selection,
    eigenvalues,
    orthonormaliser,
)
from cdmsgfem.preconditioner.coarse.energy import excess, laplacian
from cdmsgfem.preconditioner.coarse.mixed import mixed
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.decomposition.geometry import Geometry
from cdmsgfem.preconditioner.decomposition.subdomains import Decomposition, Subdomain
from cdmsgfem.preconditioner.settings import Settings
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix, unknowns_of
from cdmsgfem.preconditioner.sparse.factor import Factor
from cdmsgfem.preconditioner.sparse.rows import BlockRows


class SpectralSpace:
    """The eigenfunctions of the subdomains, asked for one after another in the given order."""

    def __init__(
        self,
        rows: BlockRows,
        halo_rows: BlockMatrix,
        decomposition: Decomposition,
        subdomains: list[Subdomain],
        settings: Settings,
        context: Context,
    ) -> None:
        clock, neumann = context.clock, context.neumann
        self._settings, self._clock = settings, clock
        self._prefix = context.prefix if context.has_options("eps_", "st_") else None
        self._wanted = Selection(settings.threshold, settings.eigenvectors)
        self._size = size = rows.blocks.block_size
        halo = decomposition.halo
        self._constant = None
        if rows.constant is not None:
            self._constant = halo.dense(rows.constant.reshape(-1, size)).ravel()
        self._energies: Iterator[sp.csr_array] | None = None
        with clock("energy"):
            if settings.energy == "form" and neumann is not None:
                unknowns = [unknowns_of(halo.nodes[s.nodes], size) for s in subdomains]
                self._energies = neumann.matrices(unknowns)
            else:
                owned = excess(halo_rows[: rows.owned, :], self._constant)
                self._mass = halo.dense(owned.reshape(-1, size)).ravel()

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
            if self._settings.eigensolver == "mixed":
                mu, vectors = mixed(eigenproblem, self._wanted, self._prefix)
            else:
                mu, vectors = davidson(eigenproblem, factor, self._wanted, self._settings.rough)
        return eigenvalues(mu), vectors

    def __call__(self, subdomain: Subdomain, matrix: BlockMatrix, factor: Factor) -> np.ndarray:
        return self.eigenpairs(subdomain, matrix, factor)[1]


class PolynomialSpace:
    """The constant on each subdomain, and the coordinates where there are any."""

    def __init__(
        self, rows: BlockRows, decomposition: Decomposition, geometry: Geometry | None
    ) -> None:
        size = rows.blocks.block_size
        points = geometry.points() if geometry else np.empty((size * rows.owned, 0))
        self._points = decomposition.halo.dense(points.reshape(rows.owned, size, points.shape[1]))

    def __call__(self, subdomain: Subdomain, matrix: BlockMatrix, factor: Factor) -> np.ndarray:
        points = np.concatenate(self._points[subdomain.nodes])
        entries = matrix.to_scipy().tocsr()
        coupled = abs(entries).sum(axis=1) > np.abs(entries.diagonal())  # not strongly fixed
        return coupled[:, None] * np.column_stack([np.ones(len(points)), points - points.mean(0)])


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
