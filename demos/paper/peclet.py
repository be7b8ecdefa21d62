"""§5.1: iterations and coarse dimension over the grid Péclet number h / a_min and subdomains."""

import show
from sweep import Case, Sweep, flags, paper_options

PAPER_AT_PECLET_100 = {4: 7, 8: 9, 16: 9, 32: 10, 64: 12, 128: 13, 256: 13}

args = flags(__doc__, subdomains=(int, "rows"), peclet=(float, "grid Péclet numbers"))
n = args.n or (1000 if args.full else 48)
counts = args.subdomains or ([16, 64, 256] if args.whole else [4, 16])
numbers = args.peclet or ([1e1, 1e2, 1e3, 1e4, 1e5] if args.whole else [1e1, 1e3, 1e5])

sweep, results = Sweep("peclet", args), {}
for count in counts:
    options = paper_options(args, subdomains=count)
    results[count] = [
        sweep.run(Case("checkerboard", {"n": n, "a_min": 1 / (n * number)}, options, 1e-6))
        for number in numbers
    ]

show.table(
    f"Checkerboard {n}², DG, λ = 2: iterations / coarse dimension.",
    ["Subdomains", *(f"Pe = {pe:g}" for pe in numbers), "Paper (1000², Pe = 100)", "Eigensolver"],
    [
        [count, *map(show.entry, row), PAPER_AT_PECLET_100.get(count, "–")]
        + [show.eigensolver(row[0])]
        for count, row in results.items()
    ],
)
with show.panels(args.output / "peclet.png", 2) as axes:
    for ax, name in zip(axes, ("iterations", "coarse_dimension"), strict=True):
        for count, row in results.items():
            figures = [show.value(result, name) for result in row]
            ax.semilogx(numbers, figures, "o-", label=f"{count} subdomains")
        ax.set(xlabel="grid Péclet number", ylabel=name.replace("_", " "), ylim=(0, None))
