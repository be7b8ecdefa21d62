"""What the experiments share: their flags, and a sweep that saves each result and resumes."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import gc
import hashlib
import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cdmsgfem as cd  # isort: skip  # starts MPI
from mpi4py import MPI

from petsc4py import PETSc

COMM = MPI.COMM_WORLD
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
Result = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Case:
    """One solve of ``cd.gallery.<problem>(**data)``. Every field enters the result's key."""

    problem: str
    data: dict[str, Any]
    options: cd.Options
    rtol: float = 1e-8
    scheme: str = "dg"
    degree: int = 1
    max_iterations: int = 1000
    petsc_options: dict[str, Any] | None = None


def flags(doc: str | None, size: str = "n", **lists: tuple[Any, str]) -> argparse.Namespace:
    """The common flags, and one for each of ``lists``: its type or choices, and its help."""
    parser = argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--full", action="store_true", help="the whole sweep at full size")
    add(f"--{size}", type=int if size == "n" else float, help="the whole sweep on this grid")
    add("--eigensolver", choices=("davidson", "mixed"))
    add("--energy", choices=("form", "matrix"), help="default: form if mixed, else matrix")
    add("--output", type=Path, default=Path("results"), help="folder for results and figures")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--saved", action="store_true", help="print and draw what is saved; solve nothing")
    mode("--again", action="store_true", help="solve even what is saved")
    for name, (kind, text) in lists.items():
        values = {"choices": kind} if isinstance(kind, tuple) else {"type": kind}
        add(f"--{name}".replace("_", "-"), nargs="+", help=text, **values)
    args = parser.parse_args()
    if getattr(args, size) is not None and not getattr(args, size) > 0:
        parser.error(f"--{size} must be positive")
    args.whole = args.full or getattr(args, size) is not None
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def paper_options(args: argparse.Namespace, eigensolver: str = "", **changes: Any) -> cd.Options:
    """The paper's settings, with the eigensolver and the energy that the flags choose."""
    if changes.get("coarse_space", "spectral") != "spectral":
        return cd.Options.paper(energy="matrix", **changes)
    eigensolver = eigensolver or args.eigensolver or "davidson"
    energy = args.energy or ("form" if eigensolver == "mixed" else "matrix")
    return cd.Options.paper(eigensolver=eigensolver, energy=energy, **changes)


def solve(case: Case, pde: cd.ConvectionDiffusion) -> cd.Solution:
    """Solve by MS-GFEM, or by the PETSc solver that the case names."""
    forms = cd.discretize(pde, case.scheme, case.degree)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "petsc_options replace")
        problem = cd.LinearProblem(
            forms.a,
            forms.L,
            bcs=forms.bcs,
            energy=forms.energy if case.options.energy == "form" else None,
            options=case.options,
            rtol=case.rtol,
            max_iterations=case.max_iterations,
            petsc_options=case.petsc_options,
        )
    try:
        return cd.Solution(problem.solve(), problem.report)
    finally:
        problem.destroy()


def iterate(case: Case, pde: cd.ConvectionDiffusion) -> Result:
    """The usual measurement: the report of a solve."""
    return dataclasses.asdict(solve(case, pde).report)


class Sweep:
    """Runs cases, and keeps each result as a JSON file in ``<output>/<name>/``."""

    def __init__(self, name: str, args: argparse.Namespace) -> None:
        self._args, self._folder = args, args.output / name
        self._folder.mkdir(exist_ok=True)
        self._last: tuple[str, dict[str, Any]] = "", {}

    def run(self, case: Case, measure: Callable[..., Result] = iterate) -> Result:
        """The saved result, or else a new one. Its ``status`` says how the run ended."""
        key = dataclasses.asdict(case) | {"measure": measure.__name__}
        digest = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()
        path = self._folder / f"{digest[:16]}.json"
        saved = COMM.bcast(
            json.loads(path.read_text()) if COMM.rank == 0 and path.exists() else None
        )
        if self._args.saved:
            return saved or {"case": key, "status": "not run"}
        if saved and saved["status"] != "interrupted" and not self._args.again:
            return saved

        pde = self.problem(case.problem, case.data)
        _write(path, {"case": key, "status": "interrupted"})  # stays if the process is killed
        _reset_peak_memory()
        start = time.perf_counter()
        try:
            result = measure(case, pde) | {"status": "ok"}
        except cd.ConvergenceError as error:
            result = dataclasses.asdict(error.report) if error.report else {}
            result |= {"status": "not converged", "reason": str(error)}
        except (cd.InputError, PETSc.Error) as error:
            if isinstance(error, PETSc.Error) and COMM.size > 1:  # the others may be waiting
                _write(path, {"case": key, "status": "failed", "reason": str(error)}, COMM.rank)
                print(error, file=sys.stderr, flush=True)
                COMM.Abort(1)
            result = {"status": "failed", "reason": str(error)}
        result |= {"case": key, "ranks": COMM.size, "seconds": time.perf_counter() - start}
        result["peak_gb"] = COMM.allreduce(_peak_bytes()) / 1e9
        _write(path, result)
        if COMM.rank == 0:
            outcome = f"{result['seconds']:.1f} s, {result.get('reason', result['status'])}"
            print(f"{case.problem} {case.data} {case.scheme}: {outcome}", file=sys.stderr)
        return COMM.bcast(result)

    def problem(self, name: str, data: dict[str, Any]) -> cd.ConvectionDiffusion:
        """The gallery's problem. The last one is kept, and so is the costly mesh of the pipes."""
        last_name, last_data = self._last
        if name == last_name == "pipes" and data["h"] == last_data["h"] and last_data["a_min"] != 1:
            self._pde = _pipes_with(self._pde, data["a_min"])
        elif (name, data) != self._last:
            self._pde = None
            self._pde = getattr(cd.gallery, name)(**data)
        self._last = name, data
        return self._pde


def _pipes_with(pde: cd.ConvectionDiffusion, a_min: float) -> cd.ConvectionDiffusion:
    diffusion = pde.diffusion.copy()
    diffusion.x.array[diffusion.x.array != 1] = a_min
    return cd.ConvectionDiffusion(
        pde.domain, diffusion=diffusion, velocity=pde.velocity, source=1.0, dirichlet=0.0
    )


def _write(path: Path, result: Result, writer: int = 0) -> None:
    if COMM.rank == writer:
        aside = path.with_suffix(f".part{writer}")
        aside.write_text(json.dumps(result, indent=1))
        aside.replace(path)


def _reset_peak_memory() -> None:
    """Only Linux can do this. Elsewhere the peak is that of the whole process so far."""
    gc.collect()
    PETSc.garbage_cleanup(COMM)
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def _peak_bytes() -> int:
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
