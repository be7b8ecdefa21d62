"""What every scheme is given: the data of s ∂u/∂t + div(−A∇u + bu) + cu = f, and the measures."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from ufl import FacetNormal, Form, Measure
from ufl.core.expr import Expr

if TYPE_CHECKING:
    from cdmsgfem.forms.boundary import Condition


@dataclass(frozen=True)
class Equation:
    """The coefficients, as UFL expressions, and the measures.

    ``conditions`` has those on the boundary that are imposed weakly. ``ds`` knows the faces whose
    nodes are fixed strongly by the tags in ``fixed``.

    ``A`` is a scalar or a tensor. ``A_energy`` is A, made definite where it is not. ``f`` includes
    the point sources. If ``advective``, b·∇u takes the place of div(bu). ``penalty`` is the factor
    α of the penalties on jumps, which is constant in each cell.
    """

    s: Expr
    A: Expr
    A_energy: Expr
    b: Expr
    c: Expr
    f: Expr
    advective: bool
    conditions: tuple[Condition, ...]
    fixed: tuple[int, ...]
    penalty: Expr
    dx: Measure
    dS: Measure
    ds: Measure

    @property
    def n(self) -> FacetNormal:
        """The outward normal."""
        return FacetNormal(self.dx.ufl_domain())


class Forms(NamedTuple):
    """m(∂u/∂t, v) + a(u, v) = L(v), and the semi-definite form of the local eigenproblems."""

    a: Form
    L: Form
    energy: Form
    m: Form
