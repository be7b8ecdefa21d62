"""The subspaces of multigrid, and its cycles around threshold factors."""

import numpy as np
import pytest
import scipy.sparse as sp
from dolfinx import fem
from examples import given_on_all_ranks
from hypothesis import strategies as st
from matrices import distributed, islands, solve, volumes
from scipy.sparse.linalg import spsolve

import cdmsgfem as cd
from cdmsgfem.driver.space_geometry import SpaceGeometry
from cdmsgfem.preconditioner.coarse.aggregation import smoothed_aggregates
from cdmsgfem.preconditioner.coarse.subspaces import Subspace
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.methods.amg import Multigrid
from cdmsgfem.preconditioner.methods.base import Operator
from cdmsgfem.preconditioner.settings import Factoring, Overlap, Settings
from cdmsgfem.preconditioner.sparse.block_lu import Dropping
from cdmsgfem.runtime.parallel import destroying

pytestmark = pytest.mark.mpi


def gathered(comm, given):
    """The whole of P."""
    rows, size = given.rows, comm.allreduce(given.owned)
    own = sp.csr_array((rows.data, given.names[rows.indices], rows.indptr), (rows.shape[0], size))
    return sp.vstack(comm.allgather(own))


@pytest.mark.parametrize(
    ("cell", "element"),
    [
        ("triangle", ("DG", 2)),
        ("triangle", ("P", 2, (3,))),
        ("tetrahedron", ("P", 3)),
        ("hexahedron", ("DG", 1)),
    ],
)
def test_the_prolongation_interpolates_the_linear_elements(cell, element, comm):
    mesh = (cd.meshes.rectangle if cell == "triangle" else cd.meshes.box)(3, cell=cell).mesh
    V = fem.functionspace(mesh, element)
    size, owned = V.dofmap.bs, V.dofmap.bs * V.dofmap.index_map.size_local
    geometry = SpaceGeometry(V)
    P = gathered(comm, geometry.prolongation())
    points = np.concatenate(comm.allgather(geometry.points()))
    linear = (1 + points @ np.arange(2.0, 2 + points.shape[1])) * (
        1 + np.arange(len(points)) % size
    )
    assert geometry.has_linear_subspace and P.shape == (
        comm.allreduce(owned),
        size * 4 ** len(points[0]),
    )
    np.testing.assert_allclose(P @ spsolve((P.T @ P).tocsc(), P.T @ linear), linear, 1e-10)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_coarse_functions_hold_the_level_of_each_island(sign, comm):
    conductivity = islands(16, 3, 1e5, 5)
    with distributed(sign * volumes(16, 3, conductivity)) as (A, _, _):
        P = gathered(comm, smoothed_aggregates(A, None, 7)).tocsr()
    assert P.min() >= 0 and 16**3 / 100 < P.shape[1] < 16**3 / 5
    inside = np.pad(np.ones((14,) * 3, bool), 1).ravel()
    np.testing.assert_allclose(P.sum(axis=1)[inside], 1, 1e-9)
    island = np.ravel_multi_index(np.indices((16,) * 3) // 5, (4,) * 3).ravel()
    on = conductivity.ravel() > 1
    touched = P[on].tocoo()
    pairs = np.unique([touched.col, island[on][touched.row]], axis=1)
    assert len(np.unique(pairs[0])) == pairs.shape[1]


def test_aggregates_stay_constant_where_the_flow_dominates(comm):
    n = 24
    upwind = sp.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(n, n))
    with distributed(sp.csr_array(sp.kronsum(upwind, upwind) + 1e-3 * volumes(n))) as (A, _, _):
        weights = gathered(comm, smoothed_aggregates(A, None, 7)).data
    assert len(weights) > 0.8 * n**2 and np.mean(weights == 1) > 0.95


@given_on_all_ranks(6, seed=st.integers(0, 10**6))
def test_the_coarse_matrix_and_the_transfers_are_galerkins(seed):
    rng = np.random.default_rng(seed)
    n, dimension = int(rng.integers(2, 12)), int(rng.integers(2, 4))
    diffusion = 10 ** rng.uniform(-2, 0, (n,) * dimension)
    matrix = volumes(n, dimension, diffusion, velocity=rng.normal() * 10 ** rng.uniform(-3, 1))
    with distributed(matrix) as (A, _, _):
        comm, given = A.comm.tompi4py(), smoothed_aggregates(A, None, 4)
        P, fine = gathered(comm, given), slice(*A.getOwnershipRange())
        with destroying(Subspace(A, given)) as space:
            coarse = slice(*space.matrix.getOwnershipRange())
            starts, columns, values = space.matrix.getValuesCSR()
            ours = sp.csr_array((values, columns, starts), (given.owned, P.shape[1]))
            expected = (P.T @ matrix @ P).toarray()
            np.testing.assert_allclose(ours.toarray(), expected[coarse], atol=1e-12 * matrix.max())
            r, e, x = (
                rng.normal(size=P.shape[0]),
                rng.normal(size=P.shape[1]),
                np.empty(A.local_size[0]),
            )
            space.restrict(r[fine])
            np.testing.assert_allclose(space.load, (P.T @ r)[coarse], atol=1e-12)
            space.solution[:] = e[coarse]
            space.prolong(x)
            np.testing.assert_allclose(x, (P @ e)[fine], atol=1e-12)


@pytest.mark.parametrize("smoother", ["schur", "schwarz"])
def test_a_cycle_of_three_levels_has_its_transpose(smoother, comm):
    layout = Overlap(comm.size, overlap=2 * (smoother == "schwarz"))
    factoring = Factoring(Dropping(1e-2, True), "rcm", 4)
    settings = Settings("amg", layout, factoring, None, smoother, "aggregates")
    with (
        distributed(volumes(26, 3, velocity=30.0)) as (A, _, _),
        destroying(Multigrid(Context())) as method,
    ):
        method.update(Operator(A, 1, None), settings)
        b, c, x, y = np.random.default_rng(comm.rank).normal(size=(4, A.local_size[0]))
        method.apply(b, x)
        method.apply(c, y, transposed=True)
        assert comm.allreduce(y @ b) == pytest.approx(comm.allreduce(x @ c), rel=1e-9)
        assert isinstance(method._coarse, Multigrid)


def test_the_iterations_of_diffusion_in_3d_do_not_grow_with_the_size():
    small, large = (solve(volumes(n, 3)) for n in (23, 46))
    assert "multigrid" in small.method and "multigrid" in large.method
    assert large.iterations <= min(small.iterations + 2, 12)


def test_darcy_flow_by_dg_is_coarsened_on_the_linear_elements():
    """Across layers, the flux is the harmonic mean of their conductivities."""
    pde = cd.ConvectionDiffusion(
        cd.meshes.box(12),
        diffusion=lambda x: np.where(np.floor(4 * x[0]) % 2, 1.0, 1e-3),
        dirichlet={"left": 1.0, "right": 0.0},
    )
    solution = cd.solve(pde, options=cd.Options(method="amg"))
    assert solution.outflow("right") == pytest.approx(2 / 1001, rel=1e-5)
    assert "linear elements" in solution.report.method and "then" not in solution.report.method
    assert solution.report.coarse_dimension == 13**3 and solution.report.iterations <= 25
