"""The subspaces of multigrid, and its cycles around threshold factors."""

import numpy as np
import pytest
import scipy.sparse as sp
from dolfinx import fem
from matrices import distributed, islands, volumes, whole
from scipy.sparse.linalg import spsolve

import cdmsgfem as cd
from cdmsgfem.driver.space_geometry import SpaceGeometry
from cdmsgfem.preconditioner.coarse.subspaces import Subspace, constants_on_aggregates
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.methods.amg import Multigrid, has_hypre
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
def test_aggregates_cover_the_unknowns_and_join_no_two_islands(sign, comm):
    conductivity = islands(16, 3, 1e5, 5)
    with distributed(sign * volumes(16, 3, conductivity)) as (A, _, _):
        P = gathered(comm, constants_on_aggregates(A, None, 30)).tocsr()
    assert np.all(np.diff(P.indptr) == 1) and 16**3 / 100 < P.shape[1] < 16**3 / 8
    island = np.ravel_multi_index(np.indices((16,) * 3) // 5, (4,) * 3).ravel()
    on = conductivity.ravel() > 1
    pairs = np.unique([P.indices[on], island[on]], axis=1)
    assert len(np.unique(pairs[0])) == pairs.shape[1]


def test_the_coarse_matrix_is_the_galerkin_product(comm):
    matrix = volumes(20, velocity=3.0)
    with distributed(matrix) as (A, _, _):
        given = constants_on_aggregates(A, None, 9)
        P = gathered(comm, given)
        with destroying(Subspace(A, given)) as space:
            space.solution.array_w[:] = np.cos(given.names)
            space.matrix.mult(space.solution, space.load)
            expected = P.T @ (matrix @ (P @ whole(space.solution)))
            np.testing.assert_allclose(whole(space.load), expected, atol=1e-11)


@pytest.mark.parametrize("smoother", ["schur", "schwarz"])
def test_the_cycle_on_aggregates_has_its_transpose(smoother, comm):
    layout = Overlap(comm.size, overlap=2 * (smoother == "schwarz"))
    factoring = Factoring(Dropping(1e-2, True), "rcm", 4)
    settings = Settings("amg", layout, factoring, None, smoother, "aggregates", 12)
    with (
        distributed(volumes(24, velocity=3.0)) as (A, x, b),
        destroying(Multigrid(Context())) as method,
        destroying(b.duplicate()) as c,
    ):
        method.update(Operator(A, 1, None), settings)
        c.array_w[:] = np.sin(np.arange(*c.getOwnershipRange()) ** 2)
        method.apply(b, x)
        forward = x.dot(c)
        method.apply_transpose(c, x)
        assert x.dot(b) == pytest.approx(forward, rel=1e-9)


@pytest.mark.skipif(not has_hypre(), reason="PETSc lacks hypre")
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
