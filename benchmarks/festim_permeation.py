"""Permeation through two metals with traps and recombination, by FESTIM and by evolve.

micromamba install -c conda-forge festim  # into the environment that has DOLFINx
mpiexec -n 2 python benchmarks/festim_permeation.py

Hydrogen enters a plate through a window in one face, fills the traps of the first metal, crosses
into a more soluble second, and recombines on the far face. The curve is the outflow there, and its
error is the largest distance from a fine run of ours, over its last value. The seconds run from the
mesh to the curve.
"""

import argparse
import time
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import cdmsgfem as cd

COMM = MPI.COMM_WORLD
SIDE, TIMES = 1e-3, np.linspace(0, 400, 11)
D, S, INLET, RECOMBINATION = (4e-9, 1e-8), (1.0, 4.0), 1e22, 2e-27
TRAPPING, RELEASE, SITES = 1e-22, 0.2, 5e22
# The code, the cells along a side, and the steps.
RUNS = [
    *(("dg", n, steps) for n, steps in [(8, 10), (8, 20), (12, 20), (16, 20)]),
    *(("festim", n, steps) for n, steps in [(32, 50), (32, 100), (48, 50), (48, 100), (64, 50)]),
    *(("festim", n, steps) for n, steps in [(64, 100), (96, 100)]),
]


def first(x):
    return x[0] < SIDE * 0.500001


def second(x):
    return x[0] > SIDE * 0.499999


def window(x):
    return (x[0] < 1e-6 * SIDE) & (x[1] < SIDE * 0.500001)


def far(x):
    return x[0] > SIDE * 0.999999


def plate(n, cell):
    return mesh.create_rectangle(COMM, [(0, 0), (SIDE, SIDE)], (n, n), mesh.CellType[cell])


def by_us(scheme, n, steps):
    domain = cd.Domain(plate(n, "quadrilateral"))
    mobile = cd.ConvectionDiffusion(
        domain,
        diffusion={first: D[0], second: D[1]},
        solubility={first: S[0], second: S[1]},
        dirichlet={window: INLET},
    )

    def rates(c):
        rate = TRAPPING * c["mobile"] * (SITES - c["trapped"]) - RELEASE * c["trapped"]
        return {"mobile": {first: -rate}, "trapped": {first: rate}}

    model = cd.ReactiveTransport(
        {"mobile": mobile, "trapped": cd.ConvectionDiffusion(domain)},
        rates=rates,
        fluxes={far: lambda c: {"mobile": RECOMBINATION * c["mobile"] ** 2}},
    )
    frames = cd.evolve(model, 0.0, TIMES, dt=TIMES[-1] / steps, scheme=scheme)
    return [frame["mobile"].outflow(far) for frame in frames][1:]


def by_festim(code, n, steps):
    """In units of the inlet's concentration, in which its penalty and its tolerances work best."""
    import festim as F

    metals = [
        F.VolumeSubdomain(
            k + 1, F.Material(D[k], 0.0, S[k], 0.0, solubility_law="sievert"), locator=half
        )
        for k, half in enumerate((first, second))
    ]
    inlet, outlet = F.SurfaceSubdomain(3, locator=window), F.SurfaceSubdomain(4, locator=far)
    mobile = F.Species("mobile", subdomains=metals)
    trapped = F.Species("trapped", mobile=False, subdomains=metals[:1])
    empty = F.ImplicitSpecies(n=SITES / INLET, others=[trapped])
    problem = F.HydrogenTransportProblemDiscontinuous(
        mesh=F.Mesh(plate(n, "triangle")),
        subdomains=[*metals, inlet, outlet],
        species=[mobile, trapped],
        reactions=[
            F.Reaction(
                [mobile, empty], TRAPPING * INLET, 0, metals[0], product=trapped, p_0=RELEASE, E_p=0
            )
        ],
        boundary_conditions=[
            F.FixedConcentrationBC(inlet, 1.0, mobile),
            F.SurfaceReactionBC([mobile] * 2, 0.0, RECOMBINATION * INLET / 2, 0, 0, 0, outlet),
        ],
        interfaces=[F.Interface(5, metals, penalty_term=1.0)],
        temperature=600.0,
        settings=F.Settings(
            atol=1e-30, rtol=1e-4, final_time=TIMES[-1], stepsize=F.Stepsize(TIMES[-1] / steps)
        ),
    )
    # Its own locators fail on ghost cells.
    grid = problem.mesh.mesh
    faces = {3: window, 4: far, 5: lambda x: first(x) & second(x)}
    groups = [
        {tag: mesh.locate_entities(grid, dim, where) for tag, where in located.items()}
        for dim, located in [(2, {1: first, 2: second}), (1, faces)]
    ]
    tagged = cd.Domain.from_groups(grid, *groups, {}, {})
    problem.volume_meshtags, problem.facet_meshtags = tagged.cell_tags, tagged.facet_tags
    problem.show_progress_bar = False
    with warnings.catch_warnings(action="ignore"):
        problem.initialise()
    problem.solver.solver.monitorCancel()  # which hangs under MPI in FESTIM 2.1
    c, x = metals[1].u[0], ufl.SpatialCoordinate(metals[1].submesh)
    density = ufl.conditional(far(x), RECOMBINATION * INLET**2 * c**2, 0)
    outflow, curve = fem.form(density * ufl.ds(metals[1].submesh)), []
    for step in range(1, steps + 1):
        problem.iterate()
        if step % (steps // (len(TIMES) - 1)) == 0:
            curve.append(COMM.allreduce(fem.assemble_scalar(outflow)))
    return curve


def timed(code, n, steps):
    COMM.barrier()
    start = time.perf_counter()
    curve = (by_festim if code == "festim" else by_us)(code, n, steps)
    return np.array(curve), COMM.allreduce(time.perf_counter() - start, MPI.MAX)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", nargs="+", metavar="CODE:CELLS:STEPS")
    args, say = parser.parse_args(), print if COMM.rank == 0 else lambda *_, **__: None
    runs = [(c, int(n), int(k)) for c, n, k in (x.split(":") for x in args.runs or ())] or RUNS
    for code in dict.fromkeys(run[0] for run in runs):  # compiles all
        timed(code, 8, 10)
    # The corner of the window makes the error in space of order one.
    coarse, fine = (timed("dg", n, 80)[0] for n in (32, 64))
    exact = 2 * fine - coarse
    say("| Code | Cells | Steps | Seconds | Error |\n" + "|---" * 5 + "|")
    for code, n, steps in runs:
        curve, seconds = timed(code, n, steps)
        error = np.abs(curve - exact).max() / exact[-1]
        say(f"| {code} | {n} | {steps} | {seconds:.2f} | {error:.2%} |", flush=True)


if __name__ == "__main__":
    main()
