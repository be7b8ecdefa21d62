"""Mistakes get an InputError that names the argument, and doubtful input a warning."""

import math
import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh

from cdmsgfem import ConvectionDiffusion, InputError, discretize, evolve, meshes, solve


@pytest.fixture(scope="module")
def domain():
    square = meshes.rectangle(4)
    mesh = square.mesh
    cells = {
        1: dolfinx_mesh.locate_entities(mesh, 2, lambda x: x[0] < 0.51),
        2: dolfinx_mesh.locate_entities(mesh, 2, lambda x: x[0] > 0.49),
    }
    facets = {tag: square.facets(tag) for tag in square.boundaries.values()}
    facets[9] = dolfinx_mesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0.5))
    boundaries = square.boundaries | {"fault": 9}
    return meshes.Domain.from_groups(mesh, cells, facets, {"clay": 1, "sand": 2}, boundaries)


def problem(domain, **data):
    return ConvectionDiffusion(domain, **{"diffusion": 1.0, "dirichlet": 0.0} | data)


def in_one_corner(value):
    """So that only one of several ranks sees it."""
    return lambda x: np.where((x[0] > 0.8) & (x[1] > 0.8), value, 1.0)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"diffusion": {"caly": 1, "sand": 1}}, "diffusion.*'caly'.*'clay'.*'sand'"),
        ({"dirichlet": {"inlet": 1}}, "dirichlet.*'inlet'.*'left'"),
        ({"flux": {77: 1}}, "flux.*77.*'left'"),
        ({"diffusion": {"clay": 1}}, "diffusion has no value in 'sand'"),
        ({"diffusion": {}}, "diffusion has no value in 'clay', 'sand'"),
        ({"source": {lambda x: x[0] > 2: 1}}, "source.*matches no cell"),
        ({"dirichlet": {lambda x: x[0] > 2: 1}}, "dirichlet.*matches no face"),
        ({"dirichlet": {lambda x: x[0] - 1: 1}}, "dirichlet.*True or False"),
        ({"dirichlet": {"fault": 1}}, "dirichlet: 'fault'.*interior"),
        ({"flux": 1.0}, "dirichlet and flux both cover"),
        ({"dirichlet": {"left": 0}, "flux": {"left": 1}}, "flux: 'left'.*also have dirichlet"),
        ({"velocity": (1, 0, 0)}, "velocity must be a vector of length 2.*length 3"),
        ({"velocity": 1.0}, "velocity must be a vector.*a scalar"),
        ({"velocity": lambda x: x}, "velocity must be a vector of length 2"),
        ({"diffusion": np.eye(3)}, "diffusion must be a scalar or a 2 × 2 tensor.*3 × 3"),
        ({"diffusion": (1, 2)}, "diffusion must be a scalar or a 2 × 2 tensor"),
        ({"diffusion": [[1, 0], [1]]}, "diffusion has rows of different lengths"),
        ({"diffusion": np.ones(16)}, "diffusion has too many entries"),
        ({"dirichlet": {"left": (1, 2)}}, r"dirichlet\['left'\] must be a scalar"),
        ({"diffusion": None}, "diffusion must be a number"),
        ({"source": "x**2"}, "source must be a number"),
        ({"source": []}, "source must be"),
        ({"source": lambda x: None}, "source must return real numbers"),
        ({"source": lambda x: math.sin(x[0])}, "source failed.*np.where"),
        ({"source": lambda x, y: x}, "source failed"),
        ({"source": math.nan}, "source is NaN or infinite"),
        ({"velocity": (math.inf, 0)}, "velocity is NaN or infinite"),
        ({"reaction": in_one_corner(math.nan)}, r"reaction is NaN or infinite at \(0.875, 0.875"),
        ({"dirichlet": in_one_corner(math.inf)}, "dirichlet is NaN or infinite"),
        ({"diffusion": -1e-30}, "diffusion is negative"),
        ({"diffusion": in_one_corner(-1e-30)}, r"diffusion is negative near \(0.875, 0.875\)"),
        ({"diffusion": 1e-20 * np.array([[1, 0.5], [0, 1]])}, "diffusion is not symmetric"),
        ({"diffusion": 1e-20 * np.array([[1, 2], [2, 1]])}, "diffusion.*positive semi-definite"),
        ({"reaction": 1j}, "reaction is complex"),
        ({"source": lambda x: 1j * x[0]}, "source.*complex"),
    ],
)
def test_bad_data_are_refused(domain, data, message):
    with pytest.raises(InputError, match=message):
        problem(domain, **data)


@pytest.mark.mpi
def test_bad_ufl_is_refused(domain):
    mesh, other = domain.mesh, meshes.rectangle(4).mesh
    x, V = ufl.SpatialCoordinate(mesh), fem.functionspace(mesh, ("DG", 0))
    for data, message in [
        ({"source": ufl.CellDiameter(other)}, "source.*CellDiameter of another mesh"),
        ({"source": ufl.sqrt(0.8 - x[0])}, "source is NaN"),
        ({"dirichlet": ufl.sqrt(0.8 - x[0])}, "dirichlet is NaN"),
        ({"source": math.inf * x[0]}, "source is NaN or infinite"),
        ({"diffusion": x[0] - 0.2}, "diffusion is negative"),
        ({"source": 1j * x[0]}, "source is complex"),
        ({"source": fem.Constant(mesh, 1j)}, "source holds complex128"),
        ({"source": x[0] < 1}, "source is a condition"),
        ({"source": ufl.TrialFunction(V)}, "source must not hold a trial"),
        ({"source": ufl.Coefficient(V)}, "source holds a symbol"),
        ({"velocity": ufl.FacetNormal(mesh)}, "velocity.*face normal"),
        ({"velocity": (x[0], lambda x: x[0])}, "velocity mixes UFL"),
    ]:
        with pytest.raises(InputError, match=message):
            problem(domain, **data)


@pytest.mark.parametrize("name", ["diffusion", "source", "reaction", "dirichlet"])
def test_a_value_that_turns_bad_later_is_refused_when_discretizing(domain, name):
    value = fem.Constant(domain.mesh, 1.0)
    pde = problem(domain, **{name: value})
    value.value = math.nan
    with pytest.raises(InputError, match=f"{name} is NaN"):
        discretize(pde)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scheme": "fem"}, "scheme must be one of 'dg', 'ccfv', 'cg', 'supg'"),
        ({"degree": -1}, "degree must be"),
        ({"degree": 1.5}, "degree must be"),
        ({"degree": 10**6}, "degree must be"),
        ({"scheme": "cg", "degree": 0}, "degree must be a whole number from 1"),
        ({"scheme": "ccfv", "degree": 2}, "degree=2 does not apply"),
        ({"penalty": 0}, "penalty must be"),
        ({"penalty": math.nan}, "penalty must be"),
        ({"penalty": "3"}, "penalty must be"),
    ],
)
def test_bad_schemes_are_refused(domain, arguments, message):
    with pytest.raises(InputError, match=message):
        discretize(problem(domain), **arguments)


def test_unsupported_meshes_are_refused():
    comm, prism = MPI.COMM_SELF, dolfinx_mesh.CellType.prism
    in_plane = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(2,)))
    in_space = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    for mesh, message in [
        (dolfinx_mesh.create_mesh(comm, np.array([[0, 1]]), in_plane, np.eye(2)), "curve in 2D"),
        (dolfinx_mesh.create_unit_cube(comm, 1, 1, 1, prism), "domain has prism cells"),
        (dolfinx_mesh.create_unit_square(comm, 2, 2, dtype=np.float32), "domain has float32"),
        (dolfinx_mesh.create_mesh(comm, np.array([[0, 1, 2]]), in_space, np.eye(3)), "surface"),
        ("square.msh", "read_mesh"),
    ]:
        with pytest.raises(InputError, match=message):
            problem(mesh)


@pytest.mark.mpi
def test_face_integrals_between_ranks_need_ghost_cells(comm):
    mesh = dolfinx_mesh.create_unit_square(comm, 4, 4, ghost_mode=dolfinx_mesh.GhostMode.none)
    pde = problem(mesh)
    assert discretize(pde, "supg").V.dofmap.index_map.size_global == 25
    if comm.size > 1:
        with pytest.raises(InputError, match="no ghost cells"):
            discretize(pde)


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", ["dg", "supg"])
def test_a_rank_may_have_no_cells(scheme):
    walls = {lambda x: x[0] < 0.5: lambda x: x[1], "top": 1.0}
    pde = problem(
        meshes.rectangle(1),
        diffusion=lambda x: np.eye(2),
        velocity=lambda x: x[:2],
        dirichlet=walls,
    )
    assert discretize(pde, scheme).V.dofmap.index_map.size_global == 4


@pytest.fixture
def strict():
    """Warnings as errors, which every rank gets."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


@pytest.mark.mpi
@pytest.mark.parametrize("speed", [1e-12, 1e12])
def test_inflow_without_data_is_warned_of(domain, strict, speed):
    with pytest.raises(UserWarning, match="inflow.*no Dirichlet"):
        problem(domain, velocity=(speed, speed), dirichlet={"left": 1})
    problem(domain, velocity=(speed, 0), dirichlet={"left": 1})
    problem(domain, velocity=(speed, speed), dirichlet={"left": 1}, flux={"bottom": 0})


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_cg_is_warned_of_only_at_a_high_peclet_number(domain, strict, scale):
    for diffusion in 0.01, 0.0:
        with pytest.raises(UserWarning, match="Péclet"):
            discretize(problem(domain, diffusion=diffusion * scale, velocity=(scale, 0)), "cg")
    discretize(problem(domain, diffusion=0.2 * scale, velocity=(scale, 0)), "cg")
    discretize(problem(domain, diffusion=scale), "cg")


def test_two_point_fluxes_are_warned_of_only_where_inconsistent(domain, strict):
    sheared = meshes.rectangle(4)
    sheared.mesh.geometry.x[:, 0] += 0.5 * sheared.mesh.geometry.x[:, 1]
    for pde, angle in [
        (problem(sheared, diffusion=1e-20), "27°"),
        (problem(domain, diffusion=[[2, 1], [1, 2]]), "27°"),
        (problem(meshes.rectangle(4, cell="triangle")), "27°"),
    ]:
        with pytest.raises(UserWarning, match=f"inconsistent.*{angle}"):
            discretize(pde, "ccfv")
    discretize(problem(meshes.rectangle(3, 7), diffusion=np.diag([1, 100])), "ccfv")
    discretize(problem(sheared, diffusion=0.0), "ccfv")


@pytest.mark.mpi
def test_a_mesh_that_moves_leaves_no_stale_data():
    square = meshes.rectangle(4)
    data = {"diffusion": lambda x: 1 + 9 * (x[0] > 1), "dirichlet": {"left": 1.0, "right": 0.0}}
    pde = ConvectionDiffusion(square, **data)
    solution, frames = solve(pde), evolve(pde, 0.0, [0, 1], dt=1)
    next(frames)
    square.mesh.geometry.x[:] *= 2
    for stale in (lambda: solve(pde), lambda: solution.at([(0.5, 0.5)]), lambda: next(frames)):
        with pytest.raises(InputError, match="mesh has moved"):
            stale()
    assert solve(ConvectionDiffusion(square, **data)).outflow("right") == pytest.approx(2 / 1.1)


@pytest.mark.mpi
@pytest.mark.parametrize(("thickness", "fault"), [(-0.2, "tangled"), (0.0, "zero area")])
def test_layers_that_cross_or_touch_are_refused(thickness, fault):
    layer = meshes.rectangle(6, 1)
    x = layer.mesh.geometry.x
    x[:, 1] *= np.where(abs(x[:, 0] - 0.6) < 0.15, thickness, 1)
    with pytest.raises(InputError, match=fault):
        problem(layer)
