"""The README's picture: the pipes, and their solution on three cross-sections.

python demos/pipes_picture.py [--h 0.1115] [--output results/pipes_cutaway.png]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D

import cdmsgfem as cd

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--h", type=float, default=0.1115, help="cell size")
parser.add_argument("--output", type=Path, default=Path("results/pipes_cutaway.png"))
args = parser.parse_args()

# Where the unit vectors of x, y and z point on the page.
PROJECTION = np.array([[-0.62, 0.93, 0.0], [-0.36, -0.13, 1.0]])
SECTIONS, CENTRES, RADIUS = (1.06, 5.06, 9.06), (2, 4, 6, 8), 0.5

solution = cd.solve(cd.gallery.pipes(args.h))
y, z = np.meshgrid(np.linspace(0.005, 9.995, 800), np.linspace(-0.995, 0.995, 160))
images = [
    solution.at(np.column_stack([np.full(y.size, x), y.ravel(), z.ravel()])).reshape(y.shape)
    for x in SECTIONS
]


def draw_pipes(ax, start, end, layer):
    """The half of each pipe's wall that faces the viewer, lit from above."""
    facing = np.arctan2(*np.cross(*PROJECTION)[:0:-1])
    edges = facing + np.linspace(-np.pi / 2, np.pi / 2, 60)
    light = 0.5 + 0.4 * np.cos(edges[1:] - 1.2) ** 3
    for centre in CENTRES:
        ring = [centre + RADIUS * np.cos(edges), RADIUS * np.sin(edges)]
        near, far = ((PROJECTION @ [np.full_like(edges, x), *ring]).T for x in (start, end))
        strips = np.stack([near[:-1], near[1:], far[1:], far[:-1]], axis=1)
        colours = np.outer(light, [0.88, 0.95, 1.0])
        ax.add_collection(PolyCollection(strips, color=colours, linewidth=0.8, zorder=layer))
        if end == 10:
            turn = np.linspace(0, 2 * np.pi, 80)
            mouth = [np.full_like(turn, end), centre + RADIUS * np.cos(turn), RADIUS * np.sin(turn)]
            ax.fill(*PROJECTION @ mouth, facecolor="0.2", edgecolor="0.75", zorder=layer + 0.5)


if solution.u.function_space.mesh.comm.rank == 0:
    figure = Figure(figsize=(10, 4.2), dpi=110, layout="constrained")
    ax = figure.subplots()
    scale = PowerNorm(0.5, 0, np.nanquantile(images, 0.99))  # a few stagnant cells would set it
    ends = (0, *SECTIONS, 10)
    for k, (x, image) in enumerate(zip(SECTIONS, images, strict=True)):
        placed = Affine2D.from_values(*PROJECTION[:, 1], *PROJECTION[:, 2], *x * PROJECTION[:, 0])
        style = {"cmap": "inferno", "norm": scale, "transform": placed + ax.transData}
        shown = ax.imshow(image, origin="lower", extent=(0, 10, -1, 1), zorder=2 * k + 1, **style)
    for k in range(len(SECTIONS) + 1):
        draw_pipes(ax, ends[k], ends[k + 1], 2 * k)
    ax.set(xlim=(-6.1, 8.9), ylim=(-5.6, 0.8))
    ax.set_axis_off()
    figure.colorbar(shown, ax=ax, shrink=0.6, label="u", extend="max", pad=0)
    args.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output)
