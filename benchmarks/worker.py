"""One solver on one case, in a process of its own. compare.py starts it.

We need the mesh, so our run assembles the system, and leaves it in a folder for the peers.
"""

from __future__ import annotations

import itertools
import json
import resource
import sys
import time
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import peers
from cases import CASES
from petsc4py import PETSc

import cdmsgfem as cd
from cdmsgfem.driver.solver import Solver
from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.sparse import kernels

COMM = MPI.COMM_WORLD


def run_ours(case: str, scale: float, options: cd.Options, folder: Path) -> dict:
    a, L, bcs = CASES[case].build(scale)
    problem = cd.LinearProblem(a, L, bcs=bcs, options=options)
    V = problem.u.function_space
    block_size = V.dofmap.list.shape[1] if V.ufl_element().discontinuous else 1
    compile_kernels(block_size)
    announce_start(folder)
    try:
        problem.solve()
    except cd.ConvergenceError as error:
        print(error, file=sys.stderr)
    report = problem.report
    assert report is not None
    result = {
        "seconds": report.setup_seconds + report.solve_seconds,
        "iterations": report.iterations,
        "residual": report.residual,
        "converged": report.converged,
        "gigabytes": peak_gigabytes(),
        "unknowns": report.unknowns,
        "method": report.method,
        "subdomains": report.subdomains,
        "coarse_dimension": report.coarse_dimension,
        "timings": report.timings,
    }
    if not (folder / "layout.json").exists():
        save_system(problem, block_size, folder)
    return result


def run_on_the_matrix(solver: str, folder: Path) -> dict:
    """A peer, or our PC as ``cdmsgfem:<method>:<subdomains>``."""
    block_size = json.loads((folder / "layout.json").read_text())["block_size"]
    A, b = load_system(folder, block_size if peers.wants_block_size(solver) else 1)
    x, found = b.duplicate(), {}
    announce_start(folder)
    start = time.perf_counter()
    if solver.startswith("cdmsgfem"):
        _, method, count = solver.split(":")
        options = cd.Options(method=method, subdomains=int(count))
        report = Solver(A, Context(), options).solve(b, x)
        iterations = report.iterations
        found = {"method": report.method, "timings": report.timings, "converged": True}
    else:
        iterations = peers.solve(solver, A, b, x, block_size)
    return found | {
        "seconds": COMM.allreduce(time.perf_counter() - start, op=MPI.MAX),
        "iterations": iterations,
        "residual": peers.true_residual(A, b, x),
        "gigabytes": peak_gigabytes(),
    }


def compile_kernels(block_size: int) -> None:
    """Like the forms, they are compiled once on a machine, and so are not timed."""
    tile = max(tuning.TILE_UNKNOWNS // block_size, 1)
    for name, single in itertools.product(("factors", "solves"), (True, False)):
        kernels.library(name, single=single, B=block_size, TILE=tile)
        kernels.library(name, single=single, B=block_size * tile, TILE=1)
    for name, sizes in ("graphs", {}), ("orderings", {}), ("blocks", {"B": block_size}):
        kernels.library(name, **sizes)


def save_system(problem: cd.LinearProblem, block_size: int, folder: Path) -> None:
    viewer = PETSc.Viewer().createBinary(str(folder / "system"), "w", COMM)
    problem.A.view(viewer)
    problem.b.view(viewer)
    viewer.destroy()
    rows = COMM.gather(problem.b.getLocalSize())
    if COMM.rank == 0:
        (folder / "layout.json").write_text(json.dumps({"rows": rows, "block_size": block_size}))


def load_system(folder: Path, block_size: int) -> tuple[PETSc.Mat, PETSc.Vec]:
    """The system, distributed as it was assembled if the number of ranks is the same."""
    layout = json.loads((folder / "layout.json").read_text())
    rows = layout["rows"]
    size = (rows[COMM.rank] if len(rows) == COMM.size else PETSc.DECIDE, sum(rows))
    PETSc.Options()["viewer_binary_skip_info"] = True
    viewer = PETSc.Viewer().createBinary(str(folder / "system"), "r", COMM)
    A = PETSc.Mat().create(COMM)
    A.setSizes((size, size), block_size)
    A.setType("aij")
    A.load(viewer)
    b = A.createVecLeft().load(viewer)
    viewer.destroy()
    return A, b


def announce_start(folder: Path) -> None:
    """The time limit counts from here."""
    COMM.barrier()
    if COMM.rank == 0:
        (folder / "started").touch()


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * unit / 1e9


def main(case: str, scale: str, solver: str, where: str) -> None:
    folder = Path(where)
    ours = {"cdmsgfem": cd.Options(), "cdmsgfem:two-level": CASES[case].two_level}
    if solver in ours:
        options = ours[solver]
        if options.subdomains:  # they keep their size
            options = replace(options, subdomains=max(round(options.subdomains * float(scale)), 1))
        result = run_ours(case, float(scale), options, folder)
    elif peers.is_available(solver):
        result = run_on_the_matrix(solver, folder)
    else:
        result = {"failure": "not in this PETSc"}
    if COMM.rank == 0:
        (folder / "result.json").write_text(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
