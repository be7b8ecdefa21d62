"""Prisms, pyramids and mixed cells as tetrahedra, and the nodes that curved cells must share."""

import meshio
import numpy as np
import pytest
from mesh_files import (
    OCC,
    SQUARE,
    by_hand,
    entities_where,
    field_error,
    generate,
    measures,
    on_first_rank,
    outer_measure,
    read_noting,
    slope,
    write,
)
from scipy.spatial import Delaunay

import cdmsgfem as cd

SPLIT = "were split into tetrahedra"
CUBE = np.array([*SQUARE, *np.add(SQUARE, (0, 0, 1))], float)
# A layer of hexahedra and prisms, with pyramids and tetrahedra on top of it.
HYBRID = """
Rectangle(1) = {0, 0, 0, a, 1}; Rectangle(2) = {a, 0, 0, b, 1}; Coherence;
MeshSize{:} = 0.6; Transfinite Curve{:} = 3; Transfinite Surface{1}; Recombine Surface{1};
Extrude{0, 0, c}{Surface{1, 2}; Layers{2}; Recombine;}
Extrude{0, 0, 1}{Surface{Surface In BoundingBox{-1, -1, c - 1e-3, 9, 9, c + 1e-3}};}
Physical Volume("layer", 1) = {1, 2}; Physical Volume("cover", 2) = {3, 4};
Physical Surface("front", 3) = Surface In BoundingBox{-1, -1e-3, -1, 9, 1e-3, 9};
Physical Surface("between", 4) = Surface In BoundingBox{a - 1e-3, -1, -1, a + 1e-3, 9, 9};
"""
LINEAR = [(suffix, 1, 0) for suffix in (".msh", ".vtk", ".inp", ".med")]
SERENDIPITY = [(suffix, 2, 1) for suffix in (".msh", ".vtk", ".inp", ".med")]


def quadratic(x):
    return 1 + x[0] * x[1] - 2 * x[1] * x[2] + x[2] ** 2 + 3 * x[0]


@pytest.mark.mpi
@pytest.mark.parametrize(
    "seed, form", list(enumerate([*LINEAR, *SERENDIPITY, (".msh", 2, 0), (".vtk", 2, 0)]))
)
def test_gmshs_four_shapes_keep_their_regions_and_boundaries(shared_path, seed, form):
    suffix, order, incomplete = form
    a, b, c = np.random.default_rng(seed).uniform(0.7, 1.3, 3).round(3)
    options = {"ElementOrder": order, "SecondOrderIncomplete": incomplete, "SaveElementTagType": 2}
    script = OCC + f"a = {a}; b = {b}; c = {c};" + HYBRID
    path, _ = generate(shared_path, script, suffix=suffix, **options)
    domain = read_noting(path, f"hexahedra.*prisms.*pyramids.*{SPLIT}")
    named = suffix in (".msh", ".inp", ".med")
    layer, cover, front, between = ("layer", "cover", "front", "between") if named else range(1, 5)
    regions, boundaries = measures(domain, "regions"), measures(domain, "boundaries")
    assert [regions[layer], regions[cover]] == pytest.approx([(a + b) * c, a + b])
    assert [boundaries[front], boundaries[between]] == pytest.approx([(a + b) * (c + 1), c + 1])
    assert domain.cells(layer).tolist() == entities_where(domain.mesh, 3, lambda x: x[2] < c)
    assert domain.facets(front).tolist() == entities_where(domain.mesh, 2, lambda x: x[1] < 1e-9)
    assert outer_measure(domain) == pytest.approx(2 * (a + b) * (c + 2) + 2 * (c + 1))


@pytest.mark.parametrize("suffix, incomplete", [(".msh", 0), (".msh", 1), (".med", 0), (".inp", 1)])
def test_curved_prisms_follow_their_surface(tmp_path, suffix, incomplete):
    script = OCC + "Disk(1) = {0, 0, 0, 1}; MeshSize{:} = 0.7;"
    script += "Extrude{0, 0, 1}{Surface{1}; Layers{2}; Recombine;} Physical Volume(1) = {1};"
    options = {"ElementOrder": 2, "SecondOrderIncomplete": incomplete}
    path, volume = generate(tmp_path, script, suffix=suffix, **options)
    # Straight prisms would be 8 % short. A cut's side differs from the prism's at third order.
    assert read_noting(path, SPLIT).summary()["measure"] == pytest.approx(volume, rel=1e-3)


@pytest.mark.parametrize("suffix", [".med", ".inp"])
def test_the_centres_of_27_node_cells(tmp_path, suffix):
    script = OCC + "Cylinder(1) = {0, 0, 0, 0, 0, 1, 1}; MeshSize{:} = 1; Physical Volume(1) = {1};"
    path, volume = generate(tmp_path, script, suffix=suffix, ElementOrder=2, SubdivisionAlgorithm=2)
    assert cd.read_mesh(path).summary()["measure"] == pytest.approx(volume, rel=1e-9)


def layers(seed, shape):
    """Three thin layers over the unit square, on rough ground, with nodes in a random order."""
    rng = np.random.default_rng(seed)
    plan = np.array([(i / 4, j / 4) for j in range(5) for i in range(5)])
    base = np.array([[0, 1, 6, 5]]) + np.arange(25).reshape(5, 5)[:4, :4].reshape(-1, 1)
    base = Delaunay(plan).simplices if shape == "wedge" else base
    ground = rng.uniform(0, 0.2, 25)
    points = np.vstack([np.column_stack([plan, ground + 1e-3 * k]) for k in range(4)])
    cells = np.vstack([np.hstack([base, base + 25]) + 25 * k for k in range(3)])
    order = rng.permutation(100)
    return points[order], np.argsort(order)[cells], np.repeat(range(3), len(base))


@pytest.mark.mpi
@pytest.mark.parametrize(
    "seed, suffix", list(enumerate([".vtu", ".vtk", ".xdmf", ".med", ".mesh"]))
)
def test_meshios_layers_keep_their_fields(shared_path, seed, suffix):
    points, cells, layer = layers(seed, "wedge")
    on_cells = {"MaterialIDs": [layer], "k": [10.0**layer]}
    grid = meshio.Mesh(points, {"wedge": cells}, {"head": slope(points.T)}, on_cells)
    domain = read_noting(on_first_rank(grid.write, shared_path / f"a{suffix}"), SPLIT)
    assert domain.summary()["cells"] == 3 * len(cells)
    assert measures(domain, "regions") == pytest.approx(dict.fromkeys(range(3), 1e-3))
    if suffix == ".mesh":  # which holds no fields
        return
    assert field_error(domain.fields["head"], slope) < 1e-13
    k = domain.fields["k"]
    assert set(k.x.array[k.function_space.dofmap.list[domain.cells(2)]].ravel()) <= {100}


@pytest.mark.parametrize("seed", range(3))
def test_warped_layers_of_hexahedra_that_pinch_out(tmp_path, seed):
    points, cells, layer = layers(seed, "hexahedron")
    middle, same = cells[layer == 1], np.arange(100)
    thin = points[middle[:, 4:], 0] > 0.6
    same[middle[:, 4:][thin]] = middle[:, :4][thin]
    grid = meshio.Mesh(points, {"hexahedron": same[cells]}, cell_data={"MaterialIDs": [layer]})
    domain = read_noting(on_first_rank(grid.write, tmp_path / "a.vtu"), SPLIT, "4 hexahedra.*flat")
    assert measures(domain, "regions") == pytest.approx({0: 1e-3, 1: 0.625e-3, 2: 1.375e-3})
    # Two triangles for each of 16 squares above and below, and of 3 × 16 − 8 at the sides, less 2.
    assert domain.summary()["untagged_boundary_facets"] == 2 * (32 + 42) - 2


@pytest.mark.parametrize("diagonal", [(4, 5, 6, 7), (5, 6, 7, 4)])
@pytest.mark.parametrize("order", [1, 2])
def test_a_hexahedron_is_cut_as_the_tetrahedra_on_it_ask(tmp_path, diagonal, order):
    a, b, c, d = diagonal
    points = np.vstack([CUBE, (0.5, 0.5, 2)])
    cells = {"hexahedron": np.arange(8)[None], "tetra": np.array([(a, b, c, 8), (a, c, d, 8)])}
    if order == 2:  # with a node of its own on each edge of each cell
        edges = {
            "hexahedron20": "01 12 23 30 45 56 67 74 04 15 26 37",
            "tetra10": "01 12 20 03 13 23",
        }
        for (name, pairs), nodes in zip(edges.items(), list(cells.values()), strict=True):
            ends = [list(map(int, pair)) for pair in pairs.split()]
            middles = points[nodes[:, ends]].mean(axis=2).reshape(-1, 3)
            numbers = len(points) + np.arange(len(middles)).reshape(len(nodes), -1)
            points, cells[name] = np.vstack([points, middles]), np.hstack([nodes, numbers])
        del cells["hexahedron"], cells["tetra"]
    exact = quadratic if order == 2 else slope
    grid = meshio.Mesh(points, cells, {"u": exact(points.T)})
    notes = [SPLIT, "joined"][:order]
    domain = read_noting(on_first_rank(grid.write, tmp_path / "a.vtu"), *notes)
    assert domain.summary()["measure"] == pytest.approx(4 / 3)
    assert domain.summary()["untagged_boundary_facets"] == 14
    assert field_error(domain.fields["u"], exact) < 1e-13


def test_a_twisted_prism_that_no_vertex_sees_whole(tmp_path):
    """Schönhardt's polyhedron has no tetrahedra without a new vertex."""
    for twist in -0.5, 0.5:
        angles = 2 * np.pi / 3 * np.arange(6) + twist * (np.arange(6) > 2)
        points = np.column_stack([np.cos(angles), np.sin(angles), np.arange(6) > 2])
        twice = [(6, group, range(1, 7)) for group in (1, 2)]  # as format 2.2 lists it
        domain = read_noting(write(tmp_path / "a.msh", by_hand(points, twice)), SPLIT)
        assert domain.summary()["untagged_boundary_facets"] == 8
        assert len(domain.cells(1)) == len(domain.cells(2)) == domain.summary()["cells"]


def test_prisms_with_points_of_their_own_are_joined(tmp_path):
    points, cells, _ = layers(0, "wedge")
    x = points[cells.ravel()] * (
        1 + 1e-16 * np.random.default_rng(0).integers(-2, 3, (cells.size, 3))
    )
    grid = meshio.Mesh(x, {"wedge": np.arange(cells.size).reshape(-1, 6)}, {"u": slope(x.T)})
    domain = read_noting(on_first_rank(grid.write, tmp_path / "a.vtu"), SPLIT)
    assert domain.summary()["untagged_boundary_facets"] == 2 * 32 + 2 * 48
    assert domain.fields["u"].ufl_element().discontinuous
    assert field_error(domain.fields["u"], slope) < 1e-13


def test_a_quadrilateral_may_stand_for_a_triangle(tmp_path):
    text = by_hand([*SQUARE, (2, 0, 0)], [(3, 1, (1, 2, 3, 4)), (3, 2, (2, 5, 3, 3))])
    domain = read_noting(write(tmp_path / "a.msh", text), "split into triangles")
    assert measures(domain, "regions") == pytest.approx({1: 1, 2: 0.5})


@pytest.mark.mpi
def test_an_aquifer_of_prisms_passes_darcys_flow(shared_path):
    script = OCC + "Rectangle(1) = {0, 0, 0, 1000, 500}; MeshSize{:} = 250;"
    script += "Extrude{0, 0, 20}{Surface{1}; Layers{2}; Recombine;}"
    domain = read_noting(generate(shared_path, script)[0], SPLIT)
    west, east = (lambda x: x[0] < 1e-6), (lambda x: x[0] > 1000 - 1e-6)
    flow = cd.solve(cd.ConvectionDiffusion(domain, diffusion=1e-4, dirichlet={west: 1, east: 0}))
    assert flow.outflow(east) == pytest.approx(1e-4 * 500 * 20 / 1000, rel=1e-5)


def own_midpoints(n):
    """Quadratic triangles on [0, n]² that share only their vertices."""
    points = np.array([(i, j, 0) for j in range(n + 1) for i in range(n + 1)], float)
    cells = Delaunay(points[:, :2]).simplices
    middles = points[cells[:, [(0, 1), (1, 2), (2, 0)]]].mean(axis=2).reshape(-1, 3)
    numbers = len(points) + np.arange(cells.size).reshape(-1, 3)
    return np.vstack([points, middles]), np.hstack([cells, numbers])


@pytest.mark.mpi
def test_nodes_at_one_place_on_an_edge_are_joined_and_others_refused(shared_path):
    points, cells = own_midpoints(10)
    grid = meshio.Mesh(points, {"triangle6": cells}, {"u": quadratic(points.T)})
    domain = read_noting(on_first_rank(grid.write, shared_path / "a.vtu"), "280 nodes.*joined")
    assert domain.summary()["measure"] == pytest.approx(100)
    assert domain.mesh.geometry.index_map().size_global == 21**2
    assert field_error(domain.fields["u"], quadratic) < 1e-12
    grid.points[np.flatnonzero((points == (5, 5.5, 0)).all(axis=1))[0], 0] += 0.1
    with pytest.raises(cd.InputError, match=r"different places.*one at \(5.?1?, 5.5"):
        cd.read_mesh(on_first_rank(grid.write, shared_path / "a.vtu"))


@pytest.mark.mpi
def test_a_vertex_on_a_neighbours_edge_is_refused(shared_path):
    points = [
        (0, 0),
        (2, 0),
        (0, 2),
        (1, 0),
        (1, 1),
        (0, 1),
        (2, 2),
        (2, 1),
        (1.5, 1.5),
        (1.5, 0.5),
    ]
    cells = [(9, 0, range(1, 7)), (9, 0, (2, 7, 5, 8, 9, 10))]
    text = by_hand([(*point, 0) for point in points], cells)
    with pytest.raises(cd.InputError, match=r"not conforming.*hanging node.*\(1, 1, 0\)"):
        cd.read_mesh(write(shared_path / "a.msh", text))
