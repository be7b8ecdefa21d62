"""The compiled kernels against dense linear algebra."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csgraph

from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.preconditioner.coarse.energy import laplacian
from cdmsgfem.preconditioner.decomposition.local_solver import factorise
from cdmsgfem.preconditioner.decomposition.subdomains import ball_sizes
from cdmsgfem.preconditioner.settings import Factoring
from cdmsgfem.preconditioner.sparse import block_lu, compiler, kernels
from cdmsgfem.preconditioner.sparse.block_lu import BlockLU, Dropping, OverBudget, TinyPivot
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix, unknowns_of
from cdmsgfem.preconditioner.sparse.ordering import Ordering, in_whole_tiles, order_nodes
from cdmsgfem.runtime import bindings

# A node's unknowns, and the nodes of a tile.
shapes = st.sampled_from([(1, 4), (2, 2), (3, 1), (4, 1)])
cases = given(
    seed=st.integers(0, 10**6),
    nodes=st.integers(1, 60),
    shape=shapes,
    width=st.sampled_from([1, 2, 8, 11]),
    kind=st.sampled_from(["dissection", "rcm"]),
)


def random_matrix(rng, nodes, size):
    """Diagonally dominant, with a symmetric block pattern and unsymmetric values."""
    links = rng.random((nodes, nodes)) < 2 / nodes
    mask = np.kron(links | links.T | np.eye(nodes, dtype=bool), np.ones((size, size)))
    dense = mask * rng.uniform(-1, 1, mask.shape)
    dense += np.diag(np.abs(dense).sum(axis=1) + 1)
    return dense, BlockMatrix.of(sp.csr_array(dense), size)


def grid(n, dimension=2):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    plane = sp.kronsum(line, line)
    return BlockMatrix.of(sp.csr_array(plane if dimension == 2 else sp.kronsum(plane, line)), 1)


def ordered(blocks, kind="dissection", tile=4, nodes=None):
    return order_nodes(blocks, [np.arange(nodes or blocks.index.shape[0])], kind, tile)


def solved(factor, b, transposed=False):
    x = np.empty_like(b)
    factor.solve(b, x, transposed)
    return x


@settings(max_examples=60)
@cases
def test_factors_are_exact_without_dropping_in_any_units(seed, nodes, shape, width, kind):
    rng, (size, tile) = np.random.default_rng(seed), shape
    dense, _ = random_matrix(rng, nodes + 3, size)
    unit, load = 10.0 ** rng.integers(-60, 60, 2)
    blocks = BlockMatrix.of(sp.csr_array(unit * dense), size)
    leading = dense[: nodes * size, : nodes * size]
    b = rng.random((nodes * size, width)[: 1 + (width > 1)])
    for single, tolerance in [(False, 1e-13), (True, 1e-6)]:
        factor = BlockLU(blocks, ordered(blocks, kind, tile, nodes), Dropping(0.0, single))
        for transposed, matrix in [(False, leading), (True, leading.T)]:
            x = solved(factor, load * b, transposed) * unit / load
            np.testing.assert_allclose(x, np.linalg.solve(matrix, b), atol=tolerance)


@pytest.mark.parametrize("largest", [0, block_lu.LARGEST_ON_HEAP], ids=["in place", "copied"])
def test_factors_keep_their_entries_when_their_reserve_is_cut(monkeypatch, largest):
    monkeypatch.setattr(block_lu, "LARGEST_ON_HEAP", largest)
    dense, blocks = random_matrix(np.random.default_rng(0), 40, 4)
    factor, b = BlockLU(blocks, ordered(blocks, tile=1), Dropping(0.0, False)), np.ones(160)
    np.testing.assert_allclose(solved(factor, b), np.linalg.solve(dense, b), atol=1e-13)
    assert factor.bytes() < 1.1 * 8 * factor.entries()


def dense_threshold_factors(dense, size, tolerance):
    """The product of the factors, by the rule as the manual states it."""
    nodes = len(dense) // size
    A = dense.reshape(nodes, size, nodes, size).transpose(0, 2, 1, 3)
    lower, upper = np.zeros((2, *A.shape))
    for i in range(nodes):
        row = np.linalg.solve(A[i, i], A[i])
        for k in range(i):
            if np.linalg.norm(row[k]) > tolerance:
                lower[i, k] = A[i, i] @ row[k]
                row[k + 1 :] -= row[k] @ upper[k, k + 1 :]
        lower[i, i] = A[i, i] @ row[i]
        upper[i, i:] = np.linalg.solve(row[i], row[i:])
        upper[i, np.linalg.norm(upper[i], axis=(1, 2)) <= tolerance] = 0
    L, U = (part.transpose(0, 2, 1, 3).reshape(dense.shape) for part in (lower, upper))
    return L @ U


@settings(max_examples=40)
@cases
def test_incomplete_factors_follow_the_threshold_rule(seed, nodes, shape, width, kind):
    rng, (size, tile) = np.random.default_rng(seed), shape
    dense, blocks = random_matrix(rng, tile * (nodes // tile + 1), size)
    tolerance, ordering = 10 ** rng.uniform(-3, -0.7), ordered(blocks, kind, tile)
    order, b = unknowns_of(ordering.nodes, size), rng.random((len(dense), width))
    product = dense_threshold_factors(dense[np.ix_(order, order)], size * tile, tolerance)
    factor = BlockLU(blocks, ordering, Dropping(tolerance))
    for transposed, matrix in [(False, product), (True, product.T)]:
        x = solved(factor, b, transposed)
        np.testing.assert_allclose(matrix @ x[order], b[order], atol=1e-12)


@settings(max_examples=30)
@cases
def test_partial_factors_leave_the_schur_complement(seed, nodes, shape, width, kind):
    rng, (size, tile) = np.random.default_rng(seed), shape
    dense, blocks = random_matrix(rng, nodes + width, size)
    inner = ordered(blocks, kind, tile, nodes).nodes
    order = np.concatenate([inner, in_whole_tiles(nodes + np.arange(width), tile)])
    factor = BlockLU(blocks, Ordering(order, tile), Dropping(), len(inner) // tile)
    schur, b = factor.schur_complement().to_scipy().toarray(), rng.random(len(dense))
    for transposed in (False, True):
        y, x = factor.forward(b, transposed), np.empty_like(b)
        y[-len(schur) :] = np.linalg.solve(schur.T if transposed else schur, y[-len(schur) :])
        factor.backward(y, x, transposed)
        np.testing.assert_allclose((dense.T if transposed else dense) @ x, b, atol=1e-12)


def test_dissection_of_a_grid_has_the_fill_of_theory():
    """George's order of a k × k grid has 31/4 k² log₂ k entries in L, and a band has k³."""
    k, blocks = 256, grid(256)
    ordering = ordered(blocks)
    assert np.array_equal(np.sort(ordering.nodes), np.arange(k * k))
    assert ordering.separator <= k + 3
    assert BlockLU(blocks, ordering, Dropping()).entries() < 2 * 31 / 4 * k**2 * np.log2(k)


def test_a_budget_stops_the_factors_or_loosens_them():
    blocks = grid(32, dimension=3)
    ordering = ordered(blocks, "rcm")
    for budget in ({"fill": 20}, {"work": 100}):
        with pytest.raises(OverBudget):
            BlockLU(blocks, ordering, Dropping(1e-5, True, **budget))
    factor = BlockLU(blocks, ordering, Dropping(1e-3, True, aim=200))
    assert factor.mean_tolerance != 1e-3 and 100 < factor.work < 300


def test_storage_grows_beyond_its_first_estimate():
    blocks = grid(16, dimension=3)
    factor, b = BlockLU(blocks, ordered(blocks, "rcm"), Dropping()), np.ones(16**3)
    assert factor.entries() > 40 * blocks.index.nnz
    np.testing.assert_allclose(blocks.times(solved(factor, b)), b, atol=1e-11)


@settings(max_examples=30)
@cases
def test_products_and_the_graph_laplacian(seed, nodes, shape, width, kind):
    rng, size = np.random.default_rng(seed), shape[0]
    dense, blocks = random_matrix(rng, nodes, size)
    x, weights = rng.random((nodes * size, width + seed % 2)), rng.integers(0, 3, nodes) / 2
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


@settings(max_examples=30)
@given(seed=st.integers(0, 10**6), nodes=st.integers(1, 60), radius=st.integers(1, 4))
def test_submatrices_layers_and_pieces(seed, nodes, radius):
    rng = np.random.default_rng(seed)
    dense, blocks = random_matrix(rng, nodes, 1)
    some = rng.permutation(nodes)[: nodes // 2 + 1]
    assert np.array_equal(blocks.principal(some).to_scipy().toarray(), dense[np.ix_(some, some)])
    distances = csgraph.shortest_path(sp.csr_array(dense != 0), unweighted=True)
    assert np.array_equal(ball_sizes(blocks, some, radius), (distances[some] <= radius).sum(axis=1))
    labels = np.empty(nodes, dtype=np.int32)
    kernels.library("graphs").connected_pieces(blocks.structure, 1, nodes, labels)
    assert np.array_equal(labels, np.isfinite(distances).argmax(axis=1))


@pytest.mark.parametrize("diagonal", [0.0, 1e-17])
def test_a_bad_pivot_is_detected_and_mended_by_pivoting(diagonal):
    """The exchange is between two blocks, where our factors do not pivot."""
    dense = np.kron([[diagonal, 1.0], [1.0, diagonal]], np.eye(4) + 0.1)
    entries = sp.csr_array(np.ones((8, 8)))
    entries.data[:] = dense.ravel()
    blocks, b = BlockMatrix.of(entries, 4), np.arange(8.0)
    for single in (False, True):
        with pytest.raises(TinyPivot):
            BlockLU(blocks, ordered(blocks, tile=1), Dropping(1e-3, single))
    factor = factorise(blocks, 2, Factoring(Dropping(1e-3, True)))
    np.testing.assert_allclose(dense @ solved(factor, b), b, atol=1e-12)
    factor.destroy()


def test_the_tolerance_tightens_on_an_island_of_high_contrast():
    def tolerance(leak):
        floating = laplacian(grid(40), np.zeros(1600)).to_scipy()
        blocks = BlockMatrix.of(floating + leak * sp.eye_array(1600), 1)
        factor = factorise(blocks, 1600, Factoring(Dropping(1e-3, True), "rcm", 4, accuracy=0.3))
        np.testing.assert_allclose(solved(factor, np.full(1600, leak)), 1, atol=0.3)
        return factor.dropping.tolerance

    assert tolerance(0.1) == 1e-3 and tolerance(1e-8) <= 1e-5


def test_a_singular_matrix_is_refused():
    with pytest.raises(ConvergenceError, match="even with pivoting"):
        factorise(BlockMatrix.of(sp.csr_array(np.ones((3, 3))), 1), 3, Factoring(tile=4))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_factors_that_do_not_fit_are_not_called_singular(limit_address_space):
    """The Laplacian on 56³ points has a gigabyte of factors."""
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(56, 56))
    blocks = BlockMatrix.of(sp.csr_array(sp.kronsum(sp.kronsum(line, line), line)), 1)
    limit_address_space(2**29)
    with pytest.raises(ConvergenceError, match="do not fit in memory"):
        factorise(blocks, 56**3, Factoring(tile=4))


def test_a_wrong_array_raises():
    blocks = grid(4)
    factor, good = BlockLU(blocks, ordered(blocks), Dropping()), np.ones(16)
    frozen = good.copy()
    frozen.flags.writeable = False
    for b, x in [
        (good.astype(np.float32), good),
        (good.astype(int), good),
        (np.ones(32)[::2], good),
        (good, frozen),
        (good[:15], good),
        (good, good[:15]),
        (np.ones((16, 2)), np.ones((16, 3))),
        (np.ones((16, 2), order="F"), np.ones((16, 2))),
    ]:
        with pytest.raises((TypeError, ValueError), match="must be|needs"):
            factor.solve(b, x)
    stray = grid(4)
    stray.index.indices[-1] = 16
    for mistake in (
        lambda: stray.times(good),
        lambda: blocks.times(good, weights=good[:15]),
        lambda: blocks.principal(np.array([16])),
        lambda: ball_sizes(blocks, np.array([16]), 1),
        lambda: order_nodes(blocks, [np.array([1, 1])], "rcm", 1),
        lambda: BlockLU(blocks, Ordering(np.array([0, 1, 2, 99]), 4), Dropping()),
        lambda: BlockLU(blocks, Ordering(np.array([0, 1, 2, 2]), 4), Dropping()),
    ):
        with pytest.raises(ValueError, match="A kernel needs"):
            mistake()
    with pytest.raises(TypeError, match="Matrix structure"):
        kernels.library("blocks", B=1).multiply(good, good, 16, good, 1)


def test_wide_indices_are_converted_with_a_check():
    narrow = grid(4).to_scipy()
    wide = narrow.copy()
    wide.indices, wide.indptr = wide.indices.astype(np.int64), wide.indptr.astype(np.int64)
    assert np.array_equal(BlockMatrix.of(wide, 1).times(np.arange(16.0)), narrow @ np.arange(16.0))
    with pytest.raises(InputError, match="more ranks"):
        bindings.indices(np.array([2**31]))


def test_subnormal_numbers_come_back_after_an_error():
    tiny = np.float64(1e-300)
    with pytest.raises(ZeroDivisionError), kernels.without_subnormals():
        raise ZeroDivisionError
    assert tiny * 1e-15 > 0


@pytest.mark.parametrize("name", sorted(path.stem for path in compiler.FOLDER.glob("*.c")))
def test_the_kernels_compile_without_warnings(name, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CDMSGFEM_CFLAGS", "-O1 -Werror")
    kernels.Library(name, single=True, B=3, TILE=1)
    assert len(list(tmp_path.glob(f"cdmsgfem/{name}-*.so"))) == 1


def test_large_blocks_do_not_fill_the_stack():
    dense, blocks = random_matrix(np.random.default_rng(0), 2, 520)
    factor, b = BlockLU(blocks, ordered(blocks, tile=1), Dropping()), np.ones(len(dense))
    np.testing.assert_allclose(solved(factor, b), np.linalg.solve(dense, b), atol=1e-13)
