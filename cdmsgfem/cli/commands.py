"""What the commands do. Everything that can be checked early is."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

from mpi4py import MPI

import cdmsgfem
from cdmsgfem import gallery
from cdmsgfem.cli import data
from cdmsgfem.cli.arguments import case_parameters
from cdmsgfem.errors import InputError
from cdmsgfem.meshes import Domain, read_mesh
from cdmsgfem.options import Options, checked_count, checked_positive
from cdmsgfem.output.files import check_holds, check_writable
from cdmsgfem.output.plots import check_plottable
from cdmsgfem.output.solution import Solution
from cdmsgfem.problem import ConvectionDiffusion
from cdmsgfem.problem.model import choose_scheme
from cdmsgfem.runtime.parallel import together


def read(arguments: Namespace) -> Domain:
    """The domain in the files that the arguments name."""
    return read_mesh(arguments.mesh, facets=arguments.facets)


def solve(arguments: Namespace) -> Solution:
    """Solve the problem of ``run`` or of ``solve``."""
    comm = MPI.COMM_WORLD
    changes = _given(arguments, (option.name for option in fields(Options)))
    options = Options.paper(**changes) if arguments.paper else Options(**changes)
    settings = _given(arguments, ("scheme", "degree", "penalty", "rtol", "max_iterations"))
    checked_positive("--penalty", settings.get("penalty", 1))
    checked_positive("--rtol", settings.get("rtol", 1))
    checked_count("--max-iterations", settings.get("max_iterations", 1), 1)
    output = None if arguments.output is None else check_writable(arguments.output, comm)
    if arguments.plot is not None:
        check_plottable(arguments.plot, comm)
    with together(comm):
        for source in _given(arguments, ("mesh", "facets")).values():
            if output and os.path.realpath(output) == os.path.realpath(os.path.expanduser(source)):
                raise InputError(f"--output '{output}' is the mesh itself: choose another path.")

    pde = _problem(arguments)
    if output:
        scheme, degree = choose_scheme(settings.get("scheme", "dg"), settings.get("degree", 1))
        check_holds(output, pde.mesh, degree, continuous=scheme.continuous)
    return cdmsgfem.solve(pde, options=options, **settings)


def write(solution: Solution, arguments: Namespace) -> None:
    """Write the files that were asked for."""
    if arguments.output is not None:
        solution.save(arguments.output)
    if arguments.plot is not None:
        solution.plot(arguments.plot)


def _problem(arguments: Namespace) -> ConvectionDiffusion:
    if arguments.command == "run":
        parameters = _given(arguments, case_parameters(arguments.problem))
        return getattr(gallery, arguments.problem)(**parameters)
    entries = {
        argument: [data.read_entry(argument, word) for word in words]
        for argument, words in _given(arguments, data.RANKS).items()
    }
    return data.problem(read(arguments), entries)


def _given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    values = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}
