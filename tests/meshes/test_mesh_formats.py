"""VTK, Abaqus, Medit and MED files, as Gmsh, VTK and meshio write them."""

import itertools
import warnings

import h5py
import meshio
import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_files import (
    OCC,
    SQUARE,
    TWO_SQUARES,
    assert_read_or_refused,
    by_hand,
    entities_where,
    field_error,
    generate,
    measures,
    on_first_rank,
    read_noting,
    slope,
    write,
)
from scipy.spatial.transform import Rotation
from vtkmodules import vtkIOXML as xml

from cdmsgfem import InputError, plot, save
from cdmsgfem.cli.main import main
from cdmsgfem.meshes import box, interval, read_mesh, rectangle

NAMED = """
Physical Surface("sand", 1) = {1}; Physical Surface("clay", 2) = {2};
Physical Curve("inlet", 3) = {6}; Physical Curve("floor", 4) = {1, 2};
"""
CYLINDER = OCC + "Cylinder(1) = {0, 0, 0, 0, 0, 1, 1}; MeshSize{:} = 1; Physical Volume(1) = {1};"
LINE = "Point(1) = {0, 0, 0}; Point(2) = {3, 0, 0}; Line(1) = {1, 2}; MeshSize{:} = 0.5;"


def strip(n):
    """[0, n] × [0, 1] in triangles, in two materials, with a field on points and one on cells."""
    points = np.array([(i, j, 0) for i in range(n + 1) for j in (0, 1)], float)
    cells = (2 * np.arange(n)[:, None, None] + [(0, 2, 3), (0, 3, 1)]).reshape(-1, 3)
    centres = points[cells].mean(axis=1).T
    on_cells = {"MaterialIDs": [(centres[0] > 1).astype(np.int32)], "k": [slope(centres)]}
    return meshio.Mesh(points, {"triangle": cells}, {"wind": 2 * points}, on_cells)


def assert_is_strip(domain, n):
    assert measures(domain, "regions") == pytest.approx({0: 1, 1: n - 1})
    assert domain.cells(0).tolist() == entities_where(domain.mesh, 2, lambda x: x[0] < 1)
    assert field_error(domain.fields["wind"], lambda x: 2 * x[:2]) < 1e-9
    assert field_error(domain.fields["k"], slope) < 1e-9


@pytest.mark.mpi
@pytest.mark.parametrize("suffix", [".vtk", ".inp", ".mesh"])
def test_groups_survive_gmshs_exports(shared_path, suffix):
    path, _ = generate(shared_path, TWO_SQUARES + NAMED, suffix=suffix, SaveElementTagType=2)
    domain = read_mesh(path)
    clay, inlet, floor = ("clay", "inlet", "floor") if suffix == ".inp" else (2, 3, 4)
    assert domain.cells(clay).tolist() == entities_where(domain.mesh, 2, lambda x: x[0] > 1)
    assert domain.facets(inlet).tolist() == entities_where(domain.mesh, 1, lambda x: x[0] < 1e-9)
    assert measures(domain, "boundaries")[floor] == pytest.approx(2)


@pytest.mark.parametrize("suffix", [".vtk", ".inp"])
@pytest.mark.parametrize("subdivision", [0, 2])
def test_curved_cells_have_gmshs_volume(tmp_path, suffix, subdivision):
    options = {"ElementOrder": 2, "SecondOrderIncomplete": 1, "SubdivisionAlgorithm": subdivision}
    sector = CYLINDER.replace("1, 1};", "1, 1, 0.5};")
    path, volume = generate(tmp_path, sector, suffix=suffix, **options)
    assert read_mesh(path).summary()["measure"] == pytest.approx(volume, rel=1e-9)


def test_curved_cells_that_fold_at_a_corner_are_refused(tmp_path):
    options = {"ElementOrder": 2, "SecondOrderIncomplete": 1, "SubdivisionAlgorithm": 2}
    with pytest.raises(InputError, match="tangled.*HighOrderOptimize"):
        read_mesh(generate(tmp_path, CYLINDER, **options)[0])


@pytest.mark.mpi
@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".med", ".xdmf"])
def test_regions_and_fields_of_meshios_files(shared_path, suffix):
    domain = read_mesh(on_first_rank(strip(40).write, shared_path / f"a{suffix}"))
    assert_is_strip(domain, 40)
    assert "wind: 2 components, on points" in str(domain)
    with pytest.raises(InputError, match=r"Unknown field 'wnd'.*'wind'"):
        domain.fields["wnd"]


def test_every_encoding_of_vtks_own_writer(tmp_path):
    reader, writer = xml.vtkXMLUnstructuredGridReader(), xml.vtkXMLUnstructuredGridWriter()
    reader.SetFileName(str(on_first_rank(strip(3).write, tmp_path / "source.vtu")))
    writer.SetInputConnection(reader.GetOutputPort())
    writer.SetFileName(str(tmp_path / "a.vtu"))
    modes = [(writer.Ascii, 0), (writer.Binary, 0), (writer.Appended, 0), (writer.Appended, 1)]
    compressors = writer.NONE, writer.ZLIB, writer.LZMA, writer.LZ4
    for (mode, encode), compressor, big in itertools.product(modes, compressors, (0, 1)):
        writer.SetDataMode(mode)
        writer.SetEncodeAppendedData(encode)
        writer.SetCompressorType(compressor)
        writer.SetByteOrder(writer.BigEndian if big else writer.LittleEndian)
        writer.SetHeaderType(64 if big else 32)
        writer.Write()
        assert_is_strip(read_mesh(tmp_path / "a.vtu"), 3)
    writer.SetNumberOfPieces(2)
    writer.Write()
    with pytest.raises(InputError, match="2 pieces"):
        read_mesh(tmp_path / "a.vtu")


@pytest.mark.mpi
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("element", [("DG", 1), ("DG", 2), ("P", 3)])
@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron", "hexahedron"])
def test_a_saved_function_comes_back_on_a_joined_mesh(shared_path, cell, element):
    build = {"interval": lambda n, cell: interval(n), "triangle": rectangle}.get(cell, box)
    saved = build(2, cell=cell)
    u = fem.Function(fem.functionspace(saved.mesh, element), name="u")
    u.interpolate(lambda x: slope(x) ** element[1])
    save(u, shared_path / "u.vtu")
    domain = read_mesh(shared_path / "u.vtu")
    for key in "vertices", "measure":
        assert domain.summary()[key] == pytest.approx(saved.summary()[key])
    assert field_error(domain.fields["u"], lambda x: slope(x) ** element[1]) < 1e-11
    assert domain.fields["u"].ufl_element().discontinuous == (element[0] == "DG")


@settings(max_examples=8)
@given(turn=st.tuples(*[st.floats(0.2, 1.2)] * 3))
def test_vectors_and_tensors_turn_with_a_tilted_plane(tmp_path, turn):
    grid = strip(2)
    x = grid.points = Rotation.from_rotvec(turn).apply(grid.points)
    grid.point_data = {"x": x, "xx": np.einsum("pi,pj->pij", x, x).reshape(-1, 9)}
    with pytest.warns(UserWarning, match="tilted"):
        fields = read_mesh(on_first_rank(grid.write, tmp_path / "a.vtu")).fields
    assert field_error(fields["x"], lambda x: x[:2]) < 1e-12
    assert field_error(fields["xx"], lambda x: x[:2, None] * x[:2]) < 1e-12


def test_fields_reach_the_added_node_of_an_eight_node_cell(tmp_path):
    points = np.vstack([SQUARE, (np.array(SQUARE) + np.roll(SQUARE, -1, axis=0)) / 2])
    grid = meshio.Mesh(points, {"quad8": [range(8)]}, {"u": slope(points.T) ** 2}, {"u": [[0.5]]})
    fields = read_mesh(on_first_rank(grid.write, tmp_path / "a.vtu")).fields
    assert field_error(fields["u"], lambda x: slope(x) ** 2) < 1e-13
    assert fields["u_cells"].x.array.tolist() == [0.5]


@pytest.mark.filterwarnings("error")
def test_numbers_of_cells_are_not_regions(tmp_path):
    grid = strip(40)
    numbers = {"cell": [np.arange(80)], "bulk_element_ids": [np.arange(80) // 2]}
    grid.cell_data = numbers | {"rank": [np.arange(80) % 2]} | grid.cell_data
    assert_is_strip(read_mesh(on_first_rank(grid.write, tmp_path / "a.vtu")), 40)
    grid.cell_data = numbers
    assert read_mesh(on_first_rank(grid.write, tmp_path / "a.vtu")).region_tags == []
    grid.cell_data = {"material": [np.arange(80.0) % 2]}
    with pytest.warns(UserWarning, match="'material'.*integers"):
        assert read_mesh(on_first_rank(grid.write, tmp_path / "a.vtu")).region_tags == []


@pytest.mark.mpi
def test_med_groups_overlap_and_fields_may_skip_the_facets(shared_path):
    def write_med(path):
        grid = strip(3)
        grid.cells.append(meshio.CellBlock("line", [(0, 1)]))
        sides = np.array([-1, -1, -2, -2, -2, -2]), np.array([-3])
        grid.cell_data = {"cell_tags": sides, "k": [grid.cell_data["k"][0], np.zeros(1)]}
        grid.point_data = {"point_tags": 1 * (grid.points[:, 0] == 3)}
        grid.cell_tags = {-1: ["all", "gres"], -2: ["all"], -3: ["inlet"], -4: ["unused"]}
        grid.point_tags = {1: ["outlet"]}
        grid.write(path)
        with h5py.File(path, "r+") as store:
            del next(iter(store["CHA/k"].values()))["MAI.SE2"]
            families = {f.attrs["NUM"]: f for f in store["FAS/mesh/ELEME"].values()}
            families[-1]["GRO/NOM"][1] = np.frombuffer("grès".encode().ljust(80), np.int8)
            del families[-4]["GRO"]

    domain = read_mesh(on_first_rank(write_med, shared_path / "a.med"))
    assert measures(domain, "regions") == pytest.approx({"all": 3, "grès": 1})
    assert measures(domain, "boundaries") == pytest.approx({"inlet": 1, "outlet": 1})
    assert domain.facets("outlet").tolist() == entities_where(domain.mesh, 1, lambda x: x[0] == 3)
    assert field_error(domain.fields["k"], slope) < 1e-13


DECK = """*Heading
 Two squares
*Part, name=Plate
*Node
 10, 0., 0.
 20, 1., 0.
** a comment among the nodes
 30, 3.D0, 0.
*Include, input=more nodes.inp
*Element, type=DC2D4
 7, 10, 20,
    50, 40
*element, type=dc2d4,
 elset="Wet clay"
 9, 20, 30, 60, 50
*Elset, elset=Sand, generate
 1, 8, 1
*Elset, elset=Both
 sand, "wet clay"
*Nset, nset=Sand
 10, 20, 40, 50
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
 5., 0., 0.
 5., 0., 0., 5., 0., 1., 90.
*End Instance
*Node
 10, 9., 9., 9.
*Nset, nset=Base, instance=Plate-1
 10, 20, 30,
*Nset, nset=Corner, instance=Plate-1
 60
*Elset, elset=_End_S2, internal, instance=Plate-1
 9,
*Surface, type=ELEMENT, name=End
 _End_S2, S2
*End Assembly
"""


@pytest.mark.mpi
@pytest.mark.filterwarnings("error")
def test_an_abaqus_model_with_sets_surfaces_and_an_instance(shared_path):
    write(shared_path / "more nodes.inp", "*NODE\n40, 0, 1\n50, 1, 1\n60, 3, 1\n")
    domain = read_mesh(write(shared_path / "a.inp", "\ufeff" + DECK.replace("\n", "\r\n")))
    assert measures(domain, "regions") == pytest.approx({"Sand": 1, "Wet clay": 2, "Both": 3})
    assert measures(domain, "boundaries") == pytest.approx({"Base": 3, "End": 1})
    np.testing.assert_allclose(domain.summary()["bounding_box"], [(4, 5), (0, 3)], atol=1e-14)
    assert domain.facets("End").tolist() == entities_where(domain.mesh, 1, lambda x: x[1] > 2.9)


MEDIT = """MeshVersionFormatted 1
Dimension
2
Vertices 4 # with a reference each
0 0 0  0.1 0 0  0.1 1 0  0 1 0
RequiredEdges
1 1
Edges 1
1 2 6
Triangles
2
1 2 3 0  1 3 4 5
End
"""
LEGACY = "# vtk DataFile Version 5.1\ntitle\nASCII\nDATASET "
POINTS = LEGACY + "STRUCTURED_POINTS\nDIMENSIONS 3 4 1\nORIGIN 0 0 0\nSPACING 1 2 1\n"
CELLS = LEGACY.replace("5.1", "3.0") + (
    "UNSTRUCTURED_GRID\nPOINTS 4 double\n0 0 0 1 0 0 1 1 0 0 1 0\n"
    "CELLS 2 8\n3 0 1 2\n3 0 2 3\nCELL_TYPES 2\n5 5\n"
)
SMALL = "*Node\n1, 0, 0\n2, 1, 0\n3, 0, 1\n*Element, type=CPS3\n1, 1, 2, 3\n"


def test_medit_keeps_all_digits_and_structured_vtk_is_read(tmp_path):
    domain = read_mesh(write(tmp_path / "a.mesh", MEDIT))
    assert measures(domain, "regions") == pytest.approx({0: 0.05, 5: 0.05}, rel=1e-14)
    assert measures(domain, "boundaries") == pytest.approx({6: 0.1})
    with pytest.warns(UserWarning, match="no End"):
        assert read_mesh(write(tmp_path / "a.mesh", MEDIT[:-4])).boundary_tags == [6]
    assert read_mesh(write(tmp_path / "a.vtk", POINTS)).summary()["measure"] == pytest.approx(12)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "suffix, text, message",
    [
        (".vtu", "", "empty"),
        (".vtu", '<VTKFile type="PolyData"><PolyData/></VTKFile>', "no UnstructuredGrid"),
        (
            ".vtu",
            '<VTKFile><UnstructuredGrid><Piece NumberOfCells="1000000000000" NumberOfPoints="3"/>'
            "</UnstructuredGrid></VTKFile>",
            "missing its Points",
        ),
        (".vtk", POINTS.replace("3 4 1", "99999 99999 99999"), "GiB of memory"),
        (".vtk", LEGACY + "MULTIBLOCK\n", "MULTIBLOCK, and not a grid"),
        (".vtk", CELLS.replace("5 5", "5 42"), "damaged"),
        (".vtk", CELLS.replace("POINTS 4", "POINTS 4000000000"), "damaged"),
        (".vtk", CELLS.replace("3 0 2 3", "3 0 2 -1"), "point that the file lacks"),
        (".vtk", CELLS.replace("3 0 2 3", "3 0 2 1"), "listed twice"),
        (".mesh", "MFEM mesh v1.0\n", "not a Medit mesh"),
        (".mesh", MEDIT.replace("1 2 6", "1 2 3 6"), "Curved cells"),
        (".mesh", MEDIT.replace("Vertices 4", "Vertices 4000000000000"), "shorter than"),
        (".mesh", MEDIT.replace("1 2 3 0", "0 1 2 0"), "point that the file lacks"),
        (".med", "text", "not a MED file"),
        (".inp", "4 2 0 0 0\n", "not an Abaqus mesh"),
        (".inp", SMALL[:-4], "ends inside an element"),
        (".inp", SMALL.replace("2, 3\n", "2, 4\n"), "node 4, which is not defined"),
        (".inp", SMALL.replace("CPS3", "U1"), "type 'U1' is not supported"),
        (".inp", SMALL + "*Elset, elset=a\nb\n", "'B' is used"),
        (".inp", SMALL + "*Include, input=bad.inp\n", "includes itself"),
        (".inp", "*Part\n" + SMALL + "*Part\n" + SMALL, "several parts"),
        (
            ".msh",
            by_hand([(0, 0, 0), (2, 0, 0), (1, 0, 0)], [(1, 0, (1, 2)), (1, 0, (2, 3))]),
            "top of",
        ),
    ],
    ids=lambda value: value[:20],
)
def test_the_cause_of_a_refusal_is_named(shared_path, suffix, text, message):
    with pytest.raises(InputError, match=f"bad{suffix}.*{message}"):
        read_mesh(write(shared_path / f"bad{suffix}", text))


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".inp", ".mesh", ".xdmf"])
def test_damage_never_ends_in_a_traceback(tmp_path, suffix):
    path = on_first_rank(strip(3).write, tmp_path / f"a{suffix}")
    data = path.read_bytes()

    @settings(max_examples=30)
    @given(st.integers(0, len(data) - 2), st.sampled_from(b"\0\xff-9 \n*."), st.booleans())
    def damage(position, byte, cut):
        write(path, data[:position] + (b"" if cut else bytes([byte]) + data[position + 1 :]))
        assert_read_or_refused(path)

    damage()


@pytest.mark.mpi
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix, order", [(".msh", 1), (".msh", 3), (".inp", 2), (".vtk", 2)])
def test_a_line_is_a_1d_mesh(shared_path, suffix, order):
    script = LINE + 'Physical Curve("column") = {1}; Physical Point("outlet", 8) = {2};'
    options = {"ElementOrder": order, "SaveGroupsOfNodes": 1}
    domain = read_mesh(generate(shared_path, script, suffix=suffix, **options)[0])
    assert (domain.mesh.geometry.dim, domain.summary()["measure"]) == (1, pytest.approx(3))
    outlet = domain.facets(8 if suffix == ".vtk" else "outlet")
    assert outlet.tolist() == entities_where(domain.mesh, 0, lambda x: x[0] == 3)


def test_the_straight_side_of_a_lost_surface_is_not_taken_for_a_mesh_in_silence(tmp_path):
    script = TWO_SQUARES + "Physical Curve(1) = {1};"
    with pytest.raises(InputError, match="Physical Surface"):
        read_mesh(generate(tmp_path, script)[0])
    with pytest.warns(UserWarning, match="Physical Surface"):
        read_mesh(generate(tmp_path, script, MshFileVersion=2.2)[0])


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_periodic_meshes_draw_a_warning(tmp_path, version, binary):
    script = TWO_SQUARES + "Physical Surface(1) = {1, 2}; Physical Curve(1) = {3, 6};"
    options = {"MshFileVersion": version, "Binary": binary}
    with warnings.catch_warnings(action="error"):
        read_mesh(generate(tmp_path, script, **options)[0])
    script += "Periodic Curve{3} = {6} Translate{2, 0, 0};"
    with pytest.warns(UserWarning, match="periodic boundaries, which are not joined"):
        read_mesh(generate(tmp_path, script, **options)[0])


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [1, 2, 33, 49])
@pytest.mark.parametrize("apart", [False, True])
def test_few_or_unconnected_cells_hang_no_rank(shared_path, cells, apart):
    """Graph partitioners can hang where a rank has no cell, or no cell has a neighbour."""
    lines = (1 + apart) * np.arange(cells)[:, None] + [0, 1]
    points = np.arange(lines.max() + 1.0)[:, None] * [1, 0]
    grid = meshio.Mesh(points, {"line": lines}, {"u": points[:, 0]}, {"zone": [lines[:, 0] % 2]})
    domain = read_mesh(on_first_rank(grid.write, shared_path / "a.xdmf"))
    assert domain.summary()["measure"] == pytest.approx(cells)
    save(domain.fields.values(), shared_path / "b.xdmf")
    assert field_error(read_mesh(shared_path / "b.xdmf").fields["u"], lambda x: x[0]) < 1e-12
    if cells == 2 and (figure := plot(domain.fields["u"])):
        assert np.isnan(figure.axes[0].lines[0].get_ydata()).any() == apart


def test_the_command_line_takes_fields_and_negative_tags(tmp_path, capfd):
    """With b = (1 + x, 0) and div(bu) = f, u is 2 + x where f = 3 + 2x, whatever the tag."""
    grid = strip(2)
    grid.point_data = {"Darcy flux": (1 + grid.points) * [1, 0, 0], "f": 3 + 2 * grid.points[:, 0]}
    grid.cell_data["MaterialIDs"][0] -= 1
    words = ["solve", str(on_first_rank(grid.write, tmp_path / "a.vtu")), "--diffusion", "0"]
    words += ["--source", "-1=3+2*x", "--source", "0=@f", "--dirichlet", "x<1e-9=2"]
    assert main([*words, "--velocity", "@Darcy flux", "-o", str(tmp_path / "u.vtu")]) == 0
    assert field_error(read_mesh(tmp_path / "u.vtu").fields["u"], lambda x: 2 + x[0]) < 1e-7
    assert main([*words, "--velocity", "@wind"]) == 2
    assert "--velocity: Unknown field 'wind'" in capfd.readouterr().err


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf", ".med"])
def test_the_values_of_a_fracture_are_not_dropped_in_silence(tmp_path, suffix):
    grid = strip(2)
    grid.cells.append(meshio.CellBlock("line", [(2, 3)]))
    grid.cell_data["MaterialIDs"].append(np.array([7], np.int32))
    grid.cell_data["k"].append(np.array([100.0]))
    path = on_first_rank(grid.write, tmp_path / f"a{suffix}")
    domain = read_noting(path, r"values of \['k'\] on elements of a lower dimension")
    assert domain.facets(7).tolist() == entities_where(domain.mesh, 1, lambda x: x[0] == 1)
