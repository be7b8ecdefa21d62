"""§5.1: the table of schemes, on the checkerboard at grid Péclet number 100.

At full size the rows of 64 and 256 subdomains use the mixed eigensolver, and the others Davidson,
unless --eigensolver names one for all.
"""

import warnings

import show
from sweep import Case, Sweep, flags, paper_options

COLUMNS = {"dg": ("dg", 2.0), "ccfv": ("ccfv", 2.0), "cg": ("cg", 2.0), "cg-0.5": ("cg", 0.5)}
PAPER = {  # iterations and coarse dimension in per cent, for each column
    4: [(7, 0.003), (9, 0.006), (36, 0.006), (11, 0.097)],
    8: [(9, 0.005), (10, 0.013), (48, 0.011), (15, 0.147)],
    16: [(9, 0.011), (11, 0.021), (39, 0.020), (19, 0.224)],
    32: [(10, 0.018), (12, 0.031), (54, 0.028), (14, 0.409)],
    64: [(12, 0.028), (13, 0.048), (63, 0.045), (16, 0.545)],
    128: [(13, 0.045), (13, 0.075), (92, 0.070), (24, 0.810)],
    256: [(13, 0.068), (13, 0.114), (100, 0.102), (26, 1.202)],
}

args = flags(__doc__, subdomains=(int, "rows"), columns=(tuple(COLUMNS), "schemes"))
n = args.n or (1000 if args.full else 48)
counts = args.subdomains or (list(PAPER) if args.whole else [4, 16])
columns = args.columns or list(COLUMNS)
data = {"n": n, "a_min": 1 / (100 * n)}
warnings.filterwarnings("ignore", ".*Péclet")  # CG is unstabilised on purpose

sweep, results, rows = Sweep("schemes", args), {}, []
for count in counts:
    eigensolver = args.eigensolver or ("mixed" if count in (64, 256) else "davidson")
    published = dict(zip(COLUMNS, PAPER.get(count, []), strict=False))
    row = [count]
    for column in columns:
        scheme, threshold = COLUMNS[column]
        options = paper_options(args, eigensolver, subdomains=count, threshold=threshold)
        result = results[count, column] = sweep.run(
            Case("checkerboard", data, options, 1e-6, scheme)
        )
        row.append(show.entry(result, "{iterations} / {percent:.3f}"))
        row.append("{} / {:.3f}".format(*published[column]) if published else "–")
    rows.append([*row, show.eigensolver(result)])

labels = {name: f"{scheme.upper()}, λ = {bound:g}" for name, (scheme, bound) in COLUMNS.items()}
show.table(
    f"Checkerboard {n}² (the paper: 1000²): iterations / coarse dimension in % of the unknowns.",
    ["Subdomains", *(text for name in columns for text in (labels[name], "Paper")), "Eigensolver"],
    rows,
)
with show.panels(args.output / "schemes.png") as (ax,):
    for column in columns:
        k = list(COLUMNS).index(column)
        ours = [show.value(results[count, column]) for count in counts]
        ax.semilogx(counts, ours, f"C{k}o-", base=2, label=labels[column])
        ax.plot(list(PAPER), [row[k][0] for row in PAPER.values()], f"C{k}:")
    ax.set(xlabel="subdomains", ylabel="iterations", title=f"{n}²; dotted: the paper, 1000²")
