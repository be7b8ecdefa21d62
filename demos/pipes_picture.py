"""The flow round the pipes, and the solution across them, for pipes_demo.py.

Half of the 25,600 tiles conduct a million times better than the rest, which makes any one section
look like noise. So the picture shows the median of 40 sections along the pipes.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import cdmsgfem as cd

CENTRES, RADIUS = (2, 4, 6, 8), 0.5


def draw(pde: cd.ConvectionDiffusion, solution: cd.Solution, path: Path) -> None:
    """Save the picture from the first rank. Collective."""
    y, z = np.meshgrid(np.linspace(0.005, 9.995, 200), np.linspace(-0.995, 0.995, 40))

    def section(x: float) -> np.ndarray:
        points = np.column_stack([np.full(y.size, x), y.ravel(), z.ravel()])
        return solution.at(points).reshape(y.shape)

    sections = [section(x) for x in np.linspace(1, 9, 40)]
    velocity = sum(np.array([-z, y - c]) * np.exp(-((y - c) ** 2 + z**2)) for c in CENTRES)
    if pde.mesh.comm.rank > 0:
        return
    figure = Figure(figsize=(10, 2.4), dpi=120, layout="constrained")
    ax = figure.subplots()
    u = np.nan_to_num(np.median(sections, axis=0))
    style = {"cmap": "inferno", "vmin": 0, "vmax": np.quantile(u, 0.98), "interpolation": "bicubic"}
    shown = ax.imshow(u, origin="lower", extent=(0, 10, -1, 1), **style)
    seeds = [(CENTRES[0], height) for height in (0.66, 0.78, 0.9)]
    lines = {"color": "white", "linewidth": 0.7, "density": 6, "start_points": seeds}
    ax.streamplot(y[0], z[:, 0], *velocity, maxlength=6, broken_streamlines=False, **lines)
    for centre in CENTRES:
        ax.add_patch(Circle((centre, 0), RADIUS, facecolor="0.8", edgecolor="0.4", zorder=3))
    ax.set(xlim=(0, 10), ylim=(-1, 1), xlabel="y", ylabel="z")
    figure.colorbar(shown, ax=ax, shrink=0.8, label="median of u along x", extend="max", pad=0.01)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
