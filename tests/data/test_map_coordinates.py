"""Locators and messages far from the origin, and on meshes far smaller than the unit of length."""

import numpy as np
import pytest

import cdmsgfem as cd
from cdmsgfem.cli.data import problem, read_entry

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::UserWarning")]

X, Y = 431200.0, 5412300.0


@pytest.fixture(scope="module")
def site():
    return cd.meshes.rectangle(10, corners=((X, Y), (X + 100, Y + 100)))


def south(x):
    return abs(x[1] - Y) < 1e-3


@pytest.mark.parametrize(
    "data",
    [
        {"dirichlet": {lambda x: np.isclose(x[1], Y): 1.0}},
        {"flux": {lambda x: np.isclose(x[1], Y, atol=1e-6) | np.isclose(x[0], X): 1.0}},
        {"flux": {lambda x: np.isclose(x[1], [[Y], [Y + 100]]).any(axis=0): 1.0}},
    ],
)
def test_isclose_is_pointed_out_where_it_takes_too_much(site, data):
    with pytest.raises(UserWarning, match=r"np.isclose.* near \(4312\d\d.*, 54123\d\d.*abs"):
        cd.ConvectionDiffusion(site, diffusion=1.0, **data)


def test_isclose_is_too_wide_for_nanometres_too():
    chip = cd.meshes.rectangle(10, corners=((0, 0), (4e-8, 4e-8)))
    with pytest.raises(UserWarning, match="np.isclose"):
        cd.ConvectionDiffusion(chip, diffusion=1.0, dirichlet={lambda x: np.isclose(x[0], 0): 1})


@pytest.mark.parametrize(
    ("locator", "length"),
    [
        (south, 100),
        (lambda x: south(x) | np.isclose(x[0], X), 200),  # 4.3 m reach no other vertex
        (lambda x: south(x) & (x[0] < X + 31), 30),
        (lambda x: x[1] < Y + 54, 200),
        (lambda x: np.hypot(x[0] - X, x[1] - Y) < 25, 40),
        (lambda x: np.isclose(x[1] - Y, 0), 100),
        (lambda x: np.isclose(x[1], Y, rtol=0, atol=25), 140),
        (lambda x: np.isclose(x[1], Y + 1e-2) & (x[1] < Y + 1), 100),
    ],
)
def test_locators_that_mean_what_they_say_draw_no_warning(site, locator, length):
    pde = cd.ConvectionDiffusion(site, diffusion=1.0, reaction=1.0, flux={locator: -1.0})
    assert cd.solve(pde).outflow(locator) == pytest.approx(-length)


def test_equality_on_the_command_line_takes_the_plane_alone(site):
    words = {"diffusion": ["2"], "dirichlet": [f"y=={Y}=1", f"near(y, {Y + 100}, 1e-3)=0"]}
    entries = {flag: [read_entry(flag, word) for word in words[flag]] for flag in words}
    assert cd.solve(problem(site, entries)).outflow("top") == pytest.approx(2, rel=1e-6)


def test_a_message_tells_a_point_from_its_neighbours(site):
    with pytest.raises(cd.InputError, match=r"\(431199.75, 5412301.5\) lies outside"):
        cd.ConvectionDiffusion(site, diffusion=1.0, point_sources=[((X - 0.25, Y + 1.5), 1.0)])
