"""The kinds of condition on interior faces. Each states its data and its terms."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

import ufl
from ufl import Form, avg, jump
from ufl.core.expr import Expr

from cdmsgfem.forms import terms
from cdmsgfem.forms.boundary import Condition, Datum, Dirichlet, Wall
from cdmsgfem.forms.equation import Equation
from cdmsgfem.forms.sides import OPPOSITE, BothSides

PERFECT = 1e12  # a fixed cell's conductance over its neighbour's: it has its value up to the face


class Interface(Condition):
    """A condition on the faces that ``dS`` knows by its tag. Its ``flux`` leaves the domain.

    Its last value is 1 in each cell, but 0 in a fixed region. Across one that ``joins`` its sides,
    u diffuses as across any face. Across one that ``is_open``, the velocity carries it.
    """

    joins: ClassVar[bool] = False
    is_open: ClassVar[bool] = True

    def flux(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
        return 0, 0

    def crossing(self, u: Expr, jump_v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
        """(a, L), where a − L is ∫ ⟦v⟧ times the flux that it passes from the side + to −."""
        return 0, 0

    def taken(self, u: Expr, eq: Equation, wall: Wall) -> tuple[Expr, Expr]:
        """The density of its ``flux`` out of the side +, and out of the other."""
        raise NotImplementedError

    def cut_open(self, eq: Equation) -> tuple[Dirichlet, Equation]:
        """Unless it is open: the condition on its sides, and the equation with that boundary."""
        raise NotImplementedError


class Contact(Interface):
    """The diffusive flux is h ⟦u/S⟧. A two-point flux has h in series with the two half cells."""

    data = (Datum("h", is_load=False, is_signed=False),)

    def crossing(self, u: Expr, jump_v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
        h, dS = avg(self.values[0]), eq.dS(self.tag)
        if wall.half_cell is None:
            t = wall.conductance(eq.A)
            most = PERFECT**0.5 * ufl.max_value(t("+"), t("-"))  # beyond which only rounding grows
            return ufl.min_value(h, most) * eq.potential_jump(u) * jump_v * dS, 0
        own, is_free = wall.half_cell, self.values[1]
        plus, minus = (
            ufl.conditional(is_free(side) > 0.5, own(side), PERFECT * own(OPPOSITE[side]))
            for side in "+-"
        )
        halves = plus, minus
        t = terms.harmonic_mean(*halves) / 2
        passed = terms.share(h, t) * jump_v
        pushed = terms.drift((eq.A("+"), eq.A("-")), halves, passed, eq, dS)
        return t * eq.potential_jump(u) * passed * dS, -pushed

    def energy(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> Form:
        return self.crossing(u, jump(eq.potential(v)), eq, wall)[0]


class River(Interface):
    """Each unit of its area takes out h(u − g), half from each side."""

    data, joins = (Datum("h", is_load=False, is_signed=False), Datum("g", is_load=False)), True

    def flux(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
        h, dS = avg(self.values[0]), eq.dS(self.tag)
        inner, outer = map(avg, replace(eq, S_centre=None).from_level(u, self.values[1]))
        return h * inner * avg(v) * dS, h * outer * avg(v) * dS

    def energy(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> Form:
        return self.flux(u, v, eq, wall)[0]

    def taken(self, u: Expr, eq: Equation, wall: Wall) -> tuple[Expr, Expr]:
        h, g = map(avg, self.values[:2])
        return (h * (avg(u) - g) / 2,) * 2


class Held(Interface):
    """u = g, as if the mesh were cut open there and each side had a Dirichlet condition.

    Beside a fixed region, only the outer side counts, and g / S is taken from within it.
    """

    data, is_open = (Datum("g", is_load=False),), False

    def flux(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
        condition, cut = self.cut_open(eq)
        a, L = condition.flux(u, v, cut, wall)
        return a + terms.outflow(u, v, cut.outward, cut.ds), L

    def symmetry(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
        condition, cut = self.cut_open(eq)
        return condition.symmetry(u, v, cut, wall)

    def energy(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> Form:
        condition, cut = self.cut_open(eq)
        return condition.energy(u, v, cut, wall)

    def taken(self, u: Expr, eq: Equation, wall: Wall) -> tuple[Expr, Expr]:
        condition, cut = self.cut_open(eq)

        def from_side(side: str) -> Expr:
            one_side = replace(cut, ds=replace(cut.ds, sides=side))
            a, L = condition.flux(u, ufl.as_ufl(1.0), one_side, wall)
            return sum(integral.integrand() for integral in (a - L).integrals())

        return from_side("+"), from_side("-")

    def cut_open(self, eq: Equation) -> tuple[Dirichlet, Equation]:
        (g, is_free), space = self.values, self.values[1].ufl_function_space()
        value, outward = ufl.Coefficient(space), ufl.Coefficient(space)
        inside = terms.share(1 - is_free("+"), 1 - is_free("-"))
        held = dict.fromkeys("+-", inside * g("+") + (1 - inside) * g("-"))
        if eq.S is not None:
            level = inside * eq.over_S(g)("+") + (1 - inside) * eq.over_S(g)("-")
            is_line = ufl.eq(is_free("+"), is_free("-"))
            held = {s: ufl.conditional(is_line, held[s], eq.S(s) * level) for s in held}
        ds = BothSides(
            eq.dS(self.tag),
            is_free,
            lambda side: {value: held[side], outward: eq.across if side == "+" else -eq.across},
        )
        return Dirichlet(self.tag, (value,)), replace(
            eq, ds=ds, normal_velocities=(eq.across, outward)
        )


def crossing(u: Expr, jump_v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
    """That of all interfaces."""
    return terms.summed(each.crossing(u, jump_v, eq, wall) for each in eq.interfaces)


def exchange(u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
    """(a, L), where a − L is ∫ v times what all interfaces take out of the domain."""
    counted = eq.counted.tags
    return terms.summed(
        each.flux(u, v - 1 if each.tag in counted else v, eq, wall) for each in eq.interfaces
    )
