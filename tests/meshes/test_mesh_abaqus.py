"""Abaqus and CalculiX decks, in each spelling that their manuals allow."""

import numpy as np
import pytest
from mesh_files import SQUARE, entities_where, measures, read_noting, write

from cdmsgfem import InputError, read_mesh

# [0, 1] × [0, 1] and [1, 3] × [0, 1].
NODES = "*Node\n1, 0, 0\n2, 1, 0\n3, 3, 0\n4, 0, 1\n5, 1, 1\n6, 3, 1\n"
CELLS = "*Element, type=DC2D4, elset=all\n1, 1, 2, 5, 4\n2, 2, 3, 6, 5\n"
FLAT = NODES + CELLS
CUBE = np.array([*SQUARE, *np.add(SQUARE, (0, 0, 1))], float)


def assembled(in_part="", in_assembly=""):
    return (
        f"*Part, name=P\n{FLAT}{in_part}*End Part\n*Assembly, name=A\n"
        f"*Instance, name=P-1, part=P\n*End Instance\n{in_assembly}*End Assembly\n"
    )


def one_element(name, points):
    nodes = "".join(f"{i}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(points, 1))
    numbers = ", ".join(map(str, range(1, len(points) + 1)))
    return f"*Node\n{nodes}*Element, type={name}\n1, {numbers}\n"


SPELLINGS = {
    "omitted coordinates": FLAT.replace("1, 0, 0", "1").replace("2, 1, 0", "2, 1,"),
    "blank coordinates": FLAT.replace("4, 0, 1", "4, , 1,,,"),
    "a normal": FLAT.replace("6, 3, 1\n", "6, 0.3D1, 1., 0, 0, 0.6, 0.8\n"),
    "a node given again": NODES.replace("6, 3, 1", "6, 9, 9") + "*Node\n6, 3, 1\n" + CELLS,
    "short keywords": FLAT.replace("*Node", " * NOD").replace("*Element, type", "*elem,t y"),
    "a continued keyword": FLAT.replace("*Element, ", "*Element,\n** a comment\n"),
    "a comma before the data": FLAT.replace("all\n", "all,\n").replace("4\n", "4,\n"),
    "continued elements": FLAT.replace("1, 1, 2, ", "1,\n1, 2,\n"),
    "blank lines and tabs": FLAT.replace("\n", " \n\n").replace(", ", ",\t"),
    "old line ends": FLAT.replace("\n", "\r"),
    "an orientation node": FLAT + "*Element, type=B21\n8, 1, 4, 2\n9, 3, 6\n",
    "requests for output": FLAT + "*Step\n*Node Output\nNT\n*Element Output\nHFL\n*End Step\n",
    "a mesh in its instance": f"*Part, name=P\n*End Part\n*Instance, name=I, part=P\n{FLAT}",
    "an unused part": assembled() + "*Part, name=Q\n*Node\n1, 7, 7\n*End Part\n",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_spelling_changes_nothing(tmp_path, spelling):
    notes = [r"line elements \(2\) were left out"] if "B21" in SPELLINGS[spelling] else []
    domain = read_noting(write(tmp_path / "a.inp", SPELLINGS[spelling]), *notes)
    assert measures(domain, "regions") == pytest.approx({"all": 3})
    assert domain.summary()["bounding_box"] == [[0, 3], [0, 1]]


TRUSS = "*Element, type=T2D2, elset=e\n3, 2, 3\n"
TWO = "*Surface, name=s, internal\n1, S1\n2, S1\n*Surface, name=t, internal\n1, S1\n1, S4\n"
BOUNDARIES = {
    "nodes": (FLAT + "*Nset, nset=b\n1, 2,\n3\n", 3),
    "a range": (FLAT + "*Nset, nset=b,\n gen\n3, 9, 3\n", 1),
    "ranges": (FLAT + "*Nset, nset=b, generate\n1, 2\n2, 3,\n", 3),
    "a set given again": (FLAT + "*Nset, nset=b\n2\n*Nset, nset=B\n3\n", 2),
    "sets": (FLAT + '*Nset, nset="n, 1"\n2\n*Nset, nset=b\n3, "N, 1"\n', 2),
    "the nodes' card": (FLAT + "*Node, nset=b\n2, 1, 0\n3, 3, 0\n", 2),
    "nodes of elements": (FLAT + TRUSS + "*Nset, nset=b, elset=e\n", 2),
    "an instance's nodes": (assembled("", "*Nset, nset=b\nP-1.2, A.P-1.3\n"), 2),
    "an instance's set": (assembled("*Nset, nset=n\n2, 3\n", "*Nset, nset=b\np-1.n\n"), 2),
    "beside a reference point": (
        assembled("", "*Node\n2, 9, 9\n*Nset, nset=r\n2\n*Nset, nset=b, instance=P-1\n2, 3\n"),
        2,
    ),
    "a surface of nodes": (FLAT + "*Nset, nset=n\n2\n*Surface, type=NODE, name=b\nn, 1.\n3\n", 2),
    "faces before their set": (FLAT + "*Surface, name=b\nf, s3\n*Elset, elset=f\n1, 2\n", 3),
    "free faces": (FLAT + "*Surface, name=b\n2,\n", 5),
    "all free faces": (FLAT + "*Surface, name=b\n,\n", 8),
    "a truss": (FLAT + TRUSS + "*Surface, name=b\ne, SPOS\n", 2),
    "a union": (FLAT + TWO + "*Surface, name=b, combine=UNION\ns, t\n", 4),
    "an intersection": (FLAT + TWO + "*Surface, name=b, combine=inter\ns, t\n", 1),
    "a difference": (FLAT + TWO + "*Surface, name=b, combine=DIFFERENCE\ns, t\n", 2),
}


@pytest.mark.parametrize("way", BOUNDARIES)
def test_each_way_to_give_a_boundary(tmp_path, way):
    text, length = BOUNDARIES[way]
    domain = read_noting(write(tmp_path / "a.inp", text))
    assert measures(domain, "boundaries")["b"] == pytest.approx(length)


@pytest.mark.mpi
def test_caes_sets_are_regions_outer_edges_or_inner_edges(shared_path):
    sets = {"sand": ("1, 2, 4, 5", "1"), "inlet": ("1, 4", "1"), "fault": ("2, 5", "1, 2")}
    text = "".join(
        f"*Nset, nset={name}, instance=P-1\n{nodes}\n*Elset, elset={name}, instance=P-1\n{cells}\n"
        for name, (nodes, cells) in sets.items()
    )
    domain = read_noting(write(shared_path / "a.inp", assembled("", text)))
    assert measures(domain, "regions")["sand"] == pytest.approx(1)
    assert list(domain.boundaries) == ["inlet", "fault"]
    for name, at in ("inlet", 0), ("fault", 1):
        expected = entities_where(domain.mesh, 1, lambda x, at=at: x[0] == at)
        assert domain.facets(name).tolist() == expected


def test_names_are_local_to_the_part_and_the_assembly(tmp_path):
    in_part = "*Elset, elset=Set-1\n1\n*Surface, name=Surf-1\nSet-1, S1\n"
    in_assembly = "*Elset, elset=Set-1, instance=P-1\n2\n*Surface, name=Surf-1\nSet-1, S1\n"
    domain = read_noting(write(tmp_path / "a.inp", assembled(in_part, in_assembly)))
    assert measures(domain, "regions") == pytest.approx({"all": 3, "P-1.Set-1": 1, "Set-1": 2})
    assert measures(domain, "boundaries") == pytest.approx({"P-1.Surf-1": 1, "Surf-1": 2})


def test_each_instance_has_its_own_place_and_numbers(tmp_path):
    second = "*Instance, name=P-2, part=P\n0, 5\n*End Instance\n*Elset, elset=s\nP-1.1, P-2.2\n"
    domain = read_noting(write(tmp_path / "a.inp", assembled("", second)), "share no nodes")
    assert measures(domain, "regions") == pytest.approx({"P-1.all": 3, "P-2.all": 3, "s": 3})
    chosen = entities_where(domain.mesh, 2, lambda x: (x[0] > 1) == (x[1] > 5))
    assert domain.cells("s").tolist() == chosen


@pytest.mark.parametrize(
    "system, box",
    [
        ("5, 6, 0\n", [(5, 8), (6, 7)]),
        ("5, 6, 0, 5, 7, 0\n", [(4, 5), (6, 9)]),
        ("5, 6, 0, 5, 7, 0\n9, 9, 0\n", [(5, 6), (6, 9)]),
        ("5, 6, 0\n*System\n", [(0, 3), (0, 1)]),
    ],
)
def test_nodes_in_a_local_system(tmp_path, system, box):
    domain = read_noting(write(tmp_path / "a.inp", "*System\n" + system + FLAT))
    np.testing.assert_allclose(domain.summary()["bounding_box"], box)


TRIANGLE, PRISM = CUBE[[0, 1, 3]], CUBE[[0, 1, 3, 4, 5, 7]]
# The nodes of each face, counted from 1 as the manuals list them.
FACES = [
    ("CPS3", TRIANGLE, "S1:12 S2:23 S3:31"),
    ("DC2D4", CUBE[:4], "S1:12 S2:23 S3:34 S4:41"),
    ("S3", TRIANGLE, "E1:12 E2:23 E3:31 S3:12 S4:23 S5:31"),
    ("S4R", CUBE[:4], "E1:12 E2:23 E3:34 E4:41 S3:12 S4:23 S5:34 S6:41"),
    ("T2D2", CUBE[:2], "END1:1 END2:2"),
    ("DC3D4", CUBE[[0, 1, 3, 4]], "S1:123 S2:142 S3:243 S4:341"),
    ("C3D5", CUBE[:5], "S1:1234 S2:152 S3:253 S4:354 S5:451"),
    ("DC3D6", PRISM, "S1:123 S2:456 S3:1254 S4:2365 S5:3146"),
    ("F3D8", CUBE, "S1:1234 S2:5876 S3:1562 S4:2673 S5:3784 S6:4851"),
]


@pytest.mark.filterwarnings("ignore:.*split into")
@pytest.mark.parametrize("name, points, faces", FACES, ids=[row[0] for row in FACES])
def test_each_family_numbers_its_faces_its_own_way(tmp_path, name, points, faces):
    faces = dict(face.split(":") for face in faces.split())
    text = "".join(f"*Surface, name={label}\n1, {label}\n" for label in faces)
    domain = read_mesh(write(tmp_path / "a.inp", one_element(name, points) + text))
    mesh = domain.mesh
    mesh.topology.create_connectivity(mesh.topology.dim - 1, 0)
    vertices = mesh.topology.connectivity(mesh.topology.dim - 1, 0)
    for label, nodes in faces.items():
        found = {vertex for facet in domain.facets(label) for vertex in vertices.links(facet)}
        at = entities_where(
            mesh,
            0,
            lambda x, nodes=nodes: np.any(
                [np.equal(x.T, points[int(i) - 1]).all(1) for i in nodes], 0
            ),
        )
        assert sorted(found) == at, label


def test_a_node_set_takes_no_half_of_a_face_that_is_split(tmp_path):
    for nodes in "1, 2, 3, 4", "1, 2, 3, 5", "1, 2, 3, 6":
        text = one_element("C3D6", PRISM) + f"*Nset, nset=b\n{nodes}\n"
        domain = read_noting(write(tmp_path / "a.inp", text), "split into")
        assert measures(domain, "boundaries") == pytest.approx({"b": 0.5})


def test_includes_are_found_from_the_deck_or_from_each_other(tmp_path):
    (tmp_path / "mesh").mkdir()
    write(tmp_path / "mesh" / "all.inp", "*Node, input=mesh\\xy.txt\n*INC,\n input=cells.inp\n")
    write(tmp_path / "mesh" / "xy.txt", NODES.removeprefix("*Node\n"))
    write(tmp_path / "mesh" / "cells.inp", CELLS + "*Nset, nset=b\n*Include, input=none.inp\n2")
    write(tmp_path / "none.inp", "")
    domain = read_noting(write(tmp_path / "a.inp", '*Include, input="mesh/all.inp"\n3\n'))
    assert measures(domain, "boundaries") == pytest.approx({"b": 2})
    for i in range(40):
        write(tmp_path / f"{i}.inp", 2 * f"*Include, input={i + 1}.inp\n" * (i < 39))
    with pytest.raises(InputError, match="included over 1000 times"):
        read_mesh(tmp_path / "0.inp")


NOTES = {
    r"\['COH2D4', 'MASS'\]": FLAT
    + "*Element, type=MASS, elset=m\n8, 1\n*Element, type=COH2D4\n9, 1, 2, 2, 1\n"
    + "*Elset, elset=all\nm, 9\n",
    r"\['SPRINGA'\]": assembled("", "*Element, type=SpringA, elset=s\n1, P-1.1, P-1.6\n"),
    "axisymmetric": FLAT.replace("DC2D4", "DCAX4"),
    "Those after them": FLAT.replace("5, 4\n", "5, 4, 3\n"),
    "not a comma": FLAT.replace("4, 0, 1", "4, 0, 1, 0, 5"),
    "node 7, which is not defined": FLAT + "*Nset, nset=n\n7\n",
    "OFFSET of .ELEMENT": FLAT.replace("elset", "offset=9, elset"),
    "IMPERFECTION was ignored": FLAT + "*Imperfection\n1, 0.1\n",
    r"Constraints \(.TIE\)": FLAT + "*Tie, name=t\n",
    "'s' is cropped": FLAT + "*Surface, name=s, crop\nt\n",
    "not made of elements": FLAT + "*Surface, name=s, type=SEGMENTS\nSTART, 0, 0\n",
    "faces 'S5' that are not sides": FLAT + "*Surface, name=s\n1, S5\n",
    "faces 'S1' that are not sides": FLAT.replace("DC2D4", "S4") + "*Surface, name=s\n1, S1\n",
    "both named 'b'": FLAT + "*Surface, name=b\n1, S1\n*Nset, nset=b\n2, 3\n",
}


@pytest.mark.parametrize("note", NOTES)
def test_what_could_change_the_result_is_named(tmp_path, note):
    domain = read_noting(write(tmp_path / "a.inp", NOTES[note]), note)
    assert measures(domain, "regions") == pytest.approx({"all": 3})


REFUSALS = {
    "ELCOPY is not supported": FLAT + "*Elcopy, old set=all, element shift=9, shift nodes=9\n",
    "parameter <width>": "*Parameter\nwidth = 3\n" + FLAT.replace("3, 3, 0", "3, <width>, 0"),
    "not rectangular": FLAT.replace("*Node", "*Node, system=C"),
    "element 1 does not have the 4 nodes": FLAT.replace("5, 4\n", "5\n"),
    "part 'Q' has an instance": assembled().replace("part=P", "part=Q"),
    "instance 'Q-1' is used": assembled("", "*Nset, nset=n, instance=Q-1\n1\n"),
    "runs backwards": FLAT + "*Nset, nset=n, generate\n3, 1\n",
    "no others. Mesh the part with continuum": NODES + "*Element, type=D\n1, 0, 1, 2\n",
    "curved surface.*continuum elements": FLAT.replace("6, 3, 1", "6, 3, 1, 1"),
    "Assign linear element types": FLAT + "*Element, type=CPS6\n3, 1, 2, 3, 4, 5, 6\n",
}


@pytest.mark.mpi
@pytest.mark.parametrize("message", REFUSALS)
def test_a_refusal_speaks_of_abaqus(shared_path, message):
    with pytest.raises(InputError, match=message) as refusal:
        read_mesh(write(shared_path / "a.inp", REFUSALS[message]))
    assert "Gmsh" not in str(refusal.value) and "damaged" not in str(refusal.value)
