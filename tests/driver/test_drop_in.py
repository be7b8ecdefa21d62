"""Options left over from other solvers, stale state, and matrices outside our class."""

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from matrices import distributed, ksp_of, residual, solve, volumes, whole
from model_problem import Model, distance, in_database, largest, square
from petsc4py import PETSc

import cdmsgfem as cd
from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.strategy.strategy import Strategy
from cdmsgfem.runtime.parallel import destroying

mpi = pytest.mark.mpi
ROUGH = {"pc_msgfem_subdomains": 6}
MATRIX = volumes(24, velocity=2.0)


def cause(caught):
    return str(caught.value.__cause__ or caught.value)


@mpi
@pytest.mark.parametrize("kind", ["preonly", "none"])
def test_preonly_solves_to_a_true_residual(kind):
    with distributed(MATRIX) as (A, x, b), ksp_of(A, ksp_type=kind, **ROUGH) as ksp:
        ksp.solve(b, x)
        assert residual(MATRIX, x, b) < 1e-10
        ksp.solveTranspose(b, x)
        assert residual(MATRIX.T, x, b) < 1e-10
        ksp.setTolerances(rtol=1e-3)
        ksp.solve(b, x)
        assert 1e-8 < residual(MATRIX, x, b) < 1e-3


@mpi
def test_preonly_solves_for_many_columns():
    with distributed(MATRIX) as (A, x, b), ksp_of(A, ksp_type="preonly", **ROUGH) as ksp:
        loads = PETSc.Mat().createDense((b.getSizes(), (None, 2)), comm=A.comm).setUp()
        loads.getDenseArray()[:] = np.outer(b.array_r, [1, -2])
        loads.assemble()
        with destroying(loads), destroying(loads.duplicate()) as solutions:
            ksp.matSolve(loads, solutions)
            x.array_w[:] = solutions.getDenseArray()[:, 1] / -2
        assert residual(MATRIX, x, b) < 1e-10


def test_one_application_can_be_asked_for():
    once = {"ksp_type": "preonly", "pc_msgfem_apply_once": None}
    with distributed(MATRIX) as (A, x, b), ksp_of(A, **once, **ROUGH) as ksp:
        ksp.solve(b, x)
        first = whole(x)
        assert residual(MATRIX, x, b) > 1e-4
        ksp.getPC().apply(b, x)
        assert np.array_equal(whole(x), first)


def test_preonly_in_a_newton_solve_takes_the_steps_of_a_direct_solver():
    model, steps = Model(), []
    u = fem.Function(model.V)
    F = ufl.action(model.a, u) + u**3 * model.test * ufl.dx - model.L
    for pc in (
        {"pc_type": "lu"},
        {"pc_type": "python", "pc_python_type": "cdmsgfem.MSGFEM"} | ROUGH,
    ):
        u.x.array[:] = 0
        options = pc | {"ksp_type": "preonly", "snes_rtol": 1e-9}
        problem = petsc.NonlinearProblem(
            F, u, bcs=model.bcs, petsc_options=options, petsc_options_prefix="newton_"
        )
        steps.append((problem.solve().copy(), problem.solver.getIterationNumber()))
    assert distance(steps[0][0], steps[1][0]) < 1e-9 and steps[0][1] == steps[1][1]


@pytest.mark.parametrize("kind", ["cg", "minres", "pipecg"])
def test_methods_that_need_symmetry_say_so_and_still_solve(kind):
    matrix = volumes(24)
    with distributed(matrix) as (A, x, b), ksp_of(A, ksp_type=kind, **ROUGH) as ksp:
        with pytest.warns(UserWarning, match=f"{kind} needs a symmetric"):
            ksp.solve(b, x)
        assert ksp.getConvergedReason() > 0 and residual(matrix, x, b) < 1e-8
    model = Model()
    with pytest.warns(UserWarning, match=f"{kind} needs a symmetric"):
        assert model.error(model.problem(petsc_options={"ksp_type": kind}).solve()) < 1e-6


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="needs hypre")
@pytest.mark.parametrize("name", ["p_max", "P_max"])
def test_an_option_overrides_ours_in_either_case(name, shared_path):
    given = {"pc_msgfem_METHOD": "amg", f"pc_msgfem_amg_pc_hypre_boomeramg_{name}": 6}
    problem = Model(24, "Lagrange", 1).problem(options=None, petsc_options=given)
    problem.solve()
    with destroying(PETSc.Viewer().createASCII(str(shared_path / "view"))) as viewer:
        problem.solver.view(viewer)
    problem.A.comm.barrier()
    assert "max elements per row 6" in (shared_path / "view").read_text()


def test_no_option_of_ours_is_ignored():
    with distributed(MATRIX) as (A, x, b):
        with ksp_of(A, pc_msgfem_coarse_space="none", **ROUGH) as ksp:
            ksp.solve(b, x)
            context = ksp.getPC().getPythonContext()
            assert (context.subdomains, context.coarse_dimension) == (6, 0)
        for stray in ("sub_pc_tipe", "eps_tol", "amg_pc_hypre_type"):
            with (
                ksp_of(A, **{f"pc_msgfem_{stray}": 1}, **ROUGH) as ksp,
                pytest.warns(UserWarning, match=f"No inner solver took -mine_pc_msgfem_{stray}"),
            ):
                ksp.solve(b, x)
        with pytest.warns(UserWarning, match="cannot change"), ksp_of(A, pc_msgfem_stop="residual"):
            pass


@pytest.mark.parametrize("options", [{"eigensolver": "mixed"}, {"method": "schur"}])
def test_no_foreign_option_reaches_the_inner_solvers(options, monkeypatch):
    monkeypatch.setattr(tuning, "FRONTAL_FROM", 0)
    foreign = {"mat_mumps_icntl_10": 2, "st_mat_mumps_icntl_10": 2, "ksp_type": "richardson"}
    foreign |= {"pc_type": "none", "eps_view": None}
    with in_database(**foreign):
        solve(MATRIX, subdomains=9, local_solver="lu", **options)
        assert not [name for name in foreign if PETSc.Options().used(name)]


def test_a_norm_is_needed():
    with pytest.raises(cd.InputError, match="ksp_norm_type none"):
        Model().problem(petsc_options={"ksp_type": "richardson", "ksp_norm_type": "none"})
    problem = Model().problem(petsc_options={"ksp_type": "richardson"}, max_iterations=60)
    problem.solver.setNormType(PETSc.KSP.NormType.NONE)
    assert Model().error(problem.solve()) < 1e-6


@mpi
@pytest.mark.parametrize("options", [{"ksp_use_explicittranspose": True}, {}])
def test_nothing_done_to_the_ksp_changes_the_problem(options):
    model = Model()
    problem = model.problem(petsc_options=options)
    problem.solve()
    with destroying(problem.A.transpose(PETSc.Mat())) as flipped:
        problem.solver.solveTranspose(problem.b, problem.x)
        problem.solver.setOperators(flipped)
        assert model.error(problem.solve()) < 1e-6
    with problem.x.localForm() as local:
        assert largest(local.array_r - problem.u.x.array) == 0


def test_a_moved_parent_mesh_is_noticed():
    parent = square(8)
    cells = mesh.locate_entities(parent, 2, lambda x: x[1] < 0.51)
    half, to_parent = mesh.create_submesh(parent, 2, cells)[:2]
    dx = ufl.Measure("dx", parent, subdomain_data=mesh.meshtags(parent, 2, cells, 1))(1)
    V = fem.functionspace(half, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = cd.LinearProblem(u * v * dx, v * dx, entity_maps=[to_parent])
    for stretch in (1, 3):
        parent.geometry.x[:, 1] *= stretch
        assert largest(problem.solve().x.array - 1) < 1e-8


@mpi
def test_a_kept_matrix_is_checked_against_its_form(monkeypatch):
    model = Model()
    problem = model.problem()
    problem.solve()
    state = problem.A.stateGet()
    problem.solve()
    assert problem.A.stateGet() == state
    model.A.x.array[:1] *= 2
    with monkeypatch.context() as patch:  # a change that the comparison of inputs misses
        patch.setattr(np, "array_equal", lambda *arrays: True)
        u = problem.solve()
    assert model.error(u) < 1e-6


@mpi
@pytest.mark.parametrize("options", [{}, ROUGH])
def test_a_saddle_point_is_solved(options):
    K, n = volumes(12), 144
    C = sp.kron(sp.eye_array(n // 4), np.ones((1, 4)))
    matrix = sp.block_array([[K, C.T], [C, None]], format="csr")
    with distributed(matrix) as (A, x, b), ksp_of(A, **options) as ksp:
        ksp.solve(b, x)
        assert "diagonal has zeros" in str(ksp.getPC().getPythonContext())
        np.testing.assert_allclose(whole(x), np.linalg.solve(matrix.toarray(), whole(b)), 1e-8)


def test_a_false_claim_of_convergence_is_refused(monkeypatch):
    def lopsided(strategy, r, x, transposed=False):
        x[:] = r
        x[0] *= 1e12

    monkeypatch.setattr(Strategy, "apply", lopsided)
    options = {"pc_msgfem_method": "schur", "pc_msgfem_drop_tolerance": 0}
    with distributed(MATRIX) as (A, x, b), ksp_of(A, **options) as ksp:
        with pytest.raises((PETSc.Error, cd.ConvergenceError)) as caught:
            ksp.solve(b, x)
        assert "true one" in cause(caught) and ksp.getConvergedReason() < 0


@mpi
@pytest.mark.parametrize("options", [{}, ROUGH, {"ksp_type": "preonly"}])
@pytest.mark.parametrize("setter", ["setNullSpace", "setTransposeNullSpace", "setNearNullSpace"])
def test_a_null_space_may_be_given_in_any_way(setter, options):
    matrix = volumes(20, walls=False)
    with (
        distributed(matrix) as (A, x, b),
        destroying(A.copy()) as P,
        destroying(PETSc.NullSpace().create(constant=True, comm=A.comm)) as constants,
    ):
        constants.remove(b)
        getattr(A, setter)(constants)
        with ksp_of(A, P, ksp_rtol=1e-9, **options) as ksp:
            ksp.solve(b, x)
        assert residual(matrix, x, b) < 1e-7


@mpi
def test_a_null_space_of_two_pieces():
    matrix = sp.block_diag([volumes(12, walls=False)] * 2, format="csr")
    with distributed(matrix) as (A, x, b), destroying(b.duplicate()) as sign:
        with ksp_of(A) as ksp, pytest.raises((PETSc.Error, cd.ConvergenceError)) as caught:
            ksp.solve(b, x)
        assert "setNullSpace" in cause(caught)
        sign.array_w[:] = np.where(np.arange(*b.getOwnershipRange()) < 144, 1, -1) / 288**0.5
        with destroying(PETSc.NullSpace().create(True, [sign], A.comm)) as space:
            A.setNullSpace(space)
            space.remove(b)
        with ksp_of(A, ksp_type="preonly") as ksp:
            ksp.solve(b, x)
        assert residual(matrix, x, b) < 1e-9


@mpi
def test_a_pure_neumann_problem_gives_the_solution_of_mean_zero():
    model = Model(walls=lambda x: x[0] < -1)
    model.b.value = 0.0
    x = ufl.SpatialCoordinate(model.mesh)
    L = model.A * ufl.dot(ufl.grad(x[0]), ufl.grad(model.test)) * ufl.dx
    problem = cd.LinearProblem(model.a, L)
    with destroying(PETSc.NullSpace().create(constant=True, comm=model.mesh.comm)) as constants:
        problem.A.setNullSpace(constants)
    exact = model.V.tabulate_dof_coordinates()[:, 0] - 0.5
    assert largest(problem.solve().x.array - exact) < 1e-7
