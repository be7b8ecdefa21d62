"""Fluxes that lie in the last digits of u, or below them, against resistances in series."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import cdmsgfem as cd
from cdmsgfem.results import totals

pytestmark = pytest.mark.mpi
P = cd.ConvectionDiffusion
ITERATIVE = cd.Options(method="schur", drop_tolerance=1e-2)
SCHEMES = ["dg", "ccfv", "supg"]
HIGH, LOW, TIGHT = 301.3, 300.3, 1e-15
LEAK = 1 / (0.5 + 0.5 / TIGHT)


def near(x):
    return x[0] < 0.5


def far(x):
    return x[0] > 0.5


def quarter(x):
    return x[0] < 0.25


def line(x):
    return abs(x[0] - 0.25) < 1e-9


def middle(x):
    return abs(x[0] - 0.5) < 1e-9


LAYERS, WALLS = {near: 1.0, far: TIGHT}, {"left": HIGH, "right": LOW}


def strip():
    return cd.meshes.rectangle(16, 4)


def one(tolerance=1e-4):
    """Amounts are compared over their exact values, since approx takes all below 1e-12 as equal."""
    return pytest.approx(1, rel=tolerance)


def check_inflow(solution, key, exact):
    gains, losses = np.sum(list(solution.budget().rows.values()), axis=0)
    assert -solution.outflow(key) / exact == one()
    assert gains / exact == one() and losses / exact == one()


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("tight", [1e-11, 1e-14, 1e-28])
def test_the_flux_before_a_barrier_is_right_wherever_it_is_read(scheme, tight):
    pde = P(strip(), diffusion={near: 1.0, far: tight}, dirichlet={"left": 1.0, "right": 0.0})
    solution, leak = cd.solve(pde, scheme=scheme), 1 / (0.5 + 0.5 / tight)
    check_inflow(solution, "left", leak)
    assert solution.outflow(line, out_of=quarter) / leak == one()
    miss = solution.flux() / leak - ufl.as_vector([1, 0])
    assert pde.mesh.comm.allreduce(fem.assemble_scalar(fem.form(miss**2 * ufl.dx))) < 1e-8


@pytest.mark.parametrize("seed", range(6))
def test_so_it_is_for_drawn_layers_on_a_distorted_mesh(seed):
    rng, domain = np.random.default_rng(seed), cd.meshes.rectangle(16, 5, cell="triangle")
    x = domain.mesh.geometry.x
    x[:, 1] += 0.3 * x[:, 1] * (1 - x[:, 1]) * np.sin(40 * x[:, 0] + seed)
    scale, datum = 10.0 ** rng.uniform(-12, 6), 10.0 ** rng.uniform(-2, 4)
    A = scale * 10.0 ** rng.uniform(-2, 0, 4)
    A[rng.integers(4)] *= 10.0 ** rng.uniform(-20, -8)
    layers = {(lambda x, k=k: x[0] > k / 4): A[k] for k in range(4)}
    pde = P(domain, diffusion=layers, dirichlet={"left": datum + 1, "right": datum})
    solution = cd.solve(pde, scheme=("dg", "supg")[seed % 2], options=ITERATIVE)
    leak = 4 / (1 / A).sum()
    check_inflow(solution, "left", leak)
    assert solution.outflow("right") / leak == one()


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("key", "data"),
    [
        ("left", {"robin": {"left": (3.0, HIGH)}}),
        (line, {"robin": {line: (3.0, HIGH)}}),
        (line, {"fixed": {line: HIGH}}),
        (quarter, {"fixed": {quarter: HIGH}}),
    ],
    ids=["robin", "river", "line", "region"],
)
def test_whatever_holds_the_conductor(scheme, key, data):
    pde = P(strip(), diffusion=LAYERS, dirichlet={"right": LOW}, **data)
    check_inflow(cd.solve(pde, scheme=scheme), key, LEAK)


@pytest.mark.parametrize(
    "data",
    [
        {"source": -LEAK, "dirichlet": {"left": HIGH}},
        {"reaction": LEAK / HIGH, "dirichlet": {"left": HIGH}},
        {"contact": {middle: LEAK}, "dirichlet": WALLS},
        {"solubility": LAYERS, "dirichlet": {"left": 1.0, "right": 0.0}},
    ],
    ids=["source", "reaction", "contact", "solubility"],
)
def test_whatever_makes_the_flux_small(data):
    check_inflow(cd.solve(P(strip(), diffusion=1.0, **data)), "left", LEAK)


@pytest.mark.parametrize("scheme", ["dg", "cg"])
@pytest.mark.parametrize("tight", [1e-10, 1e-16])
def test_a_fixed_conductor_beside_the_barrier(scheme, tight):
    domain, layers = cd.meshes.rectangle(10, 4, cell="triangle"), {near: 1.0, far: tight}
    pde = P(domain, diffusion=layers, fixed={near: HIGH}, dirichlet={"right": LOW})
    check_inflow(cd.solve(pde, scheme=scheme), near, 2 * tight)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("contrast", [1e9, 1e16, 1e20])
def test_a_conductor_between_two_barriers_is_right_or_refused(scheme, contrast):
    layers = {(lambda x: True): 1.0, (lambda x: abs(abs(x[0] - 0.5) - 0.2) < 0.1): 1 / contrast}
    pde = P(cd.meshes.rectangle(10, 2), diffusion=layers, dirichlet={"left": 900, "right": 300})
    if contrast < 1e11:
        assert cd.solve(pde, scheme=scheme).at([(0.5, 0.4)]) == pytest.approx([600], abs=0.06)
    else:
        with pytest.raises(cd.ConvergenceError, match="singular"):
            cd.solve(pde, scheme=scheme)


def test_two_walls_at_one_level_share_the_leak():
    # The conductor sees a uniform flux, so its shares are those of a problem without a barrier.
    walls = {"left": HIGH, (lambda x: (x[1] > 0.99) & (x[0] < 0.26)): HIGH}
    half = cd.meshes.rectangle(8, 4, corners=((0, 0), (0.5, 1)))
    plain = P(half, diffusion=1.0, dirichlet=walls, flux={"right": 1.0})
    tight = P(strip(), diffusion=LAYERS, dirichlet=walls | {"right": LOW})
    share, found = (cd.solve(pde, scheme="ccfv").outflow("left") for pde in (plain, tight))
    assert -0.9 < share < -0.1 and found / (share * LEAK) == one()


def test_a_flux_that_is_zero_stays_so():
    solution = cd.solve(P(strip(), diffusion=1.0, contact={middle: 0.0}, dirichlet=WALLS))
    assert abs(solution.outflow("left")) < 1e-30 and solution.budget().imbalance == 0


@pytest.mark.parametrize("scheme", ["dg", "ccfv"])
def test_a_radiating_wall_and_a_law_of_the_conductor(scheme):
    model = cd.ReactiveTransport(
        {"T": P(strip(), dirichlet={"right": LOW})},
        diffusion=lambda c: {"T": {near: 1 + c["T"] / 100, far: TIGHT}},
        fluxes={"left": lambda c: {"T": 5.67e-8 * (c["T"] ** 4 - HIGH**4)}},
    )
    check_inflow(cd.solve(model, scheme=scheme)["T"], "left", LEAK)


def test_a_fast_reaction_that_feeds_the_leak():
    model = cd.ReactiveTransport(
        {"A": P(strip(), diffusion=LAYERS, dirichlet={"right": 2.0})},
        rates=lambda c: {"A": {near: 9 - c["A"] ** 2}},
    )
    gain, loss = cd.solve(model, scheme="ccfv", guess=3.0)["A"].budget().rows["rates"]
    assert gain / LEAK == one() and loss < 1e-4 * LEAK


@pytest.mark.parametrize("scheme", ["dg", "ccfv"])
@pytest.mark.parametrize("tight", [1e-12, 1e-15])
def test_bounds_leave_the_barrier_alone(scheme, tight):
    pde = P(strip(), diffusion={near: 1.0, far: tight}, dirichlet={"left": 1.0, "right": 0.0})
    solution = cd.solve(pde, scheme=scheme, bounds=(0, 1), options=ITERATIVE)
    check_inflow(solution, "left", 2 * tight)
    assert solution.at([(31 / 32, 0.4)]) == pytest.approx([1 / 16], abs=1e-6)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("dt", [None, 0.1 / TIGHT])
def test_the_outflow_and_the_totals_in_time(scheme, dt):
    pde = P(strip(), diffusion=LAYERS, dirichlet=WALLS)
    start, times = lambda x: LOW + np.minimum(1, 2 - 2 * x[0]), [0, 0.5 / TIGHT, 1 / TIGHT]
    for frame in list(cd.evolve(pde, start, times, dt=dt, scheme=scheme))[1:]:
        gain, loss = frame.budget().rows["boundary left"]
        assert -frame.outflow("left") / LEAK == one()
        assert gain / (LEAK * frame.time) == one() and loss < 1e-4 * gain


@pytest.mark.parametrize("pending", [0, 10**6])
def test_the_totals_under_a_wall_that_rises(monkeypatch, pending):
    """The barrier stores nothing to speak of, and the conductor's storage is its volume."""
    monkeypatch.setattr(totals, "MOST_PENDING", pending)
    rising = {"left": cd.Table([0, 1 / TIGHT], [HIGH, HIGH + 1]), "right": LOW}
    pde = P(strip(), diffusion=LAYERS, storage={near: 1.0, far: 1e-9}, dirichlet=rising)
    *_, last = cd.evolve(pde, lambda x: LOW + np.minimum(1, 2 - 2 * x[0]), [0, 1 / TIGHT])
    assert last.budget().rows["boundary left"][0] / (3 + 0.5) == one()
    assert -last.outflow("left") / (4.5 * TIGHT) == one()


@pytest.mark.parametrize("scheme", ["dg", "ccfv"])
@pytest.mark.parametrize("ratio", [1e-8, 1e-20, 1e8, 1e20])
def test_u_is_right_in_both_of_two_solvents(scheme, ratio):
    walls, leak = {"left": 1.0, "right": 0.0}, 1 / (0.5 + 0.5 / ratio)
    pde = P(
        cd.meshes.rectangle(32), diffusion=1.0, solubility={near: 1, far: ratio}, dirichlet=walls
    )
    x = np.array([15.5, 24.5]) / 32
    exact, points = [1 - leak * x[0], leak * (1 - x[1])], [(each, 0.51) for each in x]
    steady = cd.solve(pde, scheme=scheme, options=ITERATIVE)
    assert steady.at(points) / exact == pytest.approx([1, 1], rel=1e-4)
    *_, last = cd.evolve(pde, 0.0, [0, 30], dt=2, scheme=scheme, options=ITERATIVE)
    assert last.at(points) / exact == pytest.approx([1, 1], rel=1e-4)


def test_the_energy_of_a_form_takes_no_solubility():
    pde = P(strip(), diffusion=1.0, solubility=LAYERS, dirichlet=WALLS)
    with pytest.raises(cd.InputError, match="takes no solubility"):
        cd.solve(pde, options=cd.Options(method="msgfem", energy="form"))


@pytest.mark.parametrize(("scheme", "kind"), [("dg", "wall"), ("supg", "wall"), ("ccfv", "river")])
def test_the_gradient_and_the_mesh_error_of_the_leak(scheme, kind):
    domain = strip()
    a, b, g = (fem.Constant(domain.mesh, value) for value in (1.0, TIGHT, HIGH))
    data = {"dirichlet": {"left": g, "right": LOW}}
    if kind == "river":
        data = {"dirichlet": {"right": LOW}, "robin": {line: (3.0, g)}}
    solution = cd.solve(P(domain, diffusion={near: a, far: b}, **data), scheme=scheme)
    goal = cd.Outflow(line if kind == "river" else "left")
    by_a, by_b, by_g = solution.gradient(goal, [a, b, g])
    assert abs(by_a) < 1e-6 * LEAK and -by_b / 2 == one(1e-6) and -by_g / LEAK == one(1e-6)
    if kind == "wall":
        assert abs(solution.mesh_error(goal)) < 1e-6 * LEAK
