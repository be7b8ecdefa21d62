"""§5.3: the pipes over four values of a_min, against other coarse spaces, multigrid and MUMPS.

As in the paper, the Schwarz methods stop on the preconditioned residual. PETSc's solvers stop on
the true one. At full size MUMPS needs about 16 GB on one rank, and more on two, so it runs only
when --methods names it.
"""

import show
from petsc4py import PETSc
from sweep import MUMPS, Case, Sweep, flags, paper_options

import cdmsgfem as cd

PEERS = {"gamg": {"pc_type": "gamg"}, "boomeramg": {"pc_type": "hypre"}, "mumps": MUMPS}
METHODS = ("ms-gfem", "pou", "one-level", *PEERS)
PAPER = {  # on 64 cores
    "ms-gfem": {1e-3: "13, 82 s", 1e-4: "13, 81 s", 1e-5: "12, 80 s", 1e-6: "13, 82 s"},
    "pou": {1e-3: "179, 71 s", 1e-4: "365, 134 s", 1e-5: "fails", 1e-6: "fails"},
    "gamg": {1e-3: "2,061, 53 s", 1e-4: "fails", 1e-5: "fails", 1e-6: "fails"},
    "boomeramg": {1e-3: "165, 5.7 s", 1e-4: "fails", 1e-5: "fails", 1e-6: "fails"},
    "mumps": dict.fromkeys((1e-3, 1e-4, 1e-5, 1e-6), "300–360 s"),
}

args = flags(__doc__, "h", methods=(METHODS, "solvers"), a_min=(float, "low diffusions"))
h = args.h or (0.1115 if args.full else 0.7)
values = args.a_min or ([1e-3, 1e-4, 1e-5, 1e-6] if args.whole else [1e-3, 1e-6])
methods = args.methods or [m for m in METHODS if m != "mumps" or h > 0.15 or args.saved]
subdomains = 64 if args.whole else 8
most = 1000 if args.whole else 100
schwarz = {
    "ms-gfem": paper_options(args, subdomains=subdomains, oversampling=1, eigenvectors=2),
    "pou": paper_options(
        args, subdomains=subdomains, coarse_space="pou", overlap=3, oversampling=0
    ),
    "one-level": paper_options(args, subdomains=subdomains, coarse_space="none", oversampling=1),
}

sweep, results, rows = Sweep("pipes", args), {}, []
for a_min in values:
    for method in methods:
        options, peer = schwarz.get(method, cd.Options()), PEERS.get(method)
        case = Case("pipes", {"h": h, "a_min": a_min}, options, 1e-10, "dg", 1, most, peer)
        if method == "boomeramg" and not PETSc.Sys.hasExternalPackage("hypre"):
            rows.append([f"{a_min:g}", method, "PETSc lacks hypre", *["–"] * 5])
            continue
        result = results[a_min, method] = sweep.run(case)
        cost = "{seconds:.1f} s ({setup_seconds:.1f} s) on {ranks}, {peak_gb:.1f} GB"
        residual = f"{result['residual']:.0e}" if "residual" in result else "–"
        rows.append(
            [f"{a_min:g}", method, show.entry(result, "{iterations}"), residual]
            + [cost.format(**result) if "setup_seconds" in result else "–"]
            + [f"{result['unknowns']:,}" if "unknowns" in result else "–"]
            + [PAPER.get(method, {}).get(a_min, "–"), show.eigensolver(result)]
        )

show.table(
    f"Pipes, h = {h:g}, {subdomains} subdomains. The paper has 2,016,256 unknowns on 64 cores.",
    ["a_min", "Method", "Iterations", "True residual", "Time (set-up), ranks, memory", "Unknowns"]
    + ["Paper", "Eigensolver"],
    rows,
)
with show.panels(args.output / "pipes.png", len(values)) as axes:
    for (a_min, method), result in results.items():
        ax, history = axes[values.index(a_min)], result.get("history", [])
        ax.semilogy(history, f"C{METHODS.index(method)}", label=method)
        ax.set_xscale("symlog", linthresh=10)
        ax.set(xlabel="iteration", ylabel="watched residual", title=f"a_min = {a_min:g}")
        ax.set(xlim=(0, most), ylim=(1e-11, 10))
