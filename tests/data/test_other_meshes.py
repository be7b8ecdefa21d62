"""Functions of other meshes as values, against polynomials and DOLFINx's own assembly."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh, locate_entities
from flows import distorted, error, total

import cdmsgfem as cd
from cdmsgfem.meshes import box, interval, rectangle

P = cd.ConvectionDiffusion


def function_on(mesh, element, values):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(values)
    return function


def part_of(domain, locator):
    mesh = domain.mesh
    cells = locate_entities(mesh, mesh.topology.dim, locator)
    return create_submesh(mesh, mesh.topology.dim, cells)[0]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("cell", "element"),
    [("quadrilateral", ("RTCF", 2)), ("tetrahedron", ("N1curl", 1)), ("triangle", ("P", 3, (2,)))],
)
def test_a_field_on_a_submesh_keeps_its_values(cell, element):
    domain = distorted(cell, seed=1, n=4)
    d, low = domain.mesh.topology.dim, lambda x: x[1] < np.unique(rows)[2] + 1e-9
    rows = np.concatenate(domain.mesh.comm.allgather(domain.mesh.geometry.x[:, 1])).round(12)
    u = function_on(part_of(domain, low), element, lambda x: np.sin(3 * x[:d] + x[0] * x[1]))
    b = P(domain, velocity={low: 2 * u}, dirichlet=0.0).velocity

    def moment(field):
        x = ufl.SpatialCoordinate(ufl.domain.extract_domains(field)[0])
        return total(ufl.exp(ufl.dot(field, x + field)) * ufl.dot(field, field) * ufl.dx(degree=6))

    assert moment(b / 2) == pytest.approx(moment(u), rel=1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize("comm", [MPI.COMM_WORLD, MPI.COMM_SELF], ids=["shared", "own"])
def test_a_polynomial_passes_between_unrelated_meshes_in_map_coordinates(comm):
    origin = np.array([4.5e5, 5.6e6])
    other = rectangle(5, 3, corners=(origin - 7, origin + 110), cell="triangle", comm=comm)
    site = rectangle(4, 7, corners=(origin, origin + 100))

    def exact(x):
        return (x[0] - origin[0]) ** 2 - 3 * (x[0] - origin[0]) * (x[1] - origin[1])

    f = P(site, source=function_on(other.mesh, ("P", 2), exact)).source
    assert error(f, exact(ufl.SpatialCoordinate(site.mesh))) < 1e-3


def test_a_rough_field_keeps_its_mean_and_its_sign_on_a_coarser_mesh():
    fine, coarse = rectangle(40, cell="triangle"), rectangle(3)
    K = fem.Function(fem.functionspace(fine.mesh, ("P", 1)))
    K.x.array[:] = np.random.default_rng(0).lognormal(0, 1, len(K.x.array))
    K.x.array[K.function_space.tabulate_dof_coordinates()[:, 0] < 0.6] = 1e-8
    pde = P(coarse, diffusion=K, source=K, dirichlet=0.0)
    assert cd.solve(pde).outflow() == pytest.approx(total(K * ufl.dx), rel=0.03)


def test_a_channel_s_flow_cools_its_wall():
    """Fully developed heating: u = x + φ(y), with the flow 6y(1 − y) of a mixed Function."""
    domain = rectangle(4, 8, corners=((0, 0), (1, 2)), cell="triangle")
    fluid = part_of(domain, lambda x: x[1] < 1 + 1e-9)
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    w = fem.Function(fem.functionspace(fluid, basix.ufl.mixed_element(parts)))
    w.sub(0).interpolate(lambda x: (6 * x[1] * (1 - x[1]), 0 * x[1]))

    def exact(x):
        return x[0] + np.where(x[1] < 1, x[1] ** 3 - x[1] ** 4 / 2, 0.5 + (x[1] - 1) / 10)

    def is_fluid(x):
        return x[1] < 1

    for velocity in w.sub(0), ufl.split(w)[0]:
        A = {lambda x: True: 10.0, is_fluid: 1.0}
        ends = dict.fromkeys(("left", "right", "top"), exact)
        heat = P(domain, diffusion=A, velocity={is_fluid: velocity}, dirichlet=ends)
        points = np.array([(0.3, 0.4), (0.6, 0.9), (0.5, 1.6)])
        assert cd.solve(heat, degree=2).at(points) == pytest.approx(exact(points.T), abs=2e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", ["dg", "cg"])
def test_a_neighbour_s_field_is_a_boundary_value(scheme):
    beside = box(2, corners=((1, 0, 0), (2, 1, 1)), cell="tetrahedron").mesh
    g = function_on(beside, ("P", 1), lambda x: x[0] + 2 * x[1])
    pde = P(
        box(3),
        diffusion=1.0,
        dirichlet={"right": g, "left": lambda x: 2 * x[1]},
        flux={"front": 2.0, "back": -2.0},
    )
    assert cd.solve(pde, scheme=scheme).at([(0.4, 0.3, 0.8)]) == pytest.approx([1.0], abs=1e-6)
    with pytest.raises(cd.InputError, match="derivative of a Function whose mesh only touches"):
        P(box(3), diffusion=1.0, flux={"right": g.dx(0)})


@pytest.mark.mpi
def test_values_follow_their_originals_and_solutions_do_not():
    other = interval(7, ends=(-1, 2)).mesh
    f, k = function_on(other, ("P", 1), lambda x: x[0]), fem.Constant(other, 2.0)
    pde = P(interval(5), diffusion=1.0, source=k * f * ufl.SpatialCoordinate(other)[0], dirichlet=0)
    first = cd.solve(pde)
    f.x.array[:] *= 3
    k.value = 4.0
    assert cd.solve(pde).outflow() == pytest.approx(4.0)
    assert first.outflow() == pytest.approx(2 / 3)
    f.x.array[:] /= 3
    assert cd.solve(pde).outflow() == pytest.approx(4 / 3)


def test_a_run_starts_from_another_mesh_and_follows_it_between_frames():
    start = cd.solve(P(interval(3), diffusion=1.0, dirichlet={"left": 0.0, "right": 2.0}))
    rate, line, integrals = start.u.copy(), interval(8), []
    for step in cd.evolve(P(line, source=rate), start, [0, 1, 2]):
        integrals.append(step.integral())
        rate.x.array[:] *= 2
    assert integrals == pytest.approx([1.0, 3.0, 7.0], rel=1e-3)
    bistable = cd.ReactiveTransport(
        {"u": P(line, diffusion=1.0)}, rates=lambda c: {"u": c["u"] - c["u"] ** 3}
    )
    assert cd.solve(bistable, guess=start.u)["u"].range == pytest.approx((1, 1), abs=1e-6)


@pytest.mark.mpi
def test_what_is_not_covered_is_refused():
    square = rectangle(4)
    u = function_on(part_of(square, lambda x: x[0] < 0.51), ("P", 1), lambda x: x[0])
    line = function_on(interval(2).mesh, ("P", 1), lambda x: x[0])
    for given, message in [
        ({"source": u}, r"source lives on another mesh, which does not cover the point \(0.[5-9]"),
        ({"dirichlet": {"top": u}}, r"dirichlet\['top'\].*does not cover"),
        ({"point_sources": [((0.9, 0.4), u)]}, "rate of point_sources.*does not cover"),
        ({"reaction": line}, "reaction lives on a mesh of 1D cells"),
    ]:
        with pytest.raises(cd.InputError, match=message):
            P(square, **given)
    with pytest.raises(cd.InputError, match=r"guess.*does not cover"):
        cd.solve(P(square, reaction=1.0), guess=u)
