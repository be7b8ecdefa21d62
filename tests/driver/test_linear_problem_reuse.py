"""What a second solve repeats, and what is left when a problem is gone."""

import re

import pytest
from launch import ROOT, run_python
from model_problem import Model

import cdmsgfem as cd


@pytest.mark.mpi
def test_a_new_right_hand_side_repeats_no_set_up():
    model = Model()
    problem = model.problem()
    problem.solve()
    model.f.value, model.g.value = -3.0, 2.0
    assert model.error(problem.solve()) < 1e-6
    assert problem.report.timings.keys() == {"assembly", "iteration"}
    assert problem.report.setup_seconds == 0


@pytest.mark.mpi
def test_the_basis_is_kept_while_it_serves():
    model = Model(48)
    model.A.x.array[:] = 1.0
    problem = model.problem(options=cd.Options(subdomains=36))
    problem.solve()
    first = problem.report
    assert {"partition", "eigensolves"} <= first.timings.keys()

    model.b.value = [1.1, 0.4]
    assert model.error(problem.solve()) < 1e-6
    assert problem.report.method.endswith("basis reused")
    assert not {"partition", "eigensolves"} & problem.report.timings.keys()

    model.A.interpolate(lambda x: 1 + 1e5 * ((48 * x[1] % 4 < 1) & (abs(x[0] - 0.5) < 0.45)))
    assert model.error(problem.solve()) < 1e-4  # rounding, at this contrast
    assert "basis reused; then" in problem.report.method
    assert "eigensolves" in problem.report.timings and "partition" not in problem.report.timings


def test_a_moved_mesh_and_new_conditions_are_noticed():
    model = Model()
    problem = model.problem()
    problem.solve()
    model.mesh.geometry.x[:, 0] **= 1.5
    assert model.error(problem.solve()) < 1e-6
    model.bcs = problem.bcs = []
    model.c.value = 1.0
    assert model.error(problem.solve()) < 1e-6


def test_a_destroyed_problem_says_so():
    model = Model()
    problem = model.problem()
    problem.destroy()
    with pytest.raises(cd.InputError, match="destroyed"):
        problem.solve()
    with pytest.raises(cd.InputError, match="destroyed"):
        problem.solve_adjoint(model.L)


@pytest.mark.mpi
def test_ranks_may_drop_a_problem_at_different_times(comm):
    model = Model()
    dropped, other = model.problem(), model.problem()
    dropped.solve()
    matrix = dropped.A
    if comm.rank == 0:
        dropped = None
    other.solve()
    assert bool(matrix) == (comm.size > 1)
    dropped = None
    other.solve()
    assert not matrix


SCRIPT = """
import gc, sys
import petsc4py
petsc4py.init(["", "-log_view"])
from model_problem import Model, PETSc, cd
gc.disable()
model = Model(12)
for _ in range(int(sys.argv[1])):
    for options in (cd.Options(subdomains=4), cd.Options.paper(subdomains=4)):
        problem = model.problem(options=options, energy=model.energy, rtol=1e-6)
        problem.solve()
        model.c.value += 1
        problem.solve_adjoint(model.L)
    try:
        model.problem(max_iterations=1).solve()
    except cd.ConvergenceError:
        pass
del problem
PETSc.Log.view()
"""


def test_no_petsc_object_outlives_its_problem():
    result = run_python("-c", "from mpi4py import MPI" + SCRIPT, 2, cwd=ROOT / "tests")
    assert result.returncode == 0, result.stderr
    first_log = result.stdout.split("Object Type")[1].split("=====")[0]
    counts = re.findall(r"^ *([A-Za-z ]+?) +(\d+) +(\d+)$", first_log, re.MULTILINE)
    alive = {kind: int(made) - int(destroyed) for kind, made, destroyed in counts}
    for kind in ("Matrix", "Vector", "Index Set", "Krylov Solver", "Preconditioner", "EPS Solver"):
        assert alive[kind] == 0, alive
