"""Davidson beside the mixed eigensolver, at the paper's settings in 64 subdomains.

mpiexec -n 2 python benchmarks/eigensolvers.py [--scale 0.25] [--cases pipes]
"""

import argparse

from mpi4py import MPI

from cases import checkerboard, pipes
from worker import peak_gigabytes

import cdmsgfem as cd

CASES = {  # the problem, its settings and its tolerance
    "checkerboard": (lambda scale: checkerboard(scale / 4), {}, 1e-6),
    "pipes": (pipes, {"oversampling": 1, "eigenvectors": 2}, 1e-10),
}
PATHS = [("davidson", "matrix"), ("davidson", "form"), ("mixed", "form")]


def rows(case, scale):
    build, settings, rtol = CASES[case]
    pde, reports = build(scale), []
    for eigensolver, energy in PATHS:
        options = cd.Options.paper(
            subdomains=64, eigensolver=eigensolver, energy=energy, **settings
        )
        reports.append((cd.solve(pde, options=options, rtol=rtol).report, peak_gigabytes()))
    mixed = reports[-1][0].timings["eigensolves"]
    for path, (report, gigabytes) in zip(PATHS, reports, strict=True):
        seconds = report.timings["eigensolves"]
        yield (
            f"| {case}, {report.unknowns:,} | {', '.join(path)} | {report.coarse_dimension:,} "
            f"| {report.iterations} | {seconds:.1f} | {mixed / seconds:.1f} "
            f"| {report.setup_seconds + report.solve_seconds:.1f} | {gigabytes:.1f} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the unknowns")
    args = parser.parse_args()
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *_, **__: None
    say(
        "| Case | Eigensolver, energy | Vectors | Iterations | Eigensolves (s) | Mixed / this "
        "| Total (s) | Peak GB so far |\n" + "|---" * 8 + "|"
    )
    for case in args.cases:
        say(*rows(case, args.scale), sep="\n", flush=True)


if __name__ == "__main__":
    main()
