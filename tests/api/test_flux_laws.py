"""Diffusions, velocities, body forces and wall fluxes that depend on u, against exact solutions."""

from contextlib import ExitStack

import drawn_walls
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq
from scipy.sparse import csr_array

import cdmsgfem as cd
from cdmsgfem.discrete.model import DiscreteModel
from cdmsgfem.discrete.system import System

P, R = cd.ConvectionDiffusion, cd.ReactiveTransport
SCHEMES = ["dg", "ccfv", "cg"]


def porous(pde):
    return R({"u": pde}, diffusion=lambda c: {"u": 2 * c["u"]})


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_degenerate_diffusion_spreads_as_barenblatt_s_solution(scheme):
    def exact(x, t):
        return np.maximum(0, 1 - x**2 / (12 * t ** (2 / 3))) / t ** (1 / 3)

    model = porous(P(cd.meshes.interval(100, ends=(-5, 5))))
    first, last = cd.evolve(model, lambda x: exact(x[0], 0.1), [0.1, 1.5], scheme=scheme)
    x = np.linspace(-4.95, 4.95, 100)
    assert np.abs(last["u"].at(x) - exact(x, 1.5)).max() < 0.01
    assert last["u"].integral() == pytest.approx(first["u"].integral(), rel=1e-9)


@pytest.mark.mpi
def test_water_enters_a_dry_bed():
    """Polubarinova-Kochina's similarity solution stores 0.88750 √t under A = u."""
    model = porous(P(cd.meshes.interval(40, ends=(0, 2)), dirichlet={"left": 1.0}))
    *_, last = cd.evolve(model, 0.0, [0, 0.5], time_tolerance=1e-2)
    budget = last["u"].budget()
    assert budget.rows["boundary left"][0] == pytest.approx(0.8875, rel=2e-3)
    assert budget.imbalance < 1e-6


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_mound_between_dry_drains_needs_no_guess(scheme):
    model = porous(P(cd.meshes.interval(41), source=8.0, dirichlet=0.0))
    assert cd.solve(model, scheme=scheme)["u"].at([0.5]) == pytest.approx(1, rel=1e-2)


def saturation(h, sqrt=ufl.sqrt):
    return 1 / sqrt(1 + (0.0335 * h) ** 2)


def conductivity(h, sqrt=ufl.sqrt):
    return 0.00922 * sqrt(Se := saturation(h, sqrt)) * (1 - sqrt(1 - Se**2)) ** 2


@pytest.fixture(scope="module")
def infiltrated():
    """What Celia's dry column takes up in six hours, by lines on a fine grid in SciPy."""
    dz = 0.25

    def slope(t, h):
        heads = np.concatenate([[-1000.0], h, [-75.0]])
        K = conductivity(heads, np.sqrt)
        flux = (K[1:] + K[:-1]) / 2 * (np.diff(heads) / dz + 1)
        return np.diff(flux) / dz / (-0.266 * 0.0335**2 * h * saturation(h, np.sqrt) ** 3)

    start = np.full(199, -1000.0)
    h = solve_ivp(slope, (0, 21600), start, "LSODA", lband=1, uband=1, rtol=1e-6).y[:, -1]
    gain = 0.266 * (saturation(np.append(h, -75), np.sqrt) - saturation(-1000, np.sqrt))
    return dz * (gain.sum() - gain[-1] / 2)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_infiltration_by_richards_equation(scheme, infiltrated):
    column, ends = cd.meshes.interval(40, ends=(0, 50)), {"left": -1000.0, "right": -75.0}
    model = R(
        {"h": P(column, storage=0.0, body_force=-1.0, dirichlet=ends)},
        stored=lambda c: {"h": 0.102 + 0.266 * saturation(c["h"])},
        diffusion=lambda c: {"h": conductivity(c["h"])},
    )
    *_, last = cd.evolve(model, -1000.0, [0, 21600], scheme=scheme, time_tolerance=1e-2)
    budget = last["h"].budget()
    assert np.diff(budget.rows["stored"]) == pytest.approx(infiltrated, rel=0.03)
    assert budget.imbalance < 1e-6 and last["h"].range[0] > -1001


@pytest.mark.parametrize("scheme", [*SCHEMES, "supg"])
def test_recombination_beside_a_robin_condition(scheme):
    """The atoms that the wall takes come back as molecules, of which none is lost."""
    line = cd.meshes.interval(20)
    atoms = P(line, diffusion=1.0, dirichlet={"left": 2.0}, robin={"right": (0.5, 0.1)})
    model = R(
        {"H": atoms, "H2": P(line, diffusion=1.0, dirichlet={"left": 0.0})},
        fluxes={"right": lambda c: {"H": 2 * c["H"] ** 2, "H2": -(c["H"] ** 2)}},
    )
    found = cd.solve(model, scheme=scheme)
    wall = brentq(lambda c: 2 - c - 0.5 * (c - 0.1) - 2 * c**2, 0, 2)
    assert found["H"].outflow("right") == pytest.approx(2 - wall)
    assert found["H2"].outflow("left") == pytest.approx(wall**2)
    assert found["H"].budget().imbalance < 1e-6


@pytest.mark.parametrize("scheme", ["dg", "ccfv"])
def test_a_furnace_heats_the_face_of_an_insulator_almost_to_its_own_temperature(scheme):
    wall = P(cd.meshes.interval(10, ends=(0, 0.1)), diffusion=0.05, dirichlet={"left": 300.0})
    model = R({"T": wall}, fluxes=lambda c: {"T": 5.67e-8 * (c["T"] ** 4 - 1500.0**4)})
    face = brentq(lambda T: 0.5 * (T - 300) + 5.67e-8 * (T**4 - 1500.0**4), 300, 1500)
    assert cd.solve(model, scheme=scheme)["T"].outflow("left") == pytest.approx((face - 300) / 2)


@pytest.mark.parametrize("scheme", ["dg", "ccfv"])
def test_a_velocity_of_u_itself_gives_buckley_and_leverett_s_front(scheme):
    core = P(cd.meshes.interval(100), dirichlet={"left": 1.0})
    model = R({"s": core}, velocity=lambda c: {"s": c["s"] / (c["s"] ** 2 + (1 - c["s"]) ** 2)})
    *_, last = cd.evolve(model, 0.0, [0, 0.5], dt=0.01, scheme=scheme, bounds=(0, 1))
    behind = brentq(lambda s: s * (1 - s) / (s**2 + (1 - s) ** 2) ** 2 - 0.305, 0.7, 1)
    assert last["s"].at([0.305, 0.665]) == pytest.approx([behind, 0], abs=0.02)
    assert last["s"].integral() == pytest.approx(0.5, rel=1e-3)


def test_a_body_that_only_radiates_finds_its_temperature():
    slab = P(cd.meshes.interval(10), diffusion=1e3, source=1e5)
    T = cd.solve(R({"T": slab}, fluxes=lambda c: {"T": 5e-8 * c["T"] ** 4}))["T"]
    assert T.at([0.0]) == pytest.approx(1000, rel=1e-4) and "pseudo" not in T.report.reason


@pytest.mark.parametrize("scheme", ["dg", "cg"])
def test_a_double_layer_has_gouy_and_chapman_s_profile(scheme):
    line = cd.meshes.interval(100, ends=(0, 10))
    ions = {name: P(line, diffusion=1.0, dirichlet={"right": 1.0}, total_flux=0.0) for name in "pn"}
    potential = P(line, diffusion=2.0, storage=0.0, dirichlet={"left": 2.0, "right": 0.0})
    model = R(
        ions | {"phi": potential},
        rates=lambda c: {"phi": c["p"] - c["n"]},
        velocity=lambda c: {"p": -ufl.grad(c["phi"]), "n": ufl.grad(c["phi"])},
    )
    x = np.array([0.25, 1.05, 2.05])
    exact = 4 * np.arctanh(np.tanh(0.5) * np.exp(-x))
    start, *_, last = cd.evolve(model, 1.0, [0, 1e3], scheme=scheme, time_tolerance=1e-2)
    assert start["phi"].at(x) == pytest.approx(2 - x / 5)  # in equilibrium from the first frame on
    for found in cd.solve(model, scheme=scheme), last:
        assert found["phi"].at(x) == pytest.approx(exact, rel=1e-2)
        assert found["n"].at(x) == pytest.approx(np.exp(exact), rel=1e-2)
    assert last["n"].budget().imbalance < 1e-6


def test_joule_heating_obeys_kohlrausch_s_relation():
    """With k = σT, the hottest point has T² = T₀² + V² / 4."""
    line = cd.meshes.interval(40)
    model = R(
        {"V": P(line, dirichlet={"left": 0.0, "right": 4.0}), "T": P(line, dirichlet=1.0)},
        diffusion=lambda c: {"V": 1 / c["T"], "T": 1.0},
        rates=lambda c: {"T": c["V"].dx(0) ** 2 / c["T"]},
    )
    found = cd.solve(model)
    assert found["T"].range[1] == pytest.approx(5**0.5, rel=2e-3)
    power = 4 * found["V"].outflow("left")
    assert found["T"].budget().rows["rates"][0] == pytest.approx(power, rel=2e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_conductivity_may_jump_where_the_ground_freezes(scheme):
    ground = P(cd.meshes.interval(40), dirichlet={"left": -10.0, "right": 5.0})
    model = R({"T": ground}, diffusion=lambda c: {"T": ufl.conditional(c["T"] < 0, 2.2, 0.6)})
    assert cd.solve(model, scheme=scheme)["T"].outflow("left") == pytest.approx(25, rel=0.01)


@pytest.mark.parametrize("scheme", [*SCHEMES, "supg"])
def test_a_body_force_that_is_a_law_leaves_a_layered_fluid_at_rest(scheme):
    line, layers = cd.meshes.interval(8), {lambda x: True: 1.0, lambda x: x[0] > 0.5: 1e-3}
    head = P(line, diffusion=layers, body_force=-1.0, robin={"right": (2.0, 0.0)})
    model = R(
        {"head": head, "salt": P(line, diffusion=1.0, dirichlet=2.0)},
        body_force=lambda c: {"head": -0.25 * c["salt"]},
    )
    found = cd.solve(model, scheme=scheme)["head"]
    assert found.at([1 / 16]) == pytest.approx(1.5 * 15 / 16)
    assert np.abs(found.flux().x.array).max() < 1e-9


def test_a_law_by_region_leaves_the_others_their_own_diffusion():
    wall = P(cd.meshes.interval(40), diffusion=2.0, dirichlet={"left": 1.0, "right": 0.0})
    model = R({"T": wall}, diffusion=lambda c: {"T": {lambda x: x[0] < 0.5: ufl.exp(c["T"])}})
    joint = brentq(lambda T: quad(np.exp, T, 1)[0] - 2 * T, 0, 1)
    assert cd.solve(model)["T"].outflow("right") == pytest.approx(4 * joint, rel=1e-4)
    assert cd.solve(model, bounds=(0, 1))["T"].budget().imbalance < 1e-6


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.mpi
def test_drawn_walls_pass_their_exact_flux(seed):
    error, imbalance, _ = drawn_walls.errors(drawn_walls.draw(seed, drawn_walls.SPACES[:3]))
    assert error < 0.01 and imbalance < 1e-6


def test_the_jacobian_is_the_derivative_of_the_residual():
    line = cd.meshes.interval(6)
    data = {"solubility": lambda x: 1 + x[0], "contact": {lambda x: abs(x[0] - 0.5) < 1e-9: 2.0}}
    model = R(
        {"a": P(line, dirichlet={"left": 1.0}, **data), "b": P(line, diffusion=1.0)},
        diffusion=lambda c: {"a": 1 + c["a"] ** 2 * c["b"]},
        velocity=lambda c: {"b": ufl.grad(c["a"])},
        body_force=lambda c: {"a": c["b"]},
        fluxes={"right": lambda c: {"a": c["a"] * c["b"]}},
    )
    random = np.random.default_rng(0)
    with ExitStack() as cleanup:
        system = System(DiscreteModel(model, "dg", 1, 3.0), cleanup, steady=True)
        u, change = random.uniform(1, 2, (2, *system.shape[1:]))
        system.linearise(u, 1.0)
        product = csr_array(system.matrix.getValuesCSR()[::-1]) @ change.T.ravel()
        ahead, behind = (system.residual(u + h * change, None).sum(axis=0) for h in (1e-6, -1e-6))
    assert product == pytest.approx((ahead - behind).T.ravel() / 2e-6, rel=1e-6)


@pytest.mark.mpi
def test_a_law_that_makes_the_diffusion_negative_is_refused():
    line = cd.meshes.interval(20)
    slope = fem.Constant(line.mesh, 2.0)

    def model(**data):
        return R({"u": P(line, **data)}, diffusion=lambda c: {"u": 1 - slope * c["u"]})

    attempts = [
        lambda: cd.solve(model(dirichlet={"left": 0.0, "right": 0.55})),
        lambda: cd.solve(model(source=1.0, reaction=1.0)),
        lambda: cd.solve(model(robin={"left": (1, 1), "right": (1, 2)})),
        lambda: cd.evolve(model(), 1.0, [0, 1]),
        lambda: list(cd.evolve(model(source=1.0), 0.0, [0, 1])),
    ]
    for attempt in attempts:
        with pytest.raises(cd.InputError, match=r"diffusion\['u'\] is negative near .* where u ="):
            attempt()


def test_other_mistakes_in_laws_are_named():
    square = cd.meshes.rectangle(2)
    species = {"u": P(square, diffusion=1.0, dirichlet={"left": 1.0})}
    drift = R(species, velocity=lambda c: {"u": ufl.grad(c["u"])})
    mistakes = {
        "vector of length 2": lambda: R(species, velocity=lambda c: {"u": c["u"]}),
        "scalar or a 2 × 2 tensor": lambda: R(species, diffusion=lambda c: {"u": (1, c["u"])}),
        "second derivative": lambda: R(species, rates=lambda c: {"u": c["u"].dx(0).dx(1)}),
        "has dirichlet data": lambda: R(species, fluxes={"left": lambda c: {"u": c["u"]}}),
        "fluxes: Unknown boundary": lambda: R(species, fluxes={"lid": lambda c: {"u": c["u"]}}),
        r"fluxes\['top'\] must be a function": lambda: R(species, fluxes={"top": 1.0}),
        '"ccfv" cannot take the law velocity': lambda: cd.solve(drift, scheme="ccfv"),
        '"supg" cannot take the law velocity': lambda: cd.solve(drift, scheme="supg"),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(cd.InputError, match=message):
            mistake()
