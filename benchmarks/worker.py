"""One solver on one case, in a process of its own. compare.py starts it.

We need the mesh, so our run assembles the system, and leaves it in a folder for the peers.
"""

from __future__ import annotations

import ctypes
import itertools
import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
import peers
import psutil
from cases import case_of
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import cdmsgfem as cd
from cdmsgfem.driver.solver import Solver
from cdmsgfem.driver.space_geometry import SpaceGeometry
from cdmsgfem.linalg.system import LinearSystem
from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.sparse import kernels

COMM = MPI.COMM_WORLD
WARMED_BYTES = 2**31


def run_ours(case: str, scale: float, options: cd.Options, folder: Path) -> dict:
    a, L, bcs = case_of(case).build(scale)
    geometry = SpaceGeometry(a.arguments()[0].ufl_function_space())
    A, b = assembled(fem.form(a), fem.form(L), bcs)
    if not (folder / "layout.json").exists():
        save_system(A, b, geometry, folder)
    return solved_by_us(A, b, Context(geometry=geometry), options, geometry.block_size, folder)


def assembled(a: fem.Form, L: fem.Form, bcs: list) -> tuple[PETSc.Mat, PETSc.Vec]:
    A, b = petsc.assemble_matrix(a, bcs=bcs), petsc.assemble_vector(L)
    A.assemble()
    petsc.apply_lifting(b, [a], [bcs])
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, bcs)
    return A, b


def solved_by_us(
    A: PETSc.Mat, b: PETSc.Vec, context: Context, options: cd.Options, size: int, folder: Path
) -> dict:
    compile_kernels(size)
    x = b.duplicate()
    with measured(folder) as result:
        try:
            report = Solver(A, context, options).solve(b, x)
        except cd.ConvergenceError as error:
            print(error, file=sys.stderr)
            report = error.report
    kept = "iterations residual converged unknowns method subdomains coarse_dimension timings"
    return result | {name: getattr(report, name) for name in kept.split()}


def run_on_the_matrix(solver: str, folder: Path) -> dict:
    """A peer, or our PC as ``cdmsgfem:<method>:<subdomains>``."""
    layout = json.loads((folder / "layout.json").read_text())
    block_size = layout["block_size"]
    A, b, P = load_system(
        folder, block_size if peers.wants_block_size(solver) else layout["species"]
    )
    if solver.startswith("cdmsgfem"):
        _, method, count = solver.split(":")
        options = cd.Options(method=method, subdomains=int(count))
        return solved_by_us(A, b, Context(), options, block_size, folder)
    x = b.duplicate()
    with measured(folder) as result:
        result["iterations"] = peers.solve(solver, A, b, x, block_size, P)
    return result | {"residual": peers.true_residual(A, b, x)}


@contextmanager
def measured(folder: Path) -> Iterator[dict]:
    """The seconds of a block, and the most memory that it adds on all ranks together.

    The time limit counts from its start.
    """
    result, status = {}, Path("/proc/self/status")
    # A virtual machine hands its free pages back to the host, and their first touch then costs
    # ten times the usual. That would hit a solver by what has run before it.
    np.ones(WARMED_BYTES // 8 // COMM.size)
    with suppress(AttributeError, OSError):  # what was freed must not count as room
        ctypes.CDLL(None).malloc_trim(0)
        status.with_name("clear_refs").write_text("5")
    resident = psutil.Process().memory_info().rss
    COMM.barrier()
    if COMM.rank == 0:
        (folder / "started").touch()
    start = time.perf_counter()
    yield result
    COMM.barrier()
    result["seconds"] = COMM.allreduce(time.perf_counter() - start, op=MPI.MAX)
    peak = psutil.Process().memory_info().rss
    if status.exists():
        peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    result["gigabytes"] = COMM.allreduce(peak - resident) / 1e9


@contextmanager
def counting_passes() -> Iterator[list]:
    """A list that gains an item whenever a solve applies its preconditioner."""
    passes, apply = [], LinearSystem._apply
    with mock.patch.object(LinearSystem, "_apply", lambda *given: passes.append(apply(*given))):
        yield passes


def compile_kernels(block_size: int) -> None:
    """Like the forms, they are compiled once on a machine, and so are not timed."""
    tile = max(tuning.TILE_UNKNOWNS // block_size, 1)
    shapes = {(block_size, tile), (block_size * tile, 1), (1, 4), (4, 1)}
    for name, single, (size, nodes) in itertools.product(
        ("factors", "solves", "panels"), (True, False), shapes
    ):
        kernels.library(name, single=single, B=size, TILE=nodes)
    for name in ("graphs", "orderings", "aggregates"):
        kernels.library(name)
    for size in {1, block_size}:
        kernels.library("blocks", B=size)
        kernels.library("products", B=size)


def save_system(A: PETSc.Mat, b: PETSc.Vec, geometry: SpaceGeometry, folder: Path) -> None:
    viewer = PETSc.Viewer().createBinary(str(folder / "system"), "w", COMM)
    A.view(viewer)
    b.view(viewer)
    layout = {"rows": COMM.gather(b.getLocalSize()), "block_size": geometry.block_size}
    layout["species"] = max(len(geometry.species()), 1)
    if geometry.has_linear_subspace:
        rows, names, owned, _ = geometry.prolongation()
        csr = *(a.astype(PETSc.IntType) for a in (rows.indptr, names[rows.indices])), rows.data
        P = PETSc.Mat().createAIJ(((rows.shape[0], None), (owned, None)), csr=csr, comm=COMM)
        P.view(viewer)
        layout["linear"] = COMM.gather(P.getLocalSize()[1])
        P.destroy()
    viewer.destroy()
    if COMM.rank == 0:
        (folder / "layout.json").write_text(json.dumps(layout))


def load_system(folder: Path, block_size: int) -> tuple[PETSc.Mat, PETSc.Vec, PETSc.Mat | None]:
    """A, b and P, distributed as they were assembled if the number of ranks is the same."""
    layout = json.loads((folder / "layout.json").read_text())
    PETSc.Options()["viewer_binary_skip_info"] = True
    viewer = PETSc.Viewer().createBinary(str(folder / "system"), "r", COMM)

    def loaded(columns: list[int], block_size: int) -> PETSc.Mat:
        own = len(columns) == COMM.size
        sizes = [(n[COMM.rank] if own else PETSc.DECIDE, sum(n)) for n in (layout["rows"], columns)]
        matrix = PETSc.Mat().create(COMM)
        matrix.setSizes(sizes, block_size)
        matrix.setType("aij")
        return matrix.load(viewer)

    A = loaded(layout["rows"], block_size)
    b = A.createVecLeft().load(viewer)
    P = loaded(layout["linear"], 1) if "linear" in layout else None
    viewer.destroy()
    return A, b, P


def main(case: str, scale: str, solver: str, where: str) -> None:
    folder = Path(where)
    if "critical_path" in os.environ.get("LD_PRELOAD", ""):
        time.perf_counter = ctypes.CDLL(None).path_seconds
        time.perf_counter.restype = ctypes.c_double
    ours = {
        "cdmsgfem": cd.Options(),
        "cdmsgfem:two-level": case_of(case).two_level,
        "cdmsgfem:msgfem": cd.Options(method="msgfem"),
    }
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
