"""Table files, restarts and the totals of each frame, on the command line."""

import json
import re
from pathlib import Path

import meshio
import numpy as np
import pytest

import cdmsgfem as cd
from cdmsgfem.cli import data
from cdmsgfem.cli.main import main

pytestmark = pytest.mark.mpi
ROD = ["solve", "rod.vtu", "--diffusion", "1", "--scheme", "ccfv"]
SPILL = "t;rate\n0;0\n0,301;100\n0,311;0\n"


@pytest.fixture(autouse=True)
def files(comm, shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    if comm.rank == 0:
        points, lines = np.outer(np.linspace(0, 1, 7), [1, 0, 0]), np.arange(6)[:, None] + [0, 1]
        meshio.write_points_cells("rod.vtu", points, [("line", lines)])
        Path("spill.csv").write_text(SPILL)
        Path("q.csv").write_text("date,q\n01/02/24,1\n02/02/24,-9999\n03/02/24,3\n")
        Path("c.csv").write_text("date,c\n2024-02-02,0\n2024-02-03,2\n")
        Path("field data").mkdir()
        for name in "a.csv", "Well-2.log", "field data/no suffix", "7":
            Path(name).write_text("t,q,NO3 (mg/L)\n0,2,10\n2,6,30\n")
    comm.barrier()


@pytest.fixture
def run(comm, capfd):
    def printed(words, status=0):
        assert main([*ROD, *words.split()]) == status
        return comm.bcast(capfd.readouterr()[status > 0])

    return printed


@pytest.mark.parametrize(
    ("argument", "text", "value"),
    [
        ("source", "a.csv:q", 4),
        ("source", "a.csv:2:steps", 10),
        ("source", "field data/no suffix:q", 4),
        ("source", "-Well-2.log:q/2 + 1/a.csv:q", -1.75),
        ("source", "np.sqrt(./a.csv:q) * 'a.csv:NO3 (mg/L)'", 40),
        ("source", "7 + 0*t", 7),
        ("velocity", "a.csv:1, 0", [4, 0]),
        ("diffusion", "1, 0; 0, a.csv:q", [[1, 0], [0, 4]]),
    ],
)
def test_a_table_stands_for_any_scalar(argument, text, value):
    formula = data.read_entry(argument, text, timed=True).formula
    assert formula.value(np.zeros((3, 1)), 1.0)[..., 0].tolist() == value


@pytest.mark.parametrize(
    "flag", ["--source spill.csv", "--point-source 0.4=spill.csv", "--flux x<0.01=-spill.csv"]
)
def test_every_frame_has_its_totals(run, flag):
    result = json.loads(run(f"{flag}:steps --until 1 --frames 4 --dt 1 --budget --json"))
    frames, gained = result["frames"], [0, 0, 1, 1, 1]
    assert [frame["time"] for frame in frames] == [0, 0.25, 0.5, 0.75, 1]
    assert [frame["integral"] for frame in frames] == pytest.approx(gained)
    stored = [frame["budget"]["terms"]["storage"] for frame in frames]
    assert [term["out"] - term["in"] for term in stored] == pytest.approx(gained)


def test_dated_tables_take_one_calendar(run):
    words = "--source q.csv:steps*c.csv:steps --until 72 --frames 1 --dt 72 --json"
    for flags, cause in {
        "--table-date-order q.csv=dmy": "--table-date-order dmy or --table-date-order mdy",
        "--table-gaps skip": "line 3: -9999 is a usual code .* with --table-gaps skip",
        "--table-start 2024-02-01 --table-unit h": "the same --table-start and --table-unit",
    }.items():
        assert re.search(cause, run(words, status=2))
        words += f" {flags}"
    assert "--table-unit must be" in run(f"{words} --table-unit c.csv=week", status=2)
    assert "applies to no table" in run(f"{words} --table-time a.csv=t", status=2)
    assert json.loads(run(words))["frames"][-1]["integral"] == pytest.approx(3 * 2 * 24)


def test_the_totals_are_printed(run):
    lines = [line.split() for line in run("--source 2 --until 1 --frames 2 --budget").splitlines()]
    top = next(k for k, line in enumerate(lines) if line[:2] == ["t", "integral"])
    assert [line[:4] for line in lines[top + 2 : top + 4]] == [["0.5", *"111"], [*"1222"]]
    assert "sources" in lines[top]


def test_a_restart_keeps_the_frames_and_the_probes(run):
    common = "--source 2*t -o u.pvd --probe 0.4 --probe-csv p.csv --frames 2 --dt 2"
    run(f"{common} --until 2")
    run(f"{common} --initial u.pvd --until 4")
    assert cd.frame_times("u.pvd") == [0, 1, 2, 3, 4]
    run(f"{common} --initial u.pvd --start 3 --until 7")
    t = np.array([0, 1, 2, 3, 5, 7])
    assert cd.frame_times("u.pvd") == t.tolist()
    assert np.loadtxt("p.csv", delimiter=",", skiprows=1) == pytest.approx(np.c_[t, t**2])


def test_mistakes_lose_nothing(run):
    run("--until 1 --frames 1 -o u.pvd --probe 0.4 --probe-csv p.csv")
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    for words, cause in {
        "--source spill.csv": "needs --until",
        "--until 1 --source absent.csv": "'absent.csv': it cannot be read",
        "--until 1 --source absent/spill.csv": "'absent/spill.csv': it cannot be read",
        "--until 1 --robin 1,a.csv": "--robin: The table 'a.csv': it has several columns",
        "--until 1 --source spill.csv --probe 0.4 --probe-csv ./spill.csv": "an input of this run",
        "--initial u.pvd": "--initial needs --until",
        "--initial u.pvd --until 1 -o u.pvd": "later than t = 1, the last frame",
        "--initial u.pvd --until 2 --start 0.5 -o u.pvd": "no frame at t = 0.5",
        "--initial u.pvd --initial 0 --until 2": "give no other",
        "--initial u.pvd --until 2 -o u_0.vtu": "would destroy frames of the time series",
        "--initial u.pvd --until 2 -o u.pvd --probe 0.9 --probe-csv p.csv": "other columns",
    }.items():
        assert cause in run(words, status=2)
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before
