"""Time cdmsgfem and its peers on the same assembled matrix, to a true residual of 10⁻⁸.

    python benchmarks/compare.py [case ...]

Start it without mpiexec: it starts every solver in processes of its own, one after another.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from pathlib import Path

import capped
from cases import CASES
from chart import draw, table
from peers import RTOL, TUNING

SERIAL = ("air",)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "cases", nargs="*", metavar="case", help=f"of {', '.join(CASES)}; default all"
    )
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the unknowns")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--peers", nargs="*", help="such as mumps, asm:6:3, gamg, hypre, air")
    parser.add_argument("--tune", action="store_true", help="try many settings of each peer")
    parser.add_argument("--seconds", type=float, default=400, help="the cap on each solve")
    parser.add_argument(
        "--patience", type=float, default=6, help="cap iterative peers at this multiple of our time"
    )
    parser.add_argument("--gigabytes", type=float, default=21, help="the cap on memory")
    parser.add_argument("--output", type=Path, default=Path("results/comparison.json"))
    parser.add_argument("--redraw", action="store_true", help="show saved results, and run nothing")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"unknown case {', '.join(sorted(unknown))}")
    return args


def compare(case: str, args: argparse.Namespace) -> list[dict]:
    peers = TUNING if args.tune else CASES[case].peers if args.peers is None else args.peers
    rows: list[dict] = []
    with tempfile.TemporaryDirectory() as folder:

        def measure(solver: str, ranks: int, seconds: float) -> dict:
            command = [case, str(args.scale), solver]
            row = capped.run(command, Path(folder), ranks, seconds, args.gigabytes)
            if not row.get("residual", 0) <= RTOL:
                row["failure"] = f"residual {row['residual']:.1e} after {row['seconds']:.0f} s"
            rows.append({"case": case, "scale": args.scale, "solver": solver, "ranks": ranks} | row)
            print(table(rows).splitlines()[-1], flush=True)
            return row

        ours = measure("cdmsgfem", args.ranks, args.seconds)
        for peer in peers if "seconds" in ours else ():
            unhurried = peer.startswith(("mumps", "cdmsgfem"))
            seconds = args.seconds if unhurried else max(args.patience * ours["seconds"], 5)
            ranks = 1 if peer in SERIAL else args.ranks
            row = measure(peer, ranks, min(seconds, args.seconds))
            if peer.startswith("mumps") and ranks > 1 and row.get("failure", "").endswith("GB"):
                measure(peer, 1, args.seconds)
    return rows


def main() -> None:
    args = arguments()
    args.output.parent.mkdir(parents=True, exist_ok=True)
    runs = json.loads(args.output.read_text()) if args.output.exists() else {}
    for case in [] if args.redraw else args.cases or CASES:
        # A case is replaced whole, so that its ratios always come from one run.
        runs[f"{case}, scale {args.scale:g}, {args.ranks} ranks"] = compare(case, args)
        aside = args.output.with_suffix(".partial")
        aside.write_text(json.dumps(runs, indent=1))
        aside.replace(args.output)
    print(f"\n{table([row for rows in runs.values() for row in rows])}")
    if runs:
        draw(list(runs.values()), args.output.with_suffix(".png"))


if __name__ == "__main__":
    main()
