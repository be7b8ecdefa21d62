"""How many iterations the method takes, and that they give the direct solution."""

from mpi4py import MPI

import numpy as np
import pytest
from direct import direct_solve

import cdmsgfem as cd


def difference(u, pde, **scheme):
    discrete = cd.discretize(pde, **scheme)
    exact = direct_solve(discrete.a, discrete.L, discrete.bcs).x.array
    pair = np.abs(u.x.array - exact).max(initial=0), np.abs(exact).max(initial=0)
    error, size = np.max(pde.mesh.comm.allgather(pair), axis=0)
    return error / size


def test_the_coarse_space_earns_its_keep():
    pde = cd.gallery.checkerboard(160, 1e-6)

    def iterations(**changes):
        return cd.solve(pde, options=cd.Options.paper(subdomains=64, **changes)).report.iterations

    one_level = iterations(coarse_space="none")
    mixed, davidson = iterations(), iterations(eigensolver="davidson")
    assert 3 * max(mixed, davidson) <= one_level
    assert davidson <= mixed + 2


@pytest.mark.mpi
@pytest.mark.parametrize("partition", ["graph", "boxes"])
@pytest.mark.parametrize(
    "options",
    [
        lambda **given: cd.Options(**given),
        lambda **given: cd.Options.paper(stop="residual", **given),
    ],
    ids=["fast", "paper"],
)
def test_the_number_of_ranks_hardly_matters(partition, options):
    chosen = options(subdomains=12, partition=partition)
    pde = cd.gallery.checkerboard(40, 1e-5)
    solution = cd.solve(pde, options=chosen, rtol=1e-10)
    serial = cd.gallery.checkerboard(40, 1e-5, comm=MPI.COMM_SELF)
    alone = cd.solve(serial, options=chosen, rtol=1e-10).report
    assert solution.report.subdomains == alone.subdomains == 12
    assert abs(solution.report.iterations - alone.iterations) <= 3
    assert difference(solution.u, pde) < 1e-7
    if pde.mesh.comm.size == 1:  # then the second solve was a rerun
        assert solution.report.history == pytest.approx(alone.history, rel=1e-4)


@pytest.mark.mpi
@pytest.mark.parametrize("eigensolver", ["mixed", "davidson"])
def test_the_pipes_by_the_papers_settings(eigensolver):
    pde = cd.gallery.pipes(0.7)
    options = cd.Options.paper(
        subdomains=6, oversampling=1, eigenvectors=2, eigensolver=eigensolver
    )
    solution = cd.solve(pde, options=options, rtol=1e-10)
    assert (solution.report.subdomains, solution.report.coarse_dimension) == (6, 12)
    assert solution.report.iterations <= 15
    assert difference(solution.u, pde) < 1e-7


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore:scheme=")
@pytest.mark.parametrize("scheme", ["ccfv", "cg", "supg"])
@pytest.mark.parametrize("eigensolver", ["mixed", "davidson"])
def test_the_other_schemes(scheme, eigensolver):
    pde = cd.gallery.checkerboard(48, 1e-3)
    options = cd.Options.paper(subdomains=9, threshold=0.5, eigensolver=eigensolver)
    solution = cd.solve(pde, scheme=scheme, options=options, rtol=1e-10)
    assert solution.report.iterations <= 15
    assert difference(solution.u, pde, scheme=scheme) < 1e-8


@pytest.mark.parametrize("eigensolver", ["mixed", "davidson"])
def test_diffusion_that_vanishes_on_part_of_the_domain(eigensolver):
    pde = cd.gallery.checkerboard(32, 0.0)
    options = cd.Options.paper(subdomains=9, eigensolver=eigensolver, stop="residual")
    assert difference(cd.solve(pde, options=options, rtol=1e-11).u, pde) < 1e-7


@pytest.mark.mpi
def test_incomplete_local_factors_under_a_coarse_space():
    pde = cd.gallery.pipes(0.7)
    solution = cd.solve(pde, options=cd.Options(subdomains=4, local_solver="ilu"), rtol=1e-10)
    assert solution.report.method.startswith("two levels, ILU(τ")
    assert difference(solution.u, pde) < 1e-7
