"""§5.1: the rate of GMRES over oversampling and eigenvectors, on the checkerboard in 100 boxes."""

import show
from sweep import Case, Sweep, flags, paper_options

args = flags(__doc__, oversampling=(int, "layers"), eigenvectors=(int, "counts per subdomain"))
n = args.n or (1000 if args.full else 40)
boxes = 100 if args.whole else 16
layers = args.oversampling or ([2, 4, 8] if args.whole else [1, 4])
counts = args.eigenvectors or ([4, 12, 24] if args.whole else [2, 12])
data = {"n": n, "a_min": 1 / (1000 * n)}  # the grid Péclet number h / a_min is 1000

sweep, results = Sweep("convergence_rate", args), []
for layer in layers:
    settings = {"subdomains": boxes, "partition": "boxes", "oversampling": layer}
    options = [paper_options(args, eigenvectors=count, **settings) for count in counts]
    results.append([sweep.run(Case("checkerboard", data, each, 1e-10)) for each in options])

show.table(
    f"Checkerboard {n}², {boxes} boxes: log₁₀ of the mean reduction per iteration. The paper's "
    "rates improve along both axes, to below −5.",
    ["Oversampling", *(f"{count} eigenvectors" for count in counts), "Eigensolver"],
    [
        [layer, *map(show.rate_entry, row), show.eigensolver(row[0])]
        for layer, row in zip(layers, results, strict=True)
    ],
)
with show.panels(args.output / "convergence_rate.png") as (ax,):
    rates = [[show.log_rate(result) for result in row] for row in results]
    show.heat_map(ax, rates, layers, counts, f"log₁₀ reduction per iteration, {n}²")
