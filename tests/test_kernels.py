"""The compiled kernels against dense linear algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from cdmsgfem.errors import ConvergenceError
from cdmsgfem.preconditioner.coarse.energy import laplacian
from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.preconditioner.sparse.block_lu import BlockLU
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix
from cdmsgfem.preconditioner.sparse.factor import factorise

cases = given(
    seed=st.integers(0, 10**6),
    nodes=st.integers(1, 40),
    size=st.sampled_from([1, 3, 4]),
    width=st.sampled_from([1, 2, 8, 11]),
)


def random_matrix(rng, nodes, size):
    """Diagonally dominant, with a symmetric block pattern and unsymmetric values."""
    links = rng.random((nodes, nodes)) < 2 / nodes
    mask = np.kron(links | links.T | np.eye(nodes, dtype=bool), np.ones((size, size)))
    dense = mask * rng.uniform(-1, 1, mask.shape)
    dense += np.diag(np.abs(dense).sum(axis=1) + 1)
    return dense, BlockMatrix.of(sp.csr_array(dense), size)


@settings(max_examples=40)
@cases
def test_exact_solves_on_a_leading_submatrix(seed, nodes, size, width):
    rng = np.random.default_rng(seed)
    dense, blocks = random_matrix(rng, nodes + 3, size)
    leading, b = dense[: nodes * size, : nodes * size], rng.random((nodes * size, width))
    factor, x = BlockLU(blocks, nodes, None), np.empty_like(b)
    for single, tolerance in [(False, 1e-13), (True, 1e-6)]:
        assert factor.factorise(blocks, single)
        for transposed, matrix in [(False, leading), (True, leading.T)]:
            factor.solve(b, x, transposed)
            np.testing.assert_allclose(x, np.linalg.solve(matrix, b), atol=tolerance)


def dense_block_ilu(dense, size, level):
    """The product of the ILU factors, with fill levels by the textbook sum rule."""
    nodes = len(dense) // size
    A = dense.reshape(nodes, size, nodes, size).transpose(0, 2, 1, 3).copy()
    levels = np.where(np.abs(A).sum(axis=(2, 3)) > 0, 0.0, np.inf)
    for k in range(nodes):
        levels[levels > level] = np.inf
        rest = slice(k + 1, None)
        levels[rest, rest] = np.minimum(
            levels[rest, rest], levels[rest, [k]] + levels[[k], rest] + 1
        )
    kept = (levels <= level)[:, :, None, None]
    for k in range(nodes):
        A[k + 1 :, k] = A[k + 1 :, k] @ np.linalg.inv(A[k, k])
        A[k + 1 :, k + 1 :] -= A[k + 1 :, [k]] @ A[[k], k + 1 :]
        A *= kept
    both = A.transpose(0, 2, 1, 3).reshape(dense.shape)
    below = np.kron(np.tri(nodes, k=-1), np.ones((size, size)))
    return (both * below + np.eye(len(dense))) @ (both * (1 - below))


@settings(max_examples=30)
@cases
def test_incomplete_factors_follow_the_level_rule(seed, nodes, size, width):
    rng = np.random.default_rng(seed)
    dense, blocks = random_matrix(rng, nodes, size)
    level = seed % 4
    factor, b = BlockLU(blocks, nodes, level), rng.random((nodes * size, width))
    assert factor.factorise(blocks, single=False)
    x = np.empty_like(b)
    factor.solve(b, x)
    order = (size * factor._order[:, None] + np.arange(size)).ravel()
    product = dense_block_ilu(dense[np.ix_(order, order)], size, level)
    np.testing.assert_allclose(product @ x[order], b[order], atol=1e-12)


@settings(max_examples=30)
@cases
def test_products_and_the_graph_laplacian(seed, nodes, size, width):
    rng = np.random.default_rng(seed)
    dense, blocks = random_matrix(rng, nodes, size)
    x, weights = rng.random((nodes * size, width)), rng.integers(0, 3, nodes) / 2
    W = np.diag(np.repeat(weights, size))
    np.testing.assert_allclose(blocks.times(x, weights), W @ dense @ W @ x, atol=1e-12)
    np.testing.assert_allclose(blocks.times(x[:size]), dense[:, :size] @ x[:size], atol=1e-12)

    mass, edges = rng.random(len(dense)), np.abs(dense + dense.T) / 2
    expected = np.diag(edges.sum(axis=1) + mass) - edges
    np.testing.assert_allclose(laplacian(blocks, mass).to_scipy().toarray(), expected, atol=1e-12)
    constant = rng.choice([-2.0, 0.0, 0.5], len(dense))
    energy = laplacian(blocks, 0 * mass, constant).to_scipy().toarray()
    assert np.abs(energy @ constant).max() < 1e-12
    assert np.linalg.eigvalsh(energy)[0] > -1e-12


@pytest.mark.parametrize("diagonal", [0.0, 1e-17])
def test_a_bad_pivot_is_mended_by_pivoting(diagonal):
    matrix = sp.csr_array(([diagonal, 1.0, 1.0, diagonal], [0, 1, 0, 1], [0, 2, 4]))
    factor, x = factorise(BlockMatrix.of(matrix, 1), 2), np.empty(2)
    factor.solve(np.array([2.0, 3.0]), x)
    factor.destroy()
    np.testing.assert_allclose(x, [3.0, 2.0])


def test_single_precision_is_given_up_where_it_is_too_inaccurate():
    conductance = np.r_[1e-9, 1 + np.arange(20) / 7, 1e-9]
    diagonals = [-conductance[1:-1], conductance[1:] + conductance[:-1], -conductance[1:-1]]
    floating = sp.diags_array(diagonals, offsets=[-1, 0, 1])
    anchored = floating + sp.eye_array(21)
    assert "double" in str(factorise(BlockMatrix.of(floating, 1), 21, single=True))
    assert "single" in str(factorise(BlockMatrix.of(anchored, 1), 21, single=True))


def test_a_singular_matrix_is_refused():
    with pytest.raises(ConvergenceError, match="even with pivoting"):
        factorise(BlockMatrix.of(sp.csr_array(np.ones((3, 3))), 1), 3)


def test_subnormal_numbers_come_back_after_an_error():
    tiny = np.float64(1e-300)
    with pytest.raises(ZeroDivisionError), kernels.without_subnormals():
        raise ZeroDivisionError
    assert tiny * 1e-15 > 0
