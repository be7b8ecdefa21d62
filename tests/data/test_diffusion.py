"""A NumPy diffusion is as accurate as the same one in UFL, and its jumps stay sharp."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from small_problems import final

import cdmsgfem as cd


def matrix(domain, diffusion, *scheme):
    pde = cd.ConvectionDiffusion(domain, diffusion=diffusion, dirichlet=0.0)
    return fem.assemble_matrix(fem.form(cd.discretize(pde, *scheme).a)).to_dense()


@pytest.mark.parametrize(("cell", "degree"), [("quadrilateral", 2), ("triangle", 3)])
def test_a_tensor_that_turns_with_an_anisotropy_of_a_billion_keeps_its_weak_direction(cell, degree):
    def tensor(x, module):
        b = module.cos(3 * x[0] * x[1]), module.sin(3 * x[0] * x[1])
        return [[(i == j) + 1e9 * b[i] * b[j] for j in range(2)] for i in range(2)]

    square = cd.meshes.rectangle(5, cell=cell)
    in_ufl = matrix(square, tensor(ufl.SpatialCoordinate(square.mesh), ufl), "cg", degree)
    assert np.abs(matrix(square, lambda x: tensor(x, np), "cg", degree) - in_ufl).max() < 1e-3


@pytest.mark.mpi
def test_a_jump_between_two_varying_materials_stays_sharp():
    """A = a(1 + y), so u is linear in x on each side of the jump in a."""

    def exact(x):
        return np.where(x[0] < 0.5, x[0], 0.5 + 1e4 * (x[0] - 0.5))

    def diffusion(x):
        return np.where(x[0] < 0.5, 1, 1e-4) * (1 + x[1])

    walls = {"left": exact, "right": exact}
    pde = cd.ConvectionDiffusion(cd.meshes.rectangle(4), diffusion=diffusion, dirichlet=walls)
    points = np.random.default_rng(0).random((50, 2))
    solution = cd.solve(pde)
    assert solution.at(points) == pytest.approx(exact(points.T), abs=1e-4)
    assert solution.outflow("left") == pytest.approx(1.5)


@pytest.mark.parametrize("place", [0.3, 0.375, 0.45])
def test_a_jump_inside_cells_takes_the_value_at_their_centres(place):
    def layers(x):
        return np.where(x[0] < place, 1.0, 1e-6)

    square = cd.meshes.rectangle(4)
    by_cell = fem.Function(fem.functionspace(square.mesh, ("DG", 0)))
    by_cell.interpolate(layers)
    expected = matrix(square, by_cell)
    assert np.array_equal(matrix(square, layers), expected)
    nearly = matrix(square, lambda x: layers(x) * (1 + 1e-8 * x[1]))
    assert nearly == pytest.approx(expected, rel=1e-6, abs=1e-7)


@pytest.mark.mpi
def test_a_diffusion_that_starts_uniform_may_vary_later():
    """Without storage, u = x solves the equation under A = 1 + tx at each time."""
    pde = cd.ConvectionDiffusion(
        cd.meshes.interval(4),
        diffusion=lambda x, t: 1 + t * x[0],
        source=lambda x, t: -t,
        dirichlet={"left": 0.0, "right": 1.0},
    )
    last = final(pde, lambda x: x[0], [0, 3], dt=1)
    assert last.at([0.1, 0.6]) == pytest.approx([0.1, 0.6], abs=1e-7)


@pytest.mark.mpi
def test_a_diffusion_that_is_negative_between_the_centres_is_refused():
    pde = cd.ConvectionDiffusion(cd.meshes.interval(4), diffusion=lambda x: x[0] - 0.1, reaction=1)
    with pytest.raises(cd.InputError, match="diffusion is negative"):
        cd.solve(pde)
