"""Result files, read back without the code that wrote them."""

import re
from contextlib import nullcontext
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, has_adios2, io, mesh
from result_files import read_vtu

from cdmsgfem import InputError, Report
from cdmsgfem.meshes import box
from cdmsgfem.output import files
from cdmsgfem.results.solution import Solution

SUFFIXES = [".pvd", ".vtu", ".xdmf", *[".bp"] * has_adios2]


def field(x):
    return x[0] + 2 * x[1] + 3 * x[2]


def interpolant(domain, element, values=field, name="u"):
    function = fem.Function(fem.functionspace(domain, element), name=name)
    function.interpolate(values)
    return function


def contents(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in found}


@pytest.mark.mpi
@pytest.mark.parametrize(("element", "points"), [(("DG", 1), 12 * 4), (("Lagrange", 3), 13 * 10)])
def test_one_file_holds_every_cell_once(comm, shared_path, element, points):
    square = mesh.create_unit_square(comm, 4, 3, mesh.CellType.quadrilateral)
    u = interpolant(square, element)
    k = interpolant(square, ("DG", 0), name="perméabilité <k>")
    b = interpolant(square, ("Lagrange", 1, (2,)), lambda x: x[:2], name="u")
    files.save([u, k, b], shared_path / "new" / "u.vtu")

    data = read_vtu(shared_path / "new" / "u.vtu")
    x, cells = data["Points"], data["cells"]
    assert len(x) == len(np.unique(cells)) == points
    np.testing.assert_allclose(data["u"][:, 0], field(x.T), atol=1e-13)
    np.testing.assert_allclose(data["u_2"], x, atol=1e-13)
    np.testing.assert_allclose(data[k.name][:, 0], field(x[cells].mean(axis=1).T))
    # VTK lists a quadrilateral's corners round it, so the diagonals give its area.
    diagonals = np.cross(x[cells[:, 2]] - x[cells[:, 0]], x[cells[:, 3]] - x[cells[:, 1]])
    np.testing.assert_allclose(np.abs(diagonals[:, 2]) / 2, 1 / 12)


@pytest.mark.mpi
def test_ranks_may_have_no_cells(comm, shared_path):
    cube = box(1).mesh
    files.save(interpolant(cube, ("DG", 1)), shared_path / "u.pvd")
    piece = ElementTree.parse(shared_path / "u.pvd").find(".//DataSet").get("file")
    data = read_vtu(shared_path / piece)
    assert (data["type"], len(data["cells"])) == ("hexahedron", 1)
    assert sorted(data["u"][:, 0].round(12)) == [0, 1, 2, 3, 3, 4, 5, 6]


@pytest.mark.mpi
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_saving_replaces_all_or_nothing(comm, shared_path, monkeypatch, suffix):
    path = shared_path / f"u{suffix}"
    u = interpolant(mesh.create_unit_square(comm, 4, 4), ("Lagrange", 1))
    files.save(u, path)
    before, write = contents(shared_path), files.WRITERS[suffix]
    u.x.array[:] += 1

    def interrupted(functions, aside):
        write(functions, aside)
        comm.barrier()
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setitem(files.WRITERS, suffix, interrupted)
        files.save(u, path)
    comm.barrier()
    assert contents(shared_path) == before
    comm.barrier()

    if comm.rank == 0:
        (shared_path / f".u{suffix}.partial").mkdir()
        (shared_path / f".u{suffix}.partial" / "left by a killed run").touch()
    files.save(u, path)
    after = contents(shared_path)
    assert after.keys() == before.keys()
    assert after != before


def test_xdmf_holds_what_it_can_and_refuses_the_rest(comm, tmp_path):
    square = mesh.create_unit_square(comm, 2, 2)
    files.save([interpolant(square, ("DG", 0)), interpolant(square, ("P", 1))], tmp_path / "u.xdmf")
    with io.XDMFFile(comm, tmp_path / "u.xdmf", "r") as file:
        assert file.read_mesh().topology.index_map(2).size_global == 8
    text = (tmp_path / "u.xdmf").read_text()
    assert re.findall(r'Center="(\w+)"', text) == ["Cell", "Node"]
    assert "partial" not in text
    assert text.count("<Grid") == 1
    for element in ("DG", 1), ("P", 2):
        with pytest.raises(InputError, match=r"XDMF, which cannot hold.*\.vtu"):
            files.save(interpolant(square, element), tmp_path / "u.xdmf")


@pytest.mark.mpi
def test_bad_paths_are_refused_on_all_ranks(comm, shared_path):
    if comm.rank == 0:
        (shared_path / "file").touch()
        (shared_path / "mine.bp").mkdir()
        (shared_path / "mine.bp" / "thesis.tex").touch()
    for name, cause in [
        ("u.txt", r"end it in \.pvd"),
        ("file/u.pvd", "cannot be written"),
        ("u" * 300 + ".vtu", "cannot be written"),
        ("mine.bp", "folder of that name|ADIOS2"),
    ]:
        with pytest.raises(InputError, match=cause):
            files.check_writable(shared_path / name, comm)
    files.check_writable(shared_path / "new" / "u.pvd", comm)
    assert sorted(path.name for path in shared_path.iterdir()) == ["file", "mine.bp"]


def test_only_functions_on_one_mesh_are_saved(comm, tmp_path):
    u, v = (interpolant(mesh.create_unit_square(comm, 2, 2), ("P", 1)) for _ in range(2))
    for functions, cause in ([u, v], "one mesh"), ([], "one or more"), (2 * u, "interpolate"):
        with pytest.raises(InputError, match=cause):
            files.save(functions, tmp_path / "u.vtu")


def test_a_solution_saves_its_field_and_displays_its_report(comm, tmp_path):
    report = Report(True, 7, 1e-9, (1.0,), 9, 1, 0, 0.1, 0.1, {})
    solution = Solution(interpolant(mesh.create_unit_square(comm, 2, 2), ("P", 1)), report)
    solution.save(str(tmp_path / "u.vtu"))
    assert read_vtu(tmp_path / "u.vtu")["u"].max() == pytest.approx(3)
    assert (repr(solution), solution._repr_html_()) == (str(report), report._repr_html_())


def test_a_report_lists_its_phases_under_a_heading_of_their_own():
    report = Report(True, 7, 1e-9, (1.0,), 9, 1, 0, 0.3, 0.1, {"ordering": 0.3, "iteration": 0.1})
    assert str(report).splitlines()[-4:] == [
        "solve             0.10 s",
        "by phase",
        "  ordering        0.30 s",
        "  iteration       0.10 s",
    ]


@pytest.mark.skipif(not has_adios2, reason="DOLFINx has no ADIOS2")
@pytest.mark.parametrize("engine", ["BP4", "BP5"])
@pytest.mark.parametrize("steps", [1, 2, 5])
def test_a_series_of_dolfinx_s_own_writer_is_not_replaced(tmp_path, engine, steps):
    u = fem.Function(fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 2, 2), ("P", 1)))
    with io.VTXWriter(MPI.COMM_SELF, path := tmp_path / "u.bp", [u], engine=engine) as writer:
        for time in range(steps):
            writer.write(time)
    before = (path / "data.0").read_bytes()
    u.x.array[:] = 1
    with pytest.raises(InputError, match="time series") if steps > 1 else nullcontext():
        files.save(u, path)
    assert ((path / "data.0").read_bytes() == before) == (steps > 1)
