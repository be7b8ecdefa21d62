"""Goals of a carried species: gradients through its flow, and the flow's share of the error."""

import numpy as np
import pytest
import ufl
from flows import distorted
from taylor import assert_second_order, constants, field

import cdmsgfem as cd
from cdmsgfem.meshes import interval, rectangle

P = cd.ConvectionDiffusion


def site(domain):
    """The parameters, the flow's problem and the transport's arguments, with a well and a river."""
    Y = field(domain, ("DG", 0), deviation=0.7)
    rate, stage, recharge, alpha, spill = constants(domain, -0.4, 0.9, 0.2, 0.05, 2.0)
    well = cd.Screen((0.62, 0.13), (0.71, 0.77))
    river, lake = (lambda x: abs(x[1] - 0.5) < 1e-9), (lambda x: (x[0] < 0.25) & (x[1] > 0.75))
    water = P(
        domain,
        diffusion=ufl.exp(Y),
        source=recharge,
        dirichlet={"left": 1.0, "right": 0.0},
        robin={river: (0.5, stage)},
        fixed={lake: 1.2},
        point_sources=[(well, rate), ((0.4, 0.3), 0.1 * spill)],
    )
    injected = {river: 0.5, lake: 0.2, (0.4, 0.3): spill}
    solute = {"diffusion": 1e-2, "dispersivity": (alpha, 0.01), "injected": injected}
    return [Y, rate, stage, recharge, alpha, spill], water, solute | {"dirichlet": {"left": 1.0}}


@pytest.mark.mpi
def test_the_gradient_follows_a_steady_flow_with_its_wells_and_rivers():
    domain = rectangle(4, cell="triangle")
    parameters, water, solute = site(domain)
    assert_second_order(
        lambda: cd.solve(P(domain, flow=cd.solve(water), **solute), rtol=1e-12),
        cd.Outflow("right"),
        parameters,
    )


def test_the_gradient_follows_the_flow_of_a_species():
    domain = rectangle(4)
    parameters, water, solute = site(domain)
    model = cd.ReactiveTransport({"head": water, "c": P(domain, flow="head", **solute)})
    assert_second_order(lambda: cd.solve(model, rtol=1e-12), {"c": cd.Integral()}, parameters)


@pytest.mark.parametrize("scheme", ["dg", "ccfv"])
def test_the_gradient_follows_a_nonlinear_flow(scheme):
    domain = distorted("quadrilateral", seed=1, n=4) if scheme == "dg" else rectangle(4)
    Y, (loss,) = field(domain, ("P", 1)), constants(domain, 0.5)
    table = cd.ReactiveTransport(
        {"h": P(domain, dirichlet={"left": 2.0, "right": 1.0})},
        diffusion=lambda c: {"h": ufl.exp(Y) * c["h"]},
        rates=lambda c: {"h": loss * (3 - c["h"] ** 1.5)},
    )

    def solved():
        flow = cd.solve(table, scheme=scheme, rtol=1e-12)["h"]
        return cd.solve(P(domain, flow=flow, diffusion=0.05, dirichlet={"left": 1.0}), rtol=1e-12)

    assert_second_order(solved, cd.ValueAt([(0.8, 0.4)]), [Y, loss])


def test_a_continuous_flow_s_gradient_is_refused():
    line = interval(4)
    (K,) = constants(line, 2.0)
    flow = cd.solve(P(line, diffusion=K, dirichlet={"left": 1.0, "right": 0.0}), scheme="cg")
    tracer = cd.solve(P(line, flow=flow, reaction=1.0, dirichlet={"left": 1.0}))
    with pytest.raises(cd.InputError, match="Solve the flow by"):
        tracer.gradient(cd.Integral(), K)


@pytest.mark.mpi
def test_the_flow_s_own_error_is_estimated_and_refined():
    """Past a narrow neck the flux q is 1 / ∫ dx / K, and the tracer leaves at exp(−1 / q)."""
    line, goal = interval(6), cd.ValueAt([1.0])
    neck = P(
        line, diffusion=lambda x: 0.01 + 100 * (x[0] - 0.4) ** 2, dirichlet={"left": 5, "right": 0}
    )
    tracer = P(line, flow=cd.solve(neck), reaction=1.0, dirichlet={"left": 1.0})
    exact, coarse = np.exp(-(np.arctan(60) + np.arctan(40)) / 5), cd.solve(tracer)
    assert coarse.mesh_error(goal) == pytest.approx(exact - coarse.value(goal), rel=0.1)
    fine = cd.solve(tracer, goal=goal, tolerance=1e-3)
    assert fine.value(goal) == pytest.approx(exact, rel=1e-3)
