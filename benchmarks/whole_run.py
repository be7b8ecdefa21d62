"""What a user waits for: whole processes, timed from their start to their end.

python benchmarks/whole_run.py [race] [first-run] [pipes] [steps] [--ranks 2] [--scale 1]

race       cdmsgfem beside the plain script of contenders.py, with everything compiled
first-run  the same on a small mesh, each from an empty cache
pipes      ``cdmsgfem run pipes`` beside its own linear solver
steps      time steps under unchanged data, beside their Krylov iterations
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CASES = [
    ("tetrahedron", 70, "supg"),
    ("hexahedron", 80, "supg"),
    ("tetrahedron", 40, "dg"),
    ("hexahedron", 44, "dg"),
]
STEPS = """
import json, time
import cdmsgfem as cd
from time_steps import blob, problem

pde = problem(3, {unknowns}, "{scheme}")
frames = cd.evolve(pde, blob, [0.0, 0.1, 0.6], dt=0.01, scheme="{scheme}")
next(frames), next(frames)  # by now the factors exist
start = time.perf_counter()
report = next(frames).report
if pde.mesh.comm.rank == 0:
    print(json.dumps([report.unknowns, time.perf_counter() - start, report.solve_seconds]))
"""


def timed(ranks, *arguments, **environment):
    """The seconds that Python takes on some ranks, and the JSON that it prints."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = [shutil.which("mpiexec", path=search), "-n", str(ranks)] * (ranks > 1)
    command, start = [*launcher, sys.executable, *map(str, arguments)], time.perf_counter()
    settings = os.environ | {"OMP_NUM_THREADS": "1", "CDMSGFEM_PROGRESS": "0"} | environment
    done = subprocess.run(command, cwd=Path(__file__).parent, env=settings, stdout=subprocess.PIPE)
    done.check_returncode()
    return time.perf_counter() - start, json.loads(done.stdout.splitlines()[-1])


def contest(ranks, cell, n, scheme, cold=False):
    """For cdmsgfem and then the plain script: the seconds, the gigabytes and ∫u."""
    rows = []
    for contender in "cdmsgfem", "plain":
        with tempfile.TemporaryDirectory() as folder:
            cache = {"XDG_CACHE_HOME": folder} if cold else {}
            seconds, out = timed(
                ranks, "contenders.py", contender, cell, n, scheme, folder, **cache
            )
        rows.append((seconds, out["gigabytes"], out["integral"]))
    return zip(*rows, strict=True)


def race(ranks, scale):
    print("| Case | Seconds | Plain | Ratio | GB | Plain | Ratio | Difference in ∫u |")
    ratios = []
    for cell, full, scheme in CASES:
        n = max(round(full * scale ** (1 / 3)), 4)
        contest(ranks, cell, min(n, 16), scheme)  # to compile
        (t, t0), (m, m0), (u, u0) = contest(ranks, cell, n, scheme)
        ratios.append(t / t0)
        print(
            f"| {cell} {n} {scheme} | {t:.1f} | {t0:.1f} | {t / t0:.2f} | {m:.2f} | {m0:.2f} "
            f"| {m / m0:.2f} | {abs(u / u0 - 1):.1%} |"
        )
    print(f"Geometric mean of the times: {statistics.geometric_mean(ratios):.2f}")


def first_run(ranks, scale):
    print("| First run | Seconds | Plain | Ratio |")
    for cell, _, scheme in CASES:
        (t, t0), _, _ = contest(ranks, cell, 10, scheme, cold=True)
        print(f"| {cell} 10 {scheme} | {t:.1f} | {t0:.1f} | {t / t0:.2f} |")


def pipes(ranks, scale):
    command = ("-m", "cdmsgfem", "run", "pipes", "--json")
    timed(ranks, *command, "--h", 0.4)  # to compile
    seconds, report = timed(ranks, *command, "--h", 0.1115 / scale ** (1 / 3))
    solver = report["setup_seconds"] + report["solve_seconds"]
    print(
        f"Pipes, {report['unknowns']:,} unknowns: {seconds:.1f} s in all, {solver:.1f} s in the "
        f"linear solver, a ratio of {seconds / solver:.1f}"
    )


def steps(ranks, scale):
    for scheme, size in ("dg", 500_000), ("supg", 200_000):
        script = STEPS.format(unknowns=scale * size, scheme=scheme)
        _, (unknowns, seconds, iterating) = timed(ranks, "-c", script)
        print(
            f"50 steps by {scheme}, {unknowns:,} unknowns: {seconds:.1f} s, of which "
            f"{iterating / seconds:.0%} in the Krylov solves"
        )


def main():
    parts = {"race": race, "first-run": first_run, "pipes": pipes, "steps": steps}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all four")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--scale", type=float, default=1.0, help="of the number of unknowns")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"{unknown.pop()} is none of {', '.join(parts)}")
    for name in arguments.parts or parts:
        parts[name](arguments.ranks, arguments.scale)


if __name__ == "__main__":
    main()
