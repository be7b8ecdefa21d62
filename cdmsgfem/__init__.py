"""A robust two-level Schwarz solver for convection-diffusion problems in FEniCSx."""

from cdmsgfem import _startup  # noqa: F401  # isort: skip
from cdmsgfem import gallery, meshes
from cdmsgfem.driver.inspection import Inspection, inspect
from cdmsgfem.driver.linear_problem import LinearProblem
from cdmsgfem.driver.solve import approximate, solve
from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.meshes import Domain, read_mesh
from cdmsgfem.options import Options
from cdmsgfem.output.files import save
from cdmsgfem.output.plots import plot
from cdmsgfem.output.probes import Probes
from cdmsgfem.output.solution import Solution
from cdmsgfem.output.spectrum import SubdomainView
from cdmsgfem.preconditioner.standalone import MSGFEM
from cdmsgfem.problem import ConvectionDiffusion, Discretization, discretize
from cdmsgfem.report import Report
from cdmsgfem.results.budget import Budget
from cdmsgfem.transient.evolve import evolve

__version__ = "0.1.0"

__all__ = [
    "MSGFEM",
    "Budget",
    "ConvectionDiffusion",
    "ConvergenceError",
    "Discretization",
    "Domain",
    "InputError",
    "Inspection",
    "LinearProblem",
    "Options",
    "Probes",
    "Report",
    "Solution",
    "SubdomainView",
    "approximate",
    "discretize",
    "evolve",
    "gallery",
    "inspect",
    "meshes",
    "plot",
    "read_mesh",
    "save",
    "solve",
]
