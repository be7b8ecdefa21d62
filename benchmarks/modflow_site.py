"""A layered site with transient pumping, and Henry's wedge, by MODFLOW 6 and by cdmsgfem.

micromamba install -c conda-forge modflow6 flopy  # into the environment that has DOLFINx
python benchmarks/modflow_site.py {pumping,henry}

Each run is in one process, and its seconds go from the data to the result, imports aside. For
MODFLOW they are given with FloPy's files, and for its program alone.

pumping: a kilometre of sand, clay and gravel, each of a smooth random conductivity, between two
lakes. Three wells in the gravel change their rates each month for a year. The result is the monthly
drawdown at four points, and its error is against a fine run of ours, over its peak.

henry: the result is the toe, where the water on the floor is half salt.
"""

import argparse
import subprocess
import tempfile
import time

import flopy
import numpy as np
from flopy import mf6

import cdmsgfem as cd

SIDE, LEVELS, LAYERS = 1000.0, [45.0, 25.0, 20.0, 0.0], ["sand", "clay", "gravel"]
MEANS, STORAGES = (5.0, 0.01, 20.0), (5e-3, 1e-3, 2e-4)
WELLS, MONTHS = [(300.0, 300.0), (500.0, 700.0), (700.0, 500.0)], 30.0 * np.arange(13)
RATES = -np.random.default_rng(0).uniform(0, 1000, (len(WELLS), 12))
WATCHED = np.array([(500, 500, 10), (300, 700, 10), (500, 500, 35), (700, 300, 35)], dtype=float)
INFLOW, SALT_DIFFUSION, POROSITY = 5.7024, 0.57024, 0.35


def conductivity(x, layer):
    random = np.random.default_rng(layer)
    waves, phases = random.normal(size=(16, 2)) / 120, random.uniform(0, 2 * np.pi, 16)
    field = np.cos(np.tensordot(waves, x[:2], 1).T + phases).sum(axis=-1).T
    return MEANS[layer] * np.exp(field / 8**0.5)


def pumping_by_us(scheme, degree, n, steps):
    plan = cd.meshes.rectangle(n, corners=((0, 0), (SIDE, SIDE)))
    site = cd.meshes.layered(plan, LEVELS, names=LAYERS, cells=[1, 1 + 2 * (degree < 2), 1])
    wells = [
        (cd.Screen((*x, 20.0), (*x, 0.0)), cd.Table(MONTHS[:-1], q, steps=True))
        for x, q in zip(WELLS, RATES, strict=True)
    ]
    pde = cd.ConvectionDiffusion(
        site,
        diffusion={name: lambda x, k=k: conductivity(x, k) for k, name in enumerate(LAYERS)},
        storage=dict(zip(LAYERS, STORAGES, strict=True)),
        dirichlet={"left": 0.0, "right": 0.0},
        point_sources=wells,
    )
    frames = cd.evolve(pde, 0.0, MONTHS, dt=30 / steps, scheme=scheme, degree=degree)
    return np.array([frame.at(WATCHED) for frame in frames])[1:], None


def pumping_by_modflow(clay_layers, n, steps):
    size, layers = SIDE / n, np.repeat(range(3), [1, clay_layers, 1])
    levels = np.concatenate([LEVELS[:1], np.linspace(*LEVELS[1:3], clay_layers + 1), LEVELS[3:]])
    x = np.array(np.meshgrid(size * (np.arange(n) + 0.5), SIDE - size * (np.arange(n) + 0.5)))
    K = np.array([conductivity(x, k) for k in layers])

    def cell(x, y, z):
        return (len(layers) - 1) * (z < 20), int((SIDE - y) / size), int(x / size)

    with tempfile.TemporaryDirectory() as folder:
        simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
        mf6.ModflowTdis(simulation, nper=12, perioddata=[(30.0, steps, 1.0)] * 12)
        mf6.ModflowIms(simulation, outer_dvclose=1e-2, inner_dvclose=1e-3, inner_maximum=999)
        flow = mf6.ModflowGwf(simulation)
        grid = {"nlay": len(layers), "nrow": n, "ncol": n, "delr": size, "delc": size}
        mf6.ModflowGwfdis(flow, **grid, top=levels[0], botm=levels[1:], nogrb=True)
        mf6.ModflowGwfic(flow, strt=0.0)
        mf6.ModflowGwfnpf(flow, k=K)
        mf6.ModflowGwfsto(flow, ss=[STORAGES[k] for k in layers], transient={0: True})
        to_face = -2 * K * np.diff(levels)[:, None, None]
        shores = [(k, i, j) for k, i in np.ndindex(len(layers), n) for j in (0, n - 1)]
        mf6.ModflowGwfghb(flow, stress_period_data=[(c, 0.0, to_face[c]) for c in shores])
        pumps = [cell(*well, 10) for well in WELLS]
        rates = {month: list(zip(pumps, q, strict=True)) for month, q in enumerate(RATES.T)}
        mf6.ModflowGwfwel(flow, stress_period_data=rates)
        mf6.ModflowGwfoc(flow, head_filerecord="h", saverecord=[("HEAD", "LAST")])
        seconds = run(simulation)
        heads = flopy.utils.HeadFile(f"{folder}/h").get_alldata()
    return np.column_stack([heads[:, *cell(*point)] for point in WATCHED]), seconds


def henry_by_us(scheme, degree, n):
    coast = cd.meshes.rectangle(2 * n, n, corners=((0, 0), (2, 1)))
    sea = {"right": lambda x: 0.025 * (1 - x[1])}
    head = cd.ConvectionDiffusion(coast, diffusion=864.0, flux={"left": -INFLOW}, dirichlet=sea)
    salt = cd.ConvectionDiffusion(
        coast, flow="head", diffusion=SALT_DIFFUSION, dirichlet={"right": 1.0}
    )
    model = cd.ReactiveTransport(
        {"head": head, "salt": salt}, body_force=lambda c: {"head": (0, -0.025 * c["salt"])}
    )
    x = (np.arange(2 * n) + 0.5) / n
    floor = cd.solve(model, scheme=scheme, degree=degree)["salt"].at(np.c_[x, 0 * x])
    return np.interp(0.5, floor, x), None


def henry_by_modflow(advection, n, steps):
    """It has no steady coupling, so long steps lead there. A thin last column is the sea."""
    widths, z = np.append(np.full(2 * n, 1 / n), 1e-4), 1 - (np.arange(n) + 0.5) / n
    grid = {"nlay": n, "nrow": 1, "ncol": 2 * n + 1, "delr": widths, "delc": 1.0}
    grid |= {"top": 1.0, "botm": z - 0.5 / n, "nogrb": True}
    sea = [(k, 0, 2 * n) for k in range(n)]
    with tempfile.TemporaryDirectory() as folder:
        simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
        mf6.ModflowTdis(simulation, perioddata=[(0.04 * steps, steps, 1.0)])
        flow, salt = mf6.ModflowGwf(simulation, "flow"), mf6.ModflowGwt(simulation, "salt")
        for name in "flow", "salt":
            settings = {"outer_dvclose": 1e-3, "inner_dvclose": 1e-6, "inner_maximum": 999}
            solver = mf6.ModflowIms(
                simulation, linear_acceleration="bicgstab", filename=f"{name}.ims", **settings
            )
            simulation.register_ims_package(solver, [name])
        mf6.ModflowGwfdis(flow, **grid)
        mf6.ModflowGwfic(flow, strt=1.0)
        mf6.ModflowGwfnpf(flow, k=864.0)
        mf6.ModflowGwfbuy(flow, packagedata=[(0, 25.0, 0.0, "salt", "c")])
        mf6.ModflowGwfchd(flow, stress_period_data=[(c, 1.0) for c in sea])
        mf6.ModflowGwfwel(flow, stress_period_data=[((k, 0, 0), INFLOW / n) for k in range(n)])
        mf6.ModflowGwtdis(salt, **grid)
        mf6.ModflowGwtic(salt, strt=np.broadcast_to(1.0 * (widths < 1e-3), (n, 1, 2 * n + 1)))
        mf6.ModflowGwtmst(salt, porosity=POROSITY)
        mf6.ModflowGwtadv(salt, scheme=advection)
        mf6.ModflowGwtdsp(salt, xt3d_off=True, diffc=SALT_DIFFUSION / POROSITY)
        mf6.ModflowGwtssm(salt)
        mf6.ModflowGwtcnc(salt, stress_period_data=[(c, 1.0) for c in sea])
        mf6.ModflowGwtoc(salt, concentration_filerecord="c", saverecord=[("CONCENTRATION", "LAST")])
        mf6.ModflowGwfgwt(simulation, exgmnamea="flow", exgmnameb="salt")
        seconds = run(simulation)
        floor = flopy.utils.HeadFile(f"{folder}/c", text="CONCENTRATION").get_data()[-1, 0, :-1]
    return np.interp(0.5, floor, (np.arange(2 * n) + 0.5) / n), seconds


def run(simulation):
    simulation.write_simulation(silent=True)
    start = time.perf_counter()
    subprocess.run(["mf6"], cwd=simulation.sim_path, check=True, capture_output=True)
    return time.perf_counter() - start


# The first run of each is the reference. In the others, the wells and the points lie at the centres
# of MODFLOW's cells, and on nodes of ours.
RUNS = {
    "pumping": [
        (pumping_by_us, "cg", 2, 30, 8),
        *((pumping_by_us, "cg", 2, 10, steps) for steps in (1, 2)),
        *((pumping_by_us, "cg", 1, n, 2) for n in (10, 20)),
        *((pumping_by_us, "ccfv", 1, n, 2) for n in (15, 25)),
        *((pumping_by_modflow, 2, n, steps) for n in (15, 25) for steps in (4, 6, 8, 16)),
    ],
    "henry": [
        (henry_by_us, "dg", 2, 20),
        *((henry_by_us, "dg", 1, n) for n in (4, 5, 8)),
        *((henry_by_us, "ccfv", 1, n) for n in (10, 20)),
        *((henry_by_modflow, "CENTRAL", n, steps) for n in (6, 8, 10, 20) for steps in (6, 10)),
    ],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=RUNS)
    (by_us, *finest), *runs = RUNS[parser.parse_args().case]
    exact = by_us(*finest)[0]
    print("| Code | Settings | Seconds | Its program alone | Error |\n" + "|---" * 5 + "|")
    for code, *settings in runs:
        fastest = np.inf
        for _ in range(2):  # the first compiles
            start = time.perf_counter()
            found, alone = code(*settings)
            fastest = min(fastest, time.perf_counter() - start)
        error, name = (
            np.abs(found - exact).max() / np.abs(exact).max(),
            code.__name__.split("_")[-1],
        )
        alone = f"{alone:.2f}" if alone else ""
        print(f"| {name} | {settings} | {fastest:.2f} | {alone} | {error:.2%} |", flush=True)


if __name__ == "__main__":
    main()
