"""§5.2: the rotating, indefinite problem with three thresholds, against the PoU coarse space.

The paper's grid is 5120² with 32 × 32 tiles. Ours is smaller, with 8 × 8 tiles, and its boxes are
as many cells wide as the paper's.
"""

import show
from sweep import Case, Sweep, flags, paper_options

METHODS = ("2", "1", "0.5", "pou")
BOXES_A_SIDE = {41: 125, 29: 175, 20: 250, 15: 350}  # in the paper, by their width in cells
PAPER = {
    41: ["23 / 0.12", "19 / 0.19", "10 / 0.41", "over 1000"],
    29: ["28 / 0.18", "23 / 0.28", "10 / 0.56", "over 1000"],
    20: ["35 / 0.25", "30 / 0.41", "13 / 0.80", "over 1000"],
    15: ["42 / 0.39", "36 / 0.55", "17 / 1.08", "over 1000"],
}

args = flags(
    __doc__,
    widths=(tuple(map(str, PAPER)), "of the boxes, in cells"),
    methods=(METHODS, "thresholds, or the PoU coarse space"),
)
n = args.n or (1280 if args.full else 64)
widths = list(map(int, args.widths or (PAPER if args.whole else [15])))
methods = args.methods or METHODS
data = {"n": n, "a_min": 1e-6 * (1280 / n), "tiles": 8}

sweep, results, rows = Sweep("rotating", args), {}, []
for width in widths:
    side = max(round(n * BOXES_A_SIDE[width] / 5120), 1)
    for method in methods:
        space = {"coarse_space": "pou"} if method == "pou" else {"threshold": float(method)}
        options = paper_options(args, subdomains=side**2, partition="boxes", **space)
        result = sweep.run(Case("rotating", data, options, 1e-8))
        label = "PoU" if method == "pou" else f"λ = {method}"
        results[width, label] = result
        rows.append(
            [f"{side} × {side}", width, label, show.entry(result, "{iterations} / {percent:.2f}")]
            + [PAPER[width][METHODS.index(method)]]
            + [show.entry(result, "{residual:.0e}, {seconds:.0f} s, {peak_gb:.1f} GB")]
            + [show.eigensolver(result)]
        )

show.table(
    f"Rotating {n}² (the paper: 5120²): iterations / coarse dimension in % of the unknowns.",
    ["Boxes", "Width", "Coarse space", "Here", "Paper", "True residual, cost", "Eigensolver"],
    rows,
)
with show.panels(args.output / "rotating.png", len(widths)) as axes:
    for (width, label), result in results.items():
        ax = axes[widths.index(width)]
        ax.semilogy(result.get("history", []), label=label)
        ax.set(xlabel="iteration", ylabel="preconditioned residual", title=f"{width} cells wide")
