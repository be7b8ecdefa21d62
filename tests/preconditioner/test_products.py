"""Our products with a distributed matrix, against SciPy's."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from examples import given_on_all_ranks
from hypothesis import strategies as st
from petsc4py import PETSc

from cdmsgfem.preconditioner.sparse.products import MatrixProduct
from cdmsgfem.runtime.parallel import destroying

pytestmark = pytest.mark.mpi


def spread(matrix, size, rng):
    """In whole nodes, of which a rank may get none."""
    comm, nodes = MPI.COMM_WORLD, matrix.shape[0] // size
    ends = size * np.sort([0, *rng.integers(nodes + 1, size=comm.size - 1), nodes])
    own = slice(*ends[comm.rank : comm.rank + 2])
    rows = matrix[own]
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], None),) * 2, csr=csr, comm=comm), own


def check(product, matrix, own, rng):
    x, b = rng.normal(size=(2, matrix.shape[0]))
    y = np.full(own.stop - own.start, np.nan)
    for transposed, image in [(False, matrix @ x), (True, x @ matrix)]:
        product(x[own], y, transposed)
        np.testing.assert_allclose(y, image[own], atol=1e-12)
        product(x[own], y, transposed, subtracted_from=b[own])
        np.testing.assert_allclose(y, (b - image)[own], atol=1e-12)


@given_on_all_ranks(
    30, seed=st.integers(0, 10**6), size=st.sampled_from([1, 3, 4, 8]), full=st.booleans()
)
def test_products_with_full_and_gappy_blocks(seed, size, full):
    rng = np.random.default_rng(seed)
    nodes = int(rng.integers(1, 30))
    mask = np.kron(rng.random((nodes, nodes)) < rng.random(), np.ones((size, size)))
    mask *= full | (rng.random(mask.shape) < 0.995)
    matrix = sp.csr_array(mask * rng.normal(size=mask.shape))
    A, own = spread(matrix, size, rng)
    with destroying(A):
        check(MatrixProduct(A, size), matrix, own, rng)


def test_a_product_follows_a_matrix_whose_pattern_has_changed():
    rng, matrix = np.random.default_rng(0), sp.eye_array(40, format="csr")
    A, own = spread(matrix, 4, rng)
    with destroying(A):
        product = MatrixProduct(A, 4)
        A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        A.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        rows = np.arange(own.start, own.stop, dtype=PETSc.IntType)
        A.setValues(rows, np.arange(40, dtype=PETSc.IntType), np.ones((len(rows), 40)), addv=True)
        A.assemble()
        check(product, matrix + np.ones((40, 40)), own, rng)
