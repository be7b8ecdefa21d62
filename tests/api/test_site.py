"""A species that a flow carries: wells and screens, rivers, lakes, storage and dispersion."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import k0

import cdmsgfem as cd

P, R = cd.ConvectionDiffusion, cd.ReactiveTransport


@pytest.mark.parametrize("scheme", ["dg", "ccfv"])
def test_a_water_table_is_dupuit_s_and_recharge_dilutes_what_it_carries(scheme):
    line, x = cd.meshes.interval(50, ends=(0, 100)), np.array([21.0, 51.0, 81.0])
    head = P(line, source=0.002, dirichlet={"left": 10.0, "right": 4.0})
    solute = P(line, flow="h", injected=3.0, dirichlet={"left": 1.0})
    model = R({"c": solute, "h": head}, diffusion=lambda c: {"h": 2 * c["h"]})
    found, inflow = cd.solve(model, scheme=scheme), 0.84 - 0.1
    assert found["h"].at(x) == pytest.approx(np.sqrt(100 - inflow * x - 0.001 * x**2), rel=1e-3)
    mixed = (inflow + 3 * 0.002 * x) / (inflow + 0.002 * x)
    assert found["c"].at(x) == pytest.approx(mixed, rel=5e-3)
    assert found["c"].budget().rows["flow's sources"] == pytest.approx((0.6, 0), abs=1e-7)


@pytest.mark.parametrize("carrier", ["flow", "species", "velocity"])
def test_an_oblique_plume_has_its_exact_shape(carrier):
    square, q = cd.meshes.rectangle(40, corners=((0, 0), (100, 100))), np.array([0.4, 0.3])
    head = P(square, diffusion=1.0, dirichlet=lambda x: -q @ x[:2])
    data = {"dispersivity": (4.0, 1.0), "point_sources": [((21.0, 26.0), 1.0)]}
    if carrier == "species":
        c = cd.solve(R({"h": head, "c": P(square, flow="h", **data)}))["c"]
    elif carrier == "flow":
        c = cd.solve(P(square, flow=cd.solve(head, scheme="ccfv"), **data))
    else:
        c = cd.solve(P(square, velocity=q, flux=0.0, **data), scheme="supg", degree=2)
    along, across = np.array([30.0, 50.0, 50.0]), np.array([0.0, 0.0, 9.0])
    exact = np.exp(along / 8) * k0(np.hypot(along, 2 * across) / 8) / (2 * np.pi * 0.5 * 2)
    points = (21, 26) + np.outer(along, [0.8, 0.6]) + np.outer(across, [-0.6, 0.8])
    assert c.at(points) == pytest.approx(exact, rel=0.02)


def test_the_vertical_dispersivity_acts_along_the_last_axis_only():
    """Under a flow along x, a parabola in y or in z spreads by 2 α |q|."""
    cube, alphas = cd.meshes.box(2), (5.0, 0.3, 0.02)
    for axis in 1, 2:
        data = {"source": -4 * alphas[axis], "dirichlet": lambda x, k=axis: x[k] ** 2}
        pde = P(cube, velocity=(2, 0, 0), dispersivity=alphas, **data)
        assert cd.solve(pde, scheme="cg", degree=2).at([(0.4, 0.3, 0.3)]) == pytest.approx(0.09)


def recovery_in_rings(radius, width=0.25):
    """The share of a tracer that a well pumps back, by central differences in r, for α = 1."""
    volumes, rate = np.pi * np.diff(np.arange(0, 2 * radius, width) ** 2), np.pi * radius**2
    sides = np.eye(len(volumes) - 1, len(volumes)), np.eye(len(volumes) - 1, len(volumes), 1)
    jump, mean = sides[0] - sides[1], (sides[0] + sides[1]) / 2
    injecting, pumping = (rate * jump.T @ (jump / width + sign * mean) for sign in (1, -1))
    injecting[-1, -1] += rate
    pumping[0, 0] += rate
    stored = 1 - expm(-injecting / volumes[:, None]).sum(axis=1)
    return 1 - volumes @ expm(-pumping / volumes[:, None]) @ stored / rate


def test_a_seasonal_doublet_recovers_the_heat_that_dispersion_leaves_it():
    site = cd.meshes.rectangle(40, 20, corners=((0, 0), (160, 80)))
    warm, cold, volume = (42.0, 42.0), (118.0, 42.0), np.pi * 25**2
    rates = [cd.Table([0, 1, 2], [s * volume, -s * volume, 0], steps=True) for s in (1, -1)]
    head = P(
        site,
        diffusion=1e3,
        storage=1e-4,
        dirichlet=0.0,
        point_sources=zip((warm, cold), rates, strict=True),
    )
    heat = P(
        site,
        flow="head",
        injected={warm: 30.0, cold: 10.0},
        dispersivity=(1, 1),
        dirichlet=10.0,
    )
    model, start = R({"head": head, "T": heat}), {"head": 0.0, "T": 10.0}
    *_, last = cd.evolve(model, start, [0, 1, 2], dt=0.1)
    budget = last["T"].budget()
    stored, regained = budget.rows["well 1 at (42, 42)"]
    assert stored == pytest.approx(30 * volume) and budget.imbalance < 1e-6
    assert (regained / volume - 10) / 20 == pytest.approx(recovery_in_rings(25), rel=0.015)


@pytest.mark.mpi
def test_a_slanting_screen_draws_on_each_layer_by_length_times_conductivity():
    section = cd.meshes.rectangle(7, 4, cell="triangle")
    screen, K = cd.Screen((0.1, 0.4), (0.8, 0.9)), {lambda x: True: 1.0, lambda x: x[1] > 0.5: 3.0}
    head = P(section, diffusion=K, dirichlet=0.0, point_sources=[(screen, 13.0)])
    tank = P(section, diffusion=K, point_sources=[(screen, 13.0)], storage=1e9)
    first, last = cd.evolve(tank, lambda x: x[1], [0, 1e-3])
    assert first.pumped(screen) == pytest.approx((0.45 + 12 * 0.7) / 13)
    assert last.budget().rows["sources"][0] == pytest.approx(13e-3, rel=1e-6)
    wells = {"velocity": cd.solve(head).flux(), "wells": [(screen, 13.0, 2.0)]}
    assert cd.solve(P(section, dirichlet=2.0, **wells)).range == pytest.approx((2, 2))


def test_each_inlet_has_its_own_injected_value():
    line, lake = cd.meshes.interval(20), lambda x: x[0] < 0.1
    river = lambda x: abs(x[0] - 0.5) < 1e-9  # noqa: E731
    data = {"fixed": {lake: 1.0}, "robin": {river: (1.0, 2.0)}, "flux": {"right": -0.5}}
    head = P(line, diffusion=1.0, point_sources=[(0.31, 0.25), (0.77, -4.0)], **data)
    values = {lake: 1.0, river: 2.0, 0.31: 4.0, "right": 8.0}
    flow = cd.solve(head)
    mixed = (-flow.outflow(lake) - 2 * flow.outflow(river) + 4 * 0.25 + 8 * 0.5) / 4
    by_solution = cd.solve(P(line, flow=flow, injected=values))
    by_species = cd.solve(R({"h": head, "c": P(line, flow="h", injected=values)}))["c"]
    for c in by_solution, by_species:
        assert c.outflow(river) == pytest.approx(2 * flow.outflow(river))
        assert c.outflow(lake) == pytest.approx(flow.outflow(lake))
        assert c.pumped(0.77) == pytest.approx(mixed) and c.at([0.02]) == pytest.approx(1)


def drawn_site(seed):
    """Three layers that may vanish, in map coordinates, with a lake, a river and a screen."""
    random, corner = np.random.default_rng(seed), np.array([4.5e5, 5.6e6])
    plan = cd.meshes.rectangle(5, 4, corners=(corner, corner + (500, 400)), cell="triangle")

    def wave(x, k):
        return np.sin((x[0] - corner[0]) / k[0] + (x[1] - corner[1]) / k[1])

    k = random.uniform(40, 200, (2, 2))
    surfaces = [50.0, lambda x: 25 + 10 * wave(x, k[0]).clip(0), 25.0, lambda x: 5 * wave(x, k[1])]
    site = cd.meshes.layered(plan, surfaces, names=["sand", "clay", "gravel"])
    K = dict(zip(site.regions, 10 ** random.uniform([0, -3, 0], [2, -1, 2]), strict=True))
    x, y = corner + random.uniform((310, 50), (390, 350))
    data = {
        "fixed": {lambda x: (x[0] < corner[0] + 100) & (x[1] < corner[1] + 200): 52.0},
        "robin": {lambda x: abs(x[0] - corner[0] - 200) < 1e-3: (0.1, 51.0)},
        "dirichlet": {"right": 50.0},
    }
    return site, K, data, cd.Screen((x, y, 45.0), (x + 5, y, 10.0))


@pytest.mark.mpi
@pytest.mark.parametrize(("seed", "scheme"), [(0, "dg"), (1, "cg"), (2, "dg")])
def test_on_drawn_layers_heads_keep_to_their_data_and_a_constant_stays(seed, scheme):
    site, K, data, screen = drawn_site(seed)
    low, high = cd.solve(P(site, diffusion=K, **data), scheme=scheme).range
    assert low > 49.8 and high < 52.2
    data |= {"source": {"sand": 1e-5}, "point_sources": [(screen, -300.0)]}
    flow = cd.solve(P(site, diffusion=K, **data), scheme=scheme)
    c = cd.solve(P(site, flow=flow, injected=7.0, dispersivity=(10, 1, 0.1)))
    assert c.range == pytest.approx((7, 7)) and c.pumped(screen) == pytest.approx(7)
    rain = cd.solve(P(site, flow=flow, injected={"sand": 1.0}, dispersivity=(10, 1, 0.1)))
    assert max(each.budget().imbalance for each in (flow, c, rain)) < 1e-6
    assert rain.budget().rows[f"well 1 at {screen}"][1] == pytest.approx(300 * rain.pumped(screen))


@pytest.mark.mpi
def test_on_drawn_layers_a_transient_flow_keeps_a_constant_and_the_mass():
    site, K, data, screen = drawn_site(3)
    wells = [(screen, cd.Table([0, 1], [-300, 200], steps=True))]
    species = {
        "h": P(site, diffusion=K, storage=1e-4, point_sources=wells, **data),
        "T": P(site, flow="h", injected=10.0, storage=0.3),
        "c": P(site, flow="h", injected={screen: 1.0}, storage=0.3),
    }
    *_, last = cd.evolve(R(species), {"h": 52.0, "T": 10.0, "c": 0.0}, [0, 2], dt=1.0)
    assert last["T"].range == pytest.approx((10, 10))
    water, heat = (last[name].budget().rows for name in "hT")
    assert np.diff(heat["flow's storage"]) == pytest.approx(10 * np.diff(water["storage"]))
    assert last["c"].budget().rows[f"well 1 at {screen}"][0] == pytest.approx(200)
    assert max(each.budget().imbalance for each in last.values()) < 1e-6


def test_a_velocity_law_drifts_against_the_flow_and_conserves_mass():
    """With a drift of x on a flow of 1, the flux (1 + x)c is uniform."""
    line = cd.meshes.interval(20)
    head = P(line, diffusion=1.0, dirichlet={"left": 1.0, "right": 0.0})
    species = {"h": head, "c": P(line, flow="h", dirichlet={"left": 1.0})}
    c = cd.solve(R(species, velocity=lambda c: {"c": 1 - c["h"]}))["c"]
    assert c.at([1.0]) == pytest.approx(0.5, rel=1e-3) and c.budget().imbalance < 1e-6


@pytest.mark.mpi
def test_mistakes_at_a_site_are_named():
    square, other = cd.meshes.rectangle(4), cd.meshes.rectangle(4)
    head = P(square, diffusion=1.0, dirichlet={"left": 1.0, "right": 0.0})
    flow, carried = cd.solve(head), P(square, flow="h")

    def screened(a, b):
        return P(square, point_sources=[(cd.Screen(a, b), 1.0)])

    mistakes = {
        "screen from .* lies outside the mesh": lambda: screened((2, 0), (2, 1)),
        r"screen from .* is, at \(0.5, 1.0\d+\), outside": lambda: screened((0.5, 0.5), (0.5, 1.1)),
        "two different ends": lambda: cd.Screen((1, 1), (1, 1)),
        "must have 2 coordinates": lambda: screened((0.5, 0.5, 1), (0.5, 0.5, 2)),
        "another mesh": lambda: P(other, flow=flow),
        "flow and velocity": lambda: P(square, flow=flow, velocity=(1, 0)),
        "flow and wells": lambda: P(square, flow=flow, wells=[((0.5, 0.5), 1.0)]),
        "not a Function": lambda: P(square, flow=flow.flux()),
        "frame of a run": lambda: P(square, flow=next(cd.evolve(head, 0.0, [0, 1]))),
        "give flow too": lambda: P(square, injected=1.0),
        "injected names 'lake'": lambda: P(square, flow=flow, injected={"lake": 1.0}),
        "the very function": lambda: P(square, flow=flow, injected={lambda x: x[0] < 0.3: 1.0}),
        "own condition": lambda: P(square, flow=flow, injected={"left": 1.0}, dirichlet=0.0),
        "must be .αL, αT.": lambda: P(square, dispersivity=1.0),
        "αTH of dispersivity is negative": lambda: P(square, dispersivity=(1.0, -0.1)),
        "solved by itself": lambda: cd.solve(carried),
        "flow of 'c' names 'h'": lambda: R({"c": carried}),
        "has flow itself": lambda: R({"h": carried}),
        "counted already": lambda: R({"h": head, "c": carried}, stored=lambda c: {"c": c["h"]}),
        '"cg" and "supg" lack': lambda: cd.solve(R({"h": head, "c": carried}), scheme="cg"),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(cd.InputError, match=message):
            mistake()
