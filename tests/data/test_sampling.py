"""Functions of x are sampled once for a solve, in chunks, and at the scheme's own degree."""

import numpy as np
import pytest

import cdmsgfem as cd
from cdmsgfem.assembly.kernel import Kernel
from cdmsgfem.data import sampling

pytestmark = pytest.mark.mpi


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(sampling, "CHUNK", 400)


def test_a_velocity_is_sampled_once_and_in_chunks(small_chunks):
    counts = []

    def velocity(x):
        counts.append(x.shape[1])
        return 1 + x[1], 0 * x[0]

    domain = cd.meshes.rectangle(40)
    cells = len(domain.mesh.geometry.dofmaps[0])
    pde = cd.ConvectionDiffusion(domain, diffusion=0.1, velocity=velocity, dirichlet=2.0)
    assert counts == [cells]
    counts.clear()
    solution = cd.solve(pde, scheme="supg")
    assert solution.outflow("right") == pytest.approx(3.0) and solution.budget().imbalance < 1e-6
    assert max(counts) <= 400 and 4 * cells <= sum(counts) <= 4 * cells + 256


def test_a_function_that_needs_all_points_gets_them(small_chunks):
    domain = cd.meshes.rectangle(40)
    spans = []

    def source(x):
        spans.append(x.shape[1])
        return x[1] / x[1].max()

    cd.discretize(cd.ConvectionDiffusion(domain, diffusion=1.0, source=source, dirichlet=0.0))
    assert 4 * len(domain.mesh.geometry.dofmaps[0]) in spans


@pytest.mark.parametrize(("scheme", "cell"), [("dg", "triangle"), ("supg", "quadrilateral")])
def test_a_sampled_velocity_keeps_the_order_of_transport(scheme, cell):
    """u is constant along the curves y − sin(2x)/4, which the velocity follows."""

    def exact(x):
        return np.cos(3 * (x[1] - np.sin(2 * x[0]) / 4))

    def velocity(x):
        return np.exp(exact(x)) * np.array([1 + 0 * x[0], np.cos(2 * x[0]) / 2])

    points, errors = np.random.default_rng(0).random((2000, 2)), []
    for n in 16, 32:
        grid = cd.meshes.rectangle(n, cell=cell)
        pde = cd.ConvectionDiffusion(grid, diffusion=0.0, velocity=velocity, dirichlet=exact)
        errors.append(np.linalg.norm(cd.solve(pde, scheme=scheme).at(points) - exact(points.T)))
    assert np.log2(errors[0] / errors[1]) > 1.85


@pytest.mark.parametrize("scheme", ["dg", "supg"])
def test_a_sampled_vortex_keeps_a_constant_to_a_higher_order(scheme):
    def vortex(x):
        sine, cosine = np.sin(np.pi * x[:2]), np.cos(np.pi * x[:2])
        return sine[0] * cosine[1], -cosine[0] * sine[1]

    errors = []
    for n in 16, 32:
        grid = cd.meshes.rectangle(n, cell="triangle" if scheme == "dg" else "quadrilateral")
        pde = cd.ConvectionDiffusion(grid, diffusion=1e-2, velocity=vortex, dirichlet={"left": 1})
        errors.append(np.abs(np.subtract(cd.solve(pde, scheme=scheme).range, 1)).max())
    assert np.log2(errors[0] / errors[1]) > 2.7


@pytest.mark.parametrize("scheme", ["dg", "supg"])
def test_an_outflow_visits_only_the_boundary(scheme, comm, monkeypatch):
    walls = {"left": 1.0, "right": 0.0}
    pde = cd.ConvectionDiffusion(cd.meshes.rectangle(40), diffusion=3.0, dirichlet=walls)
    solution, run, visited = cd.solve(pde, scheme=scheme), Kernel.run, []

    def counted(kernel, loop, entities, *arguments):
        visited.append(len(entities.cells))
        run(kernel, loop, entities, *arguments)

    monkeypatch.setattr(Kernel, "run", counted)
    assert solution.outflow("right") == pytest.approx(3.0)
    assert comm.allreduce(max(visited)) <= 4 * 40
