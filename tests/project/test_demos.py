"""The demos at their quick sizes, judged by the results that they save."""

import importlib
import json
import math
import runpy
import sys

import numpy as np
import pytest
from launch import ROOT, run_python

import cdmsgfem as cd

PAPER = ROOT / "demos" / "paper"


def saved(folder, name):
    """The results, each merged with its case's data and options."""
    results = [json.loads(path.read_text()) for path in (folder / name).glob("*.json")]
    return [r["case"] | r["case"]["options"] | r["case"]["data"] | r for r in results]


def pick(results, **wanted):
    (result,) = (r for r in results if wanted.items() <= r.items())
    return result


def rate(result):
    return 10 ** importlib.import_module("show").log_rate(result)


@pytest.fixture
def demo(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(PAPER)

    def run(name, *flags):
        monkeypatch.setattr(sys, "argv", [name, "--output", *map(str, (tmp_path, *flags))])
        runpy.run_path(str(PAPER / f"{name}.py"))
        assert list(tmp_path.glob("*.png"))
        return saved(tmp_path, name)

    return run


def assert_falls_with_both_parameters(results, figure):
    ordered = sorted(results, key=lambda r: (r["oversampling"], r["eigenvectors"]))
    grid = np.reshape([figure(r) for r in ordered], (2, 2))
    assert (grid[1] < grid[0]).all() and (grid[:, 1] < grid[:, 0]).all()
    assert grid[1, 1] < 1e-3


def test_gmres_is_faster_with_more_oversampling_and_eigenvectors(demo):
    assert_falls_with_both_parameters(demo("convergence_rate"), rate)


def test_the_one_shot_error_and_richardsons_rate_fall(demo):
    results = demo("variants")
    assert_falls_with_both_parameters(
        [r for r in results if not r["converged"]], lambda r: r["error"]
    )
    assert_falls_with_both_parameters([r for r in results if r["iteration"] == "richardson"], rate)


@pytest.mark.parametrize("name", ["peclet", "wind_angle"])
def test_iterations_hardly_depend_on_the_convection(demo, name):
    results = demo(name)
    counts = [r["iterations"] for r in results if r["subdomains"] == 16]
    assert all(r["converged"] for r in results)
    assert len(counts) == 3 and max(counts) - min(counts) <= 4 and max(counts) <= 9


def test_the_schemes_need_no_more_iterations_than_published(demo):
    results = demo("schemes")
    for scheme, bound, most in ("dg", 2, 9), ("ccfv", 2, 11), ("cg", 2, 39), ("cg", 0.5, 19):
        result = pick(results, scheme=scheme, threshold=bound, subdomains=16)
        assert result["converged"] and result["iterations"] <= most


def test_the_spectral_space_beats_pou_in_the_vortex(demo):
    results = demo("rotating")
    tight, loose, pou = (pick(results, threshold=bound) for bound in (0.5, 2, None))
    assert tight["converged"] and loose["converged"]
    assert tight["iterations"] <= loose["iterations"] <= pou["iterations"] / 2
    assert tight["coarse_dimension"] > loose["coarse_dimension"]


def test_sixteen_times_the_subdomains_take_under_twice_the_iterations(demo):
    results = demo("many_subdomains")
    few, many = pick(results, subdomains=16), pick(results, subdomains=256)
    assert many["converged"] and many["iterations"] < 2 * few["iterations"]


def test_the_pipes_take_few_iterations_at_any_contrast(demo):
    results = demo("pipes", "--methods", "ms-gfem", "gamg", "mumps")
    for a_min in 1e-3, 1e-6:
        ours = pick(results, a_min=a_min, petsc_options=None)
        gamg = pick(results, a_min=a_min, petsc_options={"pc_type": "gamg"})
        assert ours["residual"] < 1e-7 and ours["coarse_dimension"] == 2 * ours["subdomains"]
        assert ours["iterations"] <= min(13, gamg["iterations"] if gamg["converged"] else 13)
    # The second case kept the mesh of the first, and must have got its own diffusion.
    pde, earlier = cd.gallery.pipes(**ours["data"]), pick(results, a_min=1e-3, petsc_options=None)
    fresh = cd.solve(pde, options=cd.Options(**ours["options"]), rtol=ours["rtol"]).report
    assert (
        ours["history"][:4] == pytest.approx(fresh.history[:4], rel=1e-4) != earlier["history"][:4]
    )


def test_iterations_stay_bounded_as_the_diffusion_vanishes(demo):
    results = demo("transport", "--subdomains", 16)
    limits = [r for r in results if r["diffusion"] == 0 and r["coarse_space"] == "spectral"]
    assert len(limits) == 4 and all(r["converged"] for r in results)
    for limit in limits:
        same = {name: limit[name] for name in ("scheme", "options")}
        near = pick([r for r in results if r["diffusion"] > 0], **same)
        assert abs(limit["iterations"] - near["iterations"]) <= 2


def test_the_eigenvalues_decay_from_the_constants_infinite_one(demo):
    (result,) = demo("eigenfunctions")
    values = result["eigenvalues"]
    assert values[0] > 1e6 and values == sorted(values, reverse=True) and values[-1] < values[1] / 5


def test_hemkers_layer_is_a_little_smeared_on_a_coarse_mesh(demo):
    (result,) = demo("hemker")
    assert 0.0723 < result["width"] < 1.5 * 0.0723


def test_eriksson_johnson_converges_at_second_order(demo):
    results = demo("eriksson_johnson")
    assert math.log2(pick(results, n=32)["error"] / pick(results, n=64)["error"]) > 1.8


def test_a_sweep_resumes_and_never_reuses_other_parameters(demo, capsys):
    flags = "--subdomains", 4, "--peclet", 10, "--n", 16
    assert demo("peclet", *flags, "--saved") == []
    assert "not run" in capsys.readouterr().out
    first = demo("peclet", *flags)
    assert demo("peclet", *flags) == first  # a second solve would have other times
    assert len(demo("peclet", *flags, "--eigensolver", "mixed")) == 2


def test_a_failure_is_recorded(demo, capsys):
    (result,) = demo("peclet", "--subdomains", 4, "--peclet", 10, "--n", 16)
    sweep = importlib.import_module("sweep")
    runner = sweep.Sweep("short", sweep.flags("", subdomains=(int, ""), peclet=(float, "")))
    options = cd.Options(**result["options"])
    short = runner.run(sweep.Case("checkerboard", result["data"], options, max_iterations=1))
    assert short["status"] == "not converged" and short["iterations"] == 1


def test_the_pipe_demo_agrees_with_itself_on_two_ranks(tmp_path):
    flags = "--h", 0.7, "--subdomains", 8, "--output", tmp_path
    process = run_python(ROOT / "demos" / "pipes_demo.py", "--paper", *flags, ranks=2)
    assert process.returncode == 0, process.stderr
    (line,) = (line for line in process.stdout.splitlines() if line.startswith("distance"))
    assert max(map(float, line.split()[-3:])) < 1e-6
    assert (tmp_path / "pipes.pvd").exists() and (tmp_path / "pipes_solution.png").exists()
