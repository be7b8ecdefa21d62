"""Laws that jump: against closed forms."""

import numpy as np
import pytest
import ufl
from small_problems import final

import cdmsgfem as cd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
line = cd.meshes.interval


@pytest.mark.parametrize(("dt", "accuracy"), [(None, 5e-3), (0.7, 3e-2)])
def test_a_mineral_dissolves_until_it_is_gone_and_no_further(dt, accuracy):
    def rates(c):
        dissolution = ufl.conditional(c["mineral"] > 0, 10 - c["solute"], 0)
        return {"solute": dissolution, "mineral": -dissolution}

    jar = cd.ConvectionDiffusion(line(4))
    model = cd.ReactiveTransport({"solute": jar, "mineral": jar}, rates)
    last = final(model, {"solute": 0.0, "mineral": 1.0}, [0, 2], dt=dt)
    assert [last[name].integral() for name in ("solute", "mineral")] == pytest.approx(
        [1, 0], abs=accuracy
    )


@pytest.mark.parametrize("melting", [0.0, pytest.param(273.15, marks=pytest.mark.mpi)])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_phase_change_may_start_at_the_melting_point(melting, sign):
    def latent(c):
        return {"T": ufl.conditional((ufl.gt if sign > 0 else ufl.ge)(c["T"], melting), 10, 0)}

    heated = cd.ConvectionDiffusion(line(4), source=float(sign))
    frames = cd.evolve(cd.ReactiveTransport({"T": heated}, stored=latent), melting, [0, 5, 15])
    temperatures = [frame["T"].integral() - melting for frame in frames]
    assert temperatures == pytest.approx([0, 0, 5 * sign], abs=1e-3)


@pytest.mark.parametrize(("ambient", "scheme"), [(0.0, "cg"), (283.15, "dg")])
def test_a_thermostat_holds_the_middle_of_a_rod(ambient, scheme):
    rod = cd.ConvectionDiffusion(line(20), diffusion=1.0, dirichlet=ambient)
    model = cd.ReactiveTransport(
        {"T": rod}, lambda c: {"T": ufl.conditional(c["T"] < ambient + 10, 320.0, 0)}
    )
    x = np.array([0.125, 0.4, 0.5])
    exact = 10 - 160 * np.maximum(0.25 - x, 0) ** 2
    assert cd.solve(model, scheme=scheme)["T"].at(x) - ambient == pytest.approx(exact, abs=0.2)
