"""What the other layers need to know about a scheme. Each states its own, beside its form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr

from cdmsgfem.forms.boundary import Wall
from cdmsgfem.forms.equation import Equation, Forms

HIGHEST_DEGREE = 20  # far beyond what compiles in reasonable time


@dataclass(frozen=True)
class Scheme:
    """``forms`` takes u and v in a Lagrange space of one of the ``degrees``.

    ``face_flux`` and ``wall`` give its terms that pass mass through faces, from which the
    outflow and the flux of a solution are read. The first takes u and the jump of v. Its terms on
    faces that pass none are its ``symmetry``.

    A ``continuous`` scheme imposes Dirichlet conditions strongly. One that is not ``stabilised``
    oscillates at high Péclet numbers. A ``two_point`` flux needs an orthogonal mesh. The test
    functions of a ``streamlined`` scheme depend on A and b.
    """

    forms: Callable[[Expr, Expr, Equation], Forms]
    face_flux: Callable[[Expr, Expr, Equation], tuple[ufl.Form, ufl.Form]]
    wall: Callable[[Expr, Equation], Wall]
    continuous: bool
    degrees: range = range(1, HIGHEST_DEGREE + 1)
    stabilised: bool = True
    two_point: bool = False
    streamlined: bool = False
    symmetry: Callable[[Expr, Expr, Equation], tuple[ufl.Form, ufl.Form]] = lambda u, v, eq: (0, 0)
