"""What the commands do. Everything that can be checked early is."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cdmsgfem
from cdmsgfem import gallery
from cdmsgfem.cli import data
from cdmsgfem.cli.arguments import TABLE_KEYWORDS, case_parameters
from cdmsgfem.cli.outcome import Frame, Outcome
from cdmsgfem.cli.tables import TableFiles
from cdmsgfem.discrete.spaces import choose_scheme
from cdmsgfem.errors import InputError
from cdmsgfem.meshes import Domain, read_mesh
from cdmsgfem.options import Options, checked_count, checked_positive
from cdmsgfem.output.files import check_holds, check_outside_series, check_writable
from cdmsgfem.output.plots import check_plottable
from cdmsgfem.output.series import SavedSeries, is_frame_of
from cdmsgfem.problem import ConvectionDiffusion
from cdmsgfem.results.probes import Probes, check_table
from cdmsgfem.results.solution import Solution
from cdmsgfem.runtime.parallel import together
from cdmsgfem.solvers.bounds import checked_bounds

FRAMES = 10
MAX_FRAMES = 1_000_000
ONLY_IN_TIME = ("initial", "start", "frames", "dt", "time_tolerance", "probe_plot")
SAVES = 100  # of the probes during a run, so that an interrupted one keeps its curves


def read(arguments: Namespace) -> Domain:
    """The domain in the files that the arguments name."""
    return read_mesh(arguments.mesh, facets=arguments.facets)


def solve(arguments: Namespace) -> Outcome:
    """Solve the problem of ``run`` or of ``solve``, in time if there is an ``--until``."""
    changes = _given(arguments, (option.name for option in fields(Options)))
    options = Options.paper(**changes) if arguments.paper else Options(**changes)
    settings = _given(arguments, ("scheme", "degree", "penalty", "rtol", "max_iterations"))
    checked_positive("--penalty", settings.get("penalty", 1))
    checked_positive("--rtol", settings.get("rtol", 1))
    checked_count("--max-iterations", settings.get("max_iterations", 1), 1)
    if arguments.bounds is not None:
        settings["bounds"] = checked_bounds(data.read_bounds(arguments.bounds), "--bounds")
    goal = _goal(arguments)
    saved = _saved_series(arguments)
    times = _times(arguments, saved)
    words = [] if saved else arguments.initial or []
    tables = TableFiles({k: getattr(arguments, f"table_{k}", None) or [] for k in TABLE_KEYWORDS})
    initial = [data.read_entry("initial", word, True, tables) for word in words]
    output = _check_results(arguments)
    entries = _entries(arguments, tables)
    tables.check()
    _protect_inputs(arguments, saved, tables)

    pde = _problem(arguments, entries)
    if output:
        scheme, degree = choose_scheme(settings.get("scheme", "dg"), settings.get("degree", 1))
        check_holds(output, pde.mesh, degree, continuous=scheme.continuous)
    probes = None
    if arguments.probe:
        probes = Probes(pde.domain, data.points("--probe", arguments.probe, pde.domain))

    if goal:
        settings |= {"goal": data.goal(*goal, pde.domain), "tolerance": arguments.tolerance}
    if times is None:
        solutions: Iterable[Solution] = [cdmsgfem.solve(pde, options=options, **settings)]
    else:
        settings |= _given(arguments, ("dt", "time_tolerance"))
        start = saved.path if saved else data.coefficient(initial, pde.domain, 0.0)
        series = output if _is_series(arguments) else None
        solutions = cdmsgfem.evolve(pde, start, times, output=series, options=options, **settings)
    frames, budget = [], None
    for count, solution in enumerate(solutions):
        budget = solution.budget() if arguments.budget else None
        if times:
            frames.append(Frame(times[count], solution.range, solution.integral(), budget))
        if probes:
            probes.record(solution)
        if probes and times and arguments.probe_csv and count % (len(times) // SAVES + 1) == 0:
            probes.save(arguments.probe_csv, keep_earlier=bool(saved))
    return Outcome(solution, probes, budget, frames)


def write(outcome: Outcome, arguments: Namespace) -> None:
    """Write the files that were asked for."""
    if arguments.output is not None and not _is_series(arguments):
        outcome.solution.save(arguments.output)
    if outcome.probes and arguments.probe_csv is not None:
        outcome.probes.save(arguments.probe_csv, keep_earlier=_restarts(arguments))
    if arguments.plot is not None:
        outcome.solution.plot(arguments.plot)
    if outcome.probes and arguments.probe_plot is not None:
        outcome.probes.plot(arguments.probe_plot)


def _goal(arguments: Namespace) -> tuple[str, str | None] | None:
    """The kind and the place of ``--goal``."""
    if arguments.goal is None:
        if arguments.tolerance is not None:
            raise InputError(
                "--tolerance needs a --goal, such as --goal outflow=right. For the linear solve "
                "there is --rtol, and for the steps in time --time-tolerance."
            )
        return None
    if arguments.until is not None:
        raise InputError("--goal is for steady problems: leave out --until, or the goal.")
    checked_positive("--tolerance", 1 if arguments.tolerance is None else arguments.tolerance)
    return data.read_goal(arguments.goal)


def _restarts(arguments: Namespace) -> bool:
    return any(word.lower().endswith(".pvd") for word in arguments.initial or [])


def _saved_series(arguments: Namespace) -> SavedSeries | None:
    """The series that the run restarts from."""
    if arguments.until is None or not _restarts(arguments):
        return None
    if len(arguments.initial) > 1:
        raise InputError("--initial names a series, which holds u everywhere: give no other.")
    return SavedSeries(arguments.initial[0], MPI.COMM_WORLD)


def _times(arguments: Namespace, saved: SavedSeries | None) -> list[float] | None:
    """The times of the frames, or None for a steady problem."""
    if arguments.until is None:
        for name in _given(arguments, ONLY_IN_TIME):
            raise InputError(f"--{name.replace('_', '-')} needs --until, the time to run to.")
        return None
    start, until = arguments.start, arguments.until
    if start is None:
        start = max(saved.frames.values()) if saved else 0.0
    elif saved:
        saved.frame_at(start)
    if until <= start:
        why = f", the last frame of '{saved.path}'" if saved and arguments.start is None else ""
        raise InputError(f"--until must be later than t = {start:.12g}{why}, not {until:.12g}.")
    for name, value in _given(arguments, ("dt", "time_tolerance")).items():
        checked_positive(f"--{name.replace('_', '-')}", value)
    frames = checked_count("--frames", FRAMES if arguments.frames is None else arguments.frames, 1)
    if frames > MAX_FRAMES:
        raise InputError(f"--frames must be at most {MAX_FRAMES:,}, not {frames:,}.")
    return [start + (until - start) * k / frames for k in range(frames)] + [until]


def _is_series(arguments: Namespace) -> bool:
    return arguments.until is not None and str(arguments.output).lower().endswith(".pvd")


def _check_results(arguments: Namespace) -> Path | None:
    """Refuse results that cannot be had, and return the path of ``--output``."""
    comm = MPI.COMM_WORLD
    for text in arguments.probe or []:
        data.read_point("--probe", text)
    if not arguments.probe and _given(arguments, ("probe_csv", "probe_plot")):
        raise InputError("--probe-csv and --probe-plot need a --probe, such as --probe '0.5, 0.5'.")
    output = None if arguments.output is None else check_writable(arguments.output, comm)
    if output and not _is_series(arguments):
        check_outside_series(output, comm)
    for picture in _given(arguments, ("plot", "probe_plot")).values():
        check_plottable(picture, comm)
    if arguments.probe_csv is not None:
        check_table(arguments.probe_csv, comm)
    with together(comm):
        for source in _given(arguments, ("mesh", "facets")).values():
            mesh = Path(os.path.realpath(os.path.expanduser(source)))
            if output and (mesh == output.resolve() or is_frame_of(output, mesh)):
                raise InputError(f"--output '{output}' is the mesh itself: choose another path.")
    return output


def _protect_inputs(arguments: Namespace, saved: SavedSeries | None, tables: TableFiles) -> None:
    """Refuse a result that would take the place of a table, or of one frame of the series."""
    inputs = [path for path, _ in tables.read]
    inputs += map(str, saved.frames if saved else [])
    with together(MPI.COMM_WORLD):
        taken = {os.path.realpath(os.path.expanduser(path)) for path in inputs}
        for name, path in _given(arguments, ("output", "probe_csv")).items():
            if os.path.realpath(os.path.expanduser(path)) in taken:
                flag = f"--{name.replace('_', '-')}"
                raise InputError(f"{flag} '{path}' is an input of this run: choose another path.")


def _entries(arguments: Namespace, tables: TableFiles) -> dict[str, list[data.Entry]]:
    """The data of ``solve``, by argument. Those of ``run`` are the gallery's."""
    names = (*data.RANKS, "point_source", "well") if arguments.command == "solve" else ()
    timed = arguments.until is not None
    return {
        argument: [data.read_entry(argument, word, timed, tables) for word in words]
        for argument, words in _given(arguments, names).items()
    }


def _problem(arguments: Namespace, entries: dict[str, list[data.Entry]]) -> ConvectionDiffusion:
    if arguments.command == "run":
        parameters = _given(arguments, case_parameters(arguments.problem))
        return getattr(gallery, arguments.problem)(**parameters)
    return data.problem(read(arguments), entries, arguments.advective)


def _given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    values = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}
