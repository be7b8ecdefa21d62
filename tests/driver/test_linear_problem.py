"""LinearProblem as a drop-in for DOLFINx's class, against direct solves."""

import numpy as np
import pytest
import ufl
from direct import direct_solve
from dolfinx import fem, mesh
from model_problem import Model, distance, in_database, square
from petsc4py import PETSc
from ufl import dot, ds, dx, grad

import cdmsgfem as cd
from cdmsgfem.driver.submeshes import FormEnergy

mpi = pytest.mark.mpi


@pytest.mark.parametrize("with_energy", [False, True])
@pytest.mark.parametrize(
    ("family", "degree"),
    [
        ("Lagrange", 1),
        ("Lagrange", 2),
        ("Lagrange", 3),
        pytest.param("DG", 1, marks=mpi),
        ("DG", 3),
    ],
)
def test_agrees_with_a_direct_solve(family, degree, with_energy):
    model = Model(24 // degree, family, degree, walls=lambda x: x[0] * x[1] < 1e-12)
    problem = model.problem(energy=model.energy if with_energy else None)
    assert model.error(problem.solve()) < 1e-6
    report = problem.report
    assert report.converged and report.iterations <= 30
    assert report.subdomains == 6
    assert ("form energy" in report.method) == with_energy


@mpi
def test_energy_with_a_flux_field_constants_and_boundary_terms():
    model = Model(16, walls=lambda x: x[0] < 1e-12)
    u, v, n = model.trial, model.test, ufl.FacetNormal(model.mesh)
    q = fem.Function(fem.functionspace(model.mesh, ("RT", 1)))
    q.interpolate(lambda x: np.array([1 + x[1], x[0] ** 2]))
    energy = model.energy + model.g * dot(q, grad(u)) * dot(q, grad(v)) * dx
    energy += model.f * u * v * model.wall + dot(q, n) ** 2 * u * v * ds
    assert model.error(model.problem(energy=energy).solve()) < 1e-6

    # The Neumann matrix of the whole domain is the form's own matrix.
    whole = fem.petsc.assemble_matrix(fem.form(energy))
    whole.assemble()
    (neumann,) = FormEnergy(energy, model.V).matrices([np.arange(whole.getSize()[0])])
    mine = slice(*whole.getOwnershipRange())
    expected = whole.convert("dense", PETSc.Mat()).getDenseArray()
    assert neumann[mine].toarray() == pytest.approx(expected, abs=1e-12)


@mpi
def test_a_mesh_without_ghosts(comm):
    domain = square(24, ghost_mode=mesh.GhostMode.none)
    model = Model(domain)
    assert model.error(model.problem(energy=model.energy).solve()) < 1e-6
    if comm.size > 1:
        with pytest.raises(cd.InputError, match="no ghost cells"):
            Model(domain, "DG").problem()


@pytest.mark.parametrize("kind", ["mpi", "aij", "baij"])
def test_the_other_keywords_of_dolfinx(kind):
    model = Model()
    u = fem.Function(fem.functionspace(model.mesh, ("Lagrange", 1)))
    problem = model.problem(
        u=u, P=model.a, kind=kind, form_compiler_options={}, jit_options={}, entity_maps=[]
    )
    assert problem.solve() is u is problem.u
    assert model.error(u) < 1e-6
    residual = problem.A @ problem.x - problem.b
    assert residual.norm() < 1e-7 * problem.b.norm()
    assert problem.solver.getConvergedReason() > 0
    assert problem.solver.getIterationNumber() == problem.report.iterations


@pytest.mark.parametrize("method", ["gmres", "fgmres", "bcgs", "richardson"])
def test_petsc_options_choose_the_iteration_and_leave_no_trace(method):
    model, before = Model(), PETSc.Options().getAll()
    options = {"ksp_type": method, "ksp_rtol": 1e-11, "pc_msgfem_subdomains": 9}
    problem = model.problem(petsc_options=options)
    assert model.error(problem.solve()) < 1e-9
    assert (problem.solver.getType(), problem.report.subdomains) == (method, 9)
    assert PETSc.Options().getAll() == before


def test_an_absolute_tolerance():
    problem = Model().problem(petsc_options={"ksp_rtol": 0, "ksp_atol": 1e-5})
    for _ in range(2):
        problem.solve()
        assert 1e-9 < (problem.A @ problem.x - problem.b).norm() <= 1e-5
    with pytest.raises(cd.InputError, match="both zero"):
        Model().problem(petsc_options={"ksp_rtol": 0}).solve()


def test_the_command_line_speaks_through_the_prefix():
    with in_database(heat_pc_msgfem_eigenvectors=3, other_pc_msgfem_eigenvectors=1):
        problem = Model().problem(petsc_options_prefix="heat_")
        problem.solve()
    assert problem.report.coarse_dimension == 3 * 6


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        {"pc_type": "ilu"},
    ],
)
def test_replacing_the_preconditioner_warns(options):
    model = Model()
    with pytest.warns(UserWarning, match="replace the MS-GFEM preconditioner"):
        problem = model.problem(petsc_options=options)
    assert model.error(problem.solve()) < 1e-6
    assert problem.report.subdomains == 0


def test_petsc_options_last_until_a_late_inner_solver_reads_them():
    options = {"pc_type": "asm", "sub_pc_type": "lu"}
    with pytest.warns(UserWarning, match="replace"):
        problem = Model().problem(petsc_options=options)
    problem.solve()
    assert problem.solver.getPC().getASMSubKSP()[0].getPC().getType() == "lu"


def test_ksp_view_in_petsc_options(capfd):
    Model().problem(petsc_options={"ksp_view": None}).solve()
    assert "MS-GFEM: two levels" in capfd.readouterr().out


def test_displays_as_a_table():
    problem = Model().problem()
    assert "not yet" in problem._repr_html_()
    problem.solve()
    assert "<table>" in problem._repr_html_() and "625" in repr(problem)


def test_other_mistakes_are_refused():
    model, other = Model(4), Model(5)
    a, L = model.a, model.L
    for message, forms, keywords in [
        ("Complex", (1j * a, L), {}),
        ("Complex", (a, L), {"u": fem.Function(model.V, dtype=np.complex128)}),
        ("Block systems", ([[a]], [L]), {}),
        ("bilinear", (L, L), {}),
        ("linear UFL form", (a, other.L), {}),
        ("u must be", (a, L), {"u": fem.Function(other.V)}),
        ("another space", (a, L), {"bcs": other.bcs}),
        ("list", (a, L), {"bcs": model.bcs[0]}),
        ("energy must be", (a, L), {"energy": L}),
        ("needs a UFL form", (a, L), {"options": cd.Options.paper()}),
        ("AIJ", (a, L), {"kind": "nest"}),
        ("rtol", (a, L), {"rtol": 0}),
        ("overlay is unknown", (a, L), {"petsc_options": {"pc_msgfem_overlay": 1}}),
        ("petsc_options", (a, L), {"petsc_options": {"ksp_type": "gmers"}}),
        ("petsc_options", (a, L), {"petsc_options": "-ksp_type gmres"}),
    ]:
        with pytest.raises(cd.InputError, match=message):
            cd.LinearProblem(*forms, **keywords)


@mpi
def test_a_strong_condition_on_a_dg_space_is_refused():
    model = Model(4, "DG")
    dofs = fem.locate_dofs_topological(model.V, 1, mesh.exterior_facet_indices(model.mesh.topology))
    with pytest.raises(cd.InputError, match="constrains nothing"):
        model.problem(bcs=[fem.dirichletbc(0.0, dofs, model.V)])


@mpi
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_the_adjoint_uses_the_same_set_up(family):
    model = Model(family=family)
    problem = model.problem()
    u = problem.solve().copy()
    z = problem.solve_adjoint(model.L)
    assert problem.report.setup_seconds == 0
    assert distance(problem.u, u) == 0
    zero = [fem.dirichletbc(0.0, bc.dof_indices()[0], model.V) for bc in model.bcs]
    assert distance(z, direct_solve(ufl.adjoint(model.a), model.L, zero)) < 1e-6
