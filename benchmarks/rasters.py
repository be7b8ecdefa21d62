"""The seconds in which a problem takes a raster of 10⁷ pixels, and how well it keeps a barrier.

python benchmarks/rasters.py [--pixels 1e7] [--seeds 100 40]
"""

from __future__ import annotations

import argparse
import time

import numpy as np
from numpy.typing import NDArray

import cdmsgfem as cd
from cdmsgfem.meshes import box, layered, rectangle


def on_unit_box(values: NDArray) -> cd.Raster:
    return cd.Raster(values, [(np.arange(n) + 0.5) / n for n in values.shape])


def seconds(pixels: float) -> None:
    rng = np.random.default_rng(0)
    flat, solid = (rng.lognormal(0, 2, (round(pixels ** (1 / d)),) * d) for d in (2, 3))
    print("| Mesh | Axes | As a source | As a diffusion |\n|---|---|---|---|")
    for domain, values in [
        (rectangle(300), flat),
        (rectangle(300, cell="triangle"), flat),
        (layered(rectangle(70, cell="triangle"), [1, 0], cells=6), flat),
        (box(50), solid),
        (box(25, cell="tetrahedron"), solid),
    ]:
        row, summary = [], domain.summary()
        for argument in "source", "diffusion":
            start = time.perf_counter()
            cd.ConvectionDiffusion(domain, **{argument: on_unit_box(values)})
            row.append(f"{time.perf_counter() - start:.1f} s")
        cells = f"{summary['cells']:,} {domain.mesh.topology.cell_name()}"
        print(f"| {cells} | {values.ndim} | {' | '.join(row)} |", flush=True)


def leak(seed: int) -> float:
    """The flow through a straight barrier, over that which its width and its length allow."""
    rng, x = np.random.default_rng(seed), (np.arange(1000) + 0.5) / 1000
    slope, middle = rng.uniform(-0.6, 0.6), rng.uniform(0.4, 0.6)
    distance = np.abs(x[:, None] - middle - slope * (x - 0.5)) / np.hypot(1, slope)
    domain = rectangle(int(rng.integers(8, 30)), cell=("triangle", "quadrilateral")[seed % 2])
    K = on_unit_box(np.where(distance < 0.0025, 1e-6, 1.0))
    pde = cd.ConvectionDiffusion(domain, diffusion=K, dirichlet={"left": 1.0, "right": 0.0})
    return cd.solve(pde).outflow("right") / (1e-6 * np.hypot(1, slope) / 0.005)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pixels", type=float, default=1e7)
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 40), metavar=("FIRST", "COUNT"))
    args = parser.parse_args()
    seconds(args.pixels)
    leaks = [leak(seed) for seed in range(args.seeds[0], sum(args.seeds))]
    low, median, high = np.percentile(leaks, [0, 50, 100])
    print(f"\nOblique barriers let {low:.2f} to {high:.2f} times the true flow through.", end=" ")
    print(f"The median is {median:.2f}.")


if __name__ == "__main__":
    main()
