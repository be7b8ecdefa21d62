"""Random small problems, against a direct solve."""

import numpy as np
import pytest
from direct import direct_solve
from hypothesis import given, settings
from hypothesis import strategies as st
from model_problem import distance

import cdmsgfem as cd

DISCRETISATIONS = [
    ("triangle", "dg"),
    ("triangle", "supg"),
    ("quadrilateral", "dg"),
    ("quadrilateral", "ccfv"),
    ("tetrahedron", "supg"),
]
COARSE_SPACES = [{}, {"threshold": 2.0}, {"eigenvectors": 3}, {"coarse_space": "pou"}]
COARSE_SPACES.append({"coarse_space": "none"})


@st.composite
def options(draw):
    return cd.Options(
        subdomains=draw(st.none() | st.integers(1, 20)),
        partition=draw(st.sampled_from(["graph", "boxes"])),
        overlap=draw(st.none() | st.integers(1, 3)),
        oversampling=draw(st.none() | st.integers(0, 3)),
        energy=draw(st.sampled_from([None, "form"])),
        eigensolver=draw(st.sampled_from(["davidson", "mixed"])),
        local_solver=draw(st.sampled_from(["auto", "lu", "ilu"])),
        **draw(st.sampled_from(COARSE_SPACES)),
    )


def random_problem(cell, seed):
    """Random tiles of contrast up to 10⁶ in a velocity, with data where the velocity enters."""
    random = np.random.default_rng(seed)
    if cell == "tetrahedron":
        domain = cd.meshes.box(*random.integers(2, 8, 3), cell=cell)
    else:
        domain = cd.meshes.rectangle(*random.integers(2, 25, 2), cell=cell)
    tiles = 10 ** (-random.uniform(0, 6) * random.integers(0, 2, (4, 4, 4)))
    return cd.ConvectionDiffusion(
        domain,
        diffusion=lambda x: tiles[tuple((3.99 * x).astype(int))],
        velocity=tuple(random.normal(size=domain.mesh.geometry.dim) * 10 ** random.uniform(-3, 1)),
        reaction=random.choice([1e-9, 1.0]),
        source=random.normal(),
        dirichlet=random.normal(),
    )


def check(cell, scheme, seed, options):
    pde = random_problem(cell, seed)
    solution = cd.solve(pde, scheme=scheme, options=options, rtol=1e-11)
    discrete = cd.discretize(pde, scheme)
    assert distance(solution.u, direct_solve(discrete.a, discrete.L, discrete.bcs)) < 1e-5


@pytest.mark.parametrize(("cell", "scheme"), DISCRETISATIONS)
@settings(max_examples=12)
@given(seed=st.integers(0, 2**32), options=options())
def test_random_problems_agree_with_a_direct_solve(cell, scheme, seed, options):
    check(cell, scheme, seed, options)
