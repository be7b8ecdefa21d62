"""Gradients, by the order of Taylor's remainder and against formulas."""

import numpy as np
import pytest
import ufl
from flows import distorted
from taylor import assert_second_order, constants, field

import cdmsgfem as cd
from cdmsgfem.meshes import interval, rectangle

P, ENDS = cd.ConvectionDiffusion, {"left": 1.0, "right": 0.0}


def check(stated, goal, parameters, **settings):
    assert_second_order(lambda: cd.solve(stated, rtol=1e-12, **settings), goal, parameters)


@pytest.mark.mpi
@pytest.mark.parametrize(("scheme", "cell"), [("dg", "quadrilateral"), ("supg", "triangle")])
def test_every_coefficient_and_condition(scheme, cell):
    domain = distorted(cell, seed=2, n=5)
    Y, g = field(domain, ("P", 1), deviation=3.0), field(domain, ("P", 2), seed=1)
    f = field(domain, ("DG", 0), seed=2)
    b, c, wall, h, q = constants(domain, (1.0, 0.4), 0.7, 2.0, 1.5, 0.3)
    pde = P(
        domain,
        diffusion=0.3 * ufl.exp(Y),
        velocity=b,
        reaction=c**2,
        source=f,
        dirichlet={"left": wall, "bottom": 1 + g**2},
        robin={"right": (h, g)},
        point_sources=[((0.31, 0.62), q)],
    )
    check(pde, cd.Outflow("left"), [Y, g, f, b, c, wall, h, q], scheme=scheme)


def test_finite_volumes_against_the_formula_for_layers_in_series():
    line = interval(6)
    K = field(line, ("DG", 0), mean=2.0)
    solution = cd.solve(P(line, diffusion=K, dirichlet=ENDS), scheme="ccfv")
    flux = 1 / np.mean(1 / K.x.array)
    before, K.x.array[:] = K.x.array.copy(), 7.0  # a solution keeps the data of its solve
    assert solution.gradient(cd.Outflow("right"), K).x.array == pytest.approx(
        flux**2 / before**2 / 6
    )


def test_a_tensor_a_flux_and_a_form_of_one_s_own():
    domain = distorted("triangle", seed=1, n=4)
    A, weight = constants(domain, [[1.0, 0.3], [0.3, 0.5]], 2.0)
    b, x = field(domain, ("RT", 2), deviation=0.02), ufl.SpatialCoordinate(domain.mesh)
    ds = ufl.Measure("ds", domain.mesh, subdomain_data=domain.facet_tags)

    def goal(u):
        return ufl.exp(weight * u) * x[0] * ufl.dx + u**2 * ds(domain.boundaries["top"])

    pde = P(domain, diffusion=A, velocity=b + ufl.as_vector((1, 1)), dirichlet=ENDS | {"bottom": 0})
    check(pde, goal, [A, b, weight])


@pytest.mark.parametrize("scheme", ["dg", "cg"])
def test_laws_of_two_species(scheme):
    domain = rectangle(4, cell="triangle")
    rate, (power, slope, emissivity) = (
        field(domain, ("DG", 0), mean=2),
        constants(domain, 0.7, 0.5, 2),
    )
    model = cd.ReactiveTransport(
        {
            "c": P(domain, diffusion=0.5, velocity=(1, 0), dirichlet={"left": 1.0}),
            "T": P(domain, dirichlet={"left": 1.0}),
        },
        rates=lambda u: {"c": -rate * u["c"] ** power * u["T"], "T": rate * u["c"] ** power},
        diffusion=lambda u: {"T": 1 + slope * u["T"]},
        fluxes={"right": lambda u: {"T": emissivity * u["T"] ** 4}},
    )
    goal = {"c": cd.Outflow("left"), "T": cd.Outflow("right")}
    check(model, goal, [rate, power, slope, emissivity], scheme=scheme)


def test_interfaces_and_fixed_parts():
    domain = cd.meshes.layered(interval(4), [1.0, 0.5, 0.0], names=["cap", "base"], cells=2)
    h, S, level = constants(domain, 3.0, 2.0, 0.4)
    pde = P(
        domain,
        diffusion=1.0,
        solubility={"cap": S, "base": 1.0},
        contact={lambda x: abs(x[0] - 0.5) < 1e-9: h},
        fixed={lambda x: (x[0] > 0.75) & (x[1] > 0.75): level},
        dirichlet={"left": 1.0},
    )
    check(pde, cd.Integral("base"), [h, S, level])


@pytest.mark.parametrize("scheme", ["dg", "cg"])
def test_what_a_river_and_a_lake_take(scheme):
    domain, (h, level) = rectangle(4), constants(rectangle(1), 3.0, 0.4)
    river, lake = (lambda x: abs(x[0] - 0.25) < 1e-9), (lambda x: (x[0] > 0.75) & (x[1] > 0.5))
    given = {"robin": {river: (h, 0.1)}, "fixed": {lake: level}, "dirichlet": {"bottom": 1.0}}
    for key in river, lake:
        check(
            P(domain, diffusion=1.0, source=h, **given), cd.Outflow(key), [h, level], scheme=scheme
        )


def test_wells_and_the_place_of_a_narrow_source():
    domain = rectangle(4)
    pumped, injected, place = constants(domain, 0.5, 2.0, (0.43, 0.61))
    offset = ufl.SpatialCoordinate(domain.mesh) - place
    wells = [((0.3, 0.3), 0.5, injected), ((0.7, 0.6), -pumped)]
    leak = 100 * ufl.exp(-ufl.dot(offset, offset) / 0.02**2)
    pde = P(domain, diffusion=0.1, source=leak, wells=wells, dirichlet=0.0)
    check(pde, cd.ValueAt([(0.6, 0.8)]), [pumped, injected, place])


@pytest.mark.mpi
@pytest.mark.parametrize("is_nested", [True, False])
def test_parameters_on_a_coarser_mesh(is_nested):
    coarse = rectangle(2 + (not is_nested), cell="triangle")
    Y, (g,) = field(coarse, ("P", 1)), constants(coarse, 2.0)
    pde = P(
        coarse.refine() if is_nested else rectangle(4), diffusion=ufl.exp(Y), dirichlet=0, source=g
    )
    check(pde, cd.ValueAt([(0.3, 0.4), (0.8, 0.7)], [1, -2]), [Y, g])


@pytest.mark.mpi
def test_what_has_no_gradient_is_refused():
    domain, goal = rectangle(4), cd.Integral()
    (radius, idle), rate = constants(domain, 0.4, 1.0), field(domain, ("DG", 0), mean=1.0)
    disc = ufl.conditional(ufl.SpatialCoordinate(domain.mesh)[0] < radius, 1.0, 0.0)
    pde = P(domain, diffusion=1.0, source=disc, wells=[((0.6, 0.6), rate, 1.0)], dirichlet=0.0)
    solution = cd.solve(pde)
    for parameters, message in [
        (idle, "neither the problem nor the goal uses"),
        (1.0, "must be Constants or Functions"),
        (radius, "decides where a conditional on x jumps"),
        (rate, "such as a well"),
    ]:
        with pytest.raises(cd.InputError, match=message):
            solution.gradient(goal, parameters)
    front = P(domain, velocity=(1, 0.3), dirichlet={"left": idle, "bottom": 0.0})
    with pytest.raises(cd.InputError, match="without bounds"):
        cd.solve(front, bounds=(0, 1)).gradient(goal, idle)
