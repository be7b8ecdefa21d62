"""What fails on one rank alone is raised on all, and the next solve works."""

import sys
from contextlib import contextmanager
from itertools import count

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from matrices import distributed, residual, volumes

import cdmsgfem as cd
from cdmsgfem.assembly import compilation
from cdmsgfem.driver.solver import Solver
from cdmsgfem.linalg import solve as iteration
from cdmsgfem.linalg.attempt import Attempt
from cdmsgfem.linalg.system import Systems
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.sparse import compiler, kernels
from cdmsgfem.preconditioner.strategy.strategy import Strategy
from cdmsgfem.runtime.compiler import Build
from cdmsgfem.runtime.parallel import Guarded, destroying, together

pytestmark = pytest.mark.mpi

CASES = {
    "schur": {"method": "schur", "subdomains": 4},
    "schwarz": {"method": "schwarz", "subdomains": 4},
    "spectral": {"method": "msgfem", "subdomains": 4, "eigenvectors": 2, "oversampling": 1},
    "pou": {"method": "msgfem", "subdomains": 4, "coarse_space": "pou"},
    "amg": {"method": "amg"},
    "direct": {},
    "species": {},
}
PHASES = (Strategy.set_matrix, Systems.of, Attempt.begin, iteration.solve)
WATCHED = {function.__code__ for function in PHASES}
# A rank cannot tell the others of a failure in an application of the preconditioner.
UNWATCHED = {Strategy.apply.__code__}
STRIDE = 53  # every line would take a minute


@pytest.fixture(params=CASES)
def solve(request):
    """Solves under a fault, and again by the same solver without. Returns the fault's message."""
    matrix = volumes(12, velocity=1.0)
    if request.param == "direct":  # zeros on the diagonal, in an unsymmetric pattern
        matrix = sp.csr_array(sp.eye_array(144, k=1) + sp.eye_array(144, k=-143))
    if request.param == "species":  # in a fast exchange
        exchange = sp.kron(sp.eye_array(144), [[1e4, -1e3], [-1e4, 1e3]])
        matrix = sp.csr_array(sp.kron(matrix, [[1.0, 1e-3], [1e-3, 1.0]]) + exchange)
    options = cd.Options(**CASES[request.param])
    with distributed(matrix) as (A, x, b):

        def solve(fault):
            with destroying(Solver(A, Context(), options)) as solver:
                try:
                    with fault:
                        solver.solve(b, x)
                    failure = None
                except (MemoryError, RuntimeError, cd.InputError) as error:
                    failure = str(error)
                report = solver.solve(b, x)
            assert residual(matrix, x, b) < 2e-8
            assert request.param != "direct" or "MUMPS" in report.method
            return failure

        yield solve


@contextmanager
def at_array_calls(action):
    """Call ``action(line)`` wherever a solve calls NumPy, SciPy or pickle."""

    def watch(frame, event, function):
        if event == "c_call":
            owner = function.__module__ or type(function.__self__).__module__
        elif event == "call":
            owner, frame = frame.f_globals.get("__name__", ""), frame.f_back
        else:
            return
        if owner.startswith(("numpy", "scipy", "_pickle")):
            name, outer = frame.f_globals["__name__"], frame
            if name.startswith("cdmsgfem.") and not name.endswith(("parallel", "limits")):
                while outer and outer.f_code not in WATCHED | UNWATCHED:
                    outer = outer.f_back
                if outer and outer.f_code in WATCHED:
                    action((name, frame.f_lineno))

    sys.setprofile(watch)
    try:
        yield
    finally:
        sys.setprofile(None)


def test_one_rank_runs_out_of_memory(solve, comm):
    lines = {}
    solve(at_array_calls(lines.setdefault))
    by_rank = comm.allgather(list(lines))
    assert min(map(len, by_rank)) > 10
    for k in range(0, min(map(len, by_rank)), STRIDE):
        rank = k % comm.size

        def allocate(line, fatal=(rank, by_rank[rank][k])):
            if (comm.rank, line) == fatal:
                raise MemoryError("no memory")

        (failure,) = set(comm.allgather(solve(at_array_calls(allocate))))
        assert "memory" in failure


@contextmanager
def failing_call(owner, names, number):
    """Have the call of this number, to any of some functions, fail."""
    calls = count()

    def failing(function):
        def call(*arguments, **keywords):
            if next(calls) == number:
                raise RuntimeError("no compiler")
            return function(*arguments, **keywords)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in names:
            patch.setattr(owner, name, failing(getattr(owner, name)))
        yield


def test_one_rank_cannot_compile_a_kernel(solve, comm):
    for k in count():
        kernels.library.cache_clear()
        failure = solve(failing_call(compiler, ["load"], k if comm.rank == comm.size - 1 else -1))
        if failure is None:
            break
        assert failure == "no compiler"
    assert comm.allgather(k) == [k] * comm.size and k >= 2


@pytest.mark.parametrize("rank", [0, -1])
def test_one_rank_cannot_compile_a_form_or_an_expression(comm, rank):
    domain = cd.meshes.interval(6)
    g = 2 * ufl.SpatialCoordinate(domain.mesh)[0]
    fails = comm.rank == rank % comm.size
    for k in count():
        compilation._loaded.clear()
        try:
            with failing_call(Build, ["load"], k if fails else -1):
                pde = cd.ConvectionDiffusion(domain, diffusion=1.0, dirichlet=g)
                outflow = cd.solve(pde, scheme="cg").outflow("left")
            break
        except RuntimeError as error:
            assert "compil" in str(error)
    assert outflow == pytest.approx(2)
    assert comm.allgather(k) == [k] * comm.size and k >= 4


@pytest.mark.parametrize("place", range(4))
def test_blocks_may_nest_and_communicate(comm, place):
    def work(here):
        if here == place and comm.rank == comm.size - 1:
            raise KeyError(here)

    guarded = Guarded(comm)
    with pytest.raises(KeyError, match=str(place)), together(guarded):
        work(0)
        with together(guarded):
            work(1)
            guarded.Allreduce(np.ones(3), np.empty(3))
            work(2)
        work(3)
    assert guarded.allreduce(1) == comm.size
