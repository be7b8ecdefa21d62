"""The flags of the commands."""

from __future__ import annotations

import argparse
import inspect
import io
import re
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import fields
from typing import Any, NoReturn

from mpi4py import MPI

import numpy as np

from cdmsgfem import __version__, gallery
from cdmsgfem.cli.formula import parse
from cdmsgfem.errors import InputError
from cdmsgfem.forms import SCHEMES
from cdmsgfem.options import CHOICES, LEAST_COUNTS, Options

CASES = ("checkerboard", "rotating", "pipes", "transport", "hemker", "eriksson_johnson")
DATA = {
    "diffusion": "A: a scalar, or a tensor such as '1, 0; 0, 1e-3'",
    "velocity": "b: a vector such as '1, 0.5*sin(pi*x)' (default 0)",
    "source": "f (default 0)",
    "reaction": "c (default 0)",
    "storage": "s (default 1)",
    "dirichlet": "the value of u on a boundary",
    "flux": "q in -A grad u . n = q on a boundary (default 0)",
    "total_flux": "q in (-A grad u + b u) . n = q on a boundary",
    "robin": "'h, g' in -A grad u . n = h (u - g) on a boundary",
}
TABLE_KEYWORDS = {
    "start": "the date of t = 0, such as 2024-01-31 (default: that of the first row)",
    "unit": "the unit of t, in which dates count: s, min, h or d (default d)",
    "time": "the name or number of the time's column",
    "gaps": "refuse (default) or skip missing values, or keep codes such as -9999 as numbers",
    "date_order": "dmy, mdy or ymd, for dates such as 01/02/24",
}
SWITCHES = ("--json", "--paper", "--advective", "--budget")
OPTION_HELP = {
    "method": "the preconditioner",
    "drop_tolerance": "the size below which the factors drop an entry; 0 makes them exact",
    "subdomains": "their number on all ranks together",
    "partition": "how to cut the mesh into subdomains",
    "overlap": "layers of cells by which subdomains overlap",
    "oversampling": "further layers for the eigenproblems",
    "threshold": "keep the local eigenvectors whose eigenvalues exceed this",
    "eigenvectors": "or keep this many for each subdomain",
    "coarse_space": "MS-GFEM, partition of unity, or one level",
    "energy": "where the local Neumann matrices come from",
    "eigensolver": "how to solve the local eigenproblems",
    "local_solver": "how to factorise the local matrices",
    "iteration": "the outer iteration",
    "stop": "the norm that has to fall by --rtol",
}
PARAMETER_HELP = {
    "n": "cells along a side",
    "h": "the size of the cells",
    "a_min": "the smaller diffusion coefficient",
    "tiles": "tiles along a side",
    "diffusion": "the diffusion coefficient",
    "velocity": "a vector such as '1, 0.5'",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


class _Versions(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(_versions())
        parser.exit()


def parse_arguments(words: list[str], silent: bool) -> argparse.Namespace | None:
    """The arguments, or None if the help or the version was asked for and has been printed."""
    try:
        with redirect_stdout(io.StringIO() if silent else sys.stdout):
            return _parser().parse_args(_joined(words))
    except SystemExit:
        return None


def case_parameters(case: str) -> dict[str, Any]:
    """The parameters of a gallery problem that have flags, and their defaults."""
    parameters = inspect.signature(getattr(gallery, case)).parameters
    return {name: each.default for name, each in parameters.items() if name != "comm"}


def _joined(words: list[str]) -> list[str]:
    """Join flags to values that begin with a minus sign, which argparse would take for flags."""
    joined: list[str] = []
    for word in words:
        previous = joined[-1] if joined else ""
        waiting = re.fullmatch("--[a-z-]+", previous) and previous not in SWITCHES
        if waiting and word.startswith("-") and not word.startswith("--") and word != "-h":
            joined[-1] += f"={word}"
        else:
            joined.append(re.sub(r"^--\w[\w-]*", lambda flag: flag[0].replace("_", "-"), word))
    return joined


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="cdmsgfem",
        description="Solve s du/dt + div(-A grad u + b u) + c u = f, also under mpiexec.",
        epilog="Exit status: 0 solved, 1 not converged, 2 bad input, 3 unexpected failure.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action=_Versions, nargs=0, help="show the versions in use")
    commands = parser.add_subparsers(dest="command", required=True)

    run = commands.add_parser("run", help="solve a problem from the gallery")
    cases = run.add_subparsers(dest="case", required=True)
    for case in CASES:
        summary = (inspect.getdoc(getattr(gallery, case)) or "").partition("\n")[0]
        aliases = [case.replace("_", "-")] if "_" in case else []
        command = cases.add_parser(
            case, aliases=aliases, help=summary.replace("%", "%%"), description=summary
        )
        command.set_defaults(problem=case)
        group = command.add_argument_group("the problem")
        for name, default in case_parameters(case).items():
            shown = f" (default {', '.join(f'{number:g}' for number in np.ravel(default))})"
            reader = {"velocity": _vector}.get(name, _count if type(default) is int else _number)
            _add(group, name, PARAMETER_HELP.get(name, name.replace("_", " ")) + shown, reader)
        _add_solver_flags(command)

    solve = commands.add_parser("solve", help="solve a problem on your own mesh")
    group = solve.add_argument_group(
        "the problem",
        "VALUE is a number or a formula in x, y, z and t, or @FIELD for an array in the mesh file. "
        "With --until, a table FILE[:COLUMN][:steps] stands for a number that depends on t. "
        "NAME is a name or a tag from "
        "'cdmsgfem info', or a condition such as 'x < 1e-9'. Repeat a flag for "
        "each NAME. A value without one holds wherever no other does.",
    )
    for name, text in DATA.items():
        group.add_argument(
            _flag(name),
            action="append",
            metavar="[NAME=]VALUE",
            required=name == "diffusion",
            help=text,
        )
    group.add_argument(
        "--point-source",
        action="append",
        metavar="POINT=RATE",
        help="a source of u, such as '0.3, 0.5=2'; repeat it for each",
    )
    group.add_argument(
        "--well",
        action="append",
        metavar="POINT=RATE[,U]",
        help="fluid injected at U, as in '0.3, 0.5=2, 1', or pumped if RATE < 0; repeat it",
    )
    group.add_argument("--advective", action="store_true", help="b . grad u in place of div(b u)")
    group = solve.add_argument_group("tables", "A value without a FILE holds for all others.")
    for name, text in TABLE_KEYWORDS.items():
        group.add_argument(
            _flag(f"table_{name}"), action="append", metavar="[FILE=]VALUE", help=text
        )
    _add_solver_flags(solve)

    info = commands.add_parser("info", help="list a mesh's cells, size, regions and boundaries")
    info.add_argument("--json", action="store_true", help="print the list as JSON")
    for command in solve, info:
        command.add_argument(
            "mesh", help="a .msh, .geo, .xdmf, .vtu, .vtk, .inp, .mesh or .med file"
        )
        command.add_argument("--facets", metavar="FILE", help="a second XDMF file, of facet tags")
    return parser


def _add_solver_flags(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("the discretisation")
    group.add_argument("--scheme", choices=SCHEMES, type=str.lower, help="default dg")
    _add(group, "degree", "the polynomial degree (default 1)", _count)
    _add(group, "penalty", "the interior penalty factor of dg (default 3)", _number)
    group.add_argument(
        "--bounds",
        metavar="LOW,HIGH",
        help="keep u within these, such as '0, 1' or '0,' for u >= 0",
    )

    group = command.add_argument_group("the mesh's error", "For steady problems.")
    group.add_argument(
        "--goal",
        metavar="KIND[=WHERE]",
        help="refine the mesh for 'outflow=NAME', 'integral', 'integral=NAME' or 'value=x, y'",
    )
    _add(group, "tolerance", "the goal's error over its value (default 0.01)", _number)

    group = command.add_argument_group("time", "Without --until, the problem is steady.")
    _add(group, "until", "run to this time", _number)
    _add(group, "start", "run from this time (default 0, or the last frame of --initial)", _number)
    group.add_argument(
        "--initial",
        action="append",
        metavar="[NAME=]VALUE",
        help="u at the start (default 0), or a .pvd series to restart from",
    )
    _add(group, "frames", "equally spaced results after the initial one (default 10)", _count)
    _add(group, "dt", "the longest step (by default the steps adapt)", _number)
    _add(group, "time_tolerance", "the relative error of a step (default 1e-3)", _number)

    group = command.add_argument_group("the results")
    group.add_argument(
        "--probe", action="append", metavar="POINT", help="print u at 'x, y'; repeat it for each"
    )
    group.add_argument("--probe-csv", metavar="FILE", help="save the probes' values: .csv")
    group.add_argument("--probe-plot", metavar="FILE", help="draw them against time: .png, ...")
    group.add_argument("--budget", action="store_true", help="print the mass budget of each frame")
    group.add_argument(
        "--output", "-o", metavar="FILE", help="save u: .pvd (all frames), .vtu, .bp or .xdmf"
    )
    group.add_argument("--plot", metavar="FILE", help="draw u: .png, .pdf, .svg, ...")
    group.add_argument("--json", action="store_true", help="print the report as JSON")

    group = command.add_argument_group("the solver", "It chooses whatever is left out.")
    _add(group, "rtol", "of the residual; the error may be 100 times that (default 1e-8)", _number)
    _add(group, "max_iterations", "give up after this many (default 1000)", _count)
    group.add_argument("--paper", action="store_true", help="start from the paper's options")
    for option in fields(Options):
        name, text = option.name, OPTION_HELP.get(option.name, "")
        if name in CHOICES:
            group.add_argument(_flag(name), choices=CHOICES[name], type=str.lower, help=text)
        else:
            _add(group, name, text, _count if name in LEAST_COUNTS else _number)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add(group: Any, name: str, text: str, reader: Callable[[str, str], Any]) -> None:
    flag = _flag(name)

    def read(word: str) -> Any:
        try:
            return reader(word, flag)
        except InputError as error:  # argparse would replace the message of a ValueError
            raise argparse.ArgumentTypeError(str(error).removeprefix(f"{flag} ")[:-1]) from None

    metavar = "N" if reader is _count else "VALUE"
    group.add_argument(flag, type=read, metavar=metavar, help=text)


def _number(word: str, flag: str) -> float:
    formula = parse(word, flag, ranks=[0])
    if formula.axes:
        raise InputError(f"{flag} {word!r} varies in space: give a number.")
    return formula.value


def _count(word: str, flag: str) -> int:
    number = _number(word, flag)
    if not number.is_integer():
        raise InputError(f"{flag} {word!r} has a fractional part: give a whole number.")
    return int(number)


def _vector(word: str, flag: str) -> Any:
    return parse(word, flag, ranks=[1]).value


def _versions() -> str:
    import dolfinx
    from petsc4py import PETSc

    vendor, release = MPI.get_vendor()
    return "\n".join(
        [
            f"cdmsgfem {__version__}",
            f"DOLFINx {dolfinx.__version__}",
            f"PETSc {'.'.join(map(str, PETSc.Sys.getVersion()))}",
            f"MPI {'.'.join(map(str, MPI.Get_version()))} ({vendor} {'.'.join(map(str, release))})",
        ]
    )
