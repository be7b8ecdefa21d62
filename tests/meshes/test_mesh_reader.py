"""Gmsh files that must load, against exact measures and against Gmsh's own."""

import codecs
import unicodedata

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_files import (
    GROUPS,
    HALVES,
    OCC,
    SQUARE,
    TWO_SQUARES,
    by_hand,
    entities_where,
    generate,
    measures,
    write,
)

from cdmsgfem.meshes import read_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DISK = OCC + "Disk(1) = {0, 0, 0, 1}; MeshSize{:} = 0.5;"
BALL = OCC + "Sphere(1) = {0, 0, 0, 1}; Mesh.MeshSizeMin = 0.7;"
RING = """
Point(1) = {1, 0, 0}; Extrude{1, 0, 0}{Point{1}; Layers{2};}
Extrude{{0, 0, 1}, {0, 0, 0}, 1.5}{Curve{1}; Layers{3}; Recombine;}
"""
BEND = RING + "Extrude{0, 0, 1}{Surface{5}; Layers{2}; Recombine;}"


def read_with_note(path, note, comm):
    if comm.rank != 0:
        return read_mesh(path)
    with pytest.warns(UserWarning, match=note):
        return read_mesh(path)


def assert_two_squares(domain):
    mesh = domain.mesh
    assert mesh.geometry.dim == 2
    assert domain.regions == {"grès fin": 1, "all": 2}
    assert measures(domain, "regions") == pytest.approx({"grès fin": 1, "all": 2})
    assert measures(domain, "boundaries") == pytest.approx({"left": 1, "ends": 2, "fault": 1, 9: 2})
    assert domain.cells("grès fin").tolist() == entities_where(mesh, 2, lambda x: x[0] < 1)
    for name, condition in {
        "left": lambda x: np.isclose(x[0], 0),
        "ends": lambda x: np.isclose(abs(x[0] - 1), 1),
        "fault": lambda x: np.isclose(x[0], 1),
        9: lambda x: np.isclose(x[1], 0),
    }.items():
        assert domain.facets(name).tolist() == entities_where(mesh, 1, condition)
    assert domain.facet_tags.find(3).tolist() == domain.facets("fault").tolist()
    assert "fault (tag 3): 4 facets, length 1, interior" in str(domain)
    assert domain.summary()["untagged_boundary_facets"] == 8


@pytest.mark.mpi
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_formats_keep_overlapping_unnamed_and_interior_groups(shared_path, version, binary):
    path, _ = generate(shared_path, TWO_SQUARES + GROUPS, MshFileVersion=version, Binary=binary)
    assert_two_squares(read_mesh(path))


@pytest.mark.parametrize(
    "options",
    [
        {"SaveParametric": 1},
        {"SaveAll": 1},
        {"FirstNodeTag": 10**9},
        {"partitions": 3},
        {"partitions": 3, "Binary": 1, "PartitionCreateGhostCells": 1},
        {"partitions": 3, "MshFileVersion": 2.2},
    ],
)
def test_options_of_saving_change_nothing(tmp_path, options):
    assert_two_squares(read_mesh(generate(tmp_path, TWO_SQUARES + GROUPS, **options)[0]))


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: unicodedata.normalize("NFD", text),
        lambda text: "$Comments\n$Nodes\n$EndComments\n" + text.replace("\n", " \n\n").strip(),
    ],
)
def test_editors_change_nothing(tmp_path, version, save):
    path, _ = generate(tmp_path, TWO_SQUARES + GROUPS, MshFileVersion=version)
    assert_two_squares(read_mesh(write(tmp_path / "é b.MSH", save(path.read_text("utf-8")))))


def test_names_in_a_windows_code_page(tmp_path):
    path, _ = generate(tmp_path, TWO_SQUARES + GROUPS)
    write(path, path.read_text("utf-8").encode("cp1252"))
    assert_two_squares(read_mesh(path))


@pytest.mark.mpi
@pytest.mark.parametrize(
    "script, order, incomplete",
    [
        *[(shape, order, 0) for shape in (DISK, BALL) for order in (2, 3)],
        (RING, 3, 0),
        (BEND, 2, 0),
        (RING, 2, 0),
        (RING, 2, 1),
        (BEND, 2, 1),
        (BEND, 1, 0),
    ],
)
def test_curved_cells_keep_their_measure(shared_path, script, order, incomplete):
    path, measure = generate(
        shared_path, script, ElementOrder=order, SecondOrderIncomplete=incomplete
    )
    summary = read_mesh(path).summary()
    assert summary["measure"] == pytest.approx(measure, rel=1e-9)
    assert (summary["geometry_degree"], summary["regions"]) == (order, [])


@pytest.mark.parametrize("order, incomplete", [(1, 0), (2, 0), (2, 1), (3, 0)])
def test_quadrilaterals_among_triangles_are_split(tmp_path, comm, order, incomplete):
    script = TWO_SQUARES + GROUPS + "Recombine Surface{1};"
    options = {"ElementOrder": order, "SecondOrderIncomplete": incomplete, "MshFileVersion": 2.2}
    domain = read_with_note(generate(tmp_path, script, **options)[0], "were split", comm)
    assert domain.mesh.topology.cell_name() == "triangle"
    assert_two_squares(domain)


@pytest.mark.parametrize("quadrilateral", [(1, 2, 3, 4), (2, 3, 4, 1)])
def test_a_dart_is_split_inside(tmp_path, comm, quadrilateral):
    points = [(0, 0, 0), (4, 0, 0), (1, 1, 0), (0, 4, 0)]
    path = write(tmp_path / "a.msh", by_hand(points, [(3, 0, quadrilateral), (2, 0, (2, 3, 4))]))
    assert read_with_note(path, "were split", comm).summary()["measure"] == pytest.approx(8)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "motion, note, scale",
    [
        ("Translate{0, 0, 7}", None, 1),
        ("Dilate{{0, 0, 0}, 1e3}", None, 1e3),
        ("Rotate{{1, 0, 0}, {0, 0, 0}, Pi/2}", "x and z are now x and y", 1),
        ("Rotate{{1, 2, 3}, {0, 1, 0}, 1}", "tilted plane", 1),
    ],
)
def test_a_plane_in_space_keeps_its_lengths(shared_path, comm, motion, note, scale):
    script = TWO_SQUARES + motion + f"{{Surface{{1, 2}};}} MeshSize{{:}} = {scale / 4};" + GROUPS
    path, _ = generate(shared_path, script)
    domain = read_with_note(path, note, comm) if note else read_mesh(path)
    assert domain.mesh.geometry.dim == 2
    assert domain.summary()["measure"] == pytest.approx(2 * scale**2)
    assert measures(domain, "boundaries")["ends"] == pytest.approx(2 * scale)


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [1, 2])
def test_more_ranks_than_cells(shared_path, cells):
    text = by_hand(SQUARE, [*HALVES[:cells], (1, 5, (2, 1))], [(1, 5, "bottom")])
    domain = read_mesh(write(shared_path / "a.msh", text))
    assert domain.summary()["measure"] == pytest.approx(cells / 2)
    assert measures(domain, "boundaries") == pytest.approx({"bottom": 1})


@pytest.mark.mpi
def test_a_domain_in_pieces_with_a_region_for_only_one(shared_path):
    script = OCC + "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {2, 0, 0, 2, 1, 1}; MeshSize{:} = 0.5;"
    domain = read_mesh(generate(shared_path, script + 'Physical Volume("b") = {2};', SaveAll=1)[0])
    assert domain.summary()["measure"] == pytest.approx(3)
    assert domain.cells("b").tolist() == entities_where(domain.mesh, 3, lambda x: x[0] > 1.5)
    assert "in no region" in str(domain)


@settings(max_examples=30)
@given(
    numbers=st.lists(st.integers(1, 10**12), min_size=5, max_size=5, unique=True),
    order=st.permutations(range(3)),
    unit=st.sampled_from([1e-9, 1e-6, 1, 1e3, 1e6]),
    offset=st.sampled_from([0, 1e6]),
    aspect=st.sampled_from([1, 1e-5]),
)
def test_numbering_orientation_and_units_do_not_matter(
    tmp_path, numbers, order, unit, offset, aspect
):
    x = unit * (np.array([*SQUARE, (9, 9, 9)]) * (1, aspect, 1) + offset)
    a, b, c, d, _ = numbers
    # The groups share one elementary tag, as converters write them.
    elements = [(2, 1, np.take([a, b, c], order)), (2, 2, (a, c, d)), (1, 1, (a, b))]
    path = write(tmp_path / "a.msh", by_hand(dict(zip(numbers, x, strict=True)), elements))
    domain = read_mesh(path)
    half = unit**2 * aspect / 2
    assert measures(domain, "regions") == pytest.approx({1: half, 2: half}, rel=1e-4, abs=0)
    assert measures(domain, "boundaries")[1] / unit == pytest.approx(1)


@pytest.mark.parametrize(
    "points, elements, names, note, boundaries",
    [
        (SQUARE, [*HALVES, (1, 1, (2, 4))], [], "not the side of any cell", {}),
        (SQUARE, HALVES, [(1, 1, "left")], r"\['left'\] are empty", {}),
        ([*SQUARE, SQUARE[0]], [HALVES[0], (2, 0, (5, 3, 4))], [], "2 nodes coincide", {}),
        (
            SQUARE,
            [*HALVES, (1, 1, (1, 2)), (1, 2, (3, 4))],
            [(1, 1, "wall"), (1, 2, "wall")],
            "all named 'wall'",
            {"wall": 2},
        ),
    ],
)
def test_what_may_surprise_is_said(tmp_path, comm, points, elements, names, note, boundaries):
    domain = read_with_note(write(tmp_path / "a.msh", by_hand(points, elements, names)), note, comm)
    assert measures(domain, "boundaries") == pytest.approx(boundaries)


def test_a_concave_quadrilateral_becomes_two_triangles(tmp_path, comm):
    text = by_hand([*SQUARE[:2], (0.3, 0.3, 0), SQUARE[3]], [(3, 0, (1, 2, 3, 4))])
    domain = read_with_note(write(tmp_path / "a.msh", text), "split into triangles", comm)
    assert domain.summary()["measure"] == pytest.approx(0.3)


def test_a_named_point_is_not_dropped_in_silence(tmp_path, comm):
    names = [(0, 7, "well"), (1, 7, "well")]
    path = write(
        tmp_path / "a.msh", by_hand(SQUARE, [*HALVES, (15, 7, (3,)), (1, 7, (1, 2))], names)
    )
    domain = read_with_note(path, r"point elements \(1\).*\['well'\]", comm)
    assert measures(domain, "boundaries") == pytest.approx({"well": 1})
