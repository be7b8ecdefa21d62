"""Mesh builders and the mesh reader."""

from cdmsgfem.meshes.domain import Domain
from cdmsgfem.meshes.grids import box, interval, rectangle
from cdmsgfem.meshes.reader import read_mesh
from cdmsgfem.meshes.shipped import hemker, pipes

__all__ = ["Domain", "box", "hemker", "interval", "pipes", "read_mesh", "rectangle"]
