"""The tutorials, as scripts and as a notebook."""

import math
import runpy
import sys

import jupytext
import nbclient
import nbformat
import pytest
from launch import ROOT

TUTORIALS = ROOT / "demos" / "tutorials"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def script(name, pictures):
        monkeypatch.chdir(tmp_path)
        names = runpy.run_path(str(TUTORIALS / name))
        assert len(list(tmp_path.glob("*.png"))) == pictures
        return names

    return script


def test_first_problem(run):
    """Far from its edge the plate has u = erfc(y / 2√(Ax))."""
    solution = run("1_first_problem.py", 1)["solution"]
    assert solution.at([(2.0, 0.2)]) == pytest.approx(math.erfc(0.5), rel=0.02)


def test_own_mesh(run, tmp_path):
    temperature = run("6_own_mesh.py", 1)["solution"].u.x.array
    assert temperature.min() == pytest.approx(0, abs=0.25)
    assert temperature.max() == pytest.approx(1, abs=0.1)
    assert (tmp_path / "fin.pvd").exists()


def test_own_form(run):
    names = run("2_own_form.py", 2)
    assert names["difference"] < 1e-5 and names["problem"].report.setup_seconds == 0


def test_groundwater(run):
    names = run("3_groundwater.py", 3)
    budget, curve = names["steps"][-1].budget(), names["curve"]
    assert budget.imbalance < 1e-6 and budget.rows["sources"][0] == pytest.approx(6e4)
    caught = budget.rows[f"well 1 at {names['well']}"][1]
    assert caught == pytest.approx(400 * 30 * sum(curve), rel=0.02) and 2e4 < caught < 6e4


def test_decay_chain(run):
    budgets = [each.budget() for each in run("5_decay_chain.py", 1)["last"].values()]
    made = [gain - loss for gain, loss in (budget.rows["rates"] for budget in budgets)]
    assert max(budget.imbalance for budget in budgets) < 1e-6
    assert made[0] < 0 < min(made[1:]) and sum(made) == pytest.approx(0, abs=1e-6 * made[1])


def test_calibration(run):
    names = run("7_calibration.py", 2)
    assert names["correlation"] > 0.95 and abs(names["Y"].x.array - names["truth"]).max() < 0.6


def test_inside_the_method_in_a_kernel(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("CDMSGFEM_PROGRESS", "1")
    notebook = jupytext.read(TUTORIALS / "4_inside_the_method.py")
    extra = [
        "from petsc4py import PETSc; assert not PETSc.Options().getAll()",
        "counts = [r.iterations for r in reports.values()]; assert counts[0] > 2 * counts[-1]",
        "assert view.eigenvalues[1] > 100 * view.eigenvalues[-1]",
        "from cdmsgfem.runtime import progress; progress.QUIET_SECONDS = 0; cd.solve(pde)",
    ]
    notebook.cells += [nbformat.v4.new_code_cell(source) for source in extra]
    client = nbclient.NotebookClient(notebook, resources={"metadata": {"path": str(tmp_path)}})
    client.create_kernel_manager().kernel_spec.argv[0] = sys.executable
    client.execute()

    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    assert sum("image/png" in data for data in shown) == 4
    assert sum("<table>" in data.get("text/html", "") for data in shown) == 2
    assert "factors" in str(notebook.cells[-1].outputs[0])


TOLERANCES = {"slotted_disk": 1e-4, "spring": 0.02}


@pytest.mark.parametrize(
    "path", sorted(TUTORIALS.parent.glob("gallery/*.py")), ids=lambda p: p.stem
)
def test_an_example_of_the_gallery_finds_its_known_value(run, path):
    names = run(path, 1)
    assert names["found"] == pytest.approx(names["known"], rel=TOLERANCES.get(path.stem, 5e-3))
    if path.stem == "slotted_disk":
        assert names["last"].range[0] >= 0 and names["last"].range[1] <= 1
    assert f"gallery/{path.name}" in (ROOT / "docs" / "gallery.md").read_text("utf-8")
