"""Every way to give a value means the same, and what the user passes stays live."""

import numpy as np
import pytest
import ufl
from direct import direct_solve
from dolfinx import fem
from dolfinx.mesh import locate_entities, meshtags
from hypothesis import given, settings
from hypothesis import strategies as st

from cdmsgfem import ConvectionDiffusion, discretize, meshes

WALLS = {"left": 1.0, "bottom": 0.0}


@pytest.fixture(scope="module")
def halves():
    square = meshes.rectangle(4)
    mesh = square.mesh
    tags = np.full(len(locate_entities(mesh, 2, lambda x: x[0] > -1)), 2, dtype=np.int32)
    tags[locate_entities(mesh, 2, lambda x: x[0] < 0.51)] = 1
    cell_tags = meshtags(mesh, 2, np.arange(len(tags), dtype=np.int32), tags)
    regions = {"clay": 1, "sand": 2}
    return meshes.Domain(mesh, cell_tags, square.facet_tags, regions, square.boundaries)


def solve(d):
    return direct_solve(d.a, d.L, d.bcs)


def solution(domain, scheme="dg", **data):
    data = {"diffusion": lambda x: 0.1, "velocity": (1.0, 0.5), "dirichlet": WALLS} | data
    return solve(discretize(ConvectionDiffusion(domain, **data), scheme)).x.array.copy()


def function(mesh, element, values):
    result = fem.Function(fem.functionspace(mesh, element))
    result.interpolate(values)
    return result


def layers(x):
    return np.where(x[0] < 0.5, 1e-3, 1.0)


@pytest.mark.mpi
def test_a_jump_in_the_diffusion_is_the_same_however_it_is_given(halves):
    mesh = halves.mesh
    expected = solution(halves, diffusion=function(mesh, ("DG", 0), layers))
    for diffusion in (
        layers,
        {"clay": 1e-3, "sand": 1},
        {1: 5.0, 2: lambda x: 1 + 0 * x[0], "clay": np.float64(1e-3)},
        {lambda x: True: 1e-3, lambda x: x[0] > 0.5: 1.0},
        {"clay": 1e-3, "sand": np.eye(2)},
        {"clay": fem.Constant(mesh, 1e-3), "sand": [[1, 0], [0, 1]]},
        lambda x: [[layers(x), 0], [0, layers(x)]],
        lambda x: np.outer([1, 0, 0, 1], layers(x)),
        ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 0.5, 1e-3, 1.0),
    ):
        assert solution(halves, diffusion=diffusion) == pytest.approx(expected, abs=1e-11)


def test_a_velocity_is_the_same_however_it_is_given(halves):
    mesh = halves.mesh
    expected = solution(halves, velocity=(1 + ufl.SpatialCoordinate(mesh)[1], 0.5))
    for velocity in (
        lambda x: (1 + x[1], 0.5),
        (lambda x: 1 + x[1], 0.5),
        {"clay": lambda x: np.stack([1 + x[1], 0.5 + 0 * x[1]]), "sand": (lambda x: 1 + x[1], 0.5)},
        function(mesh, ("RT", 2), lambda x: np.stack([1 + x[1], 0.5 + 0 * x[1]])),
    ):
        assert solution(halves, velocity=velocity) == pytest.approx(expected, abs=1e-11)

    expected = solution(halves)
    for velocity in np.array([1, 0.5]), ufl.as_vector([1, 0.5]), lambda x: np.array([1, 0.5]):
        assert solution(halves, velocity=velocity) == pytest.approx(expected, abs=1e-11)


def test_a_source_is_zero_in_the_regions_left_out(halves):
    expected = solution(halves, source=lambda x: 3 * (x[0] > 0.5))
    assert solution(halves, source={"sand": 3}) == pytest.approx(expected, abs=1e-12)
    assert solution(halves) != pytest.approx(expected, abs=0.1)


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", ["dg", "supg"])
def test_parts_of_the_boundary_go_by_name_tag_or_locator_and_the_later_wins(halves, scheme):
    expected = solution(halves, scheme)
    left, bottom = (lambda x: np.isclose(x[0], 0)), (lambda x: np.isclose(x[1], 0))
    for dirichlet in (
        {halves.boundaries["left"]: 1, bottom: 0},
        {lambda x: left(x) | bottom(x): 1, "bottom": 0},
    ):
        assert solution(halves, scheme, dirichlet=dirichlet) == pytest.approx(expected, abs=1e-12)


def test_a_value_for_the_whole_boundary_yields_to_the_keys_of_the_other_condition(halves):
    def linear(**conditions):
        u = solution(halves, "supg", diffusion=lambda x: 2.0, velocity=None, **conditions)
        return u.min(), u.max()

    insulated = {"top": 0.0, "bottom": 0.0}
    assert linear(dirichlet=1.0, flux=insulated | {"right": -6.0}) == pytest.approx((1, 4))
    assert linear(dirichlet={"left": 1.0, "top": 1.0}, flux=0.0) == pytest.approx((1, 1))


@pytest.mark.mpi
def test_a_step_in_the_boundary_data_stays_sharp(halves):
    step = {"left": lambda x: 1.0 * (x[0] == 0) * (x[1] > 0.5), "bottom": lambda x: 9.0}
    pde = ConvectionDiffusion(halves, diffusion=lambda x: 0, velocity=(1, 0), dirichlet=step)
    u = solve(discretize(pde))
    V = u.function_space
    height = V.tabulate_dof_coordinates()[V.dofmap.list, 1].mean(axis=1, keepdims=True)
    assert np.abs(u.x.array[V.dofmap.list] - (height > 0.5)).max() < 1e-12


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_functions_of_x_on_the_boundary_give_a_linear_solution_in_3d(cell):
    def exact(x):
        return 1 + x[0] - 2 * x[1] + 3 * x[2]

    pde = ConvectionDiffusion(
        meshes.box(2, cell=cell), diffusion=2.0, dirichlet=exact, flux={"right": lambda x: -2}
    )
    u = solve(discretize(pde))
    assert u.x.array == pytest.approx(exact(u.function_space.tabulate_dof_coordinates().T))


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", ["dg", "supg"])
def test_constants_and_functions_stay_live_in_the_forms(halves, scheme):
    mesh = halves.mesh
    A, b = function(mesh, ("DG", 0), layers), fem.Constant(mesh, (2.0, 2.0))
    left, bottom = function(mesh, ("Lagrange", 1), lambda x: 5 * x[1]), fem.Constant(mesh, 4.0)
    walls = {"left": left, "bottom": bottom}
    d = discretize(ConvectionDiffusion(halves, diffusion=A, velocity=b, dirichlet=walls), scheme)
    A.x.array[:], b.value, bottom.value = 0.1, (1.0, 0.5), 0.0
    left.interpolate(lambda x: x[1])
    expected = solution(halves, scheme, dirichlet={"left": lambda x: x[1], "bottom": 0.0})
    assert solve(d).x.array == pytest.approx(expected, abs=1e-12)


def test_each_discretization_calls_functions_of_x_anew(halves):
    time = [0.0]
    pde = ConvectionDiffusion(halves, diffusion=lambda x: 1.0, dirichlet=lambda x: time[0])
    time[0] = 3.0
    assert solve(discretize(pde, "supg")).x.array == pytest.approx(3.0)


@settings(max_examples=12)
@given(st.floats(0, 1e3), st.floats(0, 1e3), st.floats(-5, 5), st.floats(0.1, 100))
def test_other_numbers_need_no_new_compilation(halves, diffusion, velocity, value, penalty):
    def signatures(diffusion, velocity, value, penalty):
        data = {"velocity": (velocity, 0), "source": value, "reaction": value, "dirichlet": value}
        d = discretize(ConvectionDiffusion(halves, diffusion=diffusion, **data), penalty=penalty)
        return [form.signature() for form in (d.a, d.L, d.energy)]

    assert signatures(diffusion, velocity, value, penalty) == signatures(1.0, 1.0, 1.0, 3.0)


def test_a_problem_prints_and_displays_as_a_table(halves):
    diffusion = {"clay": 1e-6, "sand": layers}
    pde = ConvectionDiffusion(halves, diffusion=diffusion, velocity=(1, 0.5), dirichlet=WALLS)
    for expected in "16 quadrilateral", "1e-06 in 'clay'", "(1, 0.5)", "1 on 'left'":
        assert expected in str(pde)
    assert "<table>" in pde._repr_html_()
    assert pde.mesh is halves.mesh
    assert pde.velocity.ufl_shape == (2,)
