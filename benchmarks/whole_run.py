"""What a user waits for: whole processes, timed from their start to their end.

python benchmarks/whole_run.py [race] [first-run] [pipes] [steps] [--ranks 2] [--repeats 1]

race       cdmsgfem beside the plain script of contenders.py, with everything compiled
first-run  the same on a small mesh, each from an empty cache
pipes      ``cdmsgfem run pipes`` beside its own linear solver
steps      time steps under unchanged data, beside their linear solves and their Krylov cycles

Each figure is the median of the repeats. A linear solve is what PETSc calls KSPSolve. Its cycles
leave out the residual of the guess, and run from the first use of the preconditioner to the last
test of the true residual.
"""

import argparse
import itertools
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
from cdmsgfem.driver import solver
from time_steps import blob, problem

def cycles(*arguments, run=solver.solve):
    start, reason = time.perf_counter(), run(*arguments)
    spans.append(time.perf_counter() - start)
    return reason

spans, solver.solve = [], cycles
pde = problem(3, {unknowns}, "{scheme}")
frames = cd.evolve(pde, blob, [0.0, 4 * {dt}, 24 * {dt}], dt={dt}, scheme="{scheme}")
next(frames), next(frames), spans.clear()  # by now the factors exist
start = time.perf_counter()
report = next(frames).report
seconds = time.perf_counter() - start
shares = (report.setup_seconds + report.solve_seconds) / seconds, sum(spans) / seconds
if pde.mesh.comm.rank == 0:
    print(json.dumps([report.unknowns, report.iterations / 20, seconds / 20, *shares]))
"""


def timed(ranks, *arguments, **environment):
    """The seconds that Python takes on some ranks, and the JSON that it prints."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = [shutil.which("mpiexec", path=search), "-n", str(ranks)] * (ranks > 1)
    command, start = [*launcher, sys.executable, *map(str, arguments)], time.perf_counter()
    settings = os.environ | {"OMP_NUM_THREADS": "1", "CDMSGFEM_PROGRESS": "0"} | environment
    settings.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    done = subprocess.run(command, cwd=Path(__file__).parent, env=settings, stdout=subprocess.PIPE)
    done.check_returncode()
    return time.perf_counter() - start, json.loads(done.stdout.splitlines()[-1])


def medians(repeats, measure, *arguments):
    """The median of each of the numbers that a function returns."""
    rows = [measure(*arguments) for _ in range(repeats)]
    return map(statistics.median, zip(*rows, strict=True))


def contest(ranks, cell, n, scheme, cold=False):
    """For cdmsgfem and then the plain script: the seconds, the gigabytes and ∫u."""
    figures = []
    for contender in "cdmsgfem", "plain":
        with tempfile.TemporaryDirectory() as folder:
            cache = {"XDG_CACHE_HOME": folder} if cold else {}
            seconds, out = timed(
                ranks, "contenders.py", contender, cell, n, scheme, folder, **cache
            )
        figures += seconds, out["gigabytes"], out["integral"]
    return figures


def heading(*names):
    print("\n| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|")


def race(ranks, scale, repeats):
    heading("Case", "Seconds", "Plain", "Ratio", "GB", "Plain", "Ratio", "Difference in ∫u")
    ratios = []
    for cell, full, scheme in CASES:
        n = max(round(full * scale ** (1 / 3)), 4)
        contest(ranks, cell, min(n, 24), scheme)  # to compile, beyond the size of exact factors
        t, m, u, t0, m0, u0 = medians(repeats, contest, ranks, cell, n, scheme)
        ratios.append(t / t0)
        print(
            f"| {cell} {n} {scheme} | {t:.1f} | {t0:.1f} | {t / t0:.2f} | {m:.2f} | {m0:.2f} "
            f"| {m / m0:.2f} | {abs(u / u0 - 1):.1%} |"
        )
    print(f"\nGeometric mean of the times: {statistics.geometric_mean(ratios):.2f}")


def first_run(ranks, scale, repeats):
    heading("First run", "Seconds", "Plain", "Ratio")
    for cell, _, scheme in CASES:
        t, _, _, t0, _, _ = medians(repeats, contest, ranks, cell, 10, scheme, True)
        print(f"| {cell} 10 {scheme} | {t:.1f} | {t0:.1f} | {t / t0:.2f} |")


def pipes(ranks, scale, repeats):
    def run(h):
        seconds, report = timed(ranks, "-m", "cdmsgfem", "run", "pipes", "--json", "--h", h)
        return report["unknowns"], seconds, report["setup_seconds"] + report["solve_seconds"]

    run(0.4)  # to compile
    unknowns, seconds, solver = medians(repeats, run, 0.1115 / scale ** (1 / 3))
    heading("Case", "Unknowns", "Seconds", "In the linear solver", "Ratio")
    print(f"| pipes | {unknowns:,.0f} | {seconds:.1f} | {solver:.1f} | {seconds / solver:.1f} |")


def steps(ranks, scale, repeats):
    def run(script):
        return timed(ranks, "-c", script)[1]

    heading("One step", "dt", "Unknowns", "Iterations", "Seconds", "In solves", "In cycles")
    for (scheme, size), dt in itertools.product((("dg", 500_000), ("supg", 200_000)), (0.01, 0.1)):
        script = STEPS.format(unknowns=scale * size, scheme=scheme, dt=dt)
        unknowns, iterations, seconds, solves, cycles = medians(repeats, run, script)
        print(
            f"| {scheme} | {dt} | {unknowns:,.0f} | {iterations:.1f} | {seconds:.3f} "
            f"| {solves:.0%} | {cycles:.0%} |"
        )


def main():
    parts = {"race": race, "first-run": first_run, "pipes": pipes, "steps": steps}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all four")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--scale", type=float, default=1.0, help="of the number of unknowns")
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"{unknown.pop()} is none of {', '.join(parts)}")
    for name in arguments.parts or parts:
        parts[name](arguments.ranks, arguments.scale, arguments.repeats)


if __name__ == "__main__":
    main()
