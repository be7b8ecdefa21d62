"""What the arguments of a user's function stand for, as far as their names tell."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable

from mpi4py import MPI

from cdmsgfem.errors import InputError
from cdmsgfem.runtime.parallel import warn

# A word of a name, such as t, t0, t_now, tNow or sim_time. T is as often a temperature.
TIME = re.compile(
    r"tt?|.*[tT]ime.*|TIME|tau|τ|t[knps]|secs?|seconds?|minutes?|hours?|days?|years?|"
    r"now|when|clock|instant|moment|age|elapsed|date|unused|ignored?"
)
UNKNOWN = re.compile(r"u_?[hn0]?")
OF_U = (
    "What depends on u is a law of a ReactiveTransport: its rates, stored, diffusion, velocity, "
    "body_force or fluxes. For any other term, write the form in UFL, and give DOLFINx's "
    "NonlinearProblem the preconditioner cdmsgfem.MSGFEM."
)


def takes_time(function: Callable) -> bool:
    """Whether a callable needs two arguments. One with a default, as in a closure, is not t."""
    needed = _needed(function)
    return len(needed) == 2 and needed[1] != "y"  # f(x, y) is a mistake, and must fail as one


def check_arguments(name: str, function: Callable, comm: MPI.Comm) -> None:
    """Refuse a function of two arguments that cannot be x and t, or warn in doubt. Collective."""
    if not takes_time(function):
        return
    first, second = _needed(function)
    given = f"{name} is a function of ({first}, {second})"
    if UNKNOWN.fullmatch(second):
        raise InputError(
            f"{given}, but the equation is linear: its data cannot depend on u, and a second "
            f"argument is the time. {OF_U}"
        )
    if _names_time(second):
        return
    if first in ("t", "time"):
        raise InputError(f"{given}, but gets the points first: write it as one of (x, t).")
    warn(
        comm,
        f"{given}, so {second} is taken for the time, which is 0 in a steady solve. If that is "
        f"meant, call it t. Data cannot depend on the solution; all coordinates are in {first}; "
        f"and a parameter needs a default, as in lambda {first}, {second}={second}: ...",
    )


def _names_time(argument: str) -> bool:
    """A leading underscore says that the argument is not used."""
    words = re.split(r"[_\d]+|(?<=[a-z])(?=[A-Z])", argument)
    return argument == "s" or argument.startswith("_") or any(map(TIME.fullmatch, words))


def _needed(function: Callable) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return [p.name for p in parameters if p.kind in positional and p.default is p.empty]
