"""The kinds of boundary condition. Each states its data, and its terms under any scheme.

By default the velocity carries u out and nothing in. Each condition adds its ``flux`` to that, and
the same flux against v = 1 is its row in the budget.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from ufl import Form, Measure, dot
from ufl.core.expr import Expr

from cdmsgfem.forms import terms, upwind
from cdmsgfem.forms.equation import Equation


class Wall(NamedTuple):
    """How a scheme joins u to the boundary.

    Its diffusive flux to a given value g is ``consistency(u, v, ds)`` + ∫ σ(u − g)v, where σ is the
    ``conductance`` of a diffusion A. If it has u only at the centres, ``half_cell`` is the
    conductance from there to the face, which lies in series with that of any condition.
    """

    conductance: Callable[[Expr], Expr]
    consistency: Callable[[Expr, Expr, Measure], Form] = lambda u, v, ds: 0
    half_cell: Expr | None = None


class Datum(NamedTuple):
    """One value of a condition. All of a load must enter, however narrow it is."""

    name: str
    is_load: bool
    is_signed: bool = True


@dataclass(frozen=True)
class Condition:
    """A condition with the ``values`` of its ``data``, on the faces that ``ds`` knows by a ``tag``.

    One that ``holds_u`` lets through whatever flux ties u to a value. One that ``blocks_outflow``
    keeps the velocity from carrying u out.
    """

    tag: int
    values: tuple[Expr, ...]

    data: ClassVar[tuple[Datum, ...]]
    holds_u: ClassVar[bool] = False
    blocks_outflow: ClassVar[bool] = False

    def flux(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
        """(a, L), where a − L is what it adds to ∫ (−A∇u + bu)·n v."""
        raise NotImplementedError

    def symmetry(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
        """(a, L) of the terms that carry no mass, and make the diffusion's form symmetric."""
        return 0, 0

    def energy(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> Form:
        """Its part of the form of the local eigenproblems."""
        return 0

    def at_face(self, u: Expr) -> tuple[Expr, Expr] | None:
        """The diffusive flux if u is the value on the face, and its slope; unless it fixes u."""
        return None


class Dirichlet(Condition):
    """u = g, imposed weakly."""

    data, holds_u = (Datum("g", is_load=False),), True

    def flux(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
        (g,), ds, w = self.values, eq.ds(self.tag), eq.potential
        sigma = wall.conductance(A := eq.A_towards(g))
        (a, L), (inner, outer) = upwind.towards(u, g, v, eq, ds), eq.from_level(u, g)
        a += wall.consistency(w(u), v, ds) + sigma * w(inner) * v * ds
        L += sigma * eq.over_S(outer) * v * ds
        A = eq.A_trace if wall.half_cell is None else A
        return a, L if eq.g is None else L - dot(A * eq.g, eq.n) * v * ds

    def symmetry(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
        (u, g), ds = eq.from_level(u, self.values[0]), eq.ds(self.tag)
        return wall.consistency(v, eq.potential(u), ds), wall.consistency(v, eq.over_S(g), ds)

    def energy(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> Form:
        return wall.conductance(eq.A_energy) * eq.potential(u) * eq.potential(v) * eq.ds(self.tag)


class Flux(Condition):
    """−A∇u·n = q, or where the velocity points in, (−A∇u + bu)·n = q."""

    data = (Datum("q", is_load=True),)

    def flux(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
        return 0, -(self.values[0] * v * eq.ds(self.tag))

    def at_face(self, u: Expr) -> tuple[Expr, Expr]:
        return self.values[0], 0.0


class TotalFlux(Flux):
    """(−A∇u + bu)·n = q."""

    blocks_outflow = True

    def flux(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
        return -terms.outflow(u, v, eq.outward, eq.ds(self.tag)), super().flux(u, v, eq, wall)[1]


class Robin(Condition):
    """−A∇u·n = h(u − g), and the velocity carries g in."""

    data, holds_u = (Datum("h", is_load=True, is_signed=False), Datum("g", is_load=True)), True

    def flux(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
        (h, g), ds = self.values, eq.ds(self.tag)
        a, L = upwind.towards(u, g, v, eq, ds)
        if wall.half_cell is not None:
            t, entering = eq.over_S(wall.half_cell), terms.positive_part(-eq.outward)
            if eq.g is not None:
                L -= terms.share(h, t + entering) * dot(eq.A * eq.g, eq.n) * v * ds
            h = h * terms.share(t, h + entering)
        inner, outer = eq.from_level(u, g)
        return a + h * eq.on_face(inner) * v * ds, h * outer * v * ds + L

    def at_face(self, u: Expr) -> tuple[Expr, Expr]:
        return self.values[0] * (u - self.values[1]), self.values[0]

    def energy(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> Form:
        return self.values[0] * u * v * eq.ds(self.tag)


@dataclass(frozen=True)
class AddedFlux(Condition):
    """An outward flux on top of any other condition. Its faces have a ``measure`` of their own."""

    measure: Measure

    def flux(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
        return 0, -(self.values[0] * v * self.measure(self.tag))


# By the argument of ConvectionDiffusion that states them.
CONDITIONS: dict[str, type[Condition]] = {
    "dirichlet": Dirichlet,
    "flux": Flux,
    "total_flux": TotalFlux,
    "robin": Robin,
}


def flux(u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
    """(a, L) with a − L = ∫ (−A∇u + bu)·n v over the boundary, but for strongly fixed faces."""
    a, L = terms.summed(each.flux(u, v - eq.counted.marks, eq, wall) for each in eq.conditions)
    return terms.outflow(u, v, eq.outward, eq.ds) + a, L


def dirichlet_tags(eq: Equation) -> list[int]:
    """Those of the faces whose Dirichlet data are imposed weakly."""
    return [each.tag for each in eq.conditions if isinstance(each, Dirichlet)]
