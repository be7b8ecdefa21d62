"""One solver on one case, in a process of its own. compare.py starts it.

We need the mesh, so our run assembles the system, and leaves it in a folder for the peers.
"""

from __future__ import annotations

import json
import resource
import sys
import time
from pathlib import Path

from mpi4py import MPI

import peers
from cases import CASES
from petsc4py import PETSc

import cdmsgfem as cd

COMM = MPI.COMM_WORLD


def run_ours(case: str, scale: float, options: cd.Options, folder: Path) -> dict:
    discrete = cd.discretize(CASES[case].build(scale))
    problem = cd.LinearProblem(discrete.a, discrete.L, options=options)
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
        "residual": peers.true_residual(problem.A, problem.b, problem.x),
        "gigabytes": peak_gigabytes(),
        "unknowns": report.unknowns,
        "method": report.method,
        "subdomains": report.subdomains,
        "coarse_dimension": report.coarse_dimension,
        "timings": report.timings,
    }
    if not (folder / "layout.json").exists():
        save_system(problem, discrete.V.dofmap.list.shape[1], folder)
    return result


def run_peer(peer: str, folder: Path) -> dict:
    A, b = load_system(folder)
    x = b.duplicate()
    announce_start(folder)
    start = time.perf_counter()
    iterations = peers.solve(peer, A, b, x)
    return {
        "seconds": COMM.allreduce(time.perf_counter() - start, op=MPI.MAX),
        "iterations": iterations,
        "residual": peers.true_residual(A, b, x),
        "gigabytes": peak_gigabytes(),
    }


def save_system(problem: cd.LinearProblem, block_size: int, folder: Path) -> None:
    viewer = PETSc.Viewer().createBinary(str(folder / "system"), "w", COMM)
    problem.A.view(viewer)
    problem.b.view(viewer)
    viewer.destroy()
    rows = COMM.gather(problem.b.getLocalSize())
    if COMM.rank == 0:
        (folder / "layout.json").write_text(json.dumps({"rows": rows, "block_size": block_size}))


def load_system(folder: Path) -> tuple[PETSc.Mat, PETSc.Vec]:
    """The system, distributed as it was assembled if the number of ranks is the same."""
    layout = json.loads((folder / "layout.json").read_text())
    rows = layout["rows"]
    size = (rows[COMM.rank] if len(rows) == COMM.size else PETSc.DECIDE, sum(rows))
    PETSc.Options()["viewer_binary_skip_info"] = True
    viewer = PETSc.Viewer().createBinary(str(folder / "system"), "r", COMM)
    A = PETSc.Mat().create(COMM)
    A.setSizes((size, size), layout["block_size"])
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
        result = run_ours(case, float(scale), ours[solver], folder)
    elif peers.is_available(solver):
        result = run_peer(solver, folder)
    else:
        result = {"failure": "not in this PETSc"}
    if COMM.rank == 0:
        (folder / "result.json").write_text(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
