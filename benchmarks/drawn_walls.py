"""Layered walls drawn from a seed, against their exact solutions.

python benchmarks/drawn_walls.py [--seeds 200]

Each layer has its own diffusion and solubility, and a law of exp(βθ), where θ is the scaled u / S.
Contacts part some layers, and the far face radiates or recombines. The units, the datum and the
mesh are drawn too, and the nodes are moved at random within their layers. Kirchhoff's transform
gives the flux as the root of one scalar equation. All data are Constants or Functions, so that few
forms are compiled.
"""

from __future__ import annotations

import argparse
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy.optimize import brentq

import cdmsgfem as cd

SPACES = [
    ("interval", "dg"),
    ("quadrilateral", "ccfv"),
    ("triangle", "dg"),
    ("triangle", "cg"),
    ("quadrilateral", "dg"),
    ("tetrahedron", "dg"),
    ("hexahedron", "cg"),
]
LAYERS, CELLS = 4, 6  # across the wall, and across each layer


class Wall(NamedTuple):
    """A model of the species u, the scheme to take, and the exact outflow through "right"."""

    name: str
    model: cd.ReactiveTransport
    scheme: str
    outflow: float


def draw(seed: int, spaces: list = SPACES) -> Wall:
    random = np.random.default_rng(seed)
    cell, scheme = spaces[seed % len(spaces)]
    length, unit, size = 10 ** random.uniform([-6, -6, -12], [3, 22, 3])
    datum, beta = random.choice([0.0, 0.3, 30.0]), random.uniform(-4, 4)
    power = random.choice([2.0, 4.0])
    jumps = scheme != "cg"
    S = 10 ** (jumps * random.uniform(-3, 3, LAYERS))
    permeability = size * 10 ** random.uniform(-3, 0, LAYERS)
    conductance = permeability.min() / length
    h = conductance * 10 ** random.uniform(-1, 4, 2) if jumps else np.full(2, np.inf)
    emission = conductance * 10 ** random.uniform(-2, 3) / ((datum + 1) ** power - datum**power)

    def excess(q: float) -> float:
        """What the far face emits, less the flux q through the layers, in the scaled units."""
        theta = 1.0
        for k in range(LAYERS):
            potential = np.exp(beta * theta) - beta * q * length / LAYERS / permeability[k]
            theta = np.log(potential) / beta if potential > 0 else -np.inf
            theta -= q / h[k] if k < len(h) else 0.0
            if theta < 0:
                return -q
        return emission * ((datum + theta) ** power - datum**power) - q

    most = emission * ((datum + 1) ** power - datum**power)
    exact = unit * brentq(excess, 0, most, xtol=1e-300, rtol=1e-13) * length ** (_dim(cell) - 1)

    domain = _grid(cell, length, random, is_moved=scheme != "ccfv")

    def by_layer(values: np.ndarray) -> fem.Function:
        function = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
        function.interpolate(lambda x: values[(LAYERS * x[0] / length).astype(int)])
        return function

    def plane(k: int):
        return lambda x: abs(x[0] / length - (k + 1) / LAYERS) < 1e-6

    D, solubility = by_layer(permeability / S), by_layer(S)
    interfaces = {"solubility": solubility, "contact": {plane(k): h[k] for k in range(2)}}
    inlet = {"left": S[0] * unit * (datum + 1)}
    pde = cd.ConvectionDiffusion(domain, dirichlet=inlet, **(interfaces if jumps else {}))
    name = f"{scheme} {cell}, β = {beta:.1f}, datum {datum:g}, power {power:g}"
    scale, cold, slope, m, K = fem.Constant(domain.mesh, (unit, datum, beta, power, emission))

    def level(c):
        return c["u"] / solubility / scale

    model = cd.ReactiveTransport(
        {"u": pde},
        diffusion=lambda c: {"u": D * ufl.exp(slope * (level(c) - cold))},
        fluxes={"right": lambda c: {"u": scale * K * (level(c) ** m - cold**m)}},
    )
    return Wall(name, model, scheme, exact)


def errors(wall: Wall) -> tuple[float, float, str]:
    """That of the outflow, the imbalance of the budget, and how the solve went."""
    u = cd.solve(wall.model, scheme=wall.scheme)["u"]
    return abs(u.outflow("right") / wall.outflow - 1), u.budget().imbalance, u.report.reason


def _dim(cell: str) -> int:
    return {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(cell, 3)


def _grid(cell: str, length: float, random: np.random.Generator, is_moved: bool) -> cd.Domain:
    d, n = _dim(cell), LAYERS * CELLS
    if d == 1:
        domain = cd.meshes.interval(n, ends=(0, length))
    else:
        build = cd.meshes.rectangle if d == 2 else cd.meshes.box
        domain = build(n, *[3] * (d - 1), cell=cell, corners=((0,) * d, (length,) * d))
    x, waves = domain.mesh.geometry.x, random.uniform(20, 200, 3)
    within = np.abs(np.sin(np.pi * LAYERS * x[:, 0] / length)) > 1e-6
    x[:, 0] += is_moved * within * 0.3 * length / n * np.sin(x @ waves / length)
    return domain


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=200)
    found = []
    for seed in range(parser.parse_args().seeds):
        wall = draw(seed)
        try:
            *figures, work = errors(wall)
        except cd.ConvergenceError as error:
            figures, work = [np.inf, np.inf], str(error)
        found.append(figures)
        if figures[0] > 0.02 or figures[1] > 1e-6 or "pseudo" in work:
            print(f"{seed}: {wall.name}: {figures[0]:.1e}, {figures[1]:.0e}; {work}", flush=True)
    error, imbalance = np.array(found).T
    print(f"{np.isfinite(error).sum()} of {len(found)} solved")
    print(f"error of the outflow: median {np.median(error):.1e}, largest {error.max():.1e}")
    print(f"largest imbalance: {imbalance.max():.1e}")


if __name__ == "__main__":
    main()
