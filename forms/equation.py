"""What every scheme is given: the data of s ∂u/∂t + div σ + cu = f, and the measures.

The flux is σ = −A(∇(u/S) − g) + bu.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from ufl import FacetNormal, Form, Measure, avg, classes, conditional, dot, grad, jump, tr
from ufl.core.expr import Expr

from cdmsgfem.forms.geometry import centre_to_face, face_over_cell
from cdmsgfem.forms.sides import OPPOSITE, with_values

if TYPE_CHECKING:
    from cdmsgfem.forms.boundary import Condition
    from cdmsgfem.forms.interfaces import Interface

PLAIN = 0  # the tag of the interior faces that belong to no interface


class Own(NamedTuple):
    """The Function by whose ``value`` and ``slope`` a diffusion depends on u itself."""

    value: Expr
    slope: Expr


class Drift(NamedTuple):
    """A velocity ``b`` that depends on the ``value`` of u, and the ``speed`` ∂(bu)/∂u of waves."""

    value: Expr
    b: Expr
    speed: Expr


class Split(NamedTuple):
    """A known u as a ``level`` that is constant in each cell, plus the ``rest``."""

    level: Expr
    rest: Expr


class Counted(NamedTuple):
    """An outflow: through the boundary where its ``marks`` are one, and into some interfaces."""

    marks: Expr | float = 0.0
    tags: tuple[int, ...] = ()


@dataclass(frozen=True)
class Equation:
    """The coefficients, as UFL expressions, and the measures.

    ``conditions`` has those on the boundary that are imposed weakly. ``ds`` knows the faces whose
    nodes are fixed strongly by the tags in ``fixed``, and ``dS`` knows the ``interfaces``.

    ``A`` is a scalar or a tensor. ``A_energy`` is A, made definite where it is not. ``f`` includes
    the point sources. If ``advective``, b·∇u takes the place of div(bu). ``penalty`` is the factor
    α of the penalties on jumps, which is constant in each cell.

    The solubility ``S`` and the body force ``g`` may be None. A is the user's diffusion times S,
    and g the user's body force over S. A scheme that has u only at the centres has ``S_centre``.

    Any coefficient may depend on Functions that hold the present state of a model, and ``own`` is
    that of u itself, if A depends on it. The diffusive flux then has a rule ``dx_flux`` of its own,
    and the nodal laws may have ``dx_laws``. A velocity that is another species' flux has that
    one's rule as ``dx_velocity``, and its b·n on the interior faces and on the boundary as
    ``normal_velocities``. The part of b that depends on u itself is the ``drift``.

    With a ``split`` of u, its differences across faces subtract the levels first, which is exact.
    Likewise, the conditions' share of a ``counted`` outflow is subtracted within their own terms.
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
    dx_flux: Measure
    dx_laws: Measure
    dx_velocity: Measure
    S: Expr | None = None
    S_centre: Expr | None = None
    g: Expr | None = None
    own: Own | None = None
    drift: Drift | None = None
    interfaces: tuple[Interface, ...] = ()
    normal_velocities: tuple[Expr, Expr] | None = None
    split: Split | None = None
    counted: Counted = Counted()  # noqa: RUF009

    @property
    def n(self) -> FacetNormal:
        """The outward normal."""
        return FacetNormal(self.dx.ufl_domain())

    @property
    def across(self) -> Expr:
        """b·n on an interior face, from the side + to the side −."""
        given = self.normal_velocities
        return given[0] if given else dot(avg(self.b), self.n("+"))

    @property
    def outward(self) -> Expr:
        """b·n on the boundary."""
        return self.normal_velocities[1] if self.normal_velocities else dot(self.b, self.n)

    @property
    def dS_joined(self) -> Measure:
        """The interior faces across which u/S is continuous."""
        return self._plain_and([each.tag for each in self.interfaces if each.joins])

    @property
    def dS_open(self) -> Measure:
        """The interior faces across which the velocity carries u."""
        return self._plain_and([each.tag for each in self.interfaces if each.is_open])

    def potential(self, u: Expr) -> Expr:
        """u/S, whose gradient drives the diffusion."""
        return self.over_S(u) if self.S_centre is None else u / self.S_centre

    def over_S(self, value: Expr) -> Expr:
        """Likewise for a value that is known at the point itself, such as on a face."""
        return value if self.S is None else value / self.S

    def on_face(self, u: Expr) -> Expr:
        """The value on a face that is in equilibrium with a cell's u."""
        return u if self.S_centre is None else u * (self.S / self.S_centre)

    def potential_jump(self, u: Expr) -> Expr:
        """⟦u/S⟧ on an interior face."""
        if self.split is None:
            return jump(self.potential(u))
        (level, rest), inverse = self.split, self.potential(1.0)
        step = jump(level)
        if self.S is not None:
            is_uniform = classes.EQ(inverse("+"), inverse("-"))
            step = conditional(is_uniform, step * inverse("+"), jump(self.potential(level)))
        return step + jump(self.potential(rest))

    def from_level(self, u: Expr, g: Expr) -> tuple[Expr, Expr]:
        """u and a value g on a face, for a term that has only their difference."""
        if self.split is None:
            return u, g
        return self.split.rest, g - self.on_face(self.split.level)

    def diffusive_flux(self, u: Expr) -> Expr:
        """−A(∇(u/S) − g) in the cells."""
        slope = grad(self.potential(u))
        return -self.A * (slope if self.g is None else slope - self.g)

    @property
    def A_trace(self) -> Expr:
        """A in the flux that a cell has on its own face: at most twice the A at its centre.

        At a front, the face would otherwise draw in far more than the cell can pass on, and u would
        run away there. Wherever the mesh resolves A, this is A.
        """
        if self.own is None:
            return self.A
        (u, slope), depth = self.own, centre_to_face(self.dx.ufl_domain())
        inner = with_values(self.A, {u: u - depth * dot(slope, self.n)})
        most, size = (tr(A) if A.ufl_shape else A for A in (2 * inner, self.A))
        return conditional(size > most, 2 * inner, self.A)

    def A_on(self, side: str) -> Expr:
        """A on one side of an interior face: the mean of that material's law at both sides' u.

        With each side's own u, a harmonic mean would never let anything into a cell where A = 0.
        """
        if self.own is None:
            return self.A(side)
        other = self.potential(self.own.value)(OPPOSITE[side])
        return self._mean_up_to(other if self.S is None else other * self.S(side), side)

    def A_towards(self, value: Expr) -> Expr:
        """Likewise on a face where u is held at a value."""
        return self.A if self.own is None else self._mean_up_to(value, None)

    def _mean_up_to(self, other: Expr, side: str | None) -> Expr:
        """The second sample counts the jump in the slope, for a law that vanishes with that."""
        assert self.own is not None
        scale = self.n * face_over_cell(self.dx.ufl_domain())
        u, slope, scale = (each(side) if side else each for each in (*self.own, scale))
        steeper = {self.own.slope: slope + (other - u) * scale}
        has_slope = isinstance(self.own.slope, classes.Grad)
        first = with_values(self.A, {} if has_slope else steeper, side)
        return (first + with_values(self.A, steeper | {self.own.value: other}, side)) / 2

    def _plain_and(self, tags: list[int]) -> Measure:
        return self.dS if len(tags) == len(self.interfaces) else self.dS((PLAIN, *tags))


class Forms(NamedTuple):
    """m(∂u/∂t, v) + a(u, v) = L(v), and the semi-definite form of the local eigenproblems."""

    a: Form
    L: Form
    energy: Form
    m: Form
