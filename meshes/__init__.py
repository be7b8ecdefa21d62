"""Mesh builders and the mesh reader."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cdmsgfem.meshes.domain import Domain
from cdmsgfem.meshes.grids import box, interval, rectangle

if TYPE_CHECKING:
    from cdmsgfem.meshes.reader import read_mesh
    from cdmsgfem.meshes.shipped import hemker, pipes

__all__ = ["Domain", "box", "hemker", "interval", "pipes", "read_mesh", "rectangle"]

# The readers take long to import, and a grid needs none of them.
_HOMES = {"read_mesh": "reader", "hemker": "shipped", "pipes": "shipped"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cdmsgfem.meshes' has no attribute {name!r}")
    return getattr(import_module(f"cdmsgfem.meshes.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
