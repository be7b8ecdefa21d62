"""The description of a problem, and its discretisation."""

from cdmsgfem.problem.description import ConvectionDiffusion
from cdmsgfem.problem.discretization import Discretization, discretize

__all__ = ["ConvectionDiffusion", "Discretization", "discretize"]
