"""The kinds of boundary condition. Each states its data, and its terms under any scheme.

By default the velocity carries u out and nothing in. Each condition adds its ``flux`` to that, and
the same flux against v = 1 is its row in the budget.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from ufl import Form, Measure
from ufl.core.expr import Expr

from cdmsgfem.forms import terms
from cdmsgfem.forms.equation import Equation


class Wall(NamedTuple):
    """How a scheme joins u to the boundary.

    Its diffusive flux to a given value g is ``consistency(u, v, ds)`` + ∫ σ(u − g)v, where σ is the
    ``conductance`` of a diffusion A. ``transfer`` gives its value of a Robin coefficient.
    """

    conductance: Callable[[Expr], Expr]
    consistency: Callable[[Expr, Expr, Measure], Form] = lambda u, v, ds: 0
    transfer: Callable[[Expr], Expr] = lambda h: h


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


class Dirichlet(Condition):
    """u = g, imposed weakly."""

    data, holds_u = (Datum("g", is_load=False),), True

    def flux(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
        (g,), ds, sigma = self.values, eq.ds(self.tag), wall.conductance(eq.A)
        a = wall.consistency(u, v, ds) + sigma * u * v * ds
        return a, sigma * g * v * ds + terms.inflow(g, v, eq.b, eq.n, ds)

    def symmetry(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
        (g,), ds = self.values, eq.ds(self.tag)
        return wall.consistency(v, u, ds), wall.consistency(v, g, ds)

    def energy(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> Form:
        return wall.conductance(eq.A_energy) * u * v * eq.ds(self.tag)


class Flux(Condition):
    """−A∇u·n = q, or where the velocity points in, (−A∇u + bu)·n = q."""

    data = (Datum("q", is_load=True),)

    def flux(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
        return 0, -(self.values[0] * v * eq.ds(self.tag))


class TotalFlux(Flux):
    """(−A∇u + bu)·n = q."""

    blocks_outflow = True

    def flux(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
        return -terms.outflow(u, v, eq.b, eq.n, eq.ds(self.tag)), super().flux(u, v, eq, wall)[1]


class Robin(Condition):
    """−A∇u·n = h(u − g), and the velocity carries g in."""

    data, holds_u = (Datum("h", is_load=True, is_signed=False), Datum("g", is_load=True)), True

    def flux(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
        h, g, ds = wall.transfer(self.values[0]), self.values[1], eq.ds(self.tag)
        return h * u * v * ds, h * g * v * ds + terms.inflow(g, v, eq.b, eq.n, ds)

    def energy(self, u: Expr, v: Expr, eq: Equation, wall: Wall) -> Form:
        return self.values[0] * u * v * eq.ds(self.tag)


# By the argument of ConvectionDiffusion that states them.
CONDITIONS: dict[str, type[Condition]] = {
    "dirichlet": Dirichlet,
    "flux": Flux,
    "total_flux": TotalFlux,
    "robin": Robin,
}


def flux(u: Expr, v: Expr, eq: Equation, wall: Wall) -> tuple[Form, Form]:
    """(a, L) with a − L = ∫ (−A∇u + bu)·n v over the boundary, but for strongly fixed faces."""
    pairs = [condition.flux(u, v, eq, wall) for condition in eq.conditions]
    return terms.outflow(u, v, eq.b, eq.n, eq.ds) + sum(a for a, _ in pairs), sum(
        L for _, L in pairs
    )


def dirichlet_tags(eq: Equation) -> list[int]:
    """Those of the faces whose Dirichlet data are imposed weakly."""
    return [each.tag for each in eq.conditions if isinstance(each, Dirichlet)]
