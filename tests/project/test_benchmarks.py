"""The comparison runs, and counts a solver only if its true residual is small."""

import json

from launch import ROOT, run_python


def test_each_peer_solves_the_same_system(tmp_path):
    output, peers = (
        tmp_path / "comparison.json",
        ["mumps", "blr:1e-5", "asm:2:1:4", "air", "cdmsgfem:schur:12"],
    )
    flags = [
        "--scale",
        0.004,
        "--patience",
        1000,
        "--lead",
        1000,
        "--output",
        output,
        "--peers",
        *peers,
    ]
    done = run_python(ROOT / "benchmarks" / "compare.py", "checkerboard", *flags)
    assert done.returncode == 0, done.stderr
    (rows,) = json.loads(output.read_text()).values()
    assert [row["solver"] for row in rows] == ["cdmsgfem", *peers]
    assert all(row["residual"] <= 1e-8 and "failure" not in row for row in rows)
    assert output.with_suffix(".png").exists()


def test_a_run_over_the_cap_on_memory_is_no_result(tmp_path):
    output = tmp_path / "comparison.json"
    flags = ["--scale", 0.004, "--gigabytes", 0.02, "--output", output]
    done = run_python(ROOT / "benchmarks" / "compare.py", "checkerboard", *flags)
    assert done.returncode == 0, done.stderr
    ((row,),) = json.loads(output.read_text()).values()
    assert row["failure"] == "over 0.02 GB" and "seconds" not in row


def test_the_hand_written_time_loop_agrees_with_evolve():
    flags = ["--unknowns", 200, "--steps", 5, "--dimensions", 2, "--scheme", "supg"]
    done = run_python(ROOT / "benchmarks" / "time_steps.py", *flags)
    assert done.returncode == 0, done.stderr
    rows = [line.split("|") for line in done.stdout.splitlines() if line.startswith("| mumps")]
    assert len(rows) == 2 and all(float(row[-2]) < 1e-6 for row in rows)


def test_the_plain_script_of_the_race_solves_our_problem(tmp_path):
    script = ROOT / "benchmarks" / "contenders.py"
    runs = [
        run_python(script, who, "tetrahedron", 8, "dg", tmp_path) for who in ("cdmsgfem", "plain")
    ]
    ours, plain = (json.loads(done.stdout)["integral"] for done in runs)
    assert abs(ours / plain - 1) < 0.01


def test_the_peer_of_several_species_takes_the_same_steps():
    done = run_python(ROOT / "benchmarks" / "species.py", "--cells", 8, "--steps", 2, "--peers", 0)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.splitlines()[-1].split("|")[-3]) < 0.2


def test_the_projection_keeps_the_coarse_problem_whole():
    done = run_python(ROOT / "benchmarks" / "projection.py", "--grids", 64, "--ranks", 10**6)
    assert done.returncode == 0, done.stderr
    count, *_, whole, coarse, projected = map(float, done.stdout.splitlines()[-1].split("|")[1:-1])
    assert count == 64 and coarse <= projected <= coarse + whole / 64 + 0.02
