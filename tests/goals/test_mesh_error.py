"""The estimate of the mesh's error, and refinement to a tolerance, against known solutions."""

import json
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from known_solutions import draw

import cdmsgfem as cd
from cdmsgfem.cli.main import main
from cdmsgfem.goals import adaptive, reference, sizes
from cdmsgfem.meshes import interval, rectangle

P, ENDS = cd.ConvectionDiffusion, {"left": 1.0, "right": 0.0}


@pytest.fixture(autouse=True)
def small_references(monkeypatch):
    monkeypatch.setattr(reference, "CHEAP", 20_000)


def outlet_layer(domain):
    """Its solution is 1 − exp(200 (x − 1))."""
    return P(domain, diffusion=0.005, velocity=np.eye(domain.mesh.topology.dim)[0], dirichlet=ENDS)


@pytest.mark.parametrize("seed", [1014, 1017, 1019, 1021, 1025, 1029, 1031])
def test_a_drawn_problem_s_error_is_estimated_within_a_factor_of_two(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = draw(seed)
        solution = cd.solve(problem.stated, **problem.settings)
        error = problem.exact - solution.value(problem.goal)
        assert 0.5 < solution.mesh_error(problem.goal) / error < 2


def test_a_fine_mesh_needs_only_the_higher_degree(monkeypatch):
    monkeypatch.delattr(reference, "_finer")
    pde = P(rectangle(36), diffusion=1.0, reaction=16.0, dirichlet=ENDS)
    solution, goal = cd.solve(pde), cd.Outflow("right")
    error = 4 / np.sinh(4) - solution.value(goal)
    assert solution.mesh_error(goal) == pytest.approx(error, rel=0.02)


@pytest.mark.parametrize("kind", ["function", "ufl", "locator", "field"])
def test_a_barrier_between_the_quadrature_points_is_seen(kind):
    def is_in(x):
        return abs(x[0] - 0.5125) < 0.0125

    line = interval(4)
    x, fine = (
        ufl.SpatialCoordinate(line.mesh),
        fem.Function(fem.functionspace(interval(80).mesh, ("DG", 0))),
    )
    fine.interpolate(lambda x: np.where(is_in(x), 1e-3, 1.0))
    diffusion = {
        "function": lambda x: np.where(is_in(x), 1e-3, 1.0),
        "ufl": ufl.conditional(is_in(x), 1e-3, 1.0),
        "locator": {lambda x: True: 1e-3, lambda x: ~is_in(x): 1.0},
        "field": fine,
    }[kind]
    solution, goal = cd.solve(P(line, diffusion=diffusion, dirichlet=ENDS)), cd.Outflow("right")
    assert solution.value(goal) > 0.9
    assert solution.mesh_error(goal) == pytest.approx(1 / 25.975 - solution.value(goal), rel=0.05)


def test_a_raster_s_partings_stay_open_on_the_finer_meshes():
    x = (np.arange(100) + 0.5) / 100
    K = cd.Raster(np.tile(np.where(x % 0.2 < 0.01, 1e-5, 1.0), (100, 1)), (x, x))
    solution = cd.solve(P(rectangle(3), diffusion=K, dirichlet=ENDS), goal=cd.Outflow("right"))
    assert [mesh.value for mesh in solution.report.meshes] == pytest.approx([0.95], rel=1e-4)


@pytest.mark.mpi
def test_refinement_meets_its_tolerance_within_bounds_and_reports_its_meshes():
    pde, goal = outlet_layer(rectangle(4, cell="triangle")), cd.ValueAt([(0.995, 0.4)])
    solution = cd.solve(pde, goal=goal, tolerance=0.01, bounds=(0, 1))
    first, *_, last = solution.report.meshes
    assert solution.value(goal) == last.value == pytest.approx(1 - np.exp(-1), rel=0.01)
    assert first.cells == 32 and last.unknowns == solution.report.unknowns < 10_000
    assert solution.range[0] >= 0 and solution.range[1] <= 1 and f"{last.cells:,}" in str(solution)
    assert solution.outflow("right") == pytest.approx(1, rel=0.01)


def test_fields_tags_and_constants_follow_a_model_to_its_finer_meshes():
    """u = 1 / (x + 0.05)² solves u'' = 6u², and the goal is k ∫u over the first half."""
    line = cd.meshes.layered(interval(1), [1.0, 0.5, 0.0], names=["far", "near"], cells=3)
    k, ends = fem.Constant(line.mesh, 6.0), {"bottom": 400.0, "top": 1.05**-2}
    weight = fem.Function(fem.functionspace(line.mesh, ("DG", 0)))
    weight.x.array[:] = 2.0
    dx = ufl.Measure("dx", line.mesh, subdomain_data=line.cell_tags)
    pde = P(line, diffusion=1.0, dirichlet=ends)
    model = cd.ReactiveTransport({"u": pde}, rates=lambda c: {"u": -k * c["u"] * abs(c["u"])})

    def goal(u):
        return weight * u * dx(line.regions["near"])

    solution = cd.solve(model, goal={"u": goal}, tolerance=0.02)
    assert len(solution.report.meshes) > 2
    assert solution["u"].value(goal) == pytest.approx(2 * (20 - 1 / 0.55), rel=0.02)
    assert solution.gradient(goal, weight).x.array @ weight.x.array == pytest.approx(
        solution.value(goal)
    )


def test_a_locator_keeps_the_faces_whose_vertices_it_knew():
    ring = rectangle(3, 12, corners=((1, 0), (2, np.pi / 2)), cell="triangle")
    r, angle = ring.mesh.geometry.x[:, :2].T.copy()
    ring.mesh.geometry.x[:, :2] = np.column_stack([r * np.cos(angle), r * np.sin(angle)])
    inner, outer = (lambda x, r=r: abs(np.hypot(x[0], x[1]) - r) < 1e-9 for r in (1, 2))
    pde = P(ring.refine().refine(lambda x: x[0] < 1), diffusion=1.0, dirichlet={inner: 1, outer: 0})
    assert cd.solve(pde).outflow(outer) == pytest.approx(np.pi / 2 / np.log(2), rel=0.005)


@pytest.mark.mpi
def test_the_last_solution_is_kept_if_the_memory_ends(monkeypatch):
    monkeypatch.setattr(sizes, "spare_memory", lambda comm: 2e6 / comm.size)
    with pytest.raises(cd.ConvergenceError, match="memory cannot hold the next mesh") as caught:
        cd.solve(outlet_layer(rectangle(4)), goal=cd.ValueAt([(0.995, 0.4)]))
    solution = caught.value.solution
    assert len(solution.report.meshes) > 1 and not solution.report.converged
    assert solution.u is caught.value.u and solution.integral() == pytest.approx(1, abs=0.05)


def test_an_infinite_goal_is_named(monkeypatch):
    monkeypatch.setattr(adaptive, "STEADY_GROWTH", 4)
    monkeypatch.setattr(reference, "MAX_LEVELS", 5)
    pde = P(rectangle(2, cell="triangle"), diffusion=1.0, dirichlet={"left": 1, "bottom": 0})
    with pytest.warns(UserWarning, match="had not settled"):
        cd.solve(pde).mesh_error(cd.Outflow("left"))
    with pytest.raises(cd.ConvergenceError, match="probably infinite"):
        cd.solve(pde, goal=cd.Outflow("left"))


@pytest.mark.mpi
def test_bad_goals_are_refused():
    square, middle = rectangle(3, cell="triangle"), cd.ValueAt([(0.5, 0.5)])
    pde = P(square, diffusion=1.0, dirichlet={"left": 1.0, "right": -1.0})
    marks = meshtags(square.mesh, 1, square.facets("left"), 1)
    pair = cd.ReactiveTransport({"a": pde, "b": pde})
    for stated, keywords, message in [
        (pde, {"goal": cd.ValueAt([(1.5, 0.5)])}, r"point \(1.5, 0.5\) lies outside the mesh"),
        (pde, {"goal": cd.ValueAt([(0.2, 0.5)], [1, 2])}, "each of the 1 points"),
        (pde, {"goal": cd.Outflow("inlet")}, "Unknown boundary"),
        (pde, {"goal": "left"}, "goal must be Outflow"),
        (pde, {"goal": lambda u: u}, "must return a UFL form"),
        (pde, {"goal": lambda u: u * ufl.ds(1, subdomain_data=marks)}, "tags cannot follow"),
        (pde, {"goal": middle}, "value is zero"),
        (pde, {"tolerance": 0.1}, "tolerance needs a goal"),
        (pde, {"goal": middle, "tolerance": 5}, "must lie between"),
        (pde, {"goal": cd.Outflow("left"), "scheme": "ccfv"}, "does not converge on refined"),
        (pair, {"goal": middle}, "which species"),
    ]:
        with pytest.raises(cd.InputError, match=message), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cd.solve(stated, **keywords)
    *_, last = cd.evolve(pde, 0.0, [0, 1], dt=1)
    with pytest.raises(cd.InputError, match="steady solutions"):
        last.mesh_error(middle)


def test_the_command_line_refines(tmp_path, capfd):
    cd.save(fem.Function(fem.functionspace(interval(4).mesh, ("P", 1))), path := tmp_path / "a.vtu")
    words = ["solve", str(path), "--diffusion", "0.005", "--velocity", "1", "--dirichlet", "1-x"]
    assert main([*words, "--goal", "value=0.995", "--tolerance", "1e-3", "--json"]) == 0
    meshes = json.loads(capfd.readouterr().out)["meshes"]
    assert (
        meshes[-1]["value"] == pytest.approx(1 - np.exp(-1), rel=1e-3) and meshes[0]["cells"] == 4
    )
    for more, message in [
        (["--tolerance", "0.1"], "needs a --goal"),
        (["--goal", "peak"], "is none of"),
        (["--goal", "integral", "--until", "1"], "for steady problems"),
    ]:
        assert main([*words, *more]) == 2 and message in capfd.readouterr().err
