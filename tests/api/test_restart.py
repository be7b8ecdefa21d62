"""Restarts from a series, against formulas and against runs that never stopped."""

import shutil
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import run_python
from small_problems import SCHEMES, column, final, tank

import cdmsgfem as cd
from cdmsgfem import meshes
from cdmsgfem.api.restart import resume
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.output.frames import read_field
from cdmsgfem.output.series import TimeSeries
from cdmsgfem.runtime.compat import cell_nodes

mpi = pytest.mark.mpi
# Written by release 775eacb on two ranks, for u = 1 + t (x + 2y). Never write them anew.
EARLIER = Path(__file__).with_name("earlier_series")


def on_first(comm, action):
    comm.barrier()
    if comm.rank == 0:
        action()
    comm.barrier()


def contents(comm, folder):
    comm.barrier()
    found = {path.name: path.read_bytes() for path in folder.iterdir()}
    comm.barrier()
    return found


def means(series):
    """The mean of u in each frame, by its time."""
    MPI.COMM_WORLD.barrier()
    found = {
        float(each.get("timestep")): meshio.read(series.with_name(each.get("file")))
        for each in ElementTree.parse(series).iter("DataSet")
    }
    MPI.COMM_WORLD.barrier()
    return {time: frame.point_data["u"].mean() for time, frame in found.items()}


def first(pde, initial, time, **keywords):
    return next(cd.evolve(pde, initial, [time], **keywords))


def grid(cell, comm):
    if cell == "interval":
        return meshes.interval(6, ends=(5e6, 5e6 + 1), comm=comm)
    if cell in ("triangle", "quadrilateral"):
        return meshes.rectangle(4, 3, corners=((0, 0), (100, 0.01)), cell=cell, comm=comm)
    return meshes.box(2, 2, 3, cell=cell, comm=comm)


def rough(mesh, family, degree):
    """A function that tells all nodes apart, and if it can jumps between all cells."""
    u = fem.Function(fem.functionspace(mesh, (family, degree)), name="u")
    x = u.function_space.tabulate_dof_coordinates()
    u.x.array[:] = np.sin(x @ [1.0, 170.0, 3.0])
    if family == "DG":
        centres = mesh.geometry.x[cell_nodes(mesh)].mean(axis=1)
        u.x.array[u.function_space.dofmap.list] += np.cos(centres @ [2.0, 90.0, 1.0])[:, None]
    return u


@mpi
@settings(max_examples=25)
@given(
    cell=st.sampled_from(["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]),
    element=st.sampled_from([("DG", k) for k in range(5)] + [("P", k) for k in range(1, 5)]),
    alone=st.booleans(),
)
def test_a_field_comes_back_on_other_ranks(tmp_path_factory, cell, element, alone):
    world = MPI.COMM_WORLD
    path = world.bcast(tmp_path_factory.mktemp("frames") / "u.vtu")
    writer, reader = (MPI.COMM_SELF, world) if alone else (world, MPI.COMM_SELF)
    if world.rank == 0 or not alone:
        mesh = grid(cell, writer).mesh
        other = rough(mesh, element[0], min(element[1], 1))
        other.name = "other"
        cd.save([other, rough(mesh, *element)], path)
    world.barrier()
    expected = rough(grid(cell, reader).mesh, *element)
    found = fem.Function(expected.function_space)
    found.interpolate(read_field(path, "u", expected.function_space.mesh))
    np.testing.assert_allclose(found.x.array, expected.x.array, atol=1e-8)


@mpi
@pytest.mark.parametrize(
    ("scheme", "degree"), [*((each, 1) for each in SCHEMES), ("cg", 2), ("dg", 3), ("supg", 3)]
)
def test_a_continued_run_is_one_run(scheme, degree, comm, shared_path):
    out, how = shared_path / "u.pvd", {"dt": 0.05, "scheme": scheme, "degree": degree}
    whole = list(cd.evolve(column(9), 0.0, [0, 0.1, 0.2, 0.3], rtol=1e-12, **how))
    stopped = final(column(9), 0.0, [0, 0.1, 0.2], output=out, rtol=1e-12, **how)
    before = contents(comm, shared_path)
    start, end = cd.evolve(column(9), out, [0.2, 0.3], output=out, rtol=1e-12, **how)
    exactly = 1e-14 * (degree > 2)
    np.testing.assert_allclose(start.u.x.array, stopped.u.x.array, rtol=0, atol=exactly)
    np.testing.assert_allclose(end.u.x.array, whole[-1].u.x.array, atol=1e-10)
    assert cd.frame_times(out) == [0, 0.1, 0.2, 0.3]
    del before["u.pvd"]
    assert before.items() <= contents(comm, shared_path).items()


@mpi
@pytest.mark.parametrize(("scheme", "degree"), [("dg", 1), ("ccfv", 1), ("supg", 3)])
def test_the_series_of_an_earlier_release_goes_on(scheme, degree, comm, shared_path):
    on_first(comm, lambda: shutil.copytree(EARLIER, shared_path, dirs_exist_ok=True))
    out, domain = shared_path / f"{scheme}.pvd", meshes.rectangle(3, 2, cell="triangle")
    pde = cd.ConvectionDiffusion(domain, diffusion=0.0, source=lambda x: x[0] + 2 * x[1])
    for step in cd.evolve(pde, out, [0.5, 1], output=out, scheme=scheme, degree=degree, rtol=1e-13):
        x, y, _ = step.u.function_space.tabulate_dof_coordinates().T
        np.testing.assert_allclose(step.u.x.array, 1 + step.time * (x + 2 * y), atol=1e-10)
    assert cd.frame_times(out) == [0, 0.5, 1]


@mpi
@pytest.mark.parametrize("scheme", ["dg", "ccfv", "cg"])
def test_curved_cells(scheme, comm, shared_path):
    square = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    V = fem.functionspace(square, ("P", 2))
    x, cells = V.tabulate_dof_coordinates()[:, :2], V.dofmap.list.astype(np.int64)
    x[:, 1] += 0.2 * x[:, 0] ** 2
    shape = ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, e=shape, x=x)
    out, pde = shared_path / f"{comm.rank}.pvd", cd.ConvectionDiffusion(mesh, diffusion=0.0)
    saved = first(pde, lambda x: np.sin(5 * x[0] * x[1]), 0, output=out, scheme=scheme)
    assert first(pde, out, 0, scheme=scheme).u.x.array == pytest.approx(saved.u.x.array, abs=1e-14)


@mpi
def test_another_scheme_takes_the_projection(shared_path):
    out = shared_path / "u.pvd"
    first(tank(), lambda x: x[0] ** 2, 0, output=out, degree=2)
    assert first(tank(), out, 0).integral() == pytest.approx(1 / 3, rel=1e-12)
    first(tank(), lambda x: x[0] ** 2, 0, output=out)
    assert first(tank(), out, 0, scheme="ccfv").integral() == pytest.approx(1 / 3, rel=1e-12)


@mpi
@pytest.mark.parametrize("source", ["series", "copy", "solution"])
def test_a_restart_in_the_middle_replaces_the_later_frames(source, comm, shared_path):
    out, copy = shared_path / "u.pvd", shared_path / "copy.pvd"
    steps = list(cd.evolve(tank(source=1.0), 0.0, [0, 0.1 + 0.2, 1, 2], output=out))
    on_first(comm, lambda: shutil.copy(out, copy))
    initial = {"series": str(out), "copy": copy, "solution": steps[1]}[source]
    final(tank(steps[0].u.function_space.mesh, source=2.0), initial, [0.3, 0.5], output=out)
    assert cd.frame_times(out) == [0, 0.1 + 0.2, 0.5]
    found = [meshio.read(shared_path / f"u_{k}.vtu").point_data["u"].mean() for k in range(3)]
    assert found == pytest.approx([0, 0.3, 0.7])


@mpi
def test_another_output_or_the_same_start_begins_a_new_series(shared_path):
    out, new = shared_path / "u.pvd", shared_path / "new.pvd"
    final(tank(source=1.0), 0.0, [0, 1, 2], output=out)
    final(tank(), out, [1, 3], output=new)
    assert (cd.frame_times(out), cd.frame_times(new)) == ([0, 1, 2], [1, 3])
    final(tank(), 5.0, [1, 2], output=new)
    assert means(new) == pytest.approx({1: 5, 2: 5})


@mpi
@pytest.mark.parametrize("start", [1, 1.5, 2, 3])
def test_a_later_start_keeps_the_earlier_frames(start, shared_path):
    out = shared_path / "u.pvd"
    final(tank(source=1.0), 0.0, [0, 1, 2], output=out)
    for cells in 6, 7:  # a second time, and on another mesh
        final(tank(meshes.interval(cells)), 9.0, [start, 4], output=out)
        assert means(out) == pytest.approx({t: t for t in range(3) if t < start} | {start: 9, 4: 9})


@mpi
def test_nothing_else_takes_the_place_of_a_series(comm, shared_path):
    out, xdmf = shared_path / "u.pvd", shared_path / "u.xdmf"
    last = final(tank(source=1.0), 0.0, [5, 6], output=out, scheme="cg")
    with dolfinx.io.XDMFFile(comm, xdmf, "w") as file:
        file.write_mesh(last.u.function_space.mesh)
        for time in 5, 6:
            file.write_function(last.u, time)
    before = contents(comm, shared_path)
    for name in "u.pvd", "u_0.vtu", "u_1.vtu", "u.xdmf":
        with pytest.raises(cd.InputError, match="would destroy frames"):
            last.save(shared_path / name)
    problem = DiscreteProblem(tank(), "dg", 1, 3.0, Timeline(0.0, None))
    with pytest.raises(cd.InputError, match="after the end of this run"):
        resume(TimeSeries(out, comm), [0.0], [], problem, end=4.0)
    assert contents(comm, shared_path) == before
    for name in 2 * ["u_2.vtu", "u.vtu", "v.pvd", "v_0.vtu", "v.xdmf"]:
        last.save(shared_path / name)
    assert means(out) == pytest.approx({5: 0, 6: 1})


@mpi
def test_bad_input_changes_no_file(comm, shared_path):
    out = shared_path / "u.pvd"
    final(tank(source=1.0), 0.0, [0, 1, 2], output=out)
    cut, foreign = shared_path / "u_2.vtu", shared_path / "other.pvd"
    on_first(comm, lambda: (cut.write_bytes(cut.read_bytes()[:-40]), foreign.write_text("<a")))
    on_first(comm, (shared_path / "u_0.vtu").unlink)
    before = contents(comm, shared_path)
    moved = meshes.interval(6)
    moved.mesh.geometry.x[moved.mesh.geometry.x[:, 0] > 0.9, 0] += 1e-6  # on one rank only
    for pde, initial, start, cause in [
        (tank(), out, 0.9, "no frame at t = 0.9.* nearest is at 1.0"),
        (tank(), out, 2, "u_2.vtu' is damaged"),
        (tank(), out, 0, "u_0.vtu' cannot be read"),
        (tank(), foreign, 1, "does not list frames"),
        (tank(), shared_path / "absent.pvd", 1, "cannot be read"),
        (tank(), shared_path / "u_1.vtu", 1, "or a .pvd series"),
        (tank(meshes.interval(7)), out, 1, "another mesh: it has 6 interval cells"),
        (tank(moved), out, 1, r"another mesh: it lacks the cell near \(0.9"),
        (tank(source=lambda x, t: np.sqrt(1.5 - t)), out, 1, "NaN"),
    ]:
        with pytest.raises(cd.InputError, match=cause):
            final(pde, initial, [start, 3], output=out)
    with pytest.raises(cd.InputError, match="no field 'tracer', but only 'u'"):
        read_field(shared_path / "u_1.vtu", "tracer", moved.mesh)
    assert contents(comm, shared_path) == before


def test_each_listed_frame_is_right_at_every_moment(tmp_path, monkeypatch):
    out, replace, seen = tmp_path / "u.pvd", Path.replace, []

    def checked(new, old):
        replace(new, old)
        for k, time in enumerate(cd.frame_times(out)):
            assert meshio.read(tmp_path / f"u_{k}.vtu").point_data["u"] == pytest.approx(time)
        seen.append(cd.frame_times(out))

    final(tank(source=1.0), 0.0, [0, 1, 2, 3], output=out)
    monkeypatch.setattr(Path, "replace", checked)
    final(tank(source=1.0), out, [1, 1.5, 2.5], output=out)
    assert (seen[0], seen[-1]) == ([0, 1, 2, 3], [0, 1, 1.5, 2.5])


KILLED = """
import os, pathlib, signal, sys
import cdmsgfem as cd

def replace(new, old, replace=pathlib.Path.replace):
    if old.name == sys.argv[1] and (old.name != "u.pvd" or os.path.exists("u_2.vtu")):
        os.kill(os.getpid(), signal.SIGKILL)
    return replace(new, old)

pathlib.Path.replace = replace
pde = cd.ConvectionDiffusion(cd.meshes.interval(6), diffusion=1.0, source=1.0)
list(cd.evolve(pde, 0.0, [0, 1, 2, 3], output="u.pvd"))
"""


@pytest.mark.parametrize("writing", ["u_2.vtu", "u.pvd"])
def test_a_run_that_was_killed_while_it_wrote_goes_on(writing, tmp_path):
    assert run_python("-c", KILLED, writing, cwd=tmp_path).returncode == -9
    out = tmp_path / "u.pvd"
    assert cd.frame_times(out) == [0, 1] and (tmp_path / f".{writing}.partial").exists()
    assert final(tank(source=1.0), out, [1, 2.5], output=out).integral() == pytest.approx(2.5)
    assert sorted(p.name for p in tmp_path.iterdir()) == ["u.pvd", "u_0.vtu", "u_1.vtu", "u_2.vtu"]
