"""Every type of cell, of array and of section, as VTK itself writes them."""

import numpy as np
import pytest
from mesh_files import field_error, measures, outer_measure, read_noting, slope, write
from vtk_files import LEGACY_FORMS, array, block_of, core, model, points_of, sources, written

from cdmsgfem import InputError, read_mesh
from cdmsgfem.meshes.formats import vtk_reader

# VTK's number of each type, with its dimension and its degree.
CELL_TYPES = {3: (1, 1), 21: (1, 2), 35: (1, 3), 68: (1, 3), 5: (2, 1), 9: (2, 1), 22: (2, 2)}
CELL_TYPES |= {23: (2, 2), 28: (2, 2), 69: (2, 3), 70: (2, 3), 10: (3, 1), 12: (3, 1), 13: (3, 1)}
CELL_TYPES |= {14: (3, 1), 24: (3, 2), 25: (3, 2), 26: (3, 2), 27: (3, 2), 29: (3, 2), 71: (3, 3)}
CELL_TYPES |= {72: (3, 3), 73: (3, 2)}
NUMBER_TYPES = (2, 15, 3, 4, 5, 6, 7, 8, 9, 16, 17, 12, 10, 11)


def by_cell(function):
    """The values in the order of the file's cells."""
    space = function.function_space
    values = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[:, 0]]
    return values[np.argsort(space.mesh.topology.original_cell_index)].squeeze()


@pytest.mark.filterwarnings("ignore:.*(split into|were joined)")
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_each_type_of_cell_holds_a_polynomial_of_its_degree(tmp_path, cell_type):
    (dim, degree), rng = CELL_TYPES[cell_type], np.random.default_rng(cell_type)
    grid = block_of(cell_type, order=degree)
    x, shear = points_of(grid), np.eye(dim) + rng.uniform(-0.2, 0.2, (dim, dim))
    x[:, :dim] = x[:, :dim] @ shear
    grid.GetPointData().AddArray(array("u", slope(x.T) ** degree))
    # In format 4.2, VTK writes a Lagrange hexahedron in another node order than it reads.
    legacy = LEGACY_FORMS[0 if cell_type == 72 else rng.integers(4)]
    for name, form in ("a.vtu", ()), ("a.vtk", legacy):
        domain = read_mesh(written(grid, tmp_path / name, *form))
        summary = domain.summary()
        assert summary["measure"] == pytest.approx(2**dim * np.linalg.det(shear), rel=1e-6)
        assert field_error(domain.fields["u"], lambda x: slope(x) ** degree) < 1e-3
        halves = 2 if summary["cell_type"] == "tetrahedron" else 1
        assert summary["untagged_boundary_facets"] == halves * 2 * dim * 2 ** (dim - 1)


@pytest.mark.parametrize("version, binary", LEGACY_FORMS)
def test_each_type_of_array_and_each_section(tmp_path, version, binary):
    grid, rng = block_of(5), np.random.default_rng(version + binary)
    data, cells, expected = grid.GetCellData(), grid.GetNumberOfCells(), {}

    def drawn(name, columns=1, vtk_type=11):
        expected[name] = rng.integers(0, 100, (cells, columns)).squeeze()
        result = array(name, expected[name], vtk_type)
        result.GetRange(-1)  # which is kept, and written as metadata
        return result

    for vtk_type in NUMBER_TYPES:
        data.AddArray(drawn(f"{vtk_type} % é", 2, vtk_type))
    bits, texts, variants = core.vtkBitArray(), core.vtkStringArray(), core.vtkVariantArray()
    expected["bits"] = rng.integers(0, 2, cells)
    for name, target, values in [
        ("bits", bits, expected["bits"].tolist()),
        ("texts", texts, ["", "POINTS 1", "a\nb", "é" * 40, "x" * 20_000, "1", "2", "3"]),
        ("variants", variants, map(core.vtkVariant, ["x", 1, 2.5, "a b"] * 2)),
    ]:
        target.SetName(name)
        for value in values:
            target.InsertNextValue(value)
        data.AddArray(target)
    data.SetScalars(drawn("material", 1, 3))  # unsigned bytes, which become COLOR_SCALARS
    data.SetGlobalIds(drawn("region ids", 1, 12))
    data.SetPedigreeIds(drawn("pedigree", 1, 6))
    data.SetTCoords(drawn("texture", 2))
    data.SetVectors(drawn("vectors", 3))
    data.SetNormals(drawn("normals", 3, 10))
    data.GetVectors().SetComponentName(1, "the second")
    data.SetTensors(drawn("tensors", 9))
    expected["vectors"], expected["normals"] = (
        expected["vectors"][:, :2],
        expected["normals"][:, :2],
    )
    expected["tensors"] = expected["tensors"][:, [0, 1, 3, 4]]
    head, table = array("head", slope(points_of(grid).T)), core.vtkLookupTable()
    table.Build()
    head.SetLookupTable(table)
    grid.GetPointData().SetScalars(head)
    grid.GetPointData().SetAttribute(array("flags", np.ones(9)), data.EDGEFLAG)
    grid.GetFieldData().AddArray(array("TIME", [1.5]))
    grid.GetFieldData().AddArray(texts)

    path = written(grid, tmp_path / "a.vtk", version, binary)
    domain = read_noting(path, "'texts' does not hold numbers", "'variants' does not")
    assert domain.fields.keys() == {*expected, "head", "flags"}
    for name, values in expected.items():
        assert by_cell(domain.fields[name]).tolist() == values.tolist(), name
    assert field_error(domain.fields["head"], slope) < 1e-12
    assert domain.region_tags == sorted(set(expected["material"]))


@pytest.mark.parametrize("version, binary", LEGACY_FORMS)
@pytest.mark.parametrize("sizes", [(4, 1, 1), (3, 4, 1), (3, 4, 2)])
def test_structured_grids_count_along_x_first(tmp_path, sizes, version, binary):
    image, lines = model.vtkImageData(), [1 + 0.5 * np.arange(size) for size in sizes]
    image.SetOrigin(1, 1, 1)
    image.SetSpacing(0.5, 0.5, 0.5)
    rectilinear, curved, points = (
        model.vtkRectilinearGrid(),
        model.vtkStructuredGrid(),
        core.vtkPoints(),
    )
    for axis, line in zip("XYZ", lines, strict=True):
        getattr(rectilinear, f"Set{axis}Coordinates")(array(axis, line))
    x = np.array([(a, b, c) for c in lines[2] for b in lines[1] for a in lines[0]])
    points.SetData(array("points", x))
    curved.SetPoints(points)
    dim = np.count_nonzero(np.subtract(sizes, 1))
    for grid in image, rectilinear, curved:
        grid.SetDimensions(*sizes)
        bounds = np.zeros((grid.GetNumberOfCells(), 6))
        for cell, row in enumerate(bounds):
            grid.GetCellBounds(cell, row)
        grid.GetPointData().AddArray(array("u", x[:, :dim] @ [1, 2, 3][:dim] + 1))
        grid.GetCellData().AddArray(array("k", bounds[:, 1 : 2 * dim : 2] @ [1, 2, 3][:dim]))
        fields = read_noting(written(grid, tmp_path / "a.vtk", version, binary)).fields
        assert field_error(fields["u"], slope) < 1e-12
        assert field_error(fields["k"], lambda x: slope(x) - 1 + [0.25, 0.75, 1.5][dim - 1]) < 1e-12
    curved.BlankCell(0)
    summary = read_noting(written(curved, tmp_path / "a.vtk", version, binary)).summary()
    assert summary["cells"] == len(bounds) - 1


@pytest.mark.parametrize("version, binary", LEGACY_FORMS)
def test_polygonal_data_with_strips_and_lines(tmp_path, version, binary):
    plane = sources.vtkPlaneSource()
    plane.SetResolution(2, 1)
    plane.Update()
    grid = model.vtkPolyData()
    grid.SetPoints(plane.GetOutput().GetPoints())
    grid.Allocate()
    for cell_type, nodes in (2, [0, 5]), (4, [0, 1, 2]), (9, [0, 1, 4, 3]), (6, [1, 2, 4, 5]):
        grid.InsertNextCell(cell_type, len(nodes), nodes)
    grid.GetCellData().AddArray(array("zone", [1, 2, 3, 4], 6))
    path = written(grid, tmp_path / "a.vtk", version, binary)
    domain = read_noting(path, "split into triangles", r"point elements \(2\) were left out")
    assert measures(domain, "regions") == pytest.approx({3: 0.5, 4: 0.5})
    assert measures(domain, "boundaries") == pytest.approx({2: 1})
    assert outer_measure(domain) == pytest.approx(4)


def test_pixels_and_voxels(tmp_path):
    for cell_type, count in (8, 4), (11, 8):
        grid, points = model.vtkUnstructuredGrid(), core.vtkPoints()
        corners = [(x, y, z) for z in (0.0, 4) for y in (0, 3) for x in (0, 2)]
        points.SetData(array("points", corners[:count]))
        grid.SetPoints(points)
        grid.InsertNextCell(cell_type, count, list(range(count)))
        measure = read_noting(written(grid, tmp_path / "a.vtu")).summary()["measure"]
        assert measure == pytest.approx(6 if count == 4 else 24)


def test_a_long_has_four_bytes_on_windows(tmp_path):
    grid = block_of(5)
    grid.GetCellData().AddArray(array("zone", np.arange(8) % 2, 6))
    grid.GetPointData().AddArray(array("u", slope(points_of(grid).T)))
    data = written(grid, tmp_path / "a.vtk").read_bytes().replace(b"8 int\n", b"8 long\n")
    domain = read_noting(write(tmp_path / "a.vtk", data))
    assert measures(domain, "regions") == pytest.approx({0: 2, 1: 2})


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk"])
@pytest.mark.parametrize("cell_type, what", [(76, "Bézier"), (16, "type 16")])
def test_a_valid_file_that_we_cannot_use_is_not_called_damaged(tmp_path, name, cell_type, what):
    with pytest.raises(InputError, match=f"{what}.*not supported. In ParaView"):
        read_mesh(written(block_of(cell_type), tmp_path / name))


def columns_of_polyhedra(outlines, surfaces):
    """As FloPy stores a grid: a cell has a top, a bottom and sides, and a column its own points."""
    grid, points = model.vtkUnstructuredGrid(), []
    polyhedra = []
    for outline, levels in zip(outlines, surfaces, strict=True):
        n, first = len(outline), len(points)
        points += [(x, y, z) for z in levels for x, y in outline]
        for top in first + np.arange(n * (len(levels) - 1)).reshape(-1, n):
            sides = [(b, a, a + n, b + n) for a, b in zip(top, np.roll(top, -1), strict=True)]
            polyhedra.append([top, top + n, *sides])
    grid.SetPoints(core.vtkPoints())
    grid.GetPoints().SetData(array("points", np.array(points, float)))
    for faces in polyhedra:
        stream = core.vtkIdList()
        for number in [len(faces), *(i for face in faces for i in (len(face), *face))]:
            stream.InsertNextId(int(number))
        grid.InsertNextCell(42, stream)
    grid.GetCellData().AddArray(array("k", np.arange(len(polyhedra)) + 0.5))
    return grid


BOXES = [[(i, 1), (i + 1, 1), (i + 1, 0), (i, 0)] for i in range(3)]


@pytest.mark.mpi
@pytest.mark.parametrize("name, form", [("a.vtu", ()), ("a.vtk", (42, False)), ("a.vtk", ())])
def test_boxes_and_prisms_stored_as_polyhedra_are_joined(shared_path, name, form):
    grid = columns_of_polyhedra(BOXES, [(5, 2, 0)] * 3)
    domain = read_noting(written(grid, shared_path / name, *form))
    summary = domain.summary()
    assert (summary["cell_type"], summary["vertices"]) == ("hexahedron", 24)
    assert (summary["measure"], summary["untagged_boundary_facets"]) == (pytest.approx(15), 22)
    assert field_error(domain.fields["k"], lambda x: 2 * x[0] - 0.5 + (x[2] < 2)) < 1e-12

    halves = [BOXES[0][:3], [*BOXES[0][2:], BOXES[0][0]]]
    grid = columns_of_polyhedra([*halves, BOXES[1]], [(5, 0)] * 3)
    summary = read_noting(written(grid, shared_path / name, *form), "split into").summary()
    assert (summary["measure"], summary["untagged_boundary_facets"]) == (pytest.approx(10), 20)


@pytest.mark.mpi
def test_staggered_columns_and_other_polyhedra_are_refused(shared_path):
    staggered = columns_of_polyhedra(BOXES, [(5, 2, 0), (4.5, 1.5, 0), (4, 1, 0)])
    with pytest.raises(InputError, match="staggered columns.*smooth=True"):
        read_mesh(written(staggered, shared_path / "a.vtk"))
    pentagon = columns_of_polyhedra([[*BOXES[0], (-1, 0.5)]], [(1, 0)])
    with pytest.raises(InputError, match="polyhedra other than.*Tetrahedralize"):
        read_mesh(written(pentagon, shared_path / "a.vtu"))


@pytest.mark.parametrize("version, binary", LEGACY_FORMS)
def test_a_file_that_ends_inside_an_array_is_refused(tmp_path, version, binary):
    grid = block_of(5)
    grid.GetPointData().AddArray(array("u", np.arange(9.0) % 7))
    data = written(grid, tmp_path / "a.vtk", version, binary).read_bytes().rstrip(b" \n")
    for missing in 1, 2, 5, 16:
        with pytest.raises(InputError, match="truncated"):
            read_mesh(write(tmp_path / "a.vtk", data[:-missing]))


def test_text_keeps_its_digits_and_its_gaps(tmp_path):
    text = (
        "# vtk DataFile Version 3.0\nmap\nASCII\nDATASET POLYDATA\nPOINTS 3 float\n"
        "0 5000000.1 0 1 5000000.1 0 0 5000000.3 0\nPOLYGONS 1 4\n3 0 1 2\n"
        "POINT_DATA 3\nSCALARS u float 1\nLOOKUP_TABLE default\n0.1 nan 0.1"
    )
    domain = read_noting(write(tmp_path / "a.vtk", text))
    assert domain.summary()["measure"] == pytest.approx(0.1)
    np.testing.assert_array_equal(np.sort(domain.fields["u"].x.array), [0.1, 0.1, np.nan])


def test_a_file_is_read_after_vtks_process_has_ended(tmp_path):
    path = written(block_of(5), tmp_path / "a.vtu")
    for _ in range(2):
        assert read_mesh(path).summary()["cells"] == 8
        vtk_reader._process().kill()
        vtk_reader._process().wait()
