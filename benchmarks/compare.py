"""Time cdmsgfem and its peers on the same assembled matrix, to a true residual of 10⁻⁸.

    python benchmarks/compare.py [case or group ...]
    python benchmarks/compare.py --seeds 1000 30
    python benchmarks/compare.py --subdomains 64 1024 [case ...]

Start it without mpiexec: it starts every solver in processes of its own, one after another.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from pathlib import Path

import capped
from cases import CASES, GROUPS, case_of
from chart import draw, summary, table
from peers import ACCEPTED, TUNING

SERIAL = ("air",)
SHORTEST_CAP = 0.5


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "cases",
        nargs="*",
        metavar="case",
        help=f"of {', '.join([*GROUPS, *CASES])}; default standard",
    )
    parser.add_argument(
        "--seeds", type=int, nargs=2, metavar=("FIRST", "COUNT"), help="draw systems"
    )
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the unknowns")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--peers", nargs="*", help="such as amf, asm:6:3, boomer; see peers.py")
    parser.add_argument(
        "--subdomains", type=int, nargs="+", help="compare our methods, and ASM, on so many"
    )
    parser.add_argument(
        "--first", type=int, help="race only so many of a case's peers, the likely winner first"
    )
    parser.add_argument("--tune", action="store_true", help="try many settings of each peer")
    parser.add_argument("--seconds", type=float, default=400, help="the cap on each solve")
    parser.add_argument(
        "--patience", type=float, default=1.2, help="cap a peer at this multiple of the best so far"
    )
    parser.add_argument(
        "--lead", type=float, default=10, help="cap a peer at this multiple of our time"
    )
    parser.add_argument("--gigabytes", type=float, default=21, help="the cap on memory")
    parser.add_argument("--output", type=Path, default=Path("results/comparison.json"))
    parser.add_argument("--redraw", action="store_true", help="show saved results, and run nothing")
    args = parser.parse_args()
    drawn = [str(args.seeds[0] + k) for k in range(args.seeds[1])] if args.seeds else []
    names = args.cases + drawn or ["standard"]
    args.cases = [case for name in names for case in GROUPS.get(name, [name])]
    if unknown := {case for case in args.cases if not case.isdigit()} - set(CASES):
        parser.error(f"unknown case {', '.join(sorted(unknown))}")
    return args


def compare(case: str, args: argparse.Namespace) -> list[dict]:
    peers = TUNING if args.tune else case_of(case).peers if args.peers is None else args.peers
    peers = peers[: args.first]
    rows: list[dict] = []
    with tempfile.TemporaryDirectory() as folder:

        def measure(solver: str, ranks: int, seconds: float) -> dict:
            command = [case, str(args.scale), solver]
            row = capped.run(command, Path(folder), ranks, seconds, args.gigabytes)
            if not row.get("converged", row.get("residual", 0) <= ACCEPTED):
                row["failure"] = f"residual {row['residual']:.1e} after {row['seconds']:.0f} s"
            if row.get("failure", "").endswith(" s"):
                row["stopped_at"] = seconds
            rows.append({"case": case, "scale": args.scale, "solver": solver, "ranks": ranks} | row)
            print(table(rows).splitlines()[-1], flush=True)
            return row

        if "seconds" not in measure("cdmsgfem", args.ranks, args.seconds):
            return rows
        for rivals in [on_blocks(case, count) for count in args.subdomains or ()] or [peers]:
            cap = min(args.seconds, max(args.lead * rows[0]["seconds"], SHORTEST_CAP))
            for peer in rivals:
                ranks = 1 if peer in SERIAL else args.ranks
                row = measure(peer, ranks, cap)
                if peer.startswith("mumps") and ranks > 1 and row.get("failure", "").endswith("GB"):
                    row = measure(peer, 1, cap)
                if "failure" not in row and peer != "cdmsgfem:two-level":
                    cap = min(cap, max(args.patience * row["seconds"], SHORTEST_CAP))
    return rows


def on_blocks(case: str, count: int) -> list[str]:
    """Our methods on so many subdomains, and the case's ASM on the same ones."""
    ilu = next((peer for peer in case_of(case).peers if peer.startswith("asm")), "asm:1:1")
    fill, overlap = ilu.split(":")[1:]
    ours = [f"cdmsgfem:{method}:{count}" for method in ("msgfem", "schur", "schwarz")]
    return [*ours, f"asm:{fill}:{min(int(overlap), 2)}:{count}"]


def main() -> None:
    args = arguments()
    args.output.parent.mkdir(parents=True, exist_ok=True)
    runs = json.loads(args.output.read_text()) if args.output.exists() else {}
    for case in [] if args.redraw else args.cases:
        # A case is replaced whole, so that its ratios always come from one run.
        blocks = f", subdomains {args.subdomains}" if args.subdomains else ""
        runs[f"{case}, scale {args.scale:g}, {args.ranks} ranks{blocks}"] = compare(case, args)
        aside = args.output.with_suffix(".partial")
        aside.write_text(json.dumps(runs, indent=1))
        aside.replace(args.output)
    print(f"\n{table([row for rows in runs.values() for row in rows])}")
    print(f"\n{summary(list(runs.values()))}")
    draw(list(runs.values()), args.output.with_suffix(".png"))


if __name__ == "__main__":
    main()
