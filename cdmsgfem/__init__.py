"""Convection-diffusion problems in FEniCSx, and a solver for them that needs no tuning.

State a ``ConvectionDiffusion``, and ``solve`` or ``evolve`` it. ``LinearProblem`` takes UFL forms.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cdmsgfem import _startup  # noqa: F401

if TYPE_CHECKING:
    from cdmsgfem import gallery, meshes
    from cdmsgfem.api.discretize import Discretization, discretize
    from cdmsgfem.api.evolve import evolve
    from cdmsgfem.api.inspection import Inspection, inspect
    from cdmsgfem.api.solve import approximate, solve
    from cdmsgfem.data.raster import Raster
    from cdmsgfem.data.screen import Screen
    from cdmsgfem.data.table import Table
    from cdmsgfem.driver.linear_problem import LinearProblem
    from cdmsgfem.errors import ConvergenceError, InputError
    from cdmsgfem.goals.kinds import Integral, Outflow, ValueAt
    from cdmsgfem.linalg.standalone import MSGFEM
    from cdmsgfem.meshes import Domain, read_mesh
    from cdmsgfem.options import Options
    from cdmsgfem.output.files import save
    from cdmsgfem.output.plots import plot
    from cdmsgfem.output.series import frame_times
    from cdmsgfem.output.spectrum import SubdomainView
    from cdmsgfem.problem import ConvectionDiffusion
    from cdmsgfem.problem.reactive_transport import ReactiveTransport
    from cdmsgfem.report import Report
    from cdmsgfem.results.budget import Budget
    from cdmsgfem.results.probes import Probes
    from cdmsgfem.results.solution import Solution
    from cdmsgfem.results.species import ReactiveSolution

__version__ = "0.2.0"

__all__ = [
    "MSGFEM",
    "Budget",
    "ConvectionDiffusion",
    "ConvergenceError",
    "Discretization",
    "Domain",
    "InputError",
    "Inspection",
    "Integral",
    "LinearProblem",
    "Options",
    "Outflow",
    "Probes",
    "Raster",
    "ReactiveSolution",
    "ReactiveTransport",
    "Report",
    "Screen",
    "Solution",
    "SubdomainView",
    "Table",
    "ValueAt",
    "approximate",
    "discretize",
    "evolve",
    "frame_times",
    "gallery",
    "inspect",
    "meshes",
    "plot",
    "read_mesh",
    "save",
    "solve",
]

# Each name is imported at its first use, so that a run loads only what it needs.
_HOMES = {
    "api.discretize": ("Discretization", "discretize"),
    "api.evolve": ("evolve",),
    "api.inspection": ("Inspection", "inspect"),
    "api.solve": ("approximate", "solve"),
    "data.raster": ("Raster",),
    "data.screen": ("Screen",),
    "data.table": ("Table",),
    "driver.linear_problem": ("LinearProblem",),
    "errors": ("ConvergenceError", "InputError"),
    "goals.kinds": ("Integral", "Outflow", "ValueAt"),
    "meshes": ("Domain", "read_mesh"),
    "options": ("Options",),
    "output.files": ("save",),
    "output.plots": ("plot",),
    "output.series": ("frame_times",),
    "output.spectrum": ("SubdomainView",),
    "linalg.standalone": ("MSGFEM",),
    "problem": ("ConvectionDiffusion",),
    "problem.reactive_transport": ("ReactiveTransport",),
    "report": ("Report",),
    "results.budget": ("Budget",),
    "results.probes": ("Probes",),
    "results.solution": ("Solution",),
    "results.species": ("ReactiveSolution",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f"cdmsgfem.{home}"), name))
    if name in ("gallery", "meshes"):
        return import_module(f"cdmsgfem.{name}")
    raise AttributeError(f"module 'cdmsgfem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
