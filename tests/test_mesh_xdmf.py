"""XDMF files, as DOLFINx and as meshio lay them out."""

import numpy as np
import pytest
from dolfinx.io import XDMFFile
from dolfinx.mesh import meshtags
from mesh_files import SQUARE, entities_where, measures, write

from cdmsgfem import InputError
from cdmsgfem.meshes import box, read_mesh, rectangle


def save(path, domain, *more_tags):
    with XDMFFile(domain.mesh.comm, path, "w") as file:
        file.write_mesh(domain.mesh)
        for tags in domain.facet_tags, *more_tags:
            file.write_meshtags(tags, domain.mesh.geometry)
    return path


def one_grid(shape, points, cells, tags):
    """One grid with its data inline, and with the tags of a converted Gmsh file."""

    def item(rows, kind):
        size = " ".join(map(str, np.shape(rows)))
        numbers = "\n".join(map(str, np.ravel(rows)))
        return (
            f'<DataItem DataType="{kind}" Dimensions="{size}" Format="XML">\n{numbers}\n</DataItem>'
        )

    attributes = "".join(
        f'<Attribute Name="{name}" Center="Cell">{item(values, kind)}</Attribute>'
        for name, values, kind in [
            ("porosity", np.full(len(tags), 0.3), "Float"),
            ("gmsh:geometrical", np.full(len(tags), 99), "Int"),
            ("gmsh:physical", tags, "Int"),
        ]
    )
    return (
        f'<Xdmf Version="3.0"><Domain><Grid Name="Grid">'
        f'<Geometry GeometryType="XYZ">{item(points, "Float")}</Geometry>'
        f'<Topology TopologyType="{shape}" NumberOfElements="{len(cells)}" '
        f'NodesPerElement="{len(cells[0])}">{item(cells, "Int")}</Topology>'
        f"{attributes}</Grid></Domain></Xdmf>"
    )


@pytest.mark.mpi
@pytest.mark.parametrize("build", [lambda: rectangle(6), lambda: box(2, cell="tetrahedron")])
def test_tags_come_back(shared_path, build):
    saved = build()
    dim = saved.mesh.topology.dim
    west = np.array(entities_where(saved.mesh, dim, lambda x: x[0] < 0.5), np.int32)
    tags = meshtags(saved.mesh, dim, west, 7)
    tags.name = "west"
    domain = read_mesh(save(shared_path / "a.xdmf", saved, tags))
    assert measures(domain, "regions") == pytest.approx({"west": 0.5})
    assert measures(domain, "boundaries") == pytest.approx(dict.fromkeys(range(1, 2 * dim + 1), 1))
    assert domain.cells(7).tolist() == entities_where(domain.mesh, dim, lambda x: x[0] < 0.5)
    left = entities_where(domain.mesh, dim - 1, lambda x: np.isclose(x[0], 0))
    assert domain.facets(1).tolist() == left


@pytest.mark.mpi
def test_a_planar_mesh_with_its_facets_in_a_second_file(shared_path):
    cells = one_grid("Triangle", SQUARE, [(0, 1, 2), (0, 2, 3)], [1, 2])
    facets = one_grid("Polyline", SQUARE, [(0, 1), (2, 3), (0, 2)], [5, 5, 6])
    cells, facets = write(shared_path / "a.xdmf", cells), write(shared_path / "b.xdmf", facets)
    domain = read_mesh(cells, facets=facets)
    assert domain.mesh.geometry.dim == 2
    assert measures(domain, "regions") == pytest.approx({1: 0.5, 2: 0.5})
    assert measures(domain, "boundaries") == pytest.approx({5: 2, 6: 2**0.5})
    with pytest.raises(InputError, match="facets="):
        read_mesh(facets)


def test_a_twenty_node_cell(tmp_path):
    corners = np.array([*SQUARE, *np.add(SQUARE, (0, 0, 1))], float)
    edges = [0, 1, 1, 2, 2, 3, 3, 0, 4, 5, 5, 6, 6, 7, 7, 4, 0, 4, 1, 5, 2, 6, 3, 7]
    points = np.vstack([corners, corners[edges].reshape(12, 2, 3).mean(1)])
    points[[8, 12], 1] = -0.3
    text = one_grid("Hexahedron_20", points, [range(20)], [1])
    # A parabolic segment has two thirds of the area of its rectangle.
    assert read_mesh(write(tmp_path / "a.xdmf", text)).summary()["measure"] == pytest.approx(1.2)


@pytest.mark.mpi
def test_damaged_files_are_refused(shared_path, comm):
    path = save(shared_path / "a.xdmf", rectangle(4))
    comm.barrier()
    text, store = comm.bcast((path.read_text(), path.with_suffix(".h5").read_bytes()))
    write(path.with_suffix(".h5"), store[: len(store) // 2])
    for name, contents, message in [
        ("a", text, "truncated or damaged"),
        ("b", text[:200], "truncated, or is not XML"),
        ("b", text.replace("a.h5", "b.h5"), "b.h5' is missing"),
        ("b", text, "Rename b.xdmf"),
        ("b", one_grid("Quadrilateral_8", SQUARE, [range(8)], [1]), "9-node"),
        ("b", one_grid("Triangle", SQUARE, [(0, 1, 2), (0, 2, 2)], [1, 1]), "repeat a node"),
        ("b", one_grid("Triangle", SQUARE, [(0, 1, 2), (0, 2, 3), (2, 0, 3)], [1] * 3), "than two"),
        ("b", one_grid("Wedge", SQUARE, [range(6)], [1]), "prisms"),
        ("b", one_grid("Triangle", SQUARE, [(2, 3, 4)], [1]), "from 0"),
        ("b", one_grid("Tetrahedron", SQUARE, [range(4)], [1]), "zero volume"),
    ]:
        with pytest.raises(InputError, match=message):
            read_mesh(write(shared_path / f"{name}.xdmf", contents))
