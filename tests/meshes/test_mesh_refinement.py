"""Refined meshes, against the measures and fields of their parents and the checks of any mesh."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from flows import distorted, total

import cdmsgfem as cd
from cdmsgfem.meshes import Domain, interval, rectangle
from cdmsgfem.meshes.checks import require_valid
from cdmsgfem.meshes.geometry import cell_measures
from cdmsgfem.runtime.compat import cell_nodes


def measures(domain):
    summary = domain.summary()
    groups = [each["measure"] for kind in ("regions", "boundaries") for each in summary[kind]]
    return [summary["measure"], *groups]


def with_overlapping_regions(domain):
    mesh = domain.mesh
    x = mesh.geometry.x[cell_nodes(mesh)].mean(axis=1)[:, 0]
    cells = {7: np.flatnonzero(x > 0.3), 2: np.flatnonzero(x < 0.6)}
    facets = {tag: domain.facets(tag) for tag in domain.boundary_tags}
    return Domain.from_groups(mesh, cells, facets, {"east": 7}, domain.boundaries)


def cell_count(domain):
    return domain.summary()["cells"]


@pytest.mark.mpi
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_random_refinements_keep_the_domain_its_groups_and_its_fields(cell):
    first = with_overlapping_regions(interval(5) if cell == "interval" else distorted(cell, 3, n=2))
    field = first.fields["f"] = fem.Function(fem.functionspace(first.mesh, ("P", 3, (2,))))
    field.interpolate(lambda x: np.sin(5 * x[:2] + x[2]))

    def moment(domain):
        f, x = domain.fields["f"], ufl.SpatialCoordinate(domain.mesh)
        dx = ufl.Measure(
            "dx", domain.mesh, subdomain_data=domain.cell_tags, metadata={"quadrature_degree": 8}
        )
        return total(f[0] * x[0] * dx(2) + f[1] * dx(7))

    domain, rng = first, np.random.default_rng(first.mesh.comm.rank)
    for _ in range(4 if first.mesh.ufl_cell().is_simplex else 2):
        domain = domain.refine(np.flatnonzero(rng.random(len(cell_nodes(domain.mesh))) < 0.5)[:20])
    assert measures(domain) == pytest.approx(measures(first)) and domain.regions == first.regions
    assert moment(domain) == pytest.approx(moment(first), rel=1e-10)
    owned = domain.mesh.topology.index_map(domain.mesh.topology.dim).size_local
    assert (
        max(domain.mesh.comm.allgather(owned))
        <= 1.2 * cell_count(domain) / domain.mesh.comm.size + 1
    )
    domain.mesh.geometry.x[:, 0] += 1  # so that the checks run
    require_valid(domain.mesh)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_refinement_towards_a_point_stays_local_and_keeps_the_shapes(cell):
    domain = first = distorted(cell, 0, n=2)
    d = domain.mesh.topology.dim

    def worst_shape(mesh):
        x = mesh.geometry.x[cell_nodes(mesh)]
        return (cell_measures(mesh) / np.linalg.norm(np.ptp(x, axis=1), axis=1) ** d).min()

    for _ in range(12):
        x = domain.mesh.geometry.x[cell_nodes(domain.mesh)].mean(axis=1)[:, :d]
        domain = domain.refine([np.linalg.norm(x - 0.37, axis=1).argmin()])
    assert cell_measures(domain.mesh).min() < 2.0 ** (-10 * d) and cell_count(domain) < 20 * 8**d
    assert worst_shape(domain.mesh) > 0.1 * worst_shape(first.mesh)


def test_curved_cells_stay_on_their_circle(tmp_path):
    (path := tmp_path / "disc.geo").write_text("""
        SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; MeshSize{:} = 0.7; Mesh.ElementOrder = 3;
        Physical Surface("disc") = {1}; Physical Curve("rim") = {1};
    """)
    disc = cd.read_mesh(path)
    finer = disc.refine().refine(lambda x: x[0] > 0.5)
    assert cell_count(finer) > 5 * cell_count(disc)
    assert measures(finer) == pytest.approx([np.pi, np.pi, 2 * np.pi], rel=1e-3)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("clay", "Unknown region"),
        (lambda x: x[0] > 2, "matches no cell"),
        (lambda x, y: x > y, "failed as a locator"),
        ([0.5], "indices of some"),
        ([8], "indices of some"),
    ],
)
def test_a_bad_choice_of_cells_is_refused(cells, message):
    with pytest.raises(cd.InputError, match=message):
        rectangle(2, cell="triangle").refine(cells)
