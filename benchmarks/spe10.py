"""Darcy flow through model 1 of SPE10, then a tracer that feeds it for one pore volume.

python benchmarks/spe10.py perm_case1.dat [--unknowns 500000] [--steps 4] [--plot tracer.png]
"""

import argparse
import time
from pathlib import Path

import numpy as np
import ufl

import cdmsgfem as cd

LENGTH, HEIGHT, POROSITY = 762.0, 15.24, 0.2


def run(path, unknowns, steps=4, plot=None):
    table = np.array(Path(path).read_text().split(), dtype=float)[:2000].reshape(20, 100)
    fine = int(np.ceil((unknowns / 8000) ** 0.5))
    domain = cd.meshes.rectangle(100 * fine, 20 * fine, corners=((0, 0), (LENGTH, HEIGHT)))
    say = print if domain.mesh.comm.rank == 0 else lambda text: None

    def permeability(x):
        return table[(20 - 20 * x[1] / HEIGHT).astype(int), (100 * x[0] / LENGTH).astype(int)]

    start = time.perf_counter()
    darcy = cd.ConvectionDiffusion(
        domain, diffusion=permeability, dirichlet={"left": 1, "right": 0}
    )
    flow = cd.solve(darcy, scheme="ccfv")
    q, pore_volume = flow.flux(), POROSITY * LENGTH * HEIGHT / flow.outflow("right")
    say(f"Darcy flow and its flux: {time.perf_counter() - start:.1f} s\n{flow}\n")

    speed = ufl.sqrt(ufl.dot(q, q) + 1e-30)
    D = (1e-7 + 1e-3 * speed) * ufl.Identity(2) + 0.099 * ufl.outer(q, q) / speed
    feed = {"left": ufl.dot(q, ufl.FacetNormal(domain.mesh)), "right": 0.0}
    tracer = cd.ConvectionDiffusion(domain, diffusion=D, velocity=q, storage=POROSITY, flux=feed)
    say(
        "| Pore volumes | Iterations | Seconds | Outflow over inflow | Imbalance |\n"
        + "|---" * 5
        + "|"
    )
    for step in cd.evolve(tracer, 0.0, np.linspace(0, pore_volume, steps + 1), dt=pore_volume):
        report = step.report
        say(
            f"| {step.time / pore_volume:.2f} | {report.iterations} "
            f"| {report.setup_seconds + report.solve_seconds:.1f} "
            f"| {-step.outflow('right') / step.outflow('left'):.3f} "
            f"| {step.budget().imbalance:.0e} |"
        )
    say(f"\n{step}\n\n{step.budget()}")
    if plot:
        step.plot(plot, title="tracer after one pore volume")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="the permeabilities of model 1")
    parser.add_argument("--unknowns", type=int, default=500_000)
    parser.add_argument("--steps", type=int, default=4)
    parser.add_argument("--plot", metavar="FILE")
    run(**vars(parser.parse_args()))
