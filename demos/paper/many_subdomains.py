"""§5.2: over 100,000 subdomains. The rotating problem by CCFV, in boxes 8 cells wide.

Grids of a quarter and of half the size come first, to show the cost per subdomain.
"""

import show
from sweep import Case, Sweep, flags, paper_options

WIDTH = 8

args = flags(__doc__, grids=(int, "cells a side, in place of n/4, n/2 and n"))
n = args.n or (2560 if args.full else 128)
grids = args.grids or [n // 4, n // 2, n]

sweep, results, rows = Sweep("many_subdomains", args), [], []
for cells in grids:
    boxes = max(cells // WIDTH, 1) ** 2
    options = paper_options(args, subdomains=boxes, partition="boxes")
    data = {"n": cells, "a_min": 1e-6 * (2560 / cells), "tiles": 8}
    result = sweep.run(Case("rotating", data, options, 1e-8, "ccfv"))
    if result["status"] == "ok":
        result["setup_ms"] = 1e3 * result["setup_seconds"] / boxes
        result["step_ms"] = 1e3 * result["solve_seconds"] / boxes / result["iterations"]
    results.append(result)
    templates = "{seconds:.1f} s on {ranks}", "{peak_gb:.1f} GB", "{setup_ms:.2f}", "{step_ms:.4f}"
    costs = [show.entry(result, template) for template in templates]
    rows.append([f"{cells}²", f"{boxes:,}", show.entry(result), *costs, show.eigensolver(result)])

show.table(
    "Rotating, CCFV, λ = 2. The paper, by DG in 122,500 subdomains, takes 42 iterations.",
    ["Grid", "Subdomains", "Iterations / coarse dimension", "Time and ranks", "Peak memory"]
    + ["Set-up per subdomain (ms)", "An iteration per subdomain (ms)", "Eigensolver"],
    rows,
)
with show.panels(args.output / "many_subdomains.png", 2) as axes:
    counts = [result["case"]["options"]["subdomains"] for result in results]
    for ax, name, title in zip(axes, ("setup_ms", "step_ms"), ("set-up", "one step"), strict=True):
        ax.semilogx(counts, [show.value(result, name) for result in results], "o-", base=4)
        ax.set(xlabel="subdomains", ylabel="ms per subdomain", title=title, ylim=(0, None))
