"""Mesh builders and the mesh reader."""

from cdmsgfem.meshes.domain import Domain
from cdmsgfem.meshes.grids import box, rectangle

__all__ = ["Domain", "box", "rectangle"]
