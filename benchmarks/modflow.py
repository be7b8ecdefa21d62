"""A plume in a 3D aquifer, by MODFLOW 6 and by cdmsgfem with bounds: error against seconds.

micromamba install -c conda-forge modflow6 flopy  # into the environment that has DOLFINx
python benchmarks/modflow.py

The aquifer is 200 × 100 × 20 m in 4n × 2n × n cells, between heads of 2 m and 0. Its ln K is a
random field of variance 1. For 400 days the water that enters a patch of the inlet has c = 1. The
curve is the mean c of the water that leaves, over 4,000 days. Each run has a process of its own,
and its seconds count the imports, the flow and the files.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

EXTENT, POROSITY = np.array([200.0, 100.0, 20.0]), 0.25
ALONG, ACROSS, DIFFUSION = 4.0, 0.4, 1e-4
TIMES, PULSE = np.linspace(0, 4000, 21), 400.0
# The code, n, the steps and the scheme. With xt3d_off, MODFLOW leaves out the cross terms of the
# dispersion, and so solves a nearby problem. Its switch xt3d_rhs crashes 6.8.1 on this model.
RUNS = [
    *(("cdmsgfem", *size, "supg") for size in [(4, 80), (8, 60), (8, 100), (12, 100), (12, 200)]),
    *(("cdmsgfem", *size, "dg") for size in [(4, 80), (8, 60), (8, 100), (8, 200), (12, 200)]),
    *(("modflow", 8, steps, "TVD") for steps in (340, 800)),
    ("modflow", 8, 400, "UTVD"),
    *(("modflow", 8, steps, "CENTRAL") for steps in (200, 400, 800, 1200)),
    *(("modflow", 8, steps, "CENTRAL+xt3d_off") for steps in (200, 300, 400, 800, 1600)),
    *(("modflow", 12, steps, "CENTRAL") for steps in (200, 400)),
]


def conductivity(x):
    random = np.random.default_rng(7)
    waves = random.normal(size=(64, 3)) / (30, 20, 5)
    phases = np.tensordot(waves, x, 1).T + random.uniform(0, 2 * np.pi, 64)
    return 5 * np.exp(np.cos(phases).sum(axis=-1).T / 32**0.5)


def in_patch(x):
    return (np.abs(x[1] - 50) < 12.5) & (np.abs(x[2] - 10) < 5)


def by_cdmsgfem(n, steps, scheme):
    import ufl

    import cdmsgfem as cd

    aquifer = cd.meshes.box(4 * n, 2 * n, n, corners=((0, 0, 0), EXTENT))
    heads = cd.ConvectionDiffusion(
        aquifer, diffusion=conductivity, dirichlet={"left": 2, "right": 0}
    )
    flow = cd.solve(heads, scheme="ccfv")
    q, water = flow.flux(), flow.outflow("right")
    speed = ufl.sqrt(ufl.dot(q, q) + 1e-30)
    dispersion = (POROSITY * DIFFUSION + ACROSS * speed) * ufl.Identity(3)
    dispersion += (ALONG - ACROSS) / speed * ufl.outer(q, q)
    inlet = {"left": (0.0, lambda x, t: 1.0 * in_patch(x) * (t < PULSE))}
    pde = cd.ConvectionDiffusion(
        aquifer, diffusion=dispersion, velocity=q, storage=POROSITY, robin=inlet
    )
    frames = cd.evolve(pde, 0.0, TIMES, dt=TIMES[-1] / steps, scheme=scheme, bounds=(0, 1))
    curve, ranges = zip(*((f.outflow("right") / water, f.range) for f in frames), strict=True)
    return curve[1:], np.min(ranges)


def by_modflow(n, steps, scheme):
    import flopy
    from flopy import mf6

    shape, size = (n, 2 * n, 4 * n), EXTENT / (4 * n, 2 * n, n)
    # Layers count from the top, and rows from the back.
    x = (np.indices(shape)[::-1, ::-1, ::-1].T + 0.5) * size
    K, rows = conductivity(x := x.T), list(np.ndindex(shape[:2]))
    grid = dict(zip(("nlay", "nrow", "ncol"), shape, strict=True), delr=size[0], delc=size[1])
    grid |= {"top": EXTENT[2], "botm": x[2, :, 0, 0] - size[2] / 2}
    to_face = 2 * K * size[1] * size[2] / size[0]

    def run(simulation):
        simulation.write_simulation(silent=True)
        program = Path(sys.executable).with_name("mf6")
        subprocess.run([program], cwd=simulation.sim_path, check=True, capture_output=True)

    with tempfile.TemporaryDirectory() as folder:
        simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
        mf6.ModflowTdis(simulation, perioddata=[(TIMES[-1], 1, 1)])
        mf6.ModflowIms(simulation, outer_dvclose=1e-7, inner_dvclose=1e-8, inner_maximum=999)
        flow = mf6.ModflowGwf(simulation, modelname="flow", save_flows=True)
        mf6.ModflowGwfdis(flow, **grid)
        mf6.ModflowGwfic(flow, strt=1.0)
        mf6.ModflowGwfnpf(flow, k=K, save_specific_discharge=True, save_saturation=True)
        walls = [((*r, i), h, to_face[(*r, i)]) for i, h in [(0, 2), (4 * n - 1, 0)] for r in rows]
        mf6.ModflowGwfghb(flow, stress_period_data=walls)
        saved = [("HEAD", "ALL"), ("BUDGET", "ALL")]
        mf6.ModflowGwfoc(flow, head_filerecord="h", budget_filerecord="q", saverecord=saved)
        run(simulation)
        heads = flow.output.head().get_data()
        entering, leaving = (to_face * (2 - heads))[..., 0], (to_face * heads)[..., -1]

        simulation = mf6.MFSimulation(sim_ws=f"{folder}/solute", verbosity_level=0)
        early = round(steps * PULSE / TIMES[-1])
        periods = [(PULSE, early, 1), (TIMES[-1] - PULSE, steps - early, 1)]
        mf6.ModflowTdis(simulation, nper=2, perioddata=periods)
        # As loose as leaves the curve alone.
        tolerances = {"outer_dvclose": 1e-3, "inner_dvclose": 1e-5, "outer_maximum": 200}
        mf6.ModflowIms(simulation, linear_acceleration="bicgstab", **tolerances)
        solute = mf6.ModflowGwt(simulation, modelname="solute")
        mf6.ModflowGwtdis(solute, **grid)
        mf6.ModflowGwtic(solute, strt=0.0)
        mf6.ModflowGwtmst(solute, porosity=POROSITY)
        advection, *switches = scheme.split("+")
        mf6.ModflowGwtadv(solute, scheme=advection)
        dispersion = {"alh": ALONG, "ath1": ACROSS, "diffc": DIFFUSION}
        mf6.ModflowGwtdsp(solute, **dispersion, **dict.fromkeys(switches, True))
        mf6.ModflowGwtfmi(solute, packagedata=[("GWFHEAD", "../h"), ("GWFBUDGET", "../q")])
        mf6.ModflowGwtssm(solute)
        patch = [((*r, 0), entering[r]) for r in rows if in_patch(x[:, r[0], r[1], 0])]
        mf6.ModflowGwtsrc(solute, stress_period_data={0: patch, 1: [(patch[0][0], 0.0)]})
        saved = [("CONCENTRATION", "FREQUENCY", steps // (len(TIMES) - 1))]
        mf6.ModflowGwtoc(solute, concentration_filerecord="c", saverecord=saved)
        run(simulation)
        c = flopy.utils.HeadFile(f"{folder}/solute/c", text="CONCENTRATION").get_alldata()
    return (c[..., -1] * leaving).sum(axis=(1, 2)) / leaving.sum(), c.min()


def timed(run):
    start = time.perf_counter()
    command = [sys.executable, __file__, "--one", *map(str, run)]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    return {"run": run, "seconds": time.perf_counter() - start} | json.loads(printed)


def extrapolated(curves):
    """Each code's limit by Richardson's rule: in space, and for MODFLOW first in time."""
    ours = [curves["cdmsgfem", n, 200, "dg"] for n in (8, 12)]
    theirs = [
        2 * curves["modflow", n, 400, "CENTRAL"] - curves["modflow", n, 200, "CENTRAL"]
        for n in (8, 12)
    ]
    return [fine + (fine - coarse) / (1.5**2 - 1) for coarse, fine in (ours, theirs)]


def draw(rows, path):
    from matplotlib.figure import Figure

    ax = Figure(figsize=(7.5, 4), dpi=120, layout="constrained").subplots()
    for code, scheme in dict.fromkeys((row["run"][0], row["run"][3]) for row in rows):
        own = [row for row in rows if (row["run"][0], row["run"][3]) == (code, scheme)]
        points = sorted((row["seconds"], 100 * row["error"]) for row in own)
        # A run that is both slower and worse than another says nothing.
        best = [p for p in points if not any(q[0] < p[0] and q[1] < p[1] for q in points)]
        name, style = ("MODFLOW 6", "s--") if code == "modflow" else (code, "o-")
        ax.loglog(*zip(*best, strict=True), style, label=f"{name}, {scheme}")
    ax.set(xlabel="seconds of the whole run", ylabel="error of the curve, in % of its peak")
    for axis, ticks in (ax.xaxis, (2, 5, 10, 20, 40)), (ax.yaxis, (1, 2, 5, 10)):
        axis.set_ticks(ticks, map(str, ticks))
        axis.set_ticks([], minor=True)
    ax.grid(alpha=0.3)
    ax.figure.legend(loc="outside right upper")
    ax.figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--one", nargs=4, metavar=("CODE", "N", "STEPS", "SCHEME"))
    parser.add_argument("--output", type=Path, default=Path("results/modflow.json"))
    args = parser.parse_args()
    if args.one:
        code, n, steps, scheme = args.one
        curve, least = (by_modflow if code == "modflow" else by_cdmsgfem)(
            int(n), int(steps), scheme
        )
        print(json.dumps({"curve": list(curve), "least": least}))
        return
    args.output.parent.mkdir(parents=True, exist_ok=True)
    for scheme in ("supg", "dg"):  # compiles all
        timed(("cdmsgfem", 8, 40, scheme))
    rows = list(map(timed, RUNS))
    limits = extrapolated({row["run"]: np.array(row["curve"]) for row in rows})
    reference = np.mean(limits, axis=0)
    print("| Code | n | Steps | Scheme | Seconds | Error | Least c |\n" + "|---" * 7 + "|")
    for row in rows:
        row["error"] = np.abs(row["curve"] - reference).max() / reference.max()
        figures = f"{row['seconds']:.1f} | {row['error']:.1%} | {row['least']:.0e}"
        print("| {} | {} | {} | {} |".format(*row["run"]), figures, "|")
    print(f"\nThe codes' limits differ by {np.ptp(limits, axis=0).max() / reference.max():.1%}.")
    args.output.write_text(json.dumps(rows))
    draw(rows, args.output.with_suffix(".png"))


if __name__ == "__main__":
    main()
