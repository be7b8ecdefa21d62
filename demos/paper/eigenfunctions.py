"""§5.4: the eigenfunctions of the middle subdomain, as the diffusion vanishes.

The diffusions are those of the 600² grid. On another grid they are scaled with the cell size.
"""

import show
from sweep import Case, Result, Sweep, flags, paper_options

import cdmsgfem as cd

args = flags(__doc__, diffusions=(float, "one picture for each"))
n = args.n or (600 if args.full else 40)
diffusions = args.diffusions or ([1e2, 1e-3, 0.0] if args.whole else [0.0])
options = paper_options(args, subdomains=25, partition="boxes", eigenvectors=12)


def spectrum(case: Case, pde: cd.ConvectionDiffusion) -> Result:
    view = cd.inspect(pde, options=case.options).subdomain((0.5, 0.5))
    picture = args.output / f"eigenfunctions_{n}_{case.data['diffusion']:.2g}.png"
    view.plot(picture)
    return {"eigenvalues": view.eigenvalues.tolist(), "picture": picture.name}


sweep, results = Sweep("eigenfunctions", args), {}
for diffusion in (A * (600 / n) for A in diffusions):
    case = Case("transport", {"n": n, "diffusion": diffusion}, options)
    results[f"{diffusion:.2g}"] = sweep.run(case, spectrum)

show.table(
    f"Transport {n}², the middle one of 25 boxes. The paper shows pictures only.",
    ["A", "Largest eigenvalues", "Picture", "Eigensolver"],
    [
        [A, ", ".join(f"{each:.3g}" for each in result.get("eigenvalues", [])) or result["status"]]
        + [result.get("picture", "–"), show.eigensolver(result)]
        for A, result in results.items()
    ],
)
with show.panels(args.output / "eigenvalues.png") as (ax,):
    for A, result in results.items():
        values = result.get("eigenvalues", [])
        ax.semilogy(range(1, len(values) + 1), values, "o-", label=f"A = {A}")
    ax.set(xlabel="k", ylabel="eigenvalue")
