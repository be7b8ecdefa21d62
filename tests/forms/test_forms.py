"""The schemes against exact solutions, and their matrices against their defining properties."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from direct import direct_solve
from dolfinx import fem
from dolfinx.mesh import create_mesh

from cdmsgfem import ConvectionDiffusion, discretize, meshes

TENSOR = np.array([[2.0, 0.6, 0.3], [0.6, 1.0, -0.2], [0.3, -0.2, 1.5]])
JUMP = 100.0


def grid(cell, n, **more):
    build = meshes.rectangle if cell in ("triangle", "quadrilateral") else meshes.box
    return build(n, cell=cell, **more)


def solved(pde, *scheme):
    d = discretize(pde, *scheme)
    return direct_solve(d.a, d.L, d.bcs)


def integral(form):
    return form.ufl_domain().ufl_cargo().comm.allreduce(fem.assemble_scalar(fem.form(form)))


def l2_error(u, exact):
    return np.sqrt(integral((u - exact) ** 2 * ufl.dx(degree=8)))


def manufactured(domain, tensor, scale=1.0):
    """A jumps a hundredfold at x = ½, div b = 2 or 3, and two sides have flux data.

    The solution 1 + (x − ½)w/a is continuous at the jump, and so is its flux.
    """
    mesh = domain.mesh
    d, x, n = mesh.geometry.dim, ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    a = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    a.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, JUMP))
    A = a * fem.Constant(mesh, scale * tensor[:d, :d])
    b = x + ufl.as_vector([1.0, 0.5, 0.25][:d])
    u = 1 + (x[0] - 0.5) * ufl.cos(2 * x[1] + x[d - 1] - x[0]) / a
    pde = ConvectionDiffusion(
        domain,
        diffusion=A,
        velocity=b,
        reaction=0.5,
        source=ufl.div(-A * ufl.grad(u) + b * u) + 0.5 * u,
        dirichlet=u,
        flux={
            "right": -ufl.dot(A * ufl.grad(u), n),
            "bottom": ufl.dot(-A * ufl.grad(u) + b * u, n),
        },
    )
    return pde, u


def order(cell, n, tensor, *scheme, scale=1.0):
    errors = []
    for size in (n, 2 * n):
        pde, exact = manufactured(grid(cell, size), tensor, scale)
        errors.append(l2_error(solved(pde, *scheme), exact))
    measured = np.log2(errors[0] / errors[1])
    print(f"order of {scheme} on {cell}, A × {scale:g}: {measured:.2f}")
    return measured


@pytest.mark.parametrize(
    ("scheme", "degree", "cell", "n"),
    [
        pytest.param("dg", 1, "triangle", 16, marks=pytest.mark.mpi),
        ("dg", 1, "quadrilateral", 16),
        ("dg", 2, "quadrilateral", 8),
        ("dg", 3, "triangle", 4),
        ("dg", 1, "tetrahedron", 4),
        ("dg", 1, "hexahedron", 6),
        ("cg", 1, "quadrilateral", 16),
        pytest.param("supg", 1, "triangle", 16, marks=pytest.mark.mpi),
        ("supg", 2, "quadrilateral", 8),
    ],
)
def test_order_with_a_full_tensor_a_jump_a_diverging_velocity_and_flux_data(
    scheme, degree, cell, n
):
    assert order(cell, n, TENSOR, scheme, degree) == pytest.approx(degree + 1, abs=0.2)


@pytest.mark.parametrize("scheme", ["dg", "supg"])
def test_order_without_diffusion(scheme):
    assert order("triangle", 16, TENSOR, scheme, 1, scale=0.0) > 1.5


@pytest.mark.filterwarnings("error")
def test_finite_volumes_converge_at_first_order_with_a_diagonal_tensor():
    assert order("quadrilateral", 32, np.diag([2.0, 1.0]), "ccfv", scale=0.01) > 0.9


def test_dg_is_locally_conservative():
    """Each cell's source balances its reaction and the fluxes of the method's definition."""
    domain, n_cells = grid("quadrilateral", 6), 6
    mesh = domain.mesh
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    A = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    A.x.array[:] = 10 ** np.random.default_rng(0).uniform(-4, 0, len(A.x.array))
    b, f = ufl.as_vector((1 + x[0], x[1] - 0.5)), 1 + x[0]
    pde = ConvectionDiffusion(domain, diffusion=A, velocity=b, reaction=2, source=f, dirichlet=1)
    u = solved(pde)

    w, bn, penalty = ufl.TestFunction(A.function_space), ufl.dot(b, n), 3 * 2 * n_cells
    harmonic = 2 * A("+") * A("-") / (A("+") + A("-"))
    inner = harmonic * (penalty * ufl.jump(u) - ufl.dot(ufl.avg(ufl.grad(u)), n("+")))
    inner += bn("+") * ufl.conditional(bn("+") > 0, u("+"), u("-"))
    outer = A * (penalty * (u - 1) - ufl.dot(ufl.grad(u), n)) + bn * ufl.conditional(bn > 0, u, 1)
    balance = (2 * u - f) * w * ufl.dx + inner * ufl.jump(w) * ufl.dS + outer * w * ufl.ds
    assert np.abs(fem.assemble_vector(fem.form(balance)).array).max() < 1e-13


def curved_quadrilaterals(n):
    """A quarter of an annulus, in cells of degree two."""
    element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    r, angle = np.meshgrid(np.linspace(1, 2, 2 * n + 1), np.linspace(0, np.pi / 2, 2 * n + 1))
    points = np.column_stack([(r * np.cos(angle)).ravel(), (r * np.sin(angle)).ravel()])
    offsets = np.rint(2 * element.basix_element.points).astype(int) @ (1, 2 * n + 1)
    origins = 2 * np.add.outer(np.arange(n) * (2 * n + 1), np.arange(n)).ravel()
    return create_mesh(MPI.COMM_SELF, origins[:, None] + offsets, ufl.Mesh(element), points)


@pytest.mark.parametrize("scheme", ["dg", "supg"])
def test_a_linear_solution_is_exact_on_curved_cells(scheme):
    mesh = curved_quadrilaterals(3)
    exact = lambda x: 1 + 2 * x[0] - x[1]  # noqa: E731
    pde = ConvectionDiffusion(mesh, diffusion=0.1, velocity=(1, 1), source=1, dirichlet=exact)
    u = solved(pde, scheme, 2)
    assert u.x.array == pytest.approx(
        exact(u.function_space.tabulate_dof_coordinates().T), abs=1e-9
    )


def matrix(form):
    return fem.assemble_matrix(fem.form(form)).to_dense()


def square(diffusion, n=4, **data):
    data = {"velocity": (1.0, 0.5), "dirichlet": {"left": 1.0, "bottom": 0.0}} | data
    return ConvectionDiffusion(meshes.rectangle(n), diffusion=diffusion, **data)


def test_two_point_fluxes_are_exact_across_layers_and_are_dg_of_degree_zero():
    layers = lambda x: np.where(x[0] < 0.5, 1.0, 1e-3)  # noqa: E731
    pde = square(layers, velocity=None, dirichlet={"left": 1.0, "right": 0.0})
    u = solved(pde, "ccfv")
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    resistance = np.where(x < 0.5, x, 0.5 + 1e3 * (x - 0.5))
    assert u.x.array == pytest.approx(1 - resistance / 500.5, abs=1e-12)
    assert solved(pde, "dg", 0).x.array == pytest.approx(u.x.array)


@pytest.mark.parametrize("scheme", ["dg", "ccfv", "supg"])
def test_energy_takes_the_smallest_positive_diffusion_where_there_is_none(scheme):
    def energy(*thirds):
        pde = square(lambda x: np.take(thirds, (3 * x[0]).astype(int)), n=3)
        return matrix(discretize(pde, scheme).energy)

    assert energy(0, 2, 5) == pytest.approx(energy(2, 2, 5))
    assert energy(0, 0, 0) == pytest.approx(energy(1, 1, 1))
    assert energy(0, 2, 5) == pytest.approx(energy(0, 2, 5).T)
    eigenvalues = np.linalg.eigvalsh(energy(0, 2, 5))
    assert eigenvalues[0] > -1e-12
    assert np.sum(eigenvalues < 1e-10) == (scheme == "supg")  # constants, without a penalty


def test_dg_energy_is_the_broken_gradient_and_the_penalised_jumps():
    d = discretize(square(lambda x: 2.0, n=4))
    E = matrix(d.energy)
    u = fem.Function(d.V)
    sigma = 2 * 3 * 2 * 4
    u.interpolate(lambda x: x[0])  # x² integrates to ⅓ along the bottom
    assert u.x.array @ E @ u.x.array == pytest.approx(2 + sigma / 3)
    centres = d.V.tabulate_dof_coordinates()[d.V.dofmap.list].mean(axis=1)
    u.x.array[d.V.dofmap.list] = (centres[:, 1] > 0.5)[:, None]  # one cut, and half the left side
    assert u.x.array @ E @ u.x.array == pytest.approx(1.5 * sigma)


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", ["dg", "ccfv", "supg"])
def test_pure_transport_ignores_dirichlet_data_where_the_velocity_leaves(scheme):
    walls = {"left": 1.0, "right": 7.0, "top": 5.0}
    u = solved(square(lambda x: 0.0, velocity=(1.0, 0.0), dirichlet=walls), scheme)
    assert u.x.array == pytest.approx(1.0)


def test_diffusion_that_vanishes_downstream_gives_the_limit_of_small_diffusion():
    def solution(small):
        return solved(square(lambda x: np.where(x[0] < 0.5, 1.0, small), n=8)).x.array

    assert solution(0.0) == pytest.approx(solution(1e-13), abs=1e-9)
    assert solution(0.0) != pytest.approx(solution(1e-2), abs=1e-3)


def test_supg_damps_the_oscillations_of_cg():
    walls = {"left": 0.0, "right": 1.0}
    pde = square(lambda x: 1e-5, n=16, velocity=(1.0, 0.0), dirichlet=walls)
    with pytest.warns(UserWarning, match="Péclet number reaches 6.25e.03"):
        assert solved(pde, "cg").x.array.min() < -1
    assert solved(pde, "supg").x.array.min() > -1e-3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scheme", ["dg", "ccfv", "supg"])
@pytest.mark.parametrize(("length", "factor"), [(1e-6, 1), (1e3, 1), (1e-6, 1e-12), (1e3, 1e12)])
def test_units_do_not_matter(scheme, length, factor):
    def solution(length, factor):
        pde = ConvectionDiffusion(
            meshes.rectangle(8, corners=((0, 0), (length, length))),
            diffusion=lambda x: factor * length**2 * np.where(x[0] < length / 2, 0.01, 0.0),
            velocity=(factor * length, factor * length / 2),
            reaction=factor,
            source=3 * factor,
            dirichlet={"left": 1.0, "bottom": 0.0, "right": 2.0},
        )
        return solved(pde, scheme).x.array

    assert solution(length, factor) == pytest.approx(solution(1, 1), abs=1e-10)
