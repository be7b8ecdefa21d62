"""MS-GFEM without GMRES: as a one-shot approximation, and in Richardson's iteration.

The problem is the checkerboard at grid Péclet number 100. The one-shot error is measured against
a direct solve, in the Euclidean norm of the coefficients.
"""

import dataclasses
import functools
import math

import numpy as np
import show
from sweep import MUMPS, Case, Result, Sweep, flags, paper_options, solve

import cdmsgfem as cd

args = flags(__doc__, oversampling=(int, "layers"), eigenvectors=(int, "counts per subdomain"))
n = args.n or (256 if args.full else 40)
layers = args.oversampling or ([2, 4, 8, 16] if args.whole else [1, 4])
counts = args.eigenvectors or ([4, 8, 16, 32] if args.whole else [4, 16])
data = {"n": n, "a_min": 1 / (100 * n)}


@functools.cache
def direct_solution(pde: cd.ConvectionDiffusion) -> cd.Solution:
    return solve(Case("checkerboard", data, cd.Options(), 1e-12, petsc_options=MUMPS), pde)


def one_shot(case: Case, pde: cd.ConvectionDiffusion) -> Result:
    approximation, exact = cd.approximate(pde, options=case.options), direct_solution(pde).u
    approximation.u.x.array[:] -= exact.x.array
    error = approximation.u.x.petsc_vec.norm() / exact.x.petsc_vec.norm()
    return dataclasses.asdict(approximation.report) | {"error": error}


sweep, errors, rates, rows = Sweep("variants", args), [], [], []
for layer in layers:
    for count in counts:
        settings = {"oversampling": layer, "eigenvectors": count}
        options = paper_options(args, subdomains=16, partition="boxes", **settings)
        once = sweep.run(Case("checkerboard", data, options), one_shot)
        options = dataclasses.replace(options, iteration="richardson")
        repeated = sweep.run(Case("checkerboard", data, options, max_iterations=100))
        errors.append(math.log10(show.value(once, "error")))
        rates.append(show.log_rate(repeated))
        entries = show.entry(once, "{error:.1e}"), show.rate_entry(repeated)
        rows.append([layer, count, *entries, show.eigensolver(once)])

show.table(
    f"Checkerboard {n}², 16 boxes. By the paper's theory, both figures fall with both parameters.",
    ["Oversampling", "Eigenvectors", "One-shot error", "log₁₀ of Richardson's rate", "Eigensolver"],
    rows,
)
with show.panels(args.output / "variants.png", 2) as axes:
    titles = "log₁₀ of the one-shot error", "log₁₀ of Richardson's rate"
    for ax, figures, title in zip(axes, (errors, rates), titles, strict=True):
        show.heat_map(ax, np.reshape(figures, (len(layers), -1)), layers, counts, title)
