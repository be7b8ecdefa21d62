"""How many iterations the method takes, and that they give the direct solution."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from direct import direct_solve

import cdmsgfem as cd
from cdmsgfem.preconditioner import settings
from cdmsgfem.preconditioner.methods import petsc_pc as stock
from cdmsgfem.preconditioner.strategy import strategy


def difference(u, pde, **scheme):
    discrete = cd.discretize(pde, **scheme)
    exact = direct_solve(discrete.a, discrete.L, discrete.bcs).x.array
    pair = np.abs(u.x.array - exact).max(initial=0), np.abs(exact).max(initial=0)
    error, size = np.max(pde.mesh.comm.allgather(pair), axis=0)
    return error / size


def test_the_coarse_space_earns_its_keep():
    pde = cd.gallery.checkerboard(256, 1e-6)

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
def test_plain_options_start_cheaply_where_that_suffices():
    solid = cd.gallery.pipes(0.5)
    solution = cd.solve(solid, rtol=1e-10)
    assert solution.report.method == "one level, ILU(6)"
    assert difference(solution.u, solid) < 1e-7

    short_step = cd.ConvectionDiffusion(
        cd.meshes.rectangle(80),
        diffusion=1e-4,
        velocity=(1, 0.5),
        reaction=100,
        source=1,
        dirichlet=0,
    )
    assert cd.solve(short_step).report.method == "one level, ILU(0)"


@pytest.mark.mpi
def test_a_slow_iteration_climbs_to_the_next_rung():
    # Reaction makes most rows dominant, but not those of the conducting squares.
    pde = cd.ConvectionDiffusion(
        cd.meshes.rectangle(160),
        diffusion=lambda x: np.where(np.all(x[:2] % 0.25 < 0.06, axis=0), 1e2, 1e-6),
        reaction=1.0,
        source=lambda x: x[0],
        dirichlet=0.0,
    )
    solution = cd.solve(pde, rtol=1e-7)
    first, second, *_ = solution.report.method.split("; then ")
    assert first == "one level, ILU(0)" and second.startswith("two levels")
    assert len(solution.report.history) == solution.report.iterations + 1 <= 40
    assert difference(solution.u, pde) < 1e-5


@pytest.mark.mpi
@pytest.mark.parametrize(("share", "last"), [(0.6, "direct solve"), (0.0, "two levels")])
def test_where_ilu_is_slow_a_direct_solve_follows_if_it_fits(monkeypatch, share, last):
    monkeypatch.setattr(strategy, "INCOMPLETE_FROM", 0)
    monkeypatch.setitem(settings.UNKNOWNS_PER_SUBDOMAIN, 3, 4000)
    monkeypatch.setattr(stock, "DIRECT_SHARE_OF_MEMORY", share)
    monkeypatch.setattr(settings, "fill_level", lambda rows: 0)
    domain = cd.meshes.box(8, cell="tetrahedron")
    x, y, _ = ufl.SpatialCoordinate(domain.mesh)
    pde = cd.ConvectionDiffusion(
        domain,
        diffusion=lambda x: np.where(np.all(x % 0.25 > 0.125, axis=0), 1.0, 1e-5),
        velocity=(x * (1 - x) * (1 - 2 * y), -y * (1 - y) * (1 - 2 * x), 0.0),
        source=1.0,
        dirichlet=0.0,
    )
    solution = cd.solve(pde)
    methods = solution.report.method.split("; then ")
    assert methods[0] == "one level, ILU(0)"
    assert methods[-1].startswith(last)
    assert difference(solution.u, pde) < 1e-6


@pytest.mark.mpi
def test_incomplete_local_factors_under_a_coarse_space():
    pde = cd.gallery.pipes(0.7)
    solution = cd.solve(pde, options=cd.Options(subdomains=4, local_solver="ilu"), rtol=1e-10)
    assert solution.report.method.startswith("two levels, ILU(6)")
    assert difference(solution.u, pde) < 1e-7
