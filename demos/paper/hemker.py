"""Hemker's problem: the width of the layer at x = 4, between u = 0.9 and u = 0.1.

Augustin et al. (2011) give 0.0723 for A = 1e-4. The solver has its default options.
"""

import dataclasses

import numpy as np
import show
from dolfinx import geometry
from sweep import COMM, Case, Result, Sweep, flags, solve

import cdmsgfem as cd

PUBLISHED = 0.0723
HEIGHTS = np.linspace(0.7, 1.3, 1201)


def layer(case: Case, pde: cd.ConvectionDiffusion) -> Result:
    solution, mesh = solve(case, pde), pde.mesh
    solution.plot(args.output / "hemker_solution.png")
    points = np.column_stack([np.full_like(HEIGHTS, 4), HEIGHTS, np.zeros_like(HEIGHTS)])
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, 2, padding=1e-10), points)
    cells = geometry.compute_colliding_cells(mesh, near, points)
    found = np.diff(cells.offsets) > 0
    mine = np.full_like(HEIGHTS, -np.inf)
    mine[found] = solution.u.eval(points[found], cells.array[cells.offsets[:-1][found]]).ravel()
    profile = np.max(COMM.allgather(mine), axis=0)
    low, high = np.interp([-0.9, -0.1], -np.minimum.accumulate(profile), HEIGHTS)
    figures = {"width": high - low, "off": (high - low) / PUBLISHED - 1}
    return dataclasses.asdict(solution.report) | figures | {"profile": profile.tolist()}


args = flags(__doc__, "h", degrees=(int, "of the DG space"))
h = args.h or (0.02 if args.full else 0.1)
options = cd.Options(eigensolver=args.eigensolver or "davidson", energy=args.energy)
sweep = Sweep("hemker", args)
results = {
    degree: sweep.run(Case("hemker", {"h": h}, options, degree=degree), layer)
    for degree in args.degrees or [2]
}

templates = "{unknowns:,}", "{width:.4f} ({off:+.1%})", "{iterations}", "{method}"
show.table(
    f"Hemker, DG, h = {h:g}." + (" This mesh smears the layer: use --full." if h > 0.05 else ""),
    ["Degree", "Unknowns", "Width of the layer", "Iterations", "Method", "Published width"],
    [
        [degree, *(show.entry(result, template) for template in templates), PUBLISHED]
        for degree, result in results.items()
    ],
)
with show.panels(args.output / "hemker.png") as (ax,):
    for degree, result in results.items():
        if "profile" in result:
            ax.plot(HEIGHTS, result["profile"], label=f"degree {degree}: {result['width']:.4f}")
    ax.set(xlabel="y", ylabel="u(4, y)", title=f"published width: {PUBLISHED}")
