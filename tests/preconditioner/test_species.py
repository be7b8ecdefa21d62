"""Coupled species, in vector and mixed spaces, against direct solves."""

import basix.ufl
import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from direct import direct_solve
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from matrices import distributed, ksp_of, residual, volumes, whole
from model_problem import distance, square
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve
from ufl import dot, dx, grad

import cdmsgfem as cd
from cdmsgfem.preconditioner import tuning
from cdmsgfem.runtime.parallel import destroying

pytestmark = pytest.mark.mpi
P1, P2 = (basix.ufl.element("Lagrange", "triangle", degree) for degree in (1, 2))
SPACES = {
    "vector": basix.ufl.blocked_element(P1, shape=(2,)),
    "mixed": basix.ufl.mixed_element([P1, P1]),
    "unequal": basix.ufl.mixed_element([P2, P1]),
}


def trapping(kind, rate, n):
    """A mobile species, fixed on the left, and a trapped one, ten times as much at equilibrium."""
    domain = square(n)
    W = fem.functionspace(domain, SPACES[kind])
    (mobile, trapped), (v, w) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    energy = (dot(grad(mobile), grad(v)) + 1e-8 * dot(grad(trapped), grad(w))) * dx
    exchange = fem.Constant(domain, rate) * (mobile - 0.1 * trapped) * (v - w)
    a = energy + (dot(ufl.as_vector((1.0, 0.5)), grad(mobile)) * v + exchange) * dx
    left = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1e-12)
    dofs = fem.locate_dofs_topological(W.sub(0), 1, left)
    return a, v * dx, [fem.dirichletbc(0.0, dofs, W.sub(0))], energy


@pytest.mark.parametrize("kind", SPACES)
@pytest.mark.parametrize(
    "options",
    [cd.Options(), cd.Options(subdomains=4, energy="form", partition="boxes")],
    ids=["default", "form energy"],
)
def test_a_system_and_its_adjoint(kind, options):
    a, L, bcs, energy = trapping(kind, 10.0, 10)
    given = energy if options.energy else None
    problem = cd.LinearProblem(a, L, bcs=bcs, options=options, energy=given, rtol=1e-10)
    assert distance(problem.solve(), direct_solve(a, L, bcs)) < 1e-7
    assert distance(problem.solve_adjoint(L), direct_solve(ufl.adjoint(a), L, bcs)) < 1e-7
    assert "2 components" in repr(problem)
    problem.solve()
    assert problem.report.setup_seconds == 0


@pytest.mark.parametrize("rate", [1.0, 1e5, 1e8])
@pytest.mark.parametrize("kind", ["vector", "mixed"])
def test_a_fast_exchange_slows_no_method(kind, rate):
    a, L, bcs, _ = trapping(kind, rate, 48)
    exact, adjoint = direct_solve(a, L, bcs), direct_solve(ufl.adjoint(a), L, bcs)
    methods = [{}, {"method": "schwarz"}, {"method": "schur", "drop_tolerance": 1e-5}]
    for options in [*methods, {"subdomains": 36}, {"method": "amg"}]:
        with destroying(cd.LinearProblem(a, L, bcs=bcs, options=cd.Options(**options))) as problem:
            assert distance(problem.solve(), exact) < 1e-5, options
            assert problem.report.iterations <= 25, options
            assert distance(problem.solve_adjoint(L), adjoint) < 1e-5, options


def test_the_equilibrium_may_be_attached():
    a, L, bcs, _ = trapping("mixed", 1e8, 48)
    problem = cd.LinearProblem(a, L, bcs=bcs, options=cd.Options(subdomains=36))
    equilibrium = fem.Function(problem.u.function_space)
    for k, value in enumerate((1.0, 10.0)):
        equilibrium.sub(k).interpolate(lambda x, value=value: np.full(x.shape[1], value))
    with destroying(equilibrium.x.petsc_vec.copy()) as vector:
        vector.normalize()
        with destroying(PETSc.NullSpace().create(False, [vector], vector.comm)) as space:
            problem.A.setNearNullSpace(space)
    assert distance(problem.solve(), direct_solve(a, L, bcs)) < 1e-5
    assert problem.report.iterations <= 25


def test_several_near_null_vectors_all_enter_the_coarse_space():
    matrix = sp.csr_array(sp.kron(volumes(48), [[1.0, 0.5], [0.5, 1.0]]))
    options = {"pc_msgfem_subdomains": 36, "pc_msgfem_eigenvectors": 1, "pc_msgfem_overlap": 1}
    counts = []
    for attached in (False, True):
        with distributed(matrix, 2) as (A, x, b), ksp_of(A, ksp_rtol=1e-9, **options) as ksp:
            vectors = [b.duplicate() for _ in range(2)]
            for k, vector in enumerate(vectors):
                vector.array_w[:] = (np.arange(b.getLocalSize()) % 2 == k) / 48
            with destroying(PETSc.NullSpace().create(False, vectors, A.comm)) as space:
                if attached:
                    A.setNearNullSpace(space)
            for vector in vectors:
                vector.destroy()
            ksp.solve(b, x)
            assert residual(matrix, x, b) < 1e-6
            counts.append((ksp.its, ksp.getPC().getPythonContext().coarse_dimension))
    assert counts[1][0] < counts[0][0] and counts[0][1] == 36 and counts[1][1] >= 72


@pytest.mark.parametrize(
    "options",
    [{"pc_msgfem_method": "schwarz", "pc_msgfem_subdomains": 9}, {"pc_msgfem_subdomains": 9}],
)
@pytest.mark.parametrize("units", [(1, 1e10), (1e20, 1, 1e10)])
def test_a_species_in_small_units_is_solved_too(units, options):
    count, units = len(units), np.array(units)
    # The species in the least units diffuses, and the others, which mostly decay, converge at once.
    local = np.diag(1e4 * (units > 1)) - 1e-3 * (1 - np.eye(count)) * np.outer(units, 1 / units)
    matrix = sp.kron(volumes(24, velocity=2.0), np.eye(count)) + sp.kron(sp.eye_array(24**2), local)
    matrix, scale = sp.csr_array(matrix), np.tile(units, 24**2)
    unitless = sp.csc_array(sp.diags_array(1 / scale) @ matrix @ sp.diags_array(scale))
    with distributed(matrix, count) as (A, x, b), ksp_of(A, ksp_type="preonly", **options) as ksp:
        exact = spsolve(unitless, whole(b)).reshape(-1, count)
        b.array[:] *= scale[slice(*b.getOwnershipRange())]
        ksp.solve(b, x)
        error = (whole(x) / scale).reshape(-1, count) - exact
    assert np.all(np.abs(error).max(axis=0) < 1e-7 * np.abs(exact).max(axis=0))


@pytest.mark.parametrize("kind", SPACES)
def test_each_component_of_a_space_is_solved_in_its_own_units(kind):
    domain = square(16)
    W = fem.functionspace(domain, SPACES[kind])
    (scarce, abundant), (v, w) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    decay, source = fem.Constant(domain, 1e6), fem.Constant(domain, 1e12)
    a = (dot(grad(scarce), grad(v)) + scarce * v + decay * abundant * w) * dx
    options = cd.Options(method="schwarz", subdomains=9, overlap=4)
    with destroying(cd.LinearProblem(a, (v + source * w) * dx, options=options)) as problem:
        u, report = problem.solve(), problem.report
    for k, exact in enumerate((1.0, 1e6)):
        assert np.allclose(u.sub(k).collapse().x.array, exact, rtol=1e-5, atol=0)
    assert len(report.history) == report.iterations + 1


@pytest.mark.parametrize("unit", [1e-12, 1e20])
@pytest.mark.parametrize("options", [{}, {"method": "schur"}, {"subdomains": 9}])
def test_a_fed_species_of_a_nested_space_may_have_any_units(unit, options, monkeypatch):
    monkeypatch.setattr(tuning, "EXACT_UP_TO", 0)
    domain = square(16)
    W = fem.functionspace(domain, basix.ufl.mixed_element([P1, SPACES["vector"]]))
    u, v, unit = ufl.TrialFunction(W), ufl.TestFunction(W), fem.Constant(domain, unit)
    a = (ufl.inner(grad(u), grad(v)) + dot(u, v) - unit * u[1] * v[2]) * dx
    x = ufl.SpatialCoordinate(domain)
    L = (v[0] + ufl.cos(ufl.pi * x[0]) * v[1]) * dx
    with destroying(cd.LinearProblem(a, L, options=cd.Options(**options))) as problem:
        fed = problem.solve().sub(1).sub(1).collapse()
        assert "MUMPS" not in problem.report.method and problem.report.iterations <= 25
    size, unit.value = float(unit), 1.0
    fed.x.array[:] /= size
    assert distance(fed, direct_solve(a, L).sub(1).sub(1).collapse()) < 1e-6


@pytest.mark.parametrize("kind", ["blocks", "unequal"])
def test_the_pc_finds_the_species_of_dolfinx_s_own_problem(kind):
    domain = square(16)
    W = fem.functionspace(domain, SPACES["unequal"])
    if kind == "blocks":
        W = ufl.MixedFunctionSpace(*(fem.functionspace(domain, element) for element in (P2, P1)))
    (p, q), (v, w), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(domain)
    a = (1e8 * p * v + dot(grad(q), grad(w)) + (q - 1e-12 * p) * w) * dx
    L = (1e8 * x[0] * v + 1e-12 * x[1] * w) * dx
    forms = [ufl.extract_blocks(form) if kind == "blocks" else form for form in (a, L)]
    ours = {"pc_type": "python", "pc_python_type": "cdmsgfem.MSGFEM"}
    ours |= {"pc_msgfem_method": "schur", "pc_msgfem_drop_tolerance": 1e-2}
    small = []
    for pc in (ours, {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}):
        options = {"petsc_options": pc | {"ksp_type": "preonly"}, "petsc_options_prefix": "both_"}
        u = petsc.LinearProblem(*forms, kind="mpi" if kind == "blocks" else None, **options).solve()
        small.append(u[1] if kind == "blocks" else u.sub(1).collapse())
    assert distance(*small) < 1e-7


def test_a_species_in_large_units_puts_no_zeros_on_the_diagonal():
    first, n = volumes(24), 24**2
    matrix = sp.block_array([[first, None], [-1e20 * sp.eye_array(n), first]], format="csr")
    with distributed(matrix) as (A, x, b), ksp_of(A) as ksp:
        b.array[:] *= np.arange(*b.getOwnershipRange()) < n
        ksp.solve(b, x)
        assert "zeros" not in str(ksp.getPC().getPythonContext())
        parent = spsolve(sp.csc_array(first), whole(b)[:n])
        assert whole(x)[n:] == pytest.approx(1e20 * spsolve(sp.csc_array(first), parent), rel=1e-4)
