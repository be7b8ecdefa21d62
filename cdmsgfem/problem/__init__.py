"""A problem as the user states it, with its checks and warnings."""

from cdmsgfem.problem.convection_diffusion import ConvectionDiffusion

__all__ = ["ConvectionDiffusion"]
