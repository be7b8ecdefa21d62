"""XDMF files, as DOLFINx and as meshio lay them out."""

import warnings

import h5py
import meshio
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.io import XDMFFile
from dolfinx.mesh import meshtags
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_files import (
    OCC,
    SQUARE,
    entities_where,
    field_error,
    generate,
    measures,
    on_first_rank,
    write,
)

from cdmsgfem import InputError
from cdmsgfem import save as save_fields
from cdmsgfem.meshes import box, interval, read_mesh, rectangle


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
    with warnings.catch_warnings(record=True, action="always") as caught:
        domain = read_mesh(cells, facets=facets)
    assert domain.mesh.comm.rank or "values of ['porosity']" in str(caught[0].message)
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
    good = one_grid("Triangle", SQUARE, [(0, 1, 2), (0, 2, 3)], [1, 2])

    def mixed(stream):
        return one_grid("Mixed", SQUARE, [stream], [1])

    for name, contents, message in [
        ("a", text, "truncated or damaged"),
        ("b", text[:200], "truncated, or is not XML"),
        ("b", text.replace("a.h5", "b.h5"), "b.h5' is missing"),
        ("b", one_grid("Triangle", SQUARE, [(0, 1, 2)], [1, 2]), "a value for each cell"),
        ("b", good.replace('Elements="2"', 'Elements="3"'), "as many cells as it declares"),
        ("b", good.replace('"2 3"', '"2000000000000 3"'), "as many numbers as it declares"),
        ("b", mixed([4, 0, 1, 2, 4, 0, 2]), "ends inside an element"),
        ("b", mixed([4, 0, 1, 2, 3, 4, 0, 1, 2, 3]), "cell type 3"),
        ("b", one_grid("Triangle", SQUARE, [(0, 1, 2)], [2**31]), "too large"),
        ("b", one_grid("Triangle", SQUARE, [(0, 1, 2), (0, 2, 2)], [1, 1]), "repeat a node"),
        ("b", one_grid("Triangle", SQUARE, [(0, 1, 2), (0, 2, 3), (2, 0, 3)], [1] * 3), "than two"),
        ("b", one_grid("Polygon", SQUARE, [range(5)], [1]), "'polygon' are not supported"),
        ("b", one_grid("Triangle", SQUARE, [(2, 3, 4)], [1]), "from 0"),
        ("b", one_grid("Tetrahedron", SQUARE, [range(4)], [1]), "zero volume"),
    ]:
        with pytest.raises(InputError, match=message):
            read_mesh(write(shared_path / f"{name}.xdmf", contents))


@pytest.mark.mpi
@pytest.mark.parametrize("order", [1, 2])
def test_what_meshio_converts_from_gmsh_is_read(shared_path, order):
    """One compressed grid of mixed topology holds the cells, the facets and a point."""
    script = OCC + "Disk(1) = {0, 0, 0, 1}; MeshSize{:} = 0.3; Physical Surface(4) = {1};"
    script += "Physical Curve(7) = {1}; Physical Point(9) = {1};"
    source, area = generate(shared_path, script, ElementOrder=order)
    path = on_first_rank(lambda to: meshio.read(source, "gmsh").write(to), shared_path / "a.xdmf")
    assert "Mixed" in path.read_text()
    with h5py.File(path.with_suffix(".h5"), locking=False) as store:
        assert store["data0"].compression == "gzip"
    domain = read_mesh(path)
    assert measures(domain, "regions") == pytest.approx({"gmsh:physical": area})
    assert (domain.region_tags, domain.boundary_tags, domain.fields) == ([4], [7], {})
    assert domain.summary()["untagged_boundary_facets"] == 0


@settings(max_examples=10)
@given(order=st.permutations(range(6)), tags=st.lists(st.integers(-3, 3), min_size=6, max_size=6))
def test_a_mixed_topology_keeps_its_tags_in_any_order(tmp_path, order, tags):
    points = np.array([*SQUARE, (3, 0, 0), (3, 1, 0)], float)
    elements = [("triangle", [0, 1, 2]), ("triangle", [0, 2, 3]), ("quad", [1, 4, 5, 2])]
    elements += [("line", [0, 3]), ("line", [1, 4]), ("vertex", [5])]
    cells = [(elements[i][0], np.array([elements[i][1]])) for i in order]
    data = {"material": [[float(tags[i])] for i in order]}
    meshio.Mesh(points, cells, cell_data=data).write(tmp_path / "a.xdmf", data_format="XML")
    with pytest.warns(UserWarning, match="split"):
        summary = read_mesh(tmp_path / "a.xdmf").summary()
    for kind, sizes, own in ("regions", [0.5, 0.5, 2], tags[:3]), ("boundaries", [1, 2], tags[3:5]):
        expected = {tag: np.dot(sizes, np.equal(own, tag)) for tag in own}
        assert {row["tag"]: row["measure"] for row in summary[kind]} == pytest.approx(expected)


def test_whole_floats_under_another_name_draw_a_warning(tmp_path):
    grid = meshio.Mesh(np.array(SQUARE, float), {"triangle": [(0, 1, 2), (0, 2, 3)]})
    grid.cell_data = {"rock": [np.array([1.0, 2.0])]}
    with pytest.warns(UserWarning, match="'rock'.*integers"):
        domain = read_mesh(on_first_rank(grid.write, tmp_path / "a.xdmf"))
    assert (domain.region_tags, list(domain.fields)) == ([], ["rock"])


@pytest.mark.mpi
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("build", [interval, rectangle, box])
def test_saved_fields_come_back_as_fields_and_never_as_tags(shared_path, build):
    mesh = build(2).mesh
    steps = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="material")
    steps.interpolate(lambda x: 4 * x[0])
    slope = fem.Function(fem.functionspace(mesh, ("P", 1)), name="H: total")
    slope.interpolate(lambda x: np.pi * x[0])
    save_fields([steps, slope], shared_path / "u.xdmf")
    domain = read_mesh(shared_path / "u.xdmf")
    assert domain.region_tags == []
    assert field_error(domain.fields["material"], lambda x: 4 * x[0]) < 1e-14
    assert field_error(domain.fields["H: total"], lambda x: np.pi * x[0]) < 1e-14


@pytest.mark.mpi
def test_a_time_series_gives_its_last_step(shared_path, comm):
    u = fem.Function(fem.functionspace(rectangle(3).mesh, ("P", 1)), name="head")
    with XDMFFile(comm, shared_path / "a.xdmf", "w") as file:
        file.write_mesh(u.function_space.mesh)
        for time in 1, 2:
            u.interpolate(lambda x, time=time: time * x[1])
            file.write_function(u, time)
    comm.barrier()
    assert field_error(read_mesh(shared_path / "a.xdmf").fields["head"], lambda x: 2 * x[1]) < 1e-14


def test_facets_may_have_points_of_their_own(tmp_path):
    cells = write(tmp_path / "a.xdmf", one_grid("Triangle", SQUARE, [(0, 1, 2), (0, 2, 3)], [1, 2]))
    top = write(tmp_path / "b.xdmf", one_grid("Polyline", SQUARE[2:], [(0, 1)], [5]))
    domain = read_mesh(cells, facets=top)
    assert domain.facets(5).tolist() == entities_where(domain.mesh, 1, lambda x: x[1] == 1)
    write(top, one_grid("Polyline", [(0, 2, 0), (1, 2, 0)], [(0, 1)], [5]))
    with pytest.raises(InputError, match="not on the mesh"):
        read_mesh(cells, facets=top)


def test_a_small_file_that_declares_terabytes_is_refused(tmp_path):
    path = save(tmp_path / "a.xdmf", rectangle(2))
    with h5py.File(path.with_suffix(".h5"), "r+") as store:
        del store["Mesh/mesh/topology"]
        store.create_dataset("Mesh/mesh/topology", (10**12, 4), "i8", chunks=(1000, 4))
    with pytest.raises(InputError, match="GiB of memory"):
        read_mesh(path)


def test_a_field_that_cannot_be_read_does_not_cost_the_mesh(tmp_path):
    text = one_grid("Triangle", SQUARE, [(0, 1, 2), (0, 2, 3)], [1, 2]).replace("0.3\n", "", 1)
    with pytest.warns(UserWarning, match="'porosity' was left out"):
        domain = read_mesh(write(tmp_path / "a.xdmf", text))
    assert (domain.region_tags, domain.fields) == ([1, 2], {})


def test_opengeosys_selects_a_time_step_in_the_path(tmp_path):
    """The first axis of each data set counts the steps, and the mesh is stored once."""

    def item(name, kind, step, *shape):
        sizes, ones = " ".join(map(str, shape)), " 1" * len(shape)
        selection = f"{step}{' 0' * len(shape)}:1{ones}:1 {sizes}:2 {sizes}"
        return (
            f'<DataItem DataType="{kind}" Dimensions="{sizes}" Format="HDF">'
            f"a.h5:/meshes/m/{name}|{selection}</DataItem>"
        )

    x = np.array([(0.0, 0, 0), (3, 0, 0), (3, 2, 0), (0, 2, 0)])
    with h5py.File(tmp_path / "a.h5", "w") as store:
        store["meshes/m/geometry"], store["meshes/m/topology"] = [x], [[4, 0, 1, 2, 4, 0, 2, 3]]
        store["meshes/m/head"], store["meshes/m/zone"] = [0 * x[:, 0], x[:, 0]], [[3, 4]]
    mesh = (
        f'<Geometry Origin="" Type="XYZ">{item("geometry", "Float", 0, 4, 3)}</Geometry>'
        f'<Topology Dimensions="8" Type="Mixed">{item("topology", "Int", 0, 8)}</Topology>'
        f'<Attribute Center="Cell" Name="zone">{item("zone", "Int", 0, 2)}</Attribute>'
    )
    links = "".join(f'<xi:include xpointer="element(/1/1/2/1/{i})"/>' for i in (2, 3, 4))
    steps = "".join(
        f'<Grid Name="m"><Time Value="{step}"/>{links if step else mesh}<Attribute Center="Node" '
        f'Name="head" Type="None">{item("head", "Float", step, 4)}</Attribute></Grid>'
        for step in (0, 1)
    )
    text = (
        '<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain><Information Name="OGS_VERSION"/>'
        f'<Grid CollectionType="Temporal">{steps}</Grid></Domain></Xdmf>'
    )
    domain = read_mesh(write(tmp_path / "a.xdmf", text))
    assert measures(domain, "regions") == pytest.approx({3: 3, 4: 3})
    assert field_error(domain.fields["head"], lambda x: x[0]) < 1e-14
