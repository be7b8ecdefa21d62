"""The table and the picture of a comparison. Our default run comes first in each case."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

NAMES = {"mumps": "MUMPS", "gamg": "GAMG", "hypre": "BoomerAMG", "air": "PyAMG AIR"}


def label(row: dict) -> str:
    family, *variant = row["solver"].split(":")
    if family == "asm":
        return f"ASM({variant[1]}) + ILU({variant[0]})"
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


def draw(runs: list[list[dict]], path: Path) -> None:
    """One bar per solver, on one panel per case."""
    heights = [len(rows) + 1 for rows in runs]
    figure = Figure(
        figsize=(8, 0.27 * sum(heights) + 0.45 * len(runs)), dpi=110, layout="constrained"
    )
    axes = figure.subplots(len(runs), squeeze=False, height_ratios=heights).ravel()
    for ax, rows in zip(axes, runs, strict=True):
        seconds = [0 if "failure" in row else row["seconds"] for row in rows]
        colours = ["tab:blue" if row["solver"].startswith("cdmsgfem") else "0.7" for row in rows]
        names = [
            label(row) + (", serial" if row["ranks"] < rows[0]["ranks"] else "") for row in rows
        ]
        bars = ax.barh(range(len(rows)), seconds, color=colours, tick_label=names)
        notes = [
            row.get("failure") or f"{row['seconds']:.1f} s, {row['gigabytes']:.1f} GB"
            for row in rows
        ]
        ax.bar_label(bars, notes, padding=3, fontsize=9)
        ax.set(xlim=(0, 1.3 * max(seconds) or 1), ylim=(len(rows) - 0.4, -0.6), xticks=[])
        ax.set_title(
            f"{rows[0]['case']}, {rows[0].get('unknowns', 0):,} unknowns", loc="left", fontsize=10
        )
        ax.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(path)
