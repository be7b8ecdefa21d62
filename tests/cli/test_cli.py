"""The commands, called in this process."""

import json
from dataclasses import fields

import gmsh
import numpy as np
import pytest
from result_files import read_vtu

import cdmsgfem as cd
from cdmsgfem.cli import data
from cdmsgfem.cli.arguments import CASES
from cdmsgfem.cli.main import main
from cdmsgfem.results.solution import Solution

SMALL = ["run", "checkerboard", "--n", "16"]
REPORT = cd.Report(True, 1, 0.0, (1.0, 0.0), 1, 1, 0, 0.0, 0.0, {})


@pytest.fixture(scope="module")
def mesh_file(tmp_path_factory):
    """The unit square in two halves, whose top and bottom have no names."""
    path = tmp_path_factory.mktemp("mesh") / "two halves.msh"
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.15)
        occ = gmsh.model.occ
        occ.fragment(*([(2, occ.addRectangle(x, 0, 0, 0.5, 1))] for x in (0, 0.5)))
        occ.synchronize()
        for dim, left, right, tag, name in [
            (2, 0, 0.5, 1, "soft clay"),
            (2, 0.5, 1, 2, "grès"),
            (1, 0, 0, 3, "entrée gauche"),
            (1, 1, 1, 4, "right"),
        ]:
            found = gmsh.model.getEntitiesInBoundingBox(left - 0.1, -1, -1, right + 0.1, 2, 1, dim)
            gmsh.model.addPhysicalGroup(dim, [entity for _, entity in found], tag, name)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return str(path)


@pytest.fixture
def calls(monkeypatch):
    """The arguments that reach the solver, which is not run."""
    recorded = []

    def record(pde, **settings):
        recorded.append((pde, settings))
        return Solution(None, REPORT)

    monkeypatch.setattr(cd, "solve", record)
    return recorded


def test_info_lists_the_groups(mesh_file, capfd):
    assert main(["info", mesh_file]) == 0
    assert "entrée gauche" in capfd.readouterr().out
    assert main(["info", "--json", mesh_file]) == 0
    regions = json.loads(capfd.readouterr().out)["regions"]
    measures = {region["name"]: region["measure"] for region in regions}
    assert measures == pytest.approx({"soft clay": 0.5, "grès": 0.5})


def test_two_materials_give_the_exact_kinked_solution(mesh_file, tmp_path, capfd):
    # u' is −3/2 where A = 1 and −1/2 where A = 3.
    words = ["solve", mesh_file, "--diffusion", "grès=3", "--diffusion", "1", "--velocity", "0"]
    words += ["--dirichlet", "entrée gauche=-(x<=0)", "--dirichlet", "4=−2", "--rtol", "1E-11"]
    words += ["--output", str(tmp_path / "u.vtu"), "--plot", str(tmp_path / "u.png"), "--json"]
    assert main(words) == 0
    report = json.loads(capfd.readouterr().out)
    assert list(report) == [field.name for field in fields(cd.Report)]
    assert report["converged"] is True
    result = read_vtu(tmp_path / "u.vtu")
    exact = np.interp(result["Points"][:, 0], [0, 0.5, 1], [-1, -1.75, -2])
    np.testing.assert_allclose(result["u"][:, 0], exact, atol=1e-8)
    assert (tmp_path / "u.png").read_bytes().startswith(b"\x89PNG")


def test_a_nameless_value_holds_where_no_other_does(mesh_file, tmp_path):
    # u = x + y. The nameless value is right only on the bottom, which has no name.
    words = ["solve", mesh_file, "--diffusion", "1", "--dirichlet", "3=y", "--dirichlet", "x"]
    words += ["--flux", "right=-1", "--flux", "y>=1=-1", "-o", str(tmp_path / "u.vtu")]
    assert main([*words, "--rtol", "1e-11"]) == 0
    result = read_vtu(tmp_path / "u.vtu")
    np.testing.assert_allclose(result["u"][:, 0], result["Points"].sum(axis=1), atol=1e-8)


def test_no_convergence_reports_and_keeps_the_earlier_file(tmp_path, capfd):
    (tmp_path / "u.vtu").write_text("earlier")
    words = ["--subdomains", "4", "--max-iterations", "1", "--coarse-space", "none", "--json"]
    assert main([*SMALL, *words, "--output", str(tmp_path / "u.vtu")]) == 1
    out, err = capfd.readouterr()
    assert json.loads(out)["converged"] is False
    assert err.startswith("cdmsgfem: error: ")
    assert (tmp_path / "u.vtu").read_text() == "earlier"


@pytest.mark.parametrize(
    ("word", "where", "value"),
    [
        ("-1", None, -1),
        ("1<=2", None, 1),
        ("1==2", None, 0),
        ("left wall = 2>=1", "left wall", 1),
        ("u=0 wall=-2", "u=0 wall", -2),
        ("x==0=1!=1", "x==0", 0),
    ],
)
def test_names_are_split_from_values(word, where, value):
    entry = data.read_entry("dirichlet", word)
    assert (entry.where, entry.formula.value) == (where, value)


def test_flags_reach_the_solver(calls):
    chosen = {
        "subdomains": 3,
        "partition": "boxes",
        "overlap": 4,
        "oversampling": 0,
        "eigenvectors": 5,
        "energy": "matrix",
        "eigensolver": "mixed",
        "local_solver": "ilu",
        "iteration": "richardson",
        "stop": "preconditioned",
    }
    settings = {"scheme": "supg", "degree": 2, "penalty": 5.5, "rtol": 1e-3, "max_iterations": 7}
    words = [f"--{name}={value}" for name, value in (chosen | settings).items()]
    assert main([*SMALL, *words]) == 0
    assert main([*SMALL, "--paper", "--threshold", "1/2"]) == 0
    assert main([*SMALL, "--paper", "--coarse-space", "pou"]) == 0
    assert [given for _, given in calls] == [
        settings | {"options": cd.Options(**chosen)},
        {"options": cd.Options.paper(threshold=0.5)},
        {"options": cd.Options.paper(coarse_space="pou")},
    ]
    assert calls[0][0].mesh.topology.index_map(2).size_global == 16 * 16


def test_a_warning_is_one_line(calls, capfd):
    assert main([*SMALL, "--velocity", "-1,0.5"]) == 0
    (line,) = capfd.readouterr().err.splitlines()
    assert line.startswith("cdmsgfem: warning: velocity: there is inflow")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "required"),
        ("run nothing", "checkerboard"),
        ("run pipes --n 3", "unrecognized"),
        ("run pipes --a-min 0,5", "decimal comma"),
        ("run pipes --h -1", "h must be"),
        ("run pipes --subdomains 2.5", "whole number"),
        ("run pipes --rtol 0", "--rtol must be"),
        ("run pipes --threshold 1 --eigenvectors 2", "give one"),
        ("run pipes --output MESH/u.pvd", "cannot be written"),
        ("run pipes --plot u.doc", "end it in .png"),
        ("run checkerboard --n 4 --output u.xdmf", "use .vtu"),
        ("info absent.msh", "absent.msh"),
        ("solve MESH", "--diffusion"),
        ("solve absent.msh --diffusion 1 --source 2x", "--source '2x'"),
        ("solve m.xdmf --diffusion 1 --output ./m.xdmf", "the mesh itself"),
        ("solve MESH --diffusion =1", "no name"),
        ("solve MESH --diffusion 1 --velocity 0,5,1", "decimal comma"),
        ("solve MESH --diffusion grès=1", "soft clay"),
        ("solve MESH --diffusion -1", "negative"),
        ("solve MESH --diffusion 1 --dirichlet top=1", "'right'"),
        ("solve MESH --diffusion 1 --dirichlet x>2=1", "'x>2' matches no face"),
        ("solve MESH --diffusion 1 --source log(x-2)", "NaN"),
    ],
)
def test_a_mistake_is_one_line_before_the_solve(words, cause, mesh_file, calls, capfd):
    assert main([word.replace("MESH", mesh_file) for word in words.split()]) == 2
    out, err = capfd.readouterr()
    assert (out, calls, err.count("\n")) == ("", [], 1)
    assert err.startswith("cdmsgfem: error: ")
    assert cause in err


@pytest.mark.parametrize("case", CASES)
def test_help_lists_every_option(case, capfd):
    assert main(["run", case, "--help"]) == 0
    text = capfd.readouterr().out
    assert all(f"--{field.name.replace('_', '-')} " in text for field in fields(cd.Options))


def test_json_has_no_nan(monkeypatch, capfd):
    def fail(pde, **settings):
        report = cd.Report(False, np.int32(1), np.nan, (1.0, np.inf), 1, 1, 0, 0.0, 0.0, {})
        raise cd.ConvergenceError("diverged", report)

    monkeypatch.setattr(cd, "solve", fail)
    assert main([*SMALL, "--json"]) == 1
    report = json.loads(capfd.readouterr().out)
    assert (report["iterations"], report["residual"], report["history"]) == (1, None, [1.0, None])


def test_wells_and_bounds_reach_the_run(mesh_file, capfd):
    """The pump takes what is injected, so that u rises from 0 towards 3."""
    flags = ["--diffusion", "1e4", "--well", "0.2, 0.5=2, 3", "--well", "0.8, 0.5=-2"]
    assert (
        main(
            [
                "solve",
                mesh_file,
                *flags,
                "--until",
                "1",
                "--frames",
                "1",
                "--bounds",
                "0,",
                "--json",
            ]
        )
        == 0
    )
    last = json.loads(capfd.readouterr().out)["frames"][-1]
    assert last["integral"] == pytest.approx(3 * (1 - np.exp(-2)), rel=1e-3)
    assert main(["solve", mesh_file, *flags, "--bounds", "-1, 2"]) != 0
    assert "wells takes u to 3" in capfd.readouterr().err
