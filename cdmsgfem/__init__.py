"""A robust two-level Schwarz solver for convection-diffusion problems in FEniCSx."""

from cdmsgfem import _startup  # noqa: F401
from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.options import Options
from cdmsgfem.report import Report

__all__ = ["ConvergenceError", "InputError", "Options", "Report"]
