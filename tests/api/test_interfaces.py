"""Contacts, solubilities, rivers, fixed parts, and what crosses interior faces."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import cdmsgfem as cd

P = cd.ConvectionDiffusion
SCHEMES = ["dg", "ccfv", "cg"]


def plane(x0, axis=0):
    return lambda x: abs(x[axis] - x0) < 1e-9


def first(x):
    return x[0] < 0.5


def second(x):
    return x[0] > 0.5


def strip(cell="quadrilateral"):
    """The unit square, with names for its halves and for the line between them."""
    square = cd.meshes.rectangle(8, 4, cell=cell)
    grid, names = square.mesh, square.boundaries | {"middle": 9}
    faces = {tag: square.facets(tag) for tag in square.boundary_tags}
    faces[9] = mesh.locate_entities(grid, 1, plane(0.5))
    halves = [lambda x: x[0] < 0.51, lambda x: x[0] > 0.49]
    cells = {tag: mesh.locate_entities(grid, 2, half) for tag, half in enumerate(halves, 11)}
    return cd.Domain.from_groups(grid, cells, faces, {"west": 11, "east": 12}, names)


@pytest.mark.parametrize(("degree", "scheme"), [(0, "ccfv"), (1, "dg"), (2, "dg")])
def test_the_order_is_kept_across_a_contact_and_a_jump_in_solubility(scheme, degree):
    """u/S has the same flux on both sides, and a jump of that flux over h."""
    errors, h = [], 3.0
    for n in 8, 16:
        square = cd.meshes.rectangle(n)
        x, y = ufl.SpatialCoordinate(square.mesh)
        S, A, shape = [1 + x * y, 5 * (1 + x * y)], [2.0, 0.1], 2 + ufl.cos(2 * y)
        w = [(1 + ufl.sin(x - 0.5)) * shape, 0]
        w[1] = (1 + 2 * (1 + y / 2) / h + 4 * ufl.sin(x - 0.5)) * shape
        f = [-ufl.div(a * s * ufl.grad(each)) for a, s, each in zip(A, S, w, strict=True)]
        u = ufl.conditional(x < 0.5, S[0] * w[0], S[1] * w[1])
        pde = P(
            square,
            diffusion={first: A[0], second: A[1]},
            solubility={first: lambda x: 1 + x[0] * x[1], second: S[1]},
            source={first: f[0], second: f[1]},
            contact={plane(0.5): h},
            dirichlet=u,
        )
        found = cd.solve(pde, scheme=scheme, degree=degree).u
        errors.append(fem.assemble_scalar(fem.form((found - u) ** 2 * ufl.dx(degree=6))) ** 0.5)
    assert np.log2(errors[0] / errors[1]) > degree + 0.85


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", ["dg", "ccfv"])
def test_resistances_add_at_a_named_contact_and_none_passes_a_wall(scheme):
    domain, ends = strip(), {"left": 1.0, "right": 0.0}
    h = fem.Constant(domain.mesh, 2.0)
    pde = P(domain, diffusion=1.0, dirichlet=ends, contact={"middle": h})
    T = cd.solve(pde, scheme=scheme)
    assert T.outflow("middle", out_of="west") == pytest.approx(2 / 3)
    assert T.outflow(9, out_of="east") == pytest.approx(-2 / 3)
    assert T.outflow(out_of="east") == pytest.approx(0, abs=1e-7)
    h.value = 1e20
    assert cd.solve(pde, scheme=scheme).outflow("right") == pytest.approx(1)
    h.value = 0
    assert cd.solve(pde, scheme=scheme).at([(0.45, 0.4), (0.55, 0.4)]) == pytest.approx(
        [1, 0], abs=1e-7
    )


def test_a_solubility_that_changes_in_time_moves_the_mass_and_keeps_it():
    S = {first: 1.0, second: cd.Table([0, 1, 9], [1, 3, 3])}
    *_, last = cd.evolve(P(cd.meshes.interval(8), diffusion=1.0, solubility=S), 1.0, [0, 9])
    assert last.at([0.2, 0.8]) == pytest.approx([0.5, 1.5], rel=1e-4)
    assert last.integral() == pytest.approx(1, rel=1e-9)


def test_the_steps_follow_a_material_that_takes_up_next_to_nothing():
    data = {"diffusion": {first: 1e4, second: 1e-3}, "solubility": {first: 1.0, second: 1e-6}}
    pde = P(cd.meshes.interval(200), dirichlet={"left": 1.0}, **data)
    *_, last = cd.evolve(pde, {first: 1.0, second: 0.0}, [0, 4])
    exact = 1e-6 * np.sqrt(1e-3 / (np.pi * 4))
    assert last.outflow(plane(0.5), out_of=second) == pytest.approx(-exact, rel=0.01)


@pytest.mark.parametrize("scheme", ["dg", "ccfv"])
def test_a_fixed_region_keeps_the_solubility_and_the_contact_at_its_border(scheme):
    data = {"solubility": {first: 1.0, second: 10.0}, "dirichlet": {"right": 0.0}}
    for contact, flux in (None, 20), ({plane(0.5): 20.0}, 10):
        pde = P(cd.meshes.interval(8), diffusion=1.0, fixed={first: 1.0}, contact=contact, **data)
        c = cd.solve(pde, scheme=scheme)
        assert [c.outflow("right"), -c.outflow(first)] == pytest.approx([flux, flux])


def test_a_conjugate_channel_has_the_nusselt_number_of_a_uniform_flux():
    """Downstream, the wall is 1/8.235 above the mixed fluid in units of q Dₕ / k."""
    half = cd.meshes.rectangle(40, 12, corners=((0, 0), (20, 1.5)))
    fluid, solid = lambda x: x[1] < 1, lambda x: x[1] > 1
    pde = P(
        half,
        diffusion={fluid: 1.0, solid: 0.5},
        velocity={fluid: lambda x: (15 * (1 - x[1] ** 2), 0)},
        contact={plane(1, axis=1): 4.0},
        flux={"top": -1.0},
        dirichlet={lambda x: (x[0] < 1e-9) & (x[1] < 1.01): 0.0},
    )
    T, y = cd.solve(pde), np.arange(0.005, 1, 0.01)
    mixed = np.mean(1.5 * (1 - y**2) * T.at(np.c_[0 * y + 14.2, y]))
    assert T.at([(14.2, 1.5)]) - mixed == pytest.approx(4 / 8.235 + 1 / 4 + 1, rel=3e-3)
    assert T.outflow(plane(1, axis=1), out_of=solid) == pytest.approx(20, rel=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_river_and_a_fixed_line_drain_both_sides(scheme):
    domain, ends = strip(), {"left": 3.0, "right": 1.0}
    river = cd.solve(
        P(domain, diffusion=1.0, dirichlet=ends, robin={"middle": (4, 0)}), scheme=scheme
    )
    # Two-point fluxes see the river at the centres beside it.
    assert river.outflow("middle") == pytest.approx(4, rel=0.07 if scheme == "ccfv" else 1e-2)
    assert river.budget().rows["river middle"][1] == pytest.approx(river.outflow("middle"))
    line = cd.solve(P(domain, diffusion=1.0, dirichlet=ends, fixed={"middle": 0.5}), scheme=scheme)
    assert line.budget().rows["fixed middle"] == pytest.approx((0, 6))
    assert line.at([(3 / 16, 0.3), (13 / 16, 0.3)]) == pytest.approx([33 / 16, 13 / 16])
    assert line.outflow("middle", out_of="west") == pytest.approx(5)
    assert max(river.budget().imbalance, line.budget().imbalance) < 1e-6


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_fixed_region_takes_its_value_from_within_and_follows_the_time(scheme):
    domain = strip()
    stage = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    stage.interpolate(lambda x: 2.0 * second(x))
    lake = cd.solve(
        P(domain, diffusion=1.0, dirichlet={"left": 0}, fixed={"east": stage}), scheme=scheme
    )
    assert lake.at([(5 / 16, 0.3), (0.7, 0.3)]) == pytest.approx([1.25, 2])
    assert lake.outflow("east") == pytest.approx(-4)
    assert lake.outflow("middle", out_of="east") == pytest.approx(4)

    rising = P(domain, diffusion=1.0, fixed={"east": cd.Table([0, 1, 5], [0, 2, 2])})
    *_, last = cd.evolve(rising, 0.0, [0, 5], scheme=scheme, bounds=(0, 2))
    assert last.range == pytest.approx((2, 2), rel=1e-3)
    assert -np.diff(last.budget().rows["fixed east"]) == pytest.approx(last.integral())


@pytest.mark.mpi
def test_mistakes_at_interfaces_are_named():
    domain = strip()
    solved = cd.solve(P(domain, diffusion=1.0, dirichlet=0.0))
    mistakes = {
        "contact: 'left' has faces on the outer boundary": {"contact": {"left": 1.0}},
        "contact: locator .* on the outer boundary": {"contact": {plane(1): 1.0}},
        "matches no interior face": {"contact": {plane(0.51): 1.0}},
        "accepts whole cells": {"contact": {first: 1.0}},
        "contact must map faces": {"contact": 1.0},
        "negative h": {"contact": {"middle": -1.0}},
        "also have contact": {"contact": {"middle": 1.0}, "robin": {"middle": (1, 0)}},
        "solubility is zero": {"solubility": {"west": 1.0, "east": 0.0}},
        "solubility has no value in 'east'": {"solubility": {"west": 1.0}},
        "outer boundary.*dirichlet": {"fixed": {"left": 1.0}},
        "no region and no faces 'lake'": {"fixed": {"lake": 1.0}},
        "interior of the domain.*as fixed": {"dirichlet": {"middle": 1.0}},
        "no face of the boundary.*as fixed": {"dirichlet": {plane(0.5): 1.0}},
    }
    for message, data in mistakes.items():
        with pytest.raises(cd.InputError, match=message):
            P(domain, diffusion=1.0, **data)
    for message, mistake in {
        '"cg" cannot take a contact': lambda: cd.solve(P(domain, contact={9: 1}), scheme="cg"),
        "cannot take a solubility": lambda: cd.solve(P(domain, solubility=2), scheme="supg"),
        "Name the side": lambda: solved.outflow("middle"),
        "on both sides": lambda: solved.outflow(plane(0.25), out_of="west"),
        "none of those faces": lambda: solved.outflow(plane(0.25), out_of="east"),
    }.items():
        with pytest.raises(cd.InputError, match=message):
            mistake()


def test_a_dirichlet_strip_through_the_domain_points_to_fixed(recwarn):
    domain = strip()
    P(domain, dirichlet={first: 1.0, lambda x: np.hypot(x[0] - 1, x[1] - 0.5) < 0.3: 0.0})
    assert not recwarn
    with pytest.warns(UserWarning, match="strip through the domain.*as fixed"):
        P(domain, dirichlet={lambda x: abs(x[0] - 0.5) < 0.13: 1.0})
