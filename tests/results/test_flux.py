"""flux() conserves mass in each cell, under the continuous schemes too."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from flows import distorted, error, log_normal, outflow_of, total
from small_problems import final

import cdmsgfem as cd
from cdmsgfem import meshes

# A constant has no range, against which rounding could be small.
pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:Rounding may")]
HEADS = {"left": 110.0, "right": 100.0}


@pytest.mark.parametrize(
    ("cell", "degree", "transport"),
    [("quadrilateral", 1, ("dg", 2)), ("triangle", 2, ("supg", 1)), ("tetrahedron", 1, ("dg", 0))],
)
@pytest.mark.filterwarnings("ignore:.*two-point")
@pytest.mark.parametrize("seed", range(3))
def test_a_tracer_of_one_stays_one_in_a_rough_aquifer_with_a_pump(cell, degree, transport, seed):
    domain, pump = distorted(cell, seed), [((0.45, 0.4, 0.3)[: 2 + (cell == "tetrahedron")], -3.0)]
    water = cd.ConvectionDiffusion(
        domain, diffusion=log_normal(domain, seed), dirichlet=HEADS, point_sources=pump
    )
    head = cd.solve(water, scheme="cg", degree=degree)
    q = head.flux()
    for wall in HEADS:
        assert outflow_of(q, domain, wall) == pytest.approx(head.outflow(wall), rel=1e-4)
    assert outflow_of(q, domain, "top", gross=True) < 1e-12
    ones = dict.fromkeys(HEADS, 1.0)
    tracer = cd.ConvectionDiffusion(domain, diffusion=1e-6, velocity=q, dirichlet=ones, wells=pump)
    found = cd.solve(tracer, scheme=transport[0], degree=transport[1], rtol=1e-12)
    assert found.range == pytest.approx((1, 1), abs=1e-7)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_flux_of_a_continuous_head_keeps_its_order(degree):
    def head(x):
        return np.exp(x[0]) * np.sin(x[1])

    errors = []
    for n in 6, 12:
        domain = distorted("triangle", 0, n)
        pde = cd.ConvectionDiffusion(domain, diffusion=1.0, dirichlet=head)
        x = ufl.SpatialCoordinate(domain.mesh)
        q = cd.solve(pde, scheme="cg", degree=degree).flux()
        errors.append(error(q, -ufl.grad(ufl.exp(x[0]) * ufl.sin(x[1]))))
    assert np.log2(errors[0] / errors[1]) > degree - 0.2


def test_no_correction_crosses_a_clay_layer():
    """Heads differ by about 10 across the layer, and that alone drives water through it."""
    domain, clay = meshes.rectangle(8), 1e-9
    K = log_normal(domain, 3)
    x, y, _ = K.function_space.tabulate_dof_coordinates().T
    K.x.array[abs(x - 0.5) < 0.125] = clay
    pumps = [((0.2, 0.3), -1.0), ((0.8, 0.6), -2.0)]
    water = cd.ConvectionDiffusion(domain, diffusion=K, dirichlet=HEADS, point_sources=pumps)
    q = cd.solve(water, scheme="cg").flux()
    in_clay = ufl.conditional(2 * clay > K, 1.0, 0.0)
    assert total(in_clay * q[0] * ufl.dx) == pytest.approx(10 * clay, rel=0.2)
    assert total(in_clay * abs(q[1]) * ufl.dx) < 3 * clay


def test_in_time_the_divergence_is_what_the_storage_and_the_source_leave():
    """u = (1 + t) w with w = 1 + x² is in no space of degree one, but its ∂u/∂t is near w."""
    domain = meshes.interval(32)
    pde = cd.ConvectionDiffusion(
        domain,
        diffusion=0.5,
        velocity=1.0,
        source=lambda x, t: 1 + x[0] ** 2 + (1 + t) * (2 * x[0] - 1),
        dirichlet={"left": lambda x, t: 1 + t + 0 * x[0]},
        robin={"right": (1.0, lambda x, t: 3 * (1 + t) + 0 * x[0])},
    )
    last = final(pde, lambda x: 1 + x[0] ** 2, [0, 1], dt=0.25, scheme="supg", rtol=1e-12)
    q, (x,) = last.flux(), ufl.SpatialCoordinate(domain.mesh)
    assert error(ufl.div(q), 2 * (2 * x - 1)) < 1e-3
    for wall in "left", "right":
        assert outflow_of(q, domain, wall) == pytest.approx(last.outflow(wall))


def test_parts_of_a_mesh_that_barely_conduct_are_balanced_on_their_own_scale():
    """Enough cells for several levels of multigrid, with conductivities over some 12 decades."""
    domain = meshes.rectangle(40)
    water = cd.ConvectionDiffusion(domain, diffusion=log_normal(domain, 1, 4.0), dirichlet=HEADS)
    q = cd.solve(water, scheme="cg").flux()
    X = np.array([[0.2, 0.3], [0.9, 0.6]])
    values = fem.Expression(ufl.div(q) / 40 / ufl.sqrt(ufl.dot(q, q)), X)
    cells = np.arange(domain.mesh.topology.index_map(2).size_local, dtype=np.int32)
    assert np.abs(values.eval(domain.mesh, cells)).max() < 1e-8


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_a_flux_on_boxes_keeps_a_divergence_that_alternates_from_cell_to_cell(cell):
    """Strips of recharge and evaporation take q from 1 to 1.3 and back, and u is 1 / q."""
    if cell == "quadrilateral":
        domain = meshes.rectangle(12, 2, corners=((0, 0), (12, 1)))
    else:
        domain = meshes.box(12, 1, 1, corners=((0, 0, 0), (12, 1, 1)))
    f = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    f.interpolate(lambda x: 0.3 - 0.6 * (x[0] // 1 % 2))
    ends = {"flux": {"left": -1.0}, "dirichlet": {"right": 0.0}}
    q = cd.solve(cd.ConvectionDiffusion(domain, diffusion=1.0, source=f, **ends)).flux()
    tracer = cd.ConvectionDiffusion(domain, diffusion=1e-6, velocity=q, dirichlet={"left": 1.0})
    assert cd.solve(tracer).integral() / 12 == pytest.approx(np.log(1.3) / 0.3, rel=1e-3)


def test_a_thin_face_of_a_fixed_boundary_has_the_flux_density_of_its_thick_neighbours():
    domain = meshes.rectangle(8, 4)
    x = domain.mesh.geometry.x
    x[:, 1] = np.interp(x[:, 1], [0, 0.25, 0.5, 0.75, 1], [0, 0.25, 0.251, 0.6, 1])
    pde = cd.ConvectionDiffusion(
        domain, diffusion=1.0, source=2.0, dirichlet={"left": 0.0, "right": 0.0}
    )
    head = cd.solve(pde, scheme="cg", rtol=1e-12)  # x(1 − x), whose outflow is 1 at both ends
    thin = head.outflow(lambda x: (x[0] > 0.999) & (abs(x[1] - 0.25) < 0.01))
    assert thin == pytest.approx(0.001)
