"""What every scheme is given: the data of div(−A∇u + bu) + cu = f, and where to integrate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ufl import Form, Measure
from ufl.core.expr import Expr


@dataclass(frozen=True)
class Equation:
    """The coefficients, as UFL expressions, and the measures.

    ``dirichlet`` holds g, and ``flux`` holds q, by the tag that ``ds`` knows their faces by.
    ``A`` is a scalar or a tensor. ``A_energy`` is A, made definite where it is not.
    ``penalty`` is the factor α of the schemes that penalise jumps.
    """

    A: Expr
    A_energy: Expr
    b: Expr
    c: Expr
    f: Expr
    dirichlet: dict[int, Expr]
    flux: dict[int, Expr]
    penalty: Expr
    dx: Measure
    dS: Measure
    ds: Measure


class Forms(NamedTuple):
    """The problem a(u, v) = L(v), and the semi-definite form of the local eigenproblems."""

    a: Form
    L: Form
    energy: Form
