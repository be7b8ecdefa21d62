"""A solve gives the right field or a clear error, in any units."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from model_problem import Model, distance, largest, square

import cdmsgfem as cd
from cdmsgfem.preconditioner.methods.schwarz import Schwarz

mpi = pytest.mark.mpi
families = pytest.mark.parametrize("family", ["Lagrange", "DG"])


def two_squares(n=8):
    """The unit square, and a copy of it from x = 2 on."""
    one = mesh.create_unit_square(MPI.COMM_SELF, n, n).geometry
    x, cells = one.x[:, :2], one.dofmaps[0].astype(np.int64)
    x, cells = np.vstack([x, x + [2, 0]]), np.vstack([cells, cells + len(x)])
    if MPI.COMM_WORLD.rank:
        x, cells = x[:0], cells[:0]
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(MPI.COMM_WORLD, cells, element, x, partitioner)


def failure(problem, message):
    """The error of a solve, which must carry a report and leave u alone."""
    problem.u.x.array[:] = 7.0
    with pytest.raises(cd.ConvergenceError, match=message) as caught:
        problem.solve()
    error = caught.value
    assert error.report is problem.report and not error.report.converged
    assert np.all(problem.u.x.array == 7.0) and np.all(np.isfinite(error.u.x.array))
    assert problem.solver.getConvergedReason() < 0
    return error


@mpi
@families
def test_a_singular_problem_fails_and_can_be_mended(family):
    model = Model(12, family, walls=lambda x: x[0] < -1)
    problem = model.problem()
    failure(problem, "singular on the domain")
    model.c.value = 1.0
    assert model.error(problem.solve()) < 1e-6


@mpi
@families
def test_a_domain_in_pieces(family):
    model = Model(two_squares(), family)
    assert model.error(model.problem().solve()) < 1e-6
    failure(Model(model.mesh, family, walls=lambda x: x[0] < 1.5).problem(), "on a piece")


@mpi
def test_a_region_without_an_equation():
    model = Model()
    model.b.value = 0.0
    model.A.interpolate(lambda x: 1.0 * (x[0] < 0.7))
    failure(model.problem(), "rows are zero")


@mpi
def test_an_island_that_no_condition_reaches():
    """The pattern is connected, but only through stored zeros."""
    model = Model(walls=lambda x: x[0] < 1e-12)
    model.b.value, model.f.value = 0.0, 0.0
    model.A.interpolate(lambda x: 1.0 * (np.floor(24 * x[0]) != 12))
    failure(model.problem(), "singular")


@pytest.mark.parametrize("subdomains", [1, 6])
def test_a_zero_diagonal_is_mended_by_pivoting(subdomains):
    model = Model(12)
    model.A.x.array[:], model.b.value, model.c.value = 1.0, 0.0, -8.0 * 12**2
    problem = model.problem(options=cd.Options(subdomains=subdomains))
    u = problem.solve()
    assert np.abs(problem.A.getDiagonal().array_r).min() < 1e-13
    assert model.error(u) < 1e-6


@pytest.mark.parametrize("subdomains", [1, 6])
def test_a_singular_matrix_that_keeps_the_constants(subdomains):
    """Central differences for a velocity alone cannot meet data on both sides."""
    model = Model(12)
    model.A.x.array[:], model.b.value = 0.0, [1.0, 0.0]
    failure(model.problem(options=cd.Options(subdomains=subdomains)), "singular")


@mpi
def test_too_few_iterations():
    model = Model()
    problem = model.problem(max_iterations=2, petsc_options={"ksp_error_if_not_converged": True})
    error = failure(problem, "max_iterations")
    assert error.report.iterations == 2 and len(error.report.history) == 3
    assert 1e-8 < error.report.residual < 1 and model.error(error.u) < 1


@pytest.mark.filterwarnings("ignore:petsc_options replace")
@pytest.mark.parametrize("ending", ["No convergence", "stalled"])
@pytest.mark.parametrize(
    ("choice", "petsc_options", "remedy"),
    [
        ({}, {}, "lower the threshold"),
        ({"eigenvectors": 2}, {}, "more eigenvectors"),
        ({"coarse_space": "pou"}, {}, "coarse_space='spectral'"),
        ({"coarse_space": "none"}, {}, "coarse_space='spectral'"),
        ({}, {"pc_type": "jacobi"}, "leave pc_type out"),
    ],
)
def test_the_remedy_fits_the_options(choice, petsc_options, remedy, ending):
    diverging = {"ksp_type": "richardson", "ksp_richardson_scale": 5}
    problem = Model().problem(
        options=cd.Options(subdomains=6, **choice),
        petsc_options=petsc_options | (diverging if ending == "stalled" else {"ksp_max_it": 2}),
    )
    message = str(failure(problem, f"{ending}.*{remedy}"))
    assert ("threshold" in message) == ("threshold" in remedy)


def test_a_diverging_iteration_is_a_stall():
    problem = Model().problem(petsc_options={"ksp_type": "richardson", "ksp_richardson_scale": 5})
    assert failure(problem, "stalled").report.iterations < 1000


@mpi
@pytest.mark.parametrize("name", ["A", "f", "g"])
def test_nan_on_one_rank(comm, name):
    model = Model()
    problem, item = model.problem(), getattr(model, name)
    values = item.x.array if name == "A" else item.value
    if comm.rank == comm.size - 1:
        values[...] = np.nan
    with pytest.raises(cd.InputError, match="NaN"):
        problem.solve()
    values[...] = 1.0
    assert model.error(problem.solve()) < 1e-6


@mpi
def test_an_error_on_one_rank_reaches_all(comm, monkeypatch):
    def exhausted(*arguments, **keywords):
        raise MemoryError("no room for the factors")

    model = Model()
    problem = model.problem()
    with monkeypatch.context() as patch:
        if comm.rank == comm.size - 1:
            patch.setattr(Schwarz, "_factorise", exhausted)
        with pytest.raises(MemoryError, match="no room"):
            problem.solve()
    assert model.error(problem.solve()) < 1e-6


@mpi
@families
@pytest.mark.parametrize("options", [cd.Options(), cd.Options(subdomains=50), cd.Options.paper()])
def test_more_ranks_and_subdomains_than_cells(family, options):
    model = Model(1, family, walls=lambda x: x[0] < 1e-12)
    assert model.error(model.problem(options=options, energy=model.energy).solve()) < 1e-6


@families
@pytest.mark.parametrize("with_energy", [False, True])
def test_units_do_not_matter(family, with_energy):
    def solved(length, scale, size):
        model = Model(square(24), family, walls=lambda x: x[0] * x[1] < 1e-12)
        model.A.interpolate(lambda x: np.where(np.sin(9 * x[0]) * np.sin(9 * x[1]) > 0, 1, 0.01))
        model.mesh.geometry.x[:] *= length
        model.A.x.array[:] *= scale * length**2
        model.b.value *= scale * length
        model.f.value, model.g.value = scale * size, 0.5 * size
        problem = model.problem(energy=model.energy if with_energy else None)
        problem.solve().x.array[:] /= size
        return problem.u, problem.report.iterations

    reference, count = solved(1, 1, 1)
    units = [(1e-6, 1, 1), (1e3, 1, 1), (1, 1e12, 1), (1, 1e-12, 1), (1e-6, 1e-12, 1e-12)]
    for length, scale, size in units:
        u, iterations = solved(length, scale, size)
        assert distance(u, reference) < 1e-6 and abs(iterations - count) <= 2, (length, scale)


@mpi
def test_the_rounding_floor_is_accepted_and_named():
    model = Model(48)
    model.b.value, model.g.value = 0.0, 0.0
    model.A.interpolate(lambda x: 1 + 1e6 * ((abs(x[:2] % 0.25 - 0.125) < 0.08).all(axis=0)))
    problem = model.problem(rtol=1e-11)
    assert model.error(problem.solve()) < 1e-6
    assert "rounding" in problem.report.reason and problem.report.residual > 1e-11
    assert problem.report.iterations < 60


@families
def test_zero_data_give_zero(family):
    model = Model(8, family)
    model.f.value, model.g.value = 0.0, 0.0
    problem = model.problem(u=fem.Function(model.V))
    problem.u.x.array[:] = 1.0
    assert largest(problem.solve().x.array) == 0 and problem.report.iterations == 0
