"""A subdomain's eigenproblem: a(χφ, χψ) = λ a(φ, ψ) for all B-harmonic ψ.

With E the Neumann matrix of a on ω*, P = χEχ and M = E + sP, we solve Pφ = μMφ. Then
λ = μ / (1 − sμ), and the eigenvalue λ = ∞ of a harmonic constant becomes μ = 1/s.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from cdmsgfem.preconditioner.coarse.workspace import Workspace
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix

SHIFT = 1e-2
# This much of its diagonal makes M definite where E and P share a null vector.
REGULARISATION = 1e-14
DEPENDENT = 1e-11
NEGLIGIBLE = 1e-10
SMALL_SPACE_BYTES = 2**28


@dataclass(frozen=True)
class Selection:
    """The ``count`` largest eigenvalues, or else those above ``threshold``."""

    threshold: float | None
    count: int | None

    @property
    def least_mu(self) -> float:
        return NEGLIGIBLE if self.threshold is None else 1 / (1 / self.threshold + SHIFT)

    def among(self, mu: np.ndarray) -> int:
        """How many of the descending μ are wanted."""
        return int(np.count_nonzero(mu[: self.count] > self.least_mu))


def eigenvalues(mu: np.ndarray) -> np.ndarray:
    """λ from μ."""
    gap = 1 - SHIFT * mu
    return np.divide(mu, gap, out=np.full(len(mu), np.inf), where=gap > 1e-9)


class Eigenproblem:
    """The matrices of one eigenproblem. The first ``interior`` nodes are not on the rim.

    ``chi`` has one value per node. The ``energy`` E is regularised in place.
    """

    def __init__(
        self,
        matrix: BlockMatrix,
        energy: BlockMatrix,
        chi: np.ndarray,
        interior: int,
        constant: np.ndarray | None = None,
    ) -> None:
        self.matrix, self.energy, self.interior = matrix, energy, interior
        self.chi, self.constant = chi, constant
        diagonal = energy.diagonal()
        self.diagonal = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
        energy.set_diagonal(diagonal + REGULARISATION * self.diagonal)
        self.size = len(diagonal)
        self.rim = self.size - interior * matrix.block_size


class RitzSpace:
    """A growing space V of harmonic vectors, on which the eigenproblem is solved densely.

    Keeping PV and EV saves products but triples the memory, so only a small space does.
    """

    def __init__(self, eigenproblem: Eigenproblem, workspace: Workspace) -> None:
        self._eigenproblem, self._workspace = eigenproblem, workspace
        # P vanishes beyond the support of χ, whose nodes come first.
        nodes = int(np.flatnonzero(eigenproblem.chi).max(initial=-1)) + 1
        self._support = nodes * eigenproblem.matrix.block_size
        self._V: list[np.ndarray] = []
        self._PV: list[np.ndarray] = []
        self._EV: list[np.ndarray] = []
        self._VPV = self._VEV = np.empty((0, 0))

    def __len__(self) -> int:
        return len(self._VPV)

    def add(self, vectors: np.ndarray) -> None:
        self._V.append(vectors)
        keep = sum(V.nbytes for V in self._V) <= SMALL_SPACE_BYTES
        if not keep:
            self._PV, self._EV = [], []

        def columns(weights: np.ndarray | None, rows: int, kept: list[np.ndarray]) -> np.ndarray:
            out = self._workspace.empty(*vectors.shape) if keep else None
            images = self._eigenproblem.energy.times(vectors, weights, out)[:rows]
            if keep:
                kept.append(images)
            return np.vstack([V[:rows].T @ images for V in self._V])

        self._VPV = _bordered(self._VPV, columns(self._eigenproblem.chi, self._support, self._PV))
        self._VEV = _bordered(self._VEV, columns(None, len(vectors), self._EV))

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """The descending Ritz values μ, and their M-orthonormal vectors' coefficients."""
        basis = orthonormaliser(self._VEV + SHIFT * self._VPV)
        mu, rotation = np.linalg.eigh(basis.T @ self._VPV @ basis)
        return mu[::-1], basis @ rotation[:, ::-1]

    def vectors(self, coefficients: np.ndarray) -> np.ndarray:
        total = np.empty((self._eigenproblem.size, coefficients.shape[1]))
        return _combined(self._V, coefficients, total)

    def residuals(self, mu: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Pφ − μMφ for each Ritz pair."""
        if self._PV:
            weights = np.vstack([coefficients * -mu, coefficients * (1 - SHIFT * mu)])
            total = self._workspace.empty(self._eigenproblem.size, len(mu))
            return _combined(self._EV + self._PV, weights, total)
        energy, phi = self._eigenproblem.energy, self.vectors(coefficients)
        residuals = energy.times(phi, self._eigenproblem.chi)
        residuals *= 1 - SHIFT * mu
        phi *= mu
        residuals -= energy.times(phi)
        return residuals


def orthonormaliser(gram: np.ndarray) -> np.ndarray:
    """T with Tᵀ gram T = I, which drops null and dependent directions."""
    diagonal = np.diagonal(gram)
    scale = np.divide(1, np.sqrt(np.abs(diagonal)), out=np.zeros(len(gram)), where=diagonal > 0)
    values, vectors = scipy.linalg.eigh(scale[:, None] * gram * scale, driver="evd")
    kept = values > DEPENDENT
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])


def _combined(blocks: list[np.ndarray], coefficients: np.ndarray, total: np.ndarray) -> np.ndarray:
    """total = [blocks] @ coefficients. Rows that a later block lacks at its end count as zero."""
    parts = np.split(coefficients, np.cumsum([block.shape[1] for block in blocks[:-1]]))
    np.matmul(blocks[0], parts[0], out=total)
    for block, part in zip(blocks[1:], parts[1:], strict=True):
        if total.size and block.size:  # in place: a temporary would cost more than the product
            rows = total[: len(block)].T
            scipy.linalg.blas.dgemm(1.0, part.T, block.T, 1.0, rows, overwrite_c=True)
    return total


def _bordered(symmetric: np.ndarray, columns: np.ndarray) -> np.ndarray:
    old, size = len(symmetric), len(columns)
    result = np.empty((size, size))
    result[:old, :old] = symmetric
    result[:, old:] = columns
    result[old:, :] = columns.T
    return result
