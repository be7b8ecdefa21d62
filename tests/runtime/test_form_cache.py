"""No compile, however it ended, stands in the way of a later one."""

import os
import shutil
import signal
import subprocess
import sys

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem, mesh
from launch import ROOT, run_python

from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.runtime.compiler import Build
from cdmsgfem.runtime.form_cache import dolfinx_form
from cdmsgfem.runtime.publishing import publish

FORMS = """
from mpi4py import MPI
import ufl
from dolfinx import fem, mesh
V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("P", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, L = u * v * ufl.dx, 3 * v * ufl.dx
"""
PLAIN = FORMS + "fem.form(L)"
OWN_FORMS = f"""{FORMS}
import cdmsgfem as cd
problem = cd.LinearProblem(a, L, petsc_options={{"pc_type": "jacobi"}})
assert abs(problem.solve().x.array - 3).max() < 1e-6
"""
SOLVE = """
import cdmsgfem as cd
pde = cd.ConvectionDiffusion(cd.meshes.rectangle(8), diffusion=1.0, dirichlet=2.0)
assert abs(cd.solve(pde, options=cd.Options(subdomains=4)).u.x.array - 2).max() < 1e-4
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("CDMSGFEM_CFLAGS", "-O0")  # each test compiles all anew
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


def test_own_forms_follow_interrupted_runs(interrupted):
    interrupted(PLAIN, "libffcx_forms", signal.SIGKILL)  # which leaves FFCx's lock
    interrupted(OWN_FORMS, "libffcx_forms", signal.SIGSTOP)
    interrupted(OWN_FORMS, "libffcx_forms", signal.SIGKILL)
    succeeds(OWN_FORMS, ranks=2)


def test_a_solve_follows_killed_ones_and_says_when_it_compiles(interrupted, monkeypatch):
    for word in "/form-", "/preconditioner/":
        interrupted(SOLVE, word, signal.SIGKILL)
    monkeypatch.delenv("CDMSGFEM_PROGRESS")
    assert succeeds(SOLVE, ranks=2).count("compiling") == 1
    assert "compiling" not in succeeds(SOLVE, ranks=2)


def length(cache_dir):
    """That of the unit interval, by a form that is kept in a cache."""
    form = 1.0 * ufl.dx(mesh.create_unit_interval(MPI.COMM_SELF, 2))
    return fem.assemble_scalar(dolfinx_form(form, jit_options={"cache_dir": cache_dir}))


def test_a_form_is_compiled_again_only_if_it_is_damaged(tmp_path, monkeypatch):
    whole, damaged = tmp_path / "whole", tmp_path / "damaged"
    assert length(whole) == pytest.approx(1)
    shutil.copytree(whole, damaged)
    (library,) = damaged.rglob("*.so")
    library.write_bytes(b"")
    (leftover := damaged / "cdmsgfem/building-0").mkdir()
    os.utime(leftover, (0, 0))
    assert length(damaged) == pytest.approx(1)
    assert library.stat().st_size > 0 and not leftover.exists()
    monkeypatch.setenv("CC", "false")
    assert length(whole) == pytest.approx(1)


def test_a_form_needs_no_cache_that_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert length(tmp_path / "file/cache") == pytest.approx(1)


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
