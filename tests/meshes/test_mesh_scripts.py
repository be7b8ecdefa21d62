"""Meshing of .geo scripts."""

import os
import signal
import threading
import time

import gmsh
import psutil
import pytest
from mesh_files import GROUPS, TWO_SQUARES, gmsh_session, measures, write

from cdmsgfem import InputError
from cdmsgfem.meshes import pipes, read_mesh
from cdmsgfem.runtime import progress


@pytest.mark.mpi
def test_a_script_from_windows_finds_its_includes(shared_path):
    write(shared_path / "squares.geo", TWO_SQUARES)
    script = '\ufeffInclude "squares.geo";' + GROUPS.replace("\n", "\r\n").strip()
    domain = read_mesh(write(shared_path / "a b.geo", script))
    assert measures(domain, "regions") == pytest.approx({"grès fin": 1, "all": 2})


def test_a_script_that_names_only_curves_keeps_its_own_mesh(tmp_path):
    script = 'Physical Curve("left") = {6}; Mesh 2; RefineMesh;\n'
    domain = read_mesh(write(tmp_path / "a.geo", TWO_SQUARES + script))
    assert domain.summary()["measure"] == pytest.approx(2)
    assert len(domain.facets("left")) == 8


def test_surfaces_outside_the_groups_are_left_out_as_in_gmsh(tmp_path):
    path = write(tmp_path / "a.geo", TWO_SQUARES + "Physical Surface(1) = {1};\n")
    with pytest.warns(UserWarning, match=r"surfaces \[2\] are in no physical group"):
        assert read_mesh(path).summary()["measure"] == pytest.approx(1)


@pytest.mark.mpi
def test_a_mistake_in_a_script_is_reported_with_its_line(shared_path):
    with pytest.raises(InputError, match=r"a\.geo', line 2.*syntax error"):
        read_mesh(write(shared_path / "a.geo", "h = 1;\nPoint(1) = {0, 0, 0;\n"))


def test_an_empty_script_and_one_in_wide_characters(tmp_path):
    with pytest.raises(InputError, match="script is empty"):
        read_mesh(write(tmp_path / "a.geo", ""))
    domain = read_mesh(write(tmp_path / "a.geo", TWO_SQUARES.encode("utf-16")))
    assert domain.summary()["measure"] == pytest.approx(2)


def test_an_open_gmsh_session_is_left_alone(tmp_path):
    with gmsh_session():
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        domain = read_mesh(write(tmp_path / "a.geo", TWO_SQUARES))
        assert domain.summary()["geometry_degree"] == 1
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [])


def test_meshing_shows_progress_and_ctrl_c_ends_it(monkeypatch, capsys):
    monkeypatch.setenv("CDMSGFEM_PROGRESS", "1")
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    before, started = set(psutil.Process().children()), set()

    def interrupt():
        while not started:
            time.sleep(0.2)
            started.update(set(psutil.Process().children()) - before)
        os.kill(os.getpid(), signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        pipes(0.1)
    signal.signal(signal.SIGINT, handler)
    assert not any(process.is_running() for process in started)
    assert "meshing" in capsys.readouterr().err
