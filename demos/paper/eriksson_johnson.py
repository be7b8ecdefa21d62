"""The Eriksson-Johnson problem: DG of degree p converges at order p + 1 in L².

The order shows once the grid resolves the layer, whose width is A. The solver has its default
options.
"""

import dataclasses
import math

import show
import ufl
from dolfinx import fem
from sweep import COMM, Case, Result, Sweep, flags, solve

import cdmsgfem as cd


def l2_error(case: Case, pde: cd.ConvectionDiffusion) -> Result:
    solution = solve(case, pde)
    exact = fem.Function(fem.functionspace(pde.mesh, ("DG", case.degree + 2)))
    exact.interpolate(cd.gallery.eriksson_johnson_solution(case.data["diffusion"]))
    square = fem.assemble_scalar(fem.form((solution.u - exact) ** 2 * ufl.dx))
    return dataclasses.asdict(solution.report) | {"error": math.sqrt(COMM.allreduce(square))}


args = flags(__doc__, degrees=(int, "of the DG space"))
n = args.n or (256 if args.full else 64)
grids, diffusion = [n // 4, n // 2, n], 1e-2 if args.whole else 1e-1
options = cd.Options(eigensolver=args.eigensolver or "davidson", energy=args.energy)

sweep, errors, rows = Sweep("eriksson_johnson", args), {}, []
for degree in args.degrees or ([1, 2] if args.whole else [1]):
    errors[degree] = []
    for k, cells in enumerate(grids):
        data = {"n": cells, "diffusion": diffusion}
        result = sweep.run(Case("eriksson_johnson", data, options, 1e-10, degree=degree), l2_error)
        errors[degree].append(error := show.value(result, "error"))
        order = f"{math.log(errors[degree][-2] / error, cells / grids[k - 1]):.2f}" if k else "–"
        rows.append(
            [degree, f"{cells}²", show.entry(result, "{error:.2e}"), order, degree + 1]
            + [show.entry(result, "{iterations}"), result.get("method", "–")]
        )

show.table(
    f"Eriksson-Johnson, A = {diffusion:g}.",
    ["Degree", "Grid", "L² error", "Order", "In theory", "Iterations", "Method"],
    rows,
)
with show.panels(args.output / "eriksson_johnson.png") as (ax,):
    for degree, row in errors.items():
        ax.loglog(grids, row, "o-", label=f"degree {degree}")
    ax.set_xscale("log", base=2)
    ax.set(xlabel="cells a side", ylabel="L² error")
