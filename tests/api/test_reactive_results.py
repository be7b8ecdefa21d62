"""What a model of several species gives back, and how it fails."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from small_problems import column, final, tank

import cdmsgfem as cd
from cdmsgfem.preconditioner import tuning

X = np.linspace(0, 1, 21)[:, None]


def chain(pde=None, unit=1.0):
    """a turns into b, which has other units, at the rate a² / (1 + a)."""
    pde = pde or column(velocity=1.0)
    clean = cd.ConvectionDiffusion(pde.domain, diffusion=0.1, dirichlet=0.0)
    factor = fem.Constant(pde.mesh, unit)

    def rates(c):
        rate = 5 * c["a"] ** 2 / (1 + c["a"])
        return {"a": -rate, "b": factor * rate}

    return cd.ReactiveTransport({"a": pde, "b": clean}, rates, lambda c: {"a": c["a"] ** 0.7})


@pytest.mark.parametrize("unit", [1e-25, 1.0, 1e20])
@pytest.mark.parametrize("in_time", [False, True])
def test_each_species_keeps_the_promise_in_its_own_units(unit, in_time, monkeypatch):
    def run(unit, **keywords):
        square = cd.meshes.rectangle(12)
        lens = {lambda x: True: 1e-2, lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.26: 1e3}
        pde = cd.ConvectionDiffusion(square, diffusion=lens, dirichlet={"left": 1.0, "right": 0.0})
        if in_time:
            return final(chain(pde, unit), 0.0, [0, 0.5], dt=0.25, **keywords)
        return cd.solve(chain(pde, unit), **keywords)

    exact = run(1.0, rtol=1e-13)
    monkeypatch.setattr(tuning, "EXACT_UP_TO", 0)
    found, points = run(unit), np.random.default_rng(0).random((300, 2))
    for name, scale in ("a", 1.0), ("b", unit):
        error = np.abs(found[name].at(points) / scale - exact[name].at(points)).max()
        assert error < 1e-6 * np.ptp(exact[name].range)
    assert 0 < found.report.error < 1e-6


@pytest.mark.parametrize("scheme", ["dg", "supg"])
@pytest.mark.mpi
def test_the_budgets_have_the_laws_and_agree_with_each_other(scheme):
    last = final(chain(), 0.0, [0, 0.5], dt=0.1, scheme=scheme)
    a, b = (each.budget() for each in last.values())
    assert max(a.imbalance, b.imbalance) < 1e-7 and a.rows["stored"][1] > 0.1
    assert a.rows["rates"][1] == pytest.approx(b.rows["rates"][0], rel=1e-6)
    assert b.rows["storage"][1] == pytest.approx(last["b"].integral(), rel=1e-3)


def test_the_flux_of_a_species_has_its_rate_for_a_divergence():
    pde = column(velocity=1.0)
    u = cd.solve(cd.ReactiveTransport({"u": pde}, lambda c: {"u": -3 * c["u"]}))["u"]
    form = fem.form((ufl.div(u.flux()) + 3 * u.u) ** 2 * ufl.dx)
    assert pde.mesh.comm.allreduce(fem.assemble_scalar(form)) < 1e-16


@pytest.mark.mpi
def test_a_series_holds_all_species_and_restarts(shared_path, comm):
    model, path = chain(), shared_path / "u.pvd"
    probes = cd.Probes(model.domain, X[5:7])
    for whole in cd.evolve(model, 0.0, [0, 0.2, 0.4], dt=0.1, output=path):
        probes.record(whole)
    again = final(model, path, [0.2, 0.4], dt=0.1, output=path)
    assert (
        cd.frame_times(path) == [0, 0.2, 0.4] and again.time == 0.4 and "range of b" in repr(again)
    )
    for name in "ab":
        assert again[name].at(X) == pytest.approx(whole[name].at(X), abs=1e-6)
        assert probes[name][-1] == pytest.approx(whole[name].at(X[5:7]))
    probes.save(shared_path / "probes.csv")
    assert (shared_path / "probes.csv").read_text().startswith("t,a(0.25),a(0.3),b(0.25),b(0.3)\n")
    whole.save(shared_path / "last.vtu")
    assert set(cd.read_mesh(shared_path / "last.vtu").fields) >= {"a", "b"}
    figure = whole.plot(shared_path / "last.png")
    assert comm.rank > 0 or [ax.get_ylabel() for ax in figure.axes] == ["a", "b"]


def test_a_law_follows_a_constant_that_changes_between_frames():
    pde = tank()
    k = fem.Constant(pde.mesh, 1.0)
    model = cd.ReactiveTransport({"u": pde}, lambda c: {"u": -k * c["u"]})
    for frame in cd.evolve(model, 1.0, [0, 1, 2], dt=0.05):
        k.value = 1 + frame.time
    assert frame["u"].integral() == pytest.approx(math.exp(-3), rel=2e-3)


@pytest.mark.parametrize(
    ("laws", "message"),
    [
        ({"rates": lambda c: {"u": c["v"]}}, "rates names 'v', but the species are 'u'"),
        ({"stored": lambda c: {"v": c["u"]}}, "stored names 'v'"),
        ({"rates": lambda c: {"u": np.exp(c["u"])}}, "NumPy.*ufl.exp"),
        ({"rates": lambda c: {"u": math.exp(c["u"])}}, "math.*ufl.exp"),
        ({"rates": lambda c: {"u": np.maximum(c["u"], 0)}}, "NumPy"),
        ({"rates": lambda c: {"u": max(c["u"], 0)}}, "min and max"),
        ({"rates": lambda c: c["u"]}, "must return a mapping"),
        ({"rates": {"u": 1.0}}, "must be a function"),
        ({"rates": lambda c: {"u": ufl.grad(c["u"])}}, "scalar"),
        ({"stored": lambda c: {"u": c["u"].dx(0)}}, "derivative of a species.*MSGFEM"),
        ({"reaction": lambda c: c["u"]}, "no reaction.*MSGFEM"),
    ],
)
@pytest.mark.mpi
def test_a_bad_law_is_refused(laws, message):
    with pytest.raises(cd.InputError, match=message):
        cd.ReactiveTransport({"u": tank()}, **laws)


@pytest.mark.mpi
def test_other_mistakes_are_named():
    model = chain()
    mistakes = {
        "different meshes": lambda: cd.ReactiveTransport({"a": tank(), "b": tank()}),
        "must be a ConvectionDiffusion": lambda: cd.ReactiveTransport({"a": 1.0}),
        "reaction .* not the species.*MSGFEM": lambda: tank(reaction=lambda c: c["a"]),
        "storage is a function of .*MSGFEM": lambda: tank(storage=lambda x, u: u),
        "initial names 'c'": lambda: cd.evolve(model, {"a": 0, "b": 0, "c": 0}, [0, 1]),
        "no value for the species 'b'": lambda: cd.evolve(model, {"a": 0}, [0, 1]),
        "no species 'c'": lambda: next(cd.evolve(model, 0.0, [0, 1]))["c"],
    }
    for message, mistake in mistakes.items():
        with pytest.raises(cd.InputError, match=message):
            mistake()


def test_a_model_without_a_steady_state_raises():
    """Bratu's problem has none beyond 3.51."""
    model = cd.ReactiveTransport({"u": tank(dirichlet=0.0)}, lambda c: {"u": 5 * ufl.exp(c["u"])})
    with pytest.raises(cd.ConvergenceError, match="no steady state.*evolve") as caught:
        cd.solve(model)
    assert list(caught.value.u) == ["u"] and not caught.value.report.converged


@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_run_that_blows_up_keeps_its_frames_and_its_last_state(dt, shared_path):
    """u′ = u² has u = 1 / (1 − t)."""
    model = cd.ReactiveTransport({"u": tank()}, lambda c: {"u": c["u"] ** 2})
    with pytest.raises(cd.ConvergenceError, match="t = (0.[89]|1.0).*blow up") as caught:
        final(model, 1.0, [0, 0.5, 2], dt=dt, time_tolerance=0.1, output=shared_path / "u.pvd")
    assert cd.frame_times(shared_path / "u.pvd") == [0, 0.5]
    assert caught.value.u["u"].x.array.min(initial=np.inf) > 100
