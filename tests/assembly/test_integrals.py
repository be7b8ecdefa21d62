"""Our loops against DOLFINx's assembler, on the same forms."""

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import avg, dot, grad, inner, jump

from cdmsgfem.assembly.coefficients import cell_values, set_cell_values
from cdmsgfem.assembly.entities import Entities, boundary_faces
from cdmsgfem.assembly.integrals import BOUNDARY, CELLS, integrals
from cdmsgfem.assembly.kernel import evaluator
from cdmsgfem.assembly.matrices import BlockedMatrix, Matrix, Pattern
from cdmsgfem.assembly.vectors import assembled, filled, owned_part
from cdmsgfem.errors import InputError
from cdmsgfem.runtime.compiler import Build
from cdmsgfem.runtime.parallel import destroying

pytestmark = pytest.mark.mpi


def distorted(comm, cell):
    """DOLFINx's own mesh, whose partition and orientations are not those of our grids."""
    kind, ghosts = mesh.CellType[cell], mesh.GhostMode.shared_facet
    if cell == "triangle":
        grid = mesh.create_unit_square(comm, 5, 4, kind, ghost_mode=ghosts)
    else:
        grid = mesh.create_unit_cube(comm, 3, 3, 2, kind, ghost_mode=ghosts)
    x = grid.geometry.x
    x[:, 1] += 0.1 * np.sin(3 * x[:, 0] + x[:, 1] + x[:, 2])
    return grid


def random_function(grid, element):
    function = fem.Function(fem.functionspace(grid, element))
    size = len(owned_part(function.x))
    return filled(function, np.random.default_rng(grid.comm.rank).random(size))


def tagged_ds(grid):
    d = grid.topology.dim
    left = mesh.locate_entities_boundary(grid, d - 1, lambda x: x[0] < 1e-9)
    return ufl.Measure("ds", grid, subdomain_data=mesh.meshtags(grid, d - 1, np.sort(left), 7))


@pytest.mark.parametrize(
    ("cell", "element"),
    [
        ("triangle", ("P", 3)),
        ("triangle", ("DG", 0)),
        ("triangle", ("DG", 1, (2,))),
        ("tetrahedron", ("DG", 1)),
        ("hexahedron", ("P", 1, (2,))),
    ],
    ids=str,
)
def test_a_matrix_and_its_action_are_those_of_dolfinx(comm, cell, element):
    grid = distorted(comm, cell)
    w, ds = random_function(grid, element), tagged_ds(grid)
    V, rule = w.function_space, {"quadrature_degree": 2}
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(grid)
    b, k = random_function(grid, ("RT", 2)), fem.Constant(grid, (2.0, 3.0))
    c = random_function(grid, ("P", 1))
    a = (inner(dot(grad(u), b), v) + k[1] * inner(u, v)) * ufl.dx(metadata=rule)
    a += c * inner(u, v) * ds(7, metadata=rule) + k[0] * inner(u, v) * ds(metadata=rule)
    if element[0] == "DG":
        a += dot(b, n)("+") * avg(c) * inner(avg(u), jump(v)) * ufl.dS(metadata=rule)

    (ours,) = integrals(grid, a)
    matrix, form = Matrix(Pattern(V, ours)), fem.form(a)
    for value in 2.0, 5.0:
        k.value[0] = value
        matrix.assemble(ours)
    with destroying(matrix.petsc), destroying(dolfinx.fem.petsc.assemble_matrix(form)) as expected:
        expected.assemble()
        with destroying(expected.createVecLeft()) as product:
            expected.mult(w.x.petsc_vec, product)
            np.testing.assert_allclose(owned_part(ours.vector(w)), product.array_r, atol=1e-12)
        assert matrix.petsc.getInfo()["nz_used"] == expected.getInfo()["nz_used"]
        size = expected.norm()
        expected.axpy(-1.0, matrix.petsc)
        assert expected.norm() < 1e-13 * size


def test_a_load_and_its_parts_are_those_of_dolfinx(comm):
    grid = distorted(comm, "triangle")
    f, ds = random_function(grid, ("P", 2)), tagged_ds(grid)
    v = ufl.TestFunction(f.function_space)
    L = f * v * ufl.dx + f * f * v * ds(7)
    (ours,), expected = integrals(grid, L), assembled(fem.form(L)).array
    np.testing.assert_allclose(ours.vector().array, expected, atol=1e-14)

    rows = f.function_space.tabulate_dof_coordinates()[:, 0] < 0.1
    near = ours.within(rows[f.function_space.dofmap.list].any(axis=1)).vector().array
    np.testing.assert_allclose(near[rows], expected[rows], atol=1e-14)
    assert comm.allreduce(np.count_nonzero(near)) < comm.allreduce(np.count_nonzero(expected)) / 2

    counts = grid.topology.index_map(2).size_local, len(mesh.exterior_facet_indices(grid.topology))
    for kind, count, part in (CELLS, counts[0], f * ufl.dx), (BOUNDARY, counts[1], f * f * ds(7)):
        total = comm.allreduce(ours.by_entity(kind, np.zeros((count, 6))).sum())
        assert total == pytest.approx(comm.allreduce(fem.assemble_scalar(fem.form(part))))


def test_an_expression_has_the_values_of_dolfinx(comm):
    grid = distorted(comm, "triangle")
    b, x = random_function(grid, ("RT", 1)), ufl.SpatialCoordinate(grid)
    cells, points = np.arange(1, 6, dtype=np.int32), np.array([[0.2, 0.3], [0.5, 0.1]])
    value = ufl.outer(b, x) * fem.Constant(grid, 2.0)
    expected = fem.Expression(value, points).eval(grid, cells)
    np.testing.assert_allclose(evaluator(value, points, grid)(Entities(cells[:, None])), expected)

    grid.topology.create_connectivity(1, 2)
    faces = boundary_faces(grid, mesh.exterior_facet_indices(grid.topology))
    value, centre = dot(b, ufl.FacetNormal(grid)), np.array([[0.5]])
    expected = fem.Expression(value, centre).eval(grid, np.hstack(faces))
    np.testing.assert_allclose(evaluator(value, centre, grid)(faces), expected)


def test_the_parts_of_a_mixed_function_have_the_values_of_dolfinx(comm):
    grid, points = distorted(comm, "triangle"), np.array([[0.2, 0.3]])
    P, RT, N = (basix.ufl.element(name, "triangle", 2) for name in ("P", "RT", "N1curl"))
    nested = [basix.ufl.blocked_element(P, (2,)), basix.ufl.mixed_element([P, RT]), N]
    w, cells = random_function(grid, basix.ufl.mixed_element(nested)), np.arange(6, dtype=np.int32)
    value = ufl.as_vector([*w, *w.sub(1), *w.sub(2)])
    expected = fem.Expression(value, points).eval(grid, cells)
    np.testing.assert_allclose(evaluator(value, points, grid)(Entities(cells[:, None])), expected)
    copy = fem.Function(w.function_space)
    set_cell_values(copy, cell_values(w, slice(None)))
    np.testing.assert_allclose(copy.x.array, w.x.array)


def test_bessel_functions_have_the_values_of_scipy_or_are_refused(comm):
    grid, point = distorted(comm, "triangle"), np.array([[0.2, 0.3]])
    r, cells = 1 + ufl.SpatialCoordinate(grid)[0], Entities(np.arange(4)[:, None])
    value = ufl.as_vector([r, ufl.bessel_J(0, r), ufl.bessel_Y(2, r), ufl.bessel_J(1, r).dx(0)])
    x, *found = evaluator(value, point, grid)(cells)[:, 0].T
    expected = scipy.special.jv(0, x), scipy.special.yv(2, x), scipy.special.jvp(1, x)
    np.testing.assert_allclose(found, expected)
    for value in ufl.bessel_J(0.5, r), ufl.bessel_K(0, r):
        with pytest.raises(InputError, match="whole orders"):
            evaluator(value, point, grid)


def test_an_undeclared_c_function_does_not_compile(shared_path):
    source = "double f(double x) { return undeclared(x); }"
    with pytest.raises(RuntimeError, match="implicit"):
        Build("undeclared", b"", lambda: source, [], shared_path).load()


def test_arrays_that_c_would_misread_are_refused(comm):
    grid, point = distorted(comm, "triangle"), np.array([[0.2, 0.3]])
    f = random_function(grid, ("P", 1))
    evaluate, count = evaluator(f, point, grid), len(f.function_space.dofmap.list)
    for cell in -1, count:
        with pytest.raises(ValueError, match="cells in range"):
            evaluate(Entities(np.array([[cell]])))
    with pytest.raises(ValueError, match="faces in range"):
        evaluate(Entities(np.array([[0]]), np.array([[3]])))
    with pytest.raises(TypeError, match="float64"):
        evaluator(fem.Function(f.function_space, dtype=np.complex128), point, grid)
    with pytest.raises(ValueError, match="its own mesh"):
        evaluator(f, point, mesh.create_unit_square(comm, 12, 12))


@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_species_are_summed_in_blocks_however_wide_the_indices(comm, index, monkeypatch):
    grid = distorted(comm, "triangle")
    V = fem.functionspace(grid, ("P", 1))
    (form,) = integrals(grid, ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx)
    pattern = Pattern(V, form)
    mass, blocked = Matrix(pattern), BlockedMatrix(pattern, 2)
    mass.assemble(form)
    wide = [tuple(each.astype(index) for each in part) for part in pattern.scalar_parts]
    monkeypatch.setattr(pattern, "scalar_parts", wide)
    with destroying(mass.petsc), destroying(blocked.petsc):
        blocked.combine([(0, 1, mass, 3.0), (1, 1, mass, np.full(pattern.owned, 4.0))])
        assert blocked.petsc.norm() == pytest.approx(5 * mass.petsc.norm())
        with pytest.raises(ValueError, match="column weights"):
            blocked.combine([(0, 0, mass, np.ones(1))])


def test_newton_s_method_converges_on_a_residual_and_its_derivative(comm):
    """Two species with u₀³ + u₁ = 10 and u₁ = u₀, whose solution is 2."""
    grid = distorted(comm, "triangle")
    u = random_function(grid, ("P", 1, (2,)))
    u.x.array[:] += 1.5
    v, rates = (
        ufl.TestFunction(u.function_space),
        ufl.as_vector([u[0] ** 3 + u[1] - 10, u[1] - u[0]]),
    )
    F = (inner(grad(u), grad(v)) + dot(rates, v)) * ufl.dx
    residual, derivative = integrals(grid, F, ufl.derivative(F, u))
    jacobian = Matrix(Pattern(u.function_space, derivative))
    with destroying(jacobian.petsc) as J, destroying(PETSc.KSP().create(comm)) as ksp:
        ksp.setOperators(J)
        ksp.setTolerances(rtol=1e-12)
        with destroying(J.createVecLeft()) as r, destroying(J.createVecRight()) as step:
            for _ in range(5):
                jacobian.assemble(derivative)
                r.array_w[:] = owned_part(residual.vector())
                ksp.solve(r, step)
                filled(u, owned_part(u.x) - step.array_r)
    np.testing.assert_allclose(u.x.array, 2.0, atol=1e-11)
