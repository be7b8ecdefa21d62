"""No compile, however it ended, stands in the way of a later one."""

import os
import signal
import subprocess
import sys

import pytest
from launch import ROOT, run_python

from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.runtime.compiler import Build
from cdmsgfem.runtime.publishing import publish

INTEGRATE = """
from mpi4py import MPI
import ufl
from dolfinx import fem, mesh
square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
x = ufl.SpatialCoordinate(square)
V = fem.functionspace(square, ("P", 1))
u = fem.Function(V)
u.interpolate(fem.Expression(6 * x[0], V.element.interpolation_points))
assert abs(square.comm.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx))) - 3) < 1e-12
"""
WITH_US = "import cdmsgfem" + INTEGRATE
SOLVE = """
import cdmsgfem as cd
pde = cd.ConvectionDiffusion(cd.meshes.rectangle(8), diffusion=1.0, dirichlet=2.0)
assert abs(cd.solve(pde, options=cd.Options(subdomains=4)).u.x.array - 2).max() < 1e-4
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def interrupted(tmp_path, cache):
    """Run a script whose compiler sends it a signal on meeting a file with some word in it."""
    started = []

    def run(script, word, sent):
        wrapper = tmp_path / "interrupting-cc"
        wrapper.write_text(
            f'#!/bin/sh\ncase "$*" in *{word}*) kill -{sent.name[3:]} $PPID; exit 1;; esac\n'
            f'PATH="$PATH:{sys.base_prefix}/bin" exec {os.environ.get("CC", "cc")} "$@"\n'
        )
        wrapper.chmod(0o755)
        environment = os.environ | {"CC": str(wrapper)}
        started.append(subprocess.Popen([sys.executable, "-c", script], cwd=ROOT, env=environment))
        state = os.waitid(os.P_PID, started[-1].pid, os.WEXITED | os.WSTOPPED | os.WNOWAIT)
        assert state.si_status == sent

    yield run
    for process in started:
        process.kill()
        process.wait()


def succeeds(script, ranks=1):
    result = run_python("-c", script, ranks=ranks)
    assert result.returncode == 0, result.stderr
    return result.stderr


@pytest.mark.parametrize(
    ("script", "word", "sent", "ranks"),
    [
        (WITH_US, "libffcx_forms", signal.SIGKILL, 2),
        (WITH_US, "libffcx_expressions", signal.SIGKILL, 1),
        (WITH_US, "libffcx_forms", signal.SIGSTOP, 1),
        (INTEGRATE, "libffcx_forms", signal.SIGKILL, 1),
    ],
    ids=["form", "expression", "suspended", "plain DOLFINx"],
)
def test_a_run_follows_an_interrupted_one(interrupted, script, word, sent, ranks):
    interrupted(script, word, sent)
    succeeds(WITH_US, ranks)


def test_a_solve_follows_killed_ones_and_says_when_it_compiles(interrupted, monkeypatch):
    for word in "/form-", "/preconditioner/":
        interrupted(SOLVE, word, signal.SIGKILL)
    monkeypatch.delenv("CDMSGFEM_PROGRESS")
    assert succeeds(SOLVE, ranks=2).count("compiling") == 1
    assert "compiling" not in succeeds(SOLVE, ranks=2)


@pytest.mark.parametrize("first", [WITH_US, INTEGRATE], ids=["ours", "plain DOLFINx"])
def test_what_was_compiled_is_not_compiled_again(cache, monkeypatch, first):
    succeeds(first)
    monkeypatch.setenv("CC", "false")
    succeeds(WITH_US)


def test_damaged_libraries_and_old_leftovers_are_replaced(cache, interrupted, monkeypatch):
    interrupted(WITH_US, "libffcx_forms", signal.SIGKILL)
    (library,), (leftover,) = cache.rglob("*.so"), cache.rglob("building-*")
    library.write_bytes(b"")
    os.utime(leftover, (0, 0))
    succeeds(WITH_US)
    assert library.stat().st_size > 0 and not list(cache.rglob("building-*"))


def test_the_first_file_stays_even_if_it_came_after_the_last_look(tmp_path, monkeypatch):
    (tmp_path / "late").mkdir()
    (tmp_path / "late/a.so").write_text("second")
    link = os.link

    def overtaken(source, target):
        target.write_text("first")
        link(source, target)

    monkeypatch.setattr(os, "link", overtaken)
    publish(tmp_path / "late/a.so", tmp_path)
    assert (tmp_path / "a.so").read_text() == "first"


def test_a_file_system_without_hard_links_keeps_the_first_file_too(tmp_path, monkeypatch):
    def refuse(source, target):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    (tmp_path / "own").mkdir()
    for text in "first", "second":
        (tmp_path / "own/a.so").write_text(text)
        publish(tmp_path / "own/a.so", tmp_path)
    assert (tmp_path / "a.so").read_text() == "first"


def test_a_kernel_that_another_process_has_published_meanwhile_stays(cache, monkeypatch):
    compile_, first = Build._compile, []

    def overtaken(*arguments):
        monkeypatch.setattr(Build, "_compile", compile_)
        kernels.Library("orderings")
        first.extend((path, path.stat().st_ino) for path in cache.glob("*/*.so"))
        return compile_(*arguments)

    monkeypatch.setattr(Build, "_compile", overtaken)
    kernels.Library("orderings")
    assert [(path, path.stat().st_ino) for path in cache.glob("*/*")] == first


def test_a_damaged_kernel_is_replaced(cache, tmp_path, monkeypatch):
    kernels.Library("orderings")
    (library,) = cache.glob("*/*.so")
    damaged = tmp_path / "other/cdmsgfem" / library.name
    damaged.parent.mkdir(parents=True)
    damaged.touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
    kernels.Library("orderings")
    assert damaged.stat().st_size == library.stat().st_size
