"""§5.4: the limit of pure transport, for DG and CCFV, by both eigensolvers and by one level.

The diffusions are those of the 600² grid. On another grid they are scaled with the cell size.
"""

from itertools import product

import show
from sweep import Case, Sweep, flags, paper_options

METHODS = ("davidson", "mixed", "one-level")

args = flags(
    __doc__,
    subdomains=(int, "rows"),
    schemes=(("dg", "ccfv"), "rows"),
    diffusions=(float, "columns"),
)
n = args.n or (600 if args.full else 32)
counts = args.subdomains or ([16, 64] if args.whole else [64])
schemes = args.schemes or ["dg", "ccfv"]
diffusions = args.diffusions or ([1e-3, 1e-5, 1e-7, 0.0] if args.whole else [1e-7, 0.0])
methods = (args.eigensolver, "one-level") if args.eigensolver else METHODS

sweep = Sweep("transport", args)
results = {row: [] for row in product(schemes, counts, methods)}
for diffusion, (scheme, count, method) in product(diffusions, results):
    if method == "one-level":
        options = paper_options(args, subdomains=count, coarse_space="none")
    else:
        options = paper_options(args, method, subdomains=count, threshold=0.5)
    case = Case("transport", {"n": n, "diffusion": diffusion * (600 / n)}, options, 1e-10, scheme)
    results[scheme, count, method].append(sweep.run(case))

show.table(
    f"Transport {n}², λ = 0.5: iterations / coarse dimension. In the paper, on 600², the "
    "iterations stay bounded and the coarse dimension saturates.",
    ["Scheme", "Subdomains", "Eigensolver", *(f"A = {A * 600 / n:.3g}" for A in diffusions)],
    [
        [scheme.upper(), count, "one level" if method == "one-level" else show.eigensolver(row[0])]
        + list(map(show.entry, row))
        for (scheme, count, method), row in results.items()
    ],
)
for scheme in schemes:
    with show.panels(args.output / f"transport_{scheme}.png", 2) as axes:
        for ax, name in zip(axes, ("iterations", "coarse_dimension"), strict=True):
            for (k, count), method in product(enumerate(counts), methods):
                style = f"C{k}" + ("o-", "x--", "s:")[METHODS.index(method)]
                figures = [show.value(result, name) for result in results[scheme, count, method]]
                ax.plot(figures, style, label=f"{count} subdomains, {method}")
            ax.set_xticks(range(len(diffusions)), [f"{A * 600 / n:.2g}" for A in diffusions])
            ax.set(xlabel="A", ylabel=name.replace("_", " "), title=scheme.upper(), ylim=(0, None))
