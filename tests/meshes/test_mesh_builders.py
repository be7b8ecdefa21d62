"""Domain, the structured grids, and the geometries that come with the package."""

import json
import math

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_square, meshtags
from launch import run_python
from mesh_files import entities_where, measures

import cdmsgfem as cd
from cdmsgfem import InputError
from cdmsgfem.meshes import Domain, box, hemker, interval, pipes, rectangle


@pytest.mark.mpi
@pytest.mark.parametrize("unit", [1e-9, 1e3])
@pytest.mark.parametrize(
    "build, counts, cell, cells",
    [
        (rectangle, (5, 3), "quadrilateral", 15),
        (rectangle, (1, 1), "triangle", 2),
        (box, (2, 4, 3), "hexahedron", 24),
        (box, (3, 2, 2), "tetrahedron", 72),
    ],
)
def test_grids_fill_their_box_and_name_its_sides(build, counts, cell, cells, unit):
    dim = len(counts)
    corners = unit * np.array([(-1, 0, 1), (1, 3, 6)])[:, :dim]
    domain = build(*counts, corners=corners, cell=cell)
    summary = domain.summary()
    assert (summary["cells"], summary["untagged_boundary_facets"]) == (cells, 0)
    assert summary["measure"] / unit**dim == pytest.approx(6 if dim == 2 else 30)
    sides = [("left", "right"), *[("front", "back")] * (dim - 2), ("bottom", "top")]
    for axis, names in enumerate(sides):
        for name, end in zip(names, corners[:, axis], strict=True):
            expected = entities_where(
                domain.mesh, dim - 1, lambda x, i=axis, end=end: abs(x[i] - end) < 1e-9 * unit
            )
            assert domain.facets(name).tolist() == expected
            area = summary["measure"] / np.ptp(corners[:, axis])
            assert measures(domain, "boundaries")[name] / area == pytest.approx(1)


@pytest.mark.mpi
@pytest.mark.parametrize("n", [1, 2, 7])
def test_an_interval_names_its_ends(n):
    domain = interval(n, ends=(-1, 3))
    assert domain.mesh.geometry.dim == 1
    assert domain.summary()["cell_size"] == pytest.approx([4 / n] * 2)
    assert domain.summary()["measure"] == pytest.approx(4)
    for name, end in ("left", -1), ("right", 3):
        expected = entities_where(domain.mesh, 0, lambda x, end=end: x[0] == end)
        assert domain.facets(name).tolist() == expected
    assert measures(domain, "boundaries") == {"left": 1, "right": 1}


@pytest.mark.mpi
def test_every_interior_facet_has_both_its_cells(comm):
    mesh = rectangle(7, 4).mesh
    length = fem.assemble_scalar(fem.form(1 * ufl.dS(mesh)))
    assert comm.allreduce(length) == pytest.approx(6 + 3)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: rectangle(0), "nx must"),
        (lambda: interval(2.5), "n must"),
        (lambda: interval(2, ends=(1, 0)), r"ends must.*not \(1, 0\)"),
        (lambda: interval(2, ends=3), "ends must"),
        (lambda: interval(10**13), "GiB of memory"),
        (lambda: box(2, 2, 2.5), "nz must"),
        (lambda: rectangle(2, cell="hexahedron"), "'quadrilateral' or 'triangle'"),
        (lambda: rectangle(2, corners=((1, 0), (0, 1))), "corners must"),
        (lambda: box(2, corners=((0, 0), (1, 1))), "corners must"),
        (lambda: box(100_000), "GiB of memory"),
        (lambda: pipes(1e-4), "GiB of memory"),
        (lambda: pipes(0), "positive"),
        (lambda: hemker(math.nan), "positive"),
        (lambda: Domain.of("mesh.msh"), "read_mesh"),
        (lambda: rectangle(2).facets("lft"), r"'lft'.*'left' \(tag 1\), 'right'"),
        (lambda: rectangle(2).facets(7), "Unknown boundary 7"),
        (lambda: rectangle(2).cells("rock"), "has no regions"),
        (lambda: Domain(rectangle(2).mesh, None, rectangle(2).facet_tags), "another mesh"),
        (lambda: Domain(rectangle(2).mesh, rectangle(2).facet_tags), "dimension 2"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


@pytest.mark.mpi
def test_tags_on_owned_cells_reach_the_ghosts(comm):
    mesh = create_unit_square(comm, 6, 6)
    lower = entities_where(mesh, 2, lambda x: x[1] < 0.5)
    owned = np.array([c for c in lower if c < mesh.topology.index_map(2).size_local], np.int32)
    domain = Domain(mesh, meshtags(mesh, 2, owned, 4), regions={"lower": 4})
    assert domain.cells("lower").tolist() == domain.cells(4).tolist() == lower
    assert Domain.of(domain) is domain
    assert Domain.of(mesh).region_tags == []


def test_a_domain_prints_as_a_table():
    domain = rectangle(4, 2, corners=((0, 0), (2, 3)))
    for line in "area          6", "[0, 2] x [0, 3]", "top (tag 4): 4 facets, length 2":
        assert line in str(domain)
    assert "left (tag 1): 2 facets, length 3" in domain._repr_html_()
    assert json.loads(json.dumps(domain.summary()))["cell_size"] == [1.5, 1.5]


def test_dropping_a_domain_during_an_error_does_not_hang():
    script = "from cdmsgfem.meshes import rectangle; print(rectangle(2), 1 / 0)"
    result = run_python("-c", script, timeout=60)
    assert result.stderr.strip().endswith("ZeroDivisionError: division by zero")


def test_pipes_have_the_stated_shape_and_repeat_exactly():
    domain = pipes(0.5)
    # Chords of length 0.5 cut 12% off the section of a pipe.
    assert 200 - 10 * math.pi < domain.summary()["measure"] < 200 - 0.85 * 10 * math.pi
    assert measures(domain, "boundaries") == pytest.approx(
        {"walls": 280 - 2 * math.pi, "pipes": 40 * math.pi}, rel=0.04
    )
    assert domain.summary()["untagged_boundary_facets"] == 0
    assert np.array_equal(pipes(0.5).mesh.geometry.x, domain.mesh.geometry.x)


@pytest.mark.mpi
def test_hemker_has_a_round_circle():
    domain = hemker(0.2)
    assert domain.summary()["measure"] == pytest.approx(72 - math.pi, rel=1e-6)
    assert measures(domain, "boundaries") == pytest.approx(
        {"inflow": 6, "circle": 2 * math.pi, "outflow": 6, "sides": 24}, rel=1e-5
    )
    inflow = entities_where(domain.mesh, 1, lambda x: np.isclose(x[0], -3))
    assert domain.facets("inflow").tolist() == inflow


@pytest.mark.mpi
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_grid_serves_dolfinx_as_one_of_its_own_does(cell, comm, shared_path):
    kind, ghosts = dolfinx.mesh.CellType[cell], dolfinx.mesh.GhostMode.shared_facet
    if cell == "triangle":
        ours = cd.meshes.rectangle(7, 3, cell=cell)
        own = dolfinx.mesh.create_unit_square(comm, 7, 3, kind, ghost_mode=ghosts)
    else:
        ours = cd.meshes.box(4, 3, 2, cell=cell)
        own = dolfinx.mesh.create_unit_cube(comm, 4, 3, 2, kind, ghost_mode=ghosts)

    def counts(grid):
        topology = grid.topology
        for dim in range(topology.dim):
            topology.create_connectivity(dim, topology.dim)
        outer = comm.allreduce(len(dolfinx.mesh.exterior_facet_indices(topology)))
        return outer, [topology.index_map(dim).size_global for dim in range(topology.dim + 1)]

    assert counts(ours.mesh) == counts(own)
    assert counts(dolfinx.mesh.refine(ours.mesh)[0]) == counts(dolfinx.mesh.refine(own)[0])
    with dolfinx.io.XDMFFile(comm, shared_path / "grid.xdmf", "w") as file:
        file.write_mesh(ours.mesh)
        file.write_meshtags(ours.facet_tags, ours.mesh.geometry)
    again = cd.read_mesh(shared_path / "grid.xdmf")
    assert counts(again.mesh) == counts(own)
    sides = again.summary()["boundaries"]
    assert [side["measure"] for side in sides] == pytest.approx([1.0] * 2 * own.topology.dim)
