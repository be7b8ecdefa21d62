"""DG is coercive on distorted cells and under a varying tensor, and is the paper's elsewhere."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem

import cdmsgfem as cd
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.discrete.problem import DiscreteProblem


def least_eigenvalue(form):
    K = fem.assemble_matrix(fem.form(form)).to_dense()
    return scipy.linalg.eigvalsh(K / np.sqrt(np.abs(np.outer(K.diagonal(), K.diagonal()))))[0]


def aquifer(thinnest, columns=20):
    """Gravel between two layers of clay, whose thickness swings between 4 m and the thinnest."""
    domain = cd.meshes.rectangle(columns, 3, corners=((0, 0), (1000, 3)), cell="quadrilateral")
    k = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    k.interpolate(lambda x: np.where(abs(x[1] - 1.5) < 0.5, 100, 0.01))
    x, level = domain.mesh.geometry.x[:, 0], np.rint(domain.mesh.geometry.x[:, 1]).astype(int)
    corners = np.linspace(0, 1000, 21)
    gravel = np.interp(x, corners, np.maximum(thinnest, 4 * np.sin(corners / 90)))
    top = 60 - 0.02 * x
    domain.mesh.geometry.x[:, 1] = np.choose(level, [0, top - 10 - gravel, top - 10, top])
    walls = {"left": 10.0, "right": 0.0}
    return cd.ConvectionDiffusion(
        domain, diffusion=k * ufl.diag(ufl.as_vector([1, 0.1])), dirichlet=walls
    )


@pytest.mark.mpi
@pytest.mark.parametrize("thinnest", [0.1, 0.001])
def test_the_flow_through_a_layer_that_thins_is_that_of_continuous_elements(thinnest):
    pde = aquifer(thinnest)
    heads = cd.solve(pde)
    assert heads.range[0] > -0.1 and heads.range[1] < 10.1
    assert heads.outflow("right") == pytest.approx(
        cd.solve(pde, scheme="cg").outflow("right"), rel=0.05
    )


def test_the_penalty_follows_a_diffusion_that_changes_by_hand():
    pde, timeline = aquifer(0.001), Timeline()
    (k,) = ufl.algorithms.extract_coefficients(pde.diffusion)
    layers, k.x.array[:] = k.x.array.copy(), 0
    problem = DiscreteProblem(pde, "dg", 1, 3.0, timeline)
    k.x.array[:] = layers
    assert least_eigenvalue(problem.forms.a) < 0
    timeline.set(1.0)
    assert least_eigenvalue(problem.forms.a) > 0


def test_a_square_between_two_walls_is_coercive_under_an_oblique_tensor():
    """Its neighbours conduct only towards it, so they leave the jumps on its faces free."""

    def diffusion(x):
        b = np.where(abs(x[1] - 1.5) < 0.5, [[1], [6]], [[0], [300]])
        return b[:, None] * b + 1e-6 * np.eye(2)[:, :, None]

    strip = cd.meshes.rectangle(1, 3, corners=((0, 0), (1, 3)))
    pde = cd.ConvectionDiffusion(strip, diffusion=diffusion, dirichlet={"left": 0, "right": 0})
    assert least_eigenvalue(cd.discretize(pde).a) > 0


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_affine_cells_keep_the_papers_penalty_under_a_full_tensor(cell):
    """The energy of u = 1 is the penalty's integral over the boundary."""
    domain = cd.meshes.rectangle(4, cell=cell)
    domain.mesh.geometry.x[:] += (431200.1, 5412300.1, 0)
    forms = cd.discretize(cd.ConvectionDiffusion(domain, diffusion=[[2, 1], [1, 3]], dirichlet=0.0))
    face_over_cell = 4 if cell == "quadrilateral" else 8
    energy = fem.assemble_matrix(fem.form(forms.energy)).to_dense().sum()
    assert energy == pytest.approx(3 * 2 * face_over_cell * 2 * (2 + 3))
