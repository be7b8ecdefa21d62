"""Refine Hemker's problem for a value in its wake, and draw the mesh that this leads to.

python demos/hemker_adapted.py [--diffusion 1e-4] [--tolerance 0.01] [--output hemker_adapted.png]
"""

import argparse

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

import cdmsgfem as cd

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--diffusion", type=float, default=1e-4)
parser.add_argument("--tolerance", type=float, default=0.01)
parser.add_argument("--output", default="hemker_adapted.png")
args = parser.parse_args()

probe = (4.0, 1.0)
pde = cd.gallery.hemker(0.5, args.diffusion)
solution = cd.solve(pde, goal=cd.ValueAt([probe]), tolerance=args.tolerance)

mesh = solution.u.function_space.mesh
owned = mesh.topology.index_map(2).size_local
triangles = mesh.comm.gather(mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], :2])
figure = Figure(figsize=(9, 4.6), dpi=130, layout="constrained")
ax = figure.subplots()
solution.plot(ax=ax, cmap="Oranges", vmin=0, vmax=1.6, colorbar=False, title="")
if triangles:
    print(solution.report)
    # The nodes round a curved triangle: each vertex, and then the middle of the next edge.
    outlines = np.concatenate(triangles)[:, [0, 5, 1, 3, 2, 4]]
    ax.add_collection(PolyCollection(outlines, facecolors="none", edgecolors="k", linewidths=0.2))
    ax.plot(*probe, "o", color="tab:blue", markersize=6)
    ax.set(xlim=(-2, 6), ylim=(-1.6, 2.2))
    figure.savefig(args.output)
