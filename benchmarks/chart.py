"""The table and the picture of a comparison. Our default run comes first in each case."""

from __future__ import annotations

import math
import statistics
from pathlib import Path

from matplotlib.figure import Figure

NAMES = {"mumps": "MUMPS", "gamg": "GAMG", "hypre": "hypre", "air": "PyAMG AIR"}
NAMES |= {"amf": "MUMPS AMF", "blr": "MUMPS BLR", "boomer": "BoomerAMG"}


def label(row: dict) -> str:
    family, *variant = row["solver"].split(":")
    if family == "asm":
        return ", ".join([f"ASM({variant[1]}) + ILU({variant[0]})", *variant[2:]])
    return ", ".join([NAMES.get(family, family), *variant])


def table(rows: list[dict]) -> str:
    """Markdown, with our time over each peer's."""
    lines = [
        "| Case | Solver | Ranks | Seconds | Iterations | GB | Ours / this |",
        "|---" * 7 + "|",
    ]
    ours: dict = {}
    for row in rows:
        case = ""
        if row["solver"] == "cdmsgfem":
            ours, case = row, f"{row['case']}, {row.get('unknowns', 0):,}"
        figures = f"{row.get('failure')} | | |"
        if "failure" not in row:
            ratio = "" if row is ours else f"{ours['seconds'] / row['seconds']:.2f}"
            figures = (
                f"{row['seconds']:.2f} | {row['iterations']} | {row['gigabytes']:.1f} | {ratio}"
            )
        lines.append(f"| {case} | {label(row)} | {row['ranks']} | {figures} |")
    return "\n".join(lines)


def against_the_best(runs: list[list[dict]]) -> list[tuple[dict, dict]]:
    """Our default and the fastest peer. If all were stopped, that moment stands for its time."""
    pairs = []
    for ours, *others in runs:
        peers = [r for r in others if "failure" not in r and not r["solver"].startswith("cdmsgfem")]
        stopped = [row["stopped_at"] for row in others if "stopped_at" in row]
        if stopped and not peers:
            peers = [{"solver": "none finished", "seconds": min(stopped), "gigabytes": math.nan}]
        if peers and "failure" not in ours:
            pairs.append((ours, min(peers, key=lambda row: row["seconds"])))
    return pairs


def summary(runs: list[list[dict]]) -> str:
    """Markdown, with one row for each case, and the geometric mean of the ratios."""
    lines = [
        "| Case | Unknowns | Seconds | GB | Best peer | Seconds | GB | Ratio | Steps | Method |",
        "|---" * 10 + "|",
    ]
    ratios = []
    for ours, peer in against_the_best(runs):
        ratios.append(ours["seconds"] / peer["seconds"])
        figures = [f"{row['seconds']:.2f} | {row['gigabytes']:.1f}" for row in (ours, peer)]
        lines.append(
            f"| {ours['case']} | {ours['unknowns']:,} | {figures[0]} | {label(peer)} "
            f"| {figures[1]} | {ratios[-1]:.2f} | {ours['iterations']} | {ours['method']} |"
        )
    mean = (
        ratios
        and f"\n\nGeometric mean {statistics.geometric_mean(ratios):.2f}, worst {max(ratios):.2f}"
    )
    return "\n".join(lines) + (mean or "")


def draw(runs: list[list[dict]], path: Path) -> None:
    """One bar for each case: our time over the best peer's."""
    pairs = against_the_best(runs)
    ratios = [ours["seconds"] / peer["seconds"] for ours, peer in pairs]
    figure = Figure(figsize=(8, 0.3 * len(pairs) + 0.9), dpi=110, layout="constrained")
    ax = figure.subplots()
    names = [f"{ours['case']}, {ours['unknowns'] / 1e6:.2f}M" for ours, _ in pairs]
    colours = ["tab:blue" if ratio <= 1 else "tab:red" for ratio in ratios]
    bars = ax.barh(range(len(pairs)), ratios, color=colours, tick_label=names)
    notes = [
        f"{ratio:.2f} of {label(peer)}" for ratio, (_, peer) in zip(ratios, pairs, strict=True)
    ]
    ax.bar_label(bars, notes, padding=3, fontsize=9, bbox={"color": "white", "pad": 1})
    ax.axvline(1, color="0.4", linewidth=1, zorder=0)
    ax.set(xlim=(0, 1.45 * max([1, *ratios])), xlabel="our time over the best peer's")
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path)
