"""The options of the solver."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from cdmsgfem.errors import InputError

CHOICES = {
    "partition": ("graph", "boxes"),
    "coarse_space": ("spectral", "pou", "none"),
    "energy": ("form", "matrix"),
    "eigensolver": ("mixed", "davidson"),
    "local_solver": ("lu", "ilu", "auto"),
    "iteration": ("gmres", "richardson"),
    "stop": ("residual", "preconditioned"),
}
LEAST_COUNTS = {"subdomains": 1, "overlap": 1, "oversampling": 0, "eigenvectors": 1}


@dataclass(frozen=True)
class Options:
    """How to build the preconditioner, and how to iterate. ``None`` lets the solver choose."""

    subdomains: int | None = None
    partition: str = "graph"
    overlap: int | None = None
    oversampling: int | None = None
    threshold: float | None = None
    eigenvectors: int | None = None
    coarse_space: str = "spectral"
    energy: str | None = None
    eigensolver: str = "davidson"
    local_solver: str = "auto"
    iteration: str = "gmres"
    stop: str = "residual"

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            value = getattr(self, name)
            if value not in choices and not (name == "energy" and value is None):
                raise InputError(f"{name}={value!r} is unknown: choose one of {choices}.")
        for name, least in LEAST_COUNTS.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checked_count(name, getattr(self, name), least))
        if self.threshold is not None:
            object.__setattr__(self, "threshold", checked_positive("threshold", self.threshold))
            if self.eigenvectors is not None:
                raise InputError(
                    "threshold and eigenvectors both set the size of the coarse space: give one."
                )
        for name in ("threshold", "eigenvectors"):
            if self.coarse_space != "spectral" and getattr(self, name) is not None:
                raise InputError(
                    f"{name} has no meaning with coarse_space={self.coarse_space!r}: "
                    "leave it out, or use coarse_space='spectral'."
                )

    @classmethod
    def paper(cls, **changes: Any) -> Options:
        """The method of Holbach, Bastian and Scheichl, with any option changed."""
        settings: dict[str, Any] = {
            "overlap": 2,
            "oversampling": 2,
            "energy": "form",
            "eigensolver": "mixed",
            "local_solver": "lu",
            "stop": "preconditioned",
        }
        spectral = changes.get("coarse_space", "spectral") == "spectral"
        if spectral and changes.get("eigenvectors") is None:
            settings["threshold"] = 2.0
        return cls(**settings | changes)


def checked_count(name: str, value: Any, least: int) -> int:
    """The value as an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def checked_positive(name: str, value: Any) -> float:
    """The value as a positive, finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)
