"""Time cdmsgfem and its peers on more ranks than there are cores, along the critical path.

    python benchmarks/many_ranks.py [case ...] [--ranks 2 4 8 16]
    python benchmarks/many_ranks.py --weak --ranks 2 8 16

critical_path.c says what that clock counts. It needs Linux and MPICH, as conda-forge has it. Each
rank takes 0.3 GB before it has any data.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

from mpi4py import MPI  # noqa: F401  # it loads the library that the clock is linked to

import capped
import psutil
from chart import label
from peers import ACCEPTED

# The scale of each case, and its best peers on many ranks.
CASES = {
    "checkerboard": (0.25, ("asm:12:6",)),
    "pipes": (0.5, ("asm:6:6",)),
    "inclusions": (2.0, ("boomer:aggressive",)),
    "lenses": (1.0, ("p-multigrid",)),
}
# For weak scaling, the scale on each rank: about 16,000 unknowns. Both flows have closed
# streamlines, and all but the first a contrast of 10⁴ or more.
WEAK = {"rotating": 0.015, "contrast": 0.032, "vortex": 0.048, "inclusions": 0.058}


def build_clock(folder: Path) -> Path:
    """Compile the clock against the MPI library that mpi4py uses."""
    mapped = (Path(region.path) for region in psutil.Process().memory_maps())
    mpi = next(path for path in mapped if path.name.startswith("libmpi.so"))
    clock, source = folder / "critical_path.so", Path(__file__).with_name("critical_path.c")
    flags = [
        "-O2",
        "-shared",
        "-fPIC",
        f"-I{mpi.parent.parent}/include",
        f"-Wl,-rpath,{mpi.parent}",
    ]
    subprocess.run(["cc", *flags, source, mpi, "-o", clock], check=True)
    return clock


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="case", help=f"of {', '.join(CASES)}")
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4, 8, 16])
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the unknowns")
    parser.add_argument("--peers", nargs="*", help="on the most ranks; cdmsgfem:msgfem is ours")
    parser.add_argument(
        "--weak", action="store_true", help="grow the problem with the ranks, and race MS-GFEM"
    )
    parser.add_argument("--seconds", type=float, default=60, help="the cap on each, by the wall")
    parser.add_argument("--gigabytes", type=float, default=11, help="the cap on memory")
    parser.add_argument("--output", type=Path, default=Path("results/many_ranks.json"))
    args, rows = parser.parse_args(), []
    args.output.parent.mkdir(parents=True, exist_ok=True)
    print("| Case | Solver | Ranks | Seconds | Iterations | GB | Method |\n" + "|---" * 7 + "|")
    for case in args.cases or (WEAK if args.weak else CASES):
        for ranks in args.ranks:
            if args.weak:
                scale, rivals = WEAK[case] * ranks, ("cdmsgfem:msgfem",)
            else:
                scale, peers = CASES[case]
                rivals = (peers if args.peers is None else args.peers) * (ranks == max(args.ranks))
            with tempfile.TemporaryDirectory() as name:
                clock = build_clock(folder := Path(name))
                for solver in ("cdmsgfem", *rivals):
                    command = [case, str(scale * args.scale), solver]
                    row = capped.run(command, folder, ranks, args.seconds, args.gigabytes, clock)
                    if not row.get("converged", row.get("residual", 0) <= ACCEPTED):
                        row["failure"] = f"residual {row['residual']:.1e}"
                    rows.append(row := {"case": case, "solver": solver, "ranks": ranks} | row)
                    print(f"| {case} | {label(row)} | {ranks} | {figures(row)} |", flush=True)
                    args.output.write_text(json.dumps(rows, indent=1))


def figures(row: dict) -> str:
    if "failure" in row:
        return f"{row['failure']} | | |"
    numbers = f"{row['seconds']:.2f} | {row['iterations']} | {row['gigabytes']:.2f}"
    return f"{numbers} | {row.get('method', '')}"


if __name__ == "__main__":
    main()
