"""What the other layers need to know about a scheme. Each states its own, beside its form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import ufl

from cdmsgfem.forms.equation import Equation, Forms

HIGHEST_DEGREE = 20  # far beyond what compiles in reasonable time


@dataclass(frozen=True)
class Scheme:
    """``forms`` takes a Lagrange space of one of the ``degrees``.

    A ``continuous`` scheme imposes Dirichlet conditions strongly. One that is not ``stabilised``
    oscillates at high Péclet numbers. A ``two_point`` flux needs an orthogonal mesh.
    """

    forms: Callable[[ufl.FunctionSpace, Equation], Forms]
    continuous: bool
    degrees: range = range(1, HIGHEST_DEGREE + 1)
    stabilised: bool = True
    two_point: bool = False
