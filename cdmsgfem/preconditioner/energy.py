"""A Neumann matrix that needs no mesh: the graph Laplacian of a matrix's symmetric part."""

from __future__ import annotations

import numpy as np

from cdmsgfem.preconditioner.blocks import Blocks


def laplacian(matrix: Blocks, mass: np.ndarray, constant: np.ndarray | None = None) -> Blocks:
    """The matrix of ½ Σᵢⱼ wᵢⱼ (uᵢ − uⱼ)² + Σᵢ massᵢ uᵢ², where wᵢⱼ = |Bᵢⱼ + Bⱼᵢ| / 2.

    If the constant function has coefficients c other than ones, the first sum is over
    wᵢⱼ |cᵢcⱼ| (uᵢ/cᵢ − uⱼ/cⱼ)², and an unknown with cᵢ = 0 keeps |Bᵢᵢ| uᵢ².
    """
    size, index = matrix.block_size, matrix.index
    rows = matrix.block_rows()
    mirrored = matrix.values.take(index.T.tocsr().data, axis=0)
    weights = matrix.entries()
    weights += mirrored.transpose(0, 2, 1)
    np.abs(weights, out=weights)
    weights *= -0.5

    diagonal = (np.flatnonzero(rows == index.indices)[:, None], np.arange(size), np.arange(size))
    own = weights[diagonal].ravel()
    weights[diagonal] = 0.0
    result = matrix.with_entries(weights)
    if constant is None:
        degree = -(result.to_scipy() @ np.ones(len(mass)))
    else:
        degree = -np.divide(
            result.to_scipy() @ np.abs(constant), np.abs(constant), out=own, where=constant != 0
        )
        sign = np.sign(constant).reshape(-1, size)
        weights *= sign[rows][:, :, None] * sign[index.indices][:, None, :]
    weights[diagonal] = (degree + mass).reshape(-1, size)
    return result


def excess(rows: Blocks, constant: np.ndarray | None) -> np.ndarray:
    """max((Bc)ᵢ / cᵢ, 0): what Dirichlet conditions and reaction add to the rows of B."""
    matrix = rows.to_scipy()
    if constant is None:
        return np.maximum(matrix @ np.ones(matrix.shape[1]), 0.0)
    own = constant[: matrix.shape[0]]
    ratio = np.divide(matrix @ constant, own, out=np.zeros(len(own)), where=own != 0)
    return np.maximum(ratio, 0.0)
