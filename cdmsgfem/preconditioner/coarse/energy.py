"""A Neumann matrix that needs no mesh: the graph Laplacian of a matrix's symmetric part."""

from __future__ import annotations

import numpy as np

from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix
from cdmsgfem.runtime import bindings


def laplacian(
    matrix: BlockMatrix, mass: np.ndarray, constant: np.ndarray | None = None
) -> BlockMatrix:
    """The matrix of ½ Σᵢⱼ wᵢⱼ (uᵢ − uⱼ)² + Σᵢ massᵢ uᵢ², where wᵢⱼ = |Bᵢⱼ + Bⱼᵢ| / 2.

    If the constant function has coefficients c other than ones, the first sum is over
    wᵢⱼ |cᵢcⱼ| (uᵢ/cᵢ − uⱼ/cⱼ)², and an unknown with cᵢ = 0 keeps |Bᵢᵢ| uᵢ².
    """
    size, index = matrix.block_size, matrix.index
    weights = np.empty((index.nnz, size, size))
    work = np.empty(index.shape[0], dtype=np.int32)
    bindings.require(index.shape[0] == index.shape[1], "a square matrix")
    symmetric = kernels.library("blocks", B=size).mirrored_weights(matrix.structure, weights, work)
    bindings.require(symmetric, "a symmetric pattern in sorted rows")
    result = matrix.with_entries(weights)
    own = result.diagonal()
    result.set_diagonal(np.zeros_like(own))
    if constant is None:
        degree = -result.times(np.ones_like(own))
    else:
        magnitude = np.abs(constant)
        degree = -np.divide(result.times(magnitude), magnitude, out=own, where=constant != 0)
        sign = np.sign(constant).reshape(-1, size)
        weights *= sign[matrix.block_rows()][:, :, None] * sign[index.indices][:, None, :]
    result.set_diagonal(degree + mass)
    return result


def excess(rows: BlockMatrix, constant: np.ndarray | None) -> np.ndarray:
    """max((Bc)ᵢ / cᵢ, 0): what Dirichlet conditions and reaction add to the rows of B."""
    if constant is None:
        return np.maximum(rows.times(np.ones(rows.block_size * rows.index.shape[1])), 0.0)
    image = rows.times(constant)
    own = constant[: len(image)]
    ratio = np.divide(image, own, out=np.zeros(len(own)), where=own != 0)
    return np.maximum(ratio, 0.0)
